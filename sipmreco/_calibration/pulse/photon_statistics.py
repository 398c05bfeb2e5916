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
_OUTLIER_SIGMAS = 5.0
_MOST_OUTLIERS = 0.02
_RMS_PER_MAD = 1.4826
_UNSTEADY_SIGMAS = 3.0
_SEVERAL_LEVELS = 1.8
"""A run has several brightnesses if its bright tenth is so many times its dim tenth."""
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
    """The p.e. in the mean flash, from the variance of the sizes (docs/method.md, equation 18).

    `sizes` are the charges in the order of the run, with a mean of 1, and `noise` is the RMS that
    the electronics give each. Raises `NotMeasurableError` if the source is not steady.
    """
    if len(sizes) < _FEWEST_FLASHES:
        reason = f"{len(sizes)} flashes are too few for photon statistics"
        raise NotMeasurableError("few_events", reason)
    local = median_filter(sizes, _NEIGHBOURS, mode="mirror")
    deviations = (sizes - local) / np.sqrt(local)
    spread = _RMS_PER_MAD * float(np.median(np.abs(deviations)))
    kept = np.abs(deviations) <= _OUTLIER_SIGMAS * spread
    if kept.mean() < 1 - _MOST_OUTLIERS:
        raise _unsteady(f"{1 - kept.mean():.0%} of the flashes lie far from the others")
    local = local[kept]
    deviations = deviations[kept] - deviations[kept].mean()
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
    # Each 1 % of crosstalk moves the scale by 2 %.
    crosstalk_error = 2 * _UNKNOWN_CROSSTALK
    if sensor and sensor.saturates:
        crosstalk_error = max(_UNKNOWN_CROSSTALK / 2, sensor.crosstalk / 4)
    relative_error = math.hypot(error / per_size, noise_error, 2 * crosstalk_error)
    drift = math.sqrt(max(0.0, local.var() - math.pi / 2 * spread**2 / _NEIGHBOURS))
    return Statistics(n_pe, relative_error, drift, jitter)


def _photon_part(variances: Floats, local: Floats) -> tuple[float, float, float | None]:
    """The photons' variance for a unit of charge, its error, and the source's relative jitter.

    `variances` are squared deviations over the `local` brightness. For photons that is constant,
    and for jitter it grows with the brightness. With one brightness, the jitter is None.
    """
    low, high = np.quantile(local, [0.1, 0.9])
    if high < _SEVERAL_LEVELS * low:
        return float(variances.mean()), float(variances.std() / math.sqrt(len(variances))), None
    (slope, at_zero), covariance = np.polyfit(local, variances, 1, cov=True)
    if at_zero <= _UNSTEADY_SIGMAS * math.sqrt(covariance[1, 1]):
        raise _unsteady("the scatter grows in proportion to the brightness")
    return float(at_zero), math.sqrt(covariance[1, 1]), math.sqrt(max(0.0, slope))


def _require_steady(deviations: Floats, local: Floats, per_size: float, knows_jitter: bool) -> None:
    """Refuse deviations that photons alone cannot have made.

    Photons are independent from flash to flash, and their number has a Poisson's shape. That shape
    is not tested where the source's jitter has been measured.
    """
    count = len(deviations)
    pulls = deviations / deviations.std()
    memory = float(np.mean(pulls[1:] * pulls[:-1]))
    if abs(memory) > (1 + _UNSTEADY_SIGMAS) / count**0.5 + 1 / _NEIGHBOURS:
        raise _unsteady(f"successive flashes are correlated by {memory:.2f}")
    if knows_jitter:
        return
    # The third cumulant is once the variance squared over the mean; crosstalk adds up to half.
    poisson = float(np.mean(per_size**2 / np.sqrt(local))) / deviations.std() ** 3
    skew = float(np.mean(pulls**3))
    by_chance = _UNSTEADY_SIGMAS * math.sqrt(6 / count)
    if not poisson - by_chance < skew < 1.5 * poisson + by_chance:
        raise _unsteady(
            f"the charge has a skewness of {skew:.2f}, where photons give {poisson:.2f}"
        )
    kurtosis = float(np.mean(pulls**4)) - 3
    if abs(kurtosis) > 3 * poisson**2 + (1 + _UNSTEADY_SIGMAS) * math.sqrt(24 / count):
        raise _unsteady(
            f"the charge has an excess kurtosis of {kurtosis:.2f}, where photons give none"
        )


def _excess_noise(sensor: Sensor | None) -> float:
    """The mean square of one photon's charge over its mean, from the branching of avalanches."""
    if sensor is None:
        return 1.0
    # Of a geometric number of crosstalk photons, none falls on one given neighbour, or on two.
    misses_one = (1 - sensor.crosstalk) / (1 - 0.75 * sensor.crosstalk)
    misses_two = (1 - sensor.crosstalk) / (1 - 0.5 * sensor.crosstalk)
    fires_one = 1 - misses_one
    fires_two = 1 - 2 * misses_one + misses_two
    # The mean and the mean square of a cascade's cells. A later cell has three charged neighbours.
    later = 1 / (1 - 3 * fires_one)
    later_square = (2 * later - 1 + 6 * fires_two * later**2) * later
    # The first cell has four.
    mean = 1 + 4 * fires_one * later
    square = 2 * mean - 1 + 4 * fires_one * later_square + 12 * fires_two * later**2
    late = _AFTERPULSE_CHARGE * sensor.afterpulse
    return square / mean * (1 + late) + _AFTERPULSE_CHARGE * late + sensor.gain_spread**2


def _unsteady(sign: str) -> NotMeasurableError:
    return NotMeasurableError("unsteady", f"the source is not steady: {sign}")
