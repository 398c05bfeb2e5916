"""The charge that a flash is expected to release, from the population model."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import cells_of
from sipmreco._hooks.sensor import MEASURED
from sipmreco._hooks.settings import Tables
from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.circuit import load_current
from sipmreco._physics.sensor.population import expected_charge
from sipmreco._settings.config import Config
from sipmreco._simulation.light import given_times, parse_light
from sipmreco._simulation.settings import MAX_PHOTONS
from sipmreco._simulation.simulator import with_default_sensor

_DRAWS = 1_000_000
"""The light's shape comes from so many arrival times, always the same ones."""
_STEPS_PER_RECHARGE, _MOST_STEPS = 64, 2**15
_LASTING = 12
"""Afterpulses, and the background that a flash takes away, last for so many time constants."""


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
    cells = cells_of(row.detector)
    recovery_ns = -1 / max(pole.real for pole in load_current(cells.circuit).poles)
    after_ns = max(
        cells.afterpulse_ns * bool(cells.afterpulse), recovery_ns * bool(cells.background_per_ns)
    )
    length_ns = np.ptp(times_ns) + min(_LASTING * after_ns, 1e3 * cells.circuit.tau_q_ns)
    step_ns = max(cells.circuit.tau_q_ns / _STEPS_PER_RECHARGE, length_ns / _MOST_STEPS)
    steps = ((times_ns - times_ns.min()) / step_ns).astype(np.int64)
    shares = np.bincount(steps, minlength=math.ceil(length_ns / step_ns)) / len(steps)
    parts = np.array_split(np.append(0.0, photons), photons.size * len(shares) // 2**22 + 1)
    charges = np.concatenate(
        [expected_charge(cells, np.outer(part, shares), step_ns).sum(axis=1) for part in parts]
    )
    return np.asarray(charges[1:] - charges[0]).reshape(photons.shape)
