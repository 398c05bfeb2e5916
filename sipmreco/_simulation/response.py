"""The charge that a flash is expected to release, from the cell model."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import bound_model, cells_of
from sipmreco._hooks.sensor import MEASURED
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats
from sipmreco._settings.config import Config
from sipmreco._simulation.light import given_times, parse_light
from sipmreco._simulation.settings import MAX_PHOTONS
from sipmreco._simulation.simulator import with_default_sensor

_DRAWS = 1_000_000
"""The light's shape comes from so many arrival times, always the same ones."""
_BINS_PER_RECHARGE = 64
_MOST_BINS = 2**15


def expected_pe(
    tables: Tables, photons: ArrayLike, light: str | tuple[float, ...], channel: int
) -> Floats:
    """The p.e. that each number of photons adds to the background's, in the shape of `photons`."""
    try:
        photons = np.asarray(photons, np.float64)
    except (TypeError, ValueError):
        raise SettingsError("photons must be a number, or an array of numbers") from None
    if not np.all((photons >= 0) & (photons <= MAX_PHOTONS)):
        raise SettingsError(f"photons must lie between 0 and {MAX_PHOTONS:g}")
    config = Config(with_default_sensor(tables))
    if (row := config.channels.get(channel) or config.default) is None:
        raise config.unlisted_error
    if row.tables["sipm"].get("background_ghz") == MEASURED:
        raise SettingsError("the response needs sipm.background_ghz as a rate")
    if (times_ns := given_times(light)) is None:
        times_ns = parse_light(str(light))(np.random.default_rng(0), _DRAWS)
    if len(times_ns) == 0 or not np.isfinite(times_ns).all():
        raise SettingsError("light needs at least one arrival time, and only finite ones")
    model = bound_model(row.detector)
    length_ns = np.ptp(times_ns) + model.lasting_ns
    tau_q_ns = cells_of(row.detector).circuit.tau_q_ns
    bin_ns = max(tau_q_ns / _BINS_PER_RECHARGE, length_ns / _MOST_BINS)
    bins = ((times_ns - times_ns.min()) / bin_ns).astype(np.int64)
    shares = np.bincount(bins, minlength=math.ceil(length_ns / bin_ns)) / len(bins)
    parts = np.array_split(np.append(0.0, photons), photons.size * len(shares) // 2**22 + 1)
    charges = np.concatenate(
        [model.released_pe(np.outer(part, shares), bin_ns).sum(axis=1) for part in parts]
    )
    return np.asarray(charges[1:] - charges[0]).reshape(photons.shape)
