"""The charge that a flash is expected to release, from the cell model."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import Detector, bound_model, cells_of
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
_MOST_BINS_AT_ONCE = 2**22


def expected_pe(
    tables: Tables, photons: ArrayLike, light: str | tuple[float, ...], channel: int
) -> Floats:
    """The p.e. that each number of photons adds to the background's, in the shape of `photons`."""
    photons = _checked_photons(photons)
    detector = _detector_of(tables, channel)
    times_ns = _arrival_times_ns(light)
    model = bound_model(detector)

    length_ns = np.ptp(times_ns) + model.lasting_ns
    recharge_ns = cells_of(detector).circuit.tau_q_ns
    bin_ns = max(recharge_ns / _BINS_PER_RECHARGE, length_ns / _MOST_BINS)
    bins = ((times_ns - times_ns.min()) / bin_ns).astype(np.int64)
    shares = np.bincount(bins, minlength=math.ceil(length_ns / bin_ns)) / len(bins)

    flashes = np.append(0.0, photons)  # the first shows what the background alone releases
    n_groups = photons.size * len(shares) // _MOST_BINS_AT_ONCE + 1
    groups_pe = []
    for group in np.array_split(flashes, n_groups):
        profiles = np.outer(group, shares)
        groups_pe.append(model.released_pe(profiles, bin_ns).sum(axis=1))
    charges_pe = np.concatenate(groups_pe)
    return np.asarray(charges_pe[1:] - charges_pe[0]).reshape(photons.shape)


def _checked_photons(photons: ArrayLike) -> Floats:
    try:
        photons = np.asarray(photons, np.float64)
    except (TypeError, ValueError):
        raise SettingsError("photons must be a number, or an array of numbers") from None
    if not np.all((photons >= 0) & (photons <= MAX_PHOTONS)):
        raise SettingsError(f"photons must lie between 0 and {MAX_PHOTONS:g}")
    return photons


def _detector_of(tables: Tables, channel: int) -> Detector:
    config = Config(with_default_sensor(tables))
    row = config.channels.get(channel) or config.default
    if row is None:
        raise config.unlisted_error
    if row.tables["sipm"].get("background_ghz") == MEASURED:
        raise SettingsError("the response needs sipm.background_ghz as a rate")
    return row.detector


def _arrival_times_ns(light: str | tuple[float, ...]) -> Floats:
    """The times that `light` lists, or many that are drawn from its shape."""
    times_ns = given_times(light)
    if times_ns is None:
        draw_light = parse_light(str(light))
        times_ns = draw_light(np.random.default_rng(0), _DRAWS)
    if len(times_ns) == 0 or not np.isfinite(times_ns).all():
        raise SettingsError("light needs at least one arrival time, and only finite ones")
    return times_ns
