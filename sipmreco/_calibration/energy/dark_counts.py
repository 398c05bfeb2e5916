"""The dark counts that are in every count of a muon run, from its events without a particle."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.energy.spectrum import Spectrum
from sipmreco._physics.jit import Floats

_FEWEST_WITHOUT_PHOTON = 20
_REACH_SIGMAS = 4
_LEAST_SIDEBAND_PHOTONS = 2.0
_UNEVENNESS = 0.2
"""By this share the density of grazing particles may differ between the sideband and below it."""
_N_STEPS = 40
_N_ROUNDS = 3


class DarkCounts(NamedTuple):
    """Their mean in one waveform."""

    photons: float
    error: float


def measure_dark_counts(
    spectrum: Spectrum, valley: float, crossing: Callable[[Floats], Floats]
) -> DarkCounts | None:
    """The mean count of the empty events, or None if they are too few to show it.

    They lie below the `valley`, among two kinds of dim light that are taken out. One is the low
    tail of the particles that cross the tile: `crossing` gives their events for each photon. The
    other is from particles that graze it, whose light is spread evenly from zero upwards.
    """
    # Only events that count no photon tell empty ones from dim light above a threshold.
    n_without_photon = spectrum.events_between(-np.inf, 0.5)
    if n_without_photon < _FEWEST_WITHOUT_PHOTON:
        return None
    # By Poisson's share of zeros, the mean is no larger than this.
    most_photons = max(0.0, np.log(spectrum.events_between(-np.inf, valley) / n_without_photon))
    found: DarkCounts | None = DarkCounts(most_photons, 0.0)
    for _ in range(_N_ROUNDS):
        found = found and _without_particles(spectrum, valley, crossing, max(0.0, found.photons))
    return found


def _without_particles(
    spectrum: Spectrum, valley: float, crossing: Callable[[Floats], Floats], guess_photons: float
) -> DarkCounts | None:
    """Subtract from the dimmest events what a sideband above them shows."""
    reach = min(valley, guess_photons + _REACH_SIGMAS * np.sqrt(guess_photons + 1))
    sideband = max(_LEAST_SIDEBAND_PHOTONS, min(reach, valley - reach))
    (n_sideband,) = spectrum.histogram(np.array([reach, reach + sideband]))
    n_grazing = max(0.0, n_sideband - _moments(crossing, reach, reach + sideband)[0])
    n_grazing_error = np.hypot(np.sqrt(n_sideband + 1), _UNEVENNESS * n_grazing)

    n_dim = spectrum.events_between(-np.inf, reach)
    dim = n_dim * np.array([1, spectrum.mean_between(-np.inf, reach)])
    # Grazing particles hold dark counts too, so their spectrum begins at these.
    for_each_grazing = _moments(np.ones_like, min(reach, guess_photons - 0.5), reach) / sideband
    n_empty, photons = dim - _moments(crossing, 0, reach) - n_grazing * for_each_grazing
    if n_empty < n_dim / 2:
        return None
    mean = photons / n_empty
    by_grazing = n_grazing_error * (for_each_grazing[1] - mean * for_each_grazing[0]) / n_empty
    by_chance = np.sqrt(max(0.0, mean) / n_empty)
    return DarkCounts(float(mean), float(np.hypot(by_grazing, by_chance)))


def _moments(density: Callable[[Floats], Floats], low: float, high: float) -> Floats:
    """The events between these counts, and the sum of their photons."""
    step = (high - low) / _N_STEPS
    photons = low + step * (np.arange(_N_STEPS) + 0.5)
    events = step * density(photons)
    return np.array([events.sum(), events @ photons])
