"""The number of p.e. in a flash, from how its charge scatters."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from sipmreco._calibration.result import NotMeasurableError
from sipmreco._physics.jit import Floats
from sipmreco.plugin import Sensor

_FEWEST_FLASHES = 200
_NEIGHBOURS = 101
"""A flash is compared with the median of so many around it, which follows drifts and steps."""
_OUTLIER_SIGMAS, _MOST_OUTLIERS = 5.0, 0.02
_UNSTEADY_SIGMAS = 3.0
_SEVERAL_LEVELS = 1.8
_FEWEST_PE = 10.0
_MOST_NOISE = 0.7
"""The share of the variance that the baseline's noise may have."""
_UNKNOWN_CROSSTALK = 0.03
_AFTERPULSE_CHARGE = 0.5
"""An afterpulse finds its cell about half recharged."""


class Statistics(NamedTuple):
    """Of the mean flash."""

    n_pe: float
    relative_error: float
    drift: float
    """The relative RMS of the source's slow changes."""
    jitter: float | None
    """That of its changes from flash to flash, where several brightnesses show it."""


def photon_statistics(sizes: Floats, noise: float, sensor: Sensor | None) -> Statistics:
    """Equation 18. `sizes` are in the order of the run, with a mean of 1."""
    if len(sizes) < _FEWEST_FLASHES:
        reason = f"{len(sizes)} flashes are too few for photon statistics"
        raise NotMeasurableError("few_events", reason)
    local = median_filter(sizes, _NEIGHBOURS, mode="mirror")
    deviations = (sizes - local) / np.sqrt(local)
    spread = 1.4826 * float(np.median(np.abs(deviations)))
    kept = np.abs(deviations) <= _OUTLIER_SIGMAS * spread
    if kept.mean() < 1 - _MOST_OUTLIERS:
        raise _unsteady(f"{1 - kept.mean():.0%} of the flashes lie far from the others")
    local, deviations = local[kept], deviations[kept] - deviations[kept].mean()
    variances = deviations**2 - noise**2 / local
    if variances.mean() <= (1 - _MOST_NOISE) * np.mean(deviations**2):
        reason = "the baseline's noise hides the photon statistics; raise the amplifier's gain"
        raise NotMeasurableError("noisy", reason)
    per_size, error, jitter = _photon_part(variances, local)
    _require_steady(deviations, local, per_size, jitter is not None)
    excess = _excess_noise(sensor)
    # A cell fires only once in a short flash, which makes the count binomial.
    lit = sensor.lit_cells if sensor and sensor.saturates else math.inf
    n_pe = excess / (per_size + excess / lit)
    if n_pe < _FEWEST_PE:
        raise _unsteady(f"the charge scatters as if a flash held only {n_pe:.1f} p.e.")
    noise_error = 0.2 * noise**2 / per_size
    unknown = (
        2 * max(_UNKNOWN_CROSSTALK / 2, sensor.crosstalk / 4)
        if sensor and sensor.saturates
        else 4 * _UNKNOWN_CROSSTALK
    )
    drift = math.sqrt(max(0.0, local.var() - math.pi / 2 * spread**2 / _NEIGHBOURS))
    return Statistics(n_pe, math.hypot(error / per_size, noise_error, unknown), drift, jitter)


def _photon_part(variances: Floats, local: Floats) -> tuple[float, float, float | None]:
    """The variance for a unit of charge, with its error. A source's jitter grows faster."""
    low, high = np.quantile(local, [0.1, 0.9])
    if high < _SEVERAL_LEVELS * low:
        return float(variances.mean()), float(variances.std() / math.sqrt(len(variances))), None
    (slope, at_zero), covariance = np.polyfit(local, variances, 1, cov=True)
    if at_zero <= _UNSTEADY_SIGMAS * math.sqrt(covariance[1, 1]):
        raise _unsteady("the scatter grows in proportion to the brightness")
    return float(at_zero), math.sqrt(covariance[1, 1]), math.sqrt(max(0.0, slope))


def _require_steady(deviations: Floats, local: Floats, per_size: float, knows_jitter: bool) -> None:
    """Photons are independent from flash to flash, and their number has a Poisson's shape."""
    count, pulls = len(deviations), deviations / deviations.std()
    if (
        abs(memory := float(np.mean(pulls[1:] * pulls[:-1])))
        > (1 + _UNSTEADY_SIGMAS) / count**0.5 + 1 / _NEIGHBOURS
    ):
        raise _unsteady(f"successive flashes are correlated by {memory:.2f}")
    if knows_jitter:
        return
    # The third cumulant is once the variance squared over the mean; crosstalk adds up to half.
    poisson = float(np.mean(per_size**2 / np.sqrt(local))) / deviations.std() ** 3
    skew, allowed = float(np.mean(pulls**3)), _UNSTEADY_SIGMAS * math.sqrt(6 / count)
    if not poisson - allowed < skew < 1.5 * poisson + allowed:
        raise _unsteady(
            f"the charge has a skewness of {skew:.2f}, where photons give {poisson:.2f}"
        )
    if abs(kurtosis := float(np.mean(pulls**4)) - 3) > 3 * poisson**2 + (
        1 + _UNSTEADY_SIGMAS
    ) * math.sqrt(24 / count):
        raise _unsteady(
            f"the charge has an excess kurtosis of {kurtosis:.2f}, where photons give none"
        )


def _excess_noise(sensor: Sensor | None) -> float:
    """The mean square of one photon's charge over its mean, from the branching of avalanches."""
    if sensor is None:
        return 1.0
    # Of a geometric number of crosstalk photons, none falls on a given share of the neighbours.
    misses_one, misses_two = (
        (1 - sensor.crosstalk) / (1 - sensor.crosstalk * rest) for rest in (0.75, 0.5)
    )
    one, both = 1 - misses_one, 1 - 2 * misses_one + misses_two
    # The first cell has four charged neighbours, and each later one three.
    later = 1 / (1 - 3 * one)
    later_square = (2 * later - 1 + 6 * both * later**2) * later
    mean = 1 + 4 * one * later
    square = 2 * mean - 1 + 4 * one * later_square + 12 * both * later**2
    late = _AFTERPULSE_CHARGE * sensor.afterpulse
    return square / mean * (1 + late) + _AFTERPULSE_CHARGE * late + sensor.gain_spread**2


def _unsteady(sign: str) -> NotMeasurableError:
    return NotMeasurableError("unsteady", f"the source is not steady: {sign}")
