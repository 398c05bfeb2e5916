"""Autoregressive noise (docs/method.md, equation 2), given by its partial autocorrelations.

These are also called reflections. Any values between -1 and 1 describe a possible noise.
"""

from collections.abc import Sequence

import numpy as np

from sipmreco._physics.jit import Floats, kernel, subroutine

MOST_TERMS = 64
"""In the fit, where each term costs time."""
MOST_STORED_TERMS = 256
"""In a pedestal calibration, which describes single samples."""
_COST_OF_COLOUR = 12.0
_COST_OF_TERM = 2.5
"""In chi2: what the model must gain for not being white, and for each of its terms."""
_NEGLIGIBLE_VARIANCE = 0.02
_NEGLIGIBLE_SLOW_RMS = 0.05
"""As shares of the whitened noise, and of the noise in long sums."""
_LARGEST_REFLECTION = 0.9999


def from_covariance(covariance: Floats, n_values: float) -> tuple[float, ...]:
    """The reflections of a noise with this autocovariance at the lags 0, 1, 2, ...

    It was measured from `n_values` values. Only as many terms are kept as gain more in chi2 than
    they cost, so noise that may be white gets none.
    """
    reflections = _reflections_of(covariance)
    chi2_gains = -n_values * np.log(1 - reflections**2)
    net_gains = np.cumsum(chi2_gains - _COST_OF_TERM) - _COST_OF_COLOUR
    n_terms = np.argmax(np.append(0.0, net_gains))
    return tuple(reflections[:n_terms].round(5).tolist())


def _reflections_of(covariance: Floats) -> Floats:
    """One reflection for each lag of an autocovariance but the lag zero."""
    reflections = np.zeros(len(covariance) - 1)
    _convert(reflections, covariance / covariance[0], False, np.zeros((2, len(reflections))))
    return reflections


def shortened(reflections: Sequence[float]) -> tuple[float, ...]:
    """The `reflections` without their last terms, as far as these hardly add any noise."""
    backwards = np.array(reflections[::-1])
    matters = (backwards**2).cumsum() > _NEGLIGIBLE_VARIANCE
    matters |= backwards.cumsum() > _NEGLIGIBLE_SLOW_RMS
    count = int(np.logical_or.accumulate(matters).sum())
    return tuple(reflections[:count])


def autocorrelation(reflections: Sequence[float], n_lags: int) -> Floats:
    """The correlation of two values of this noise that are 0, 1, ..., `n_lags - 1` values apart."""
    lags = np.zeros(max(n_lags, len(reflections) + 1))
    _convert(np.array(reflections, np.float64), lags, True, np.zeros((2, len(reflections))))
    return lags[:n_lags]


def of_means(
    rms: float, reflections: Sequence[float], size: int
) -> tuple[float, tuple[float, ...]]:
    """The RMS and the reflections of the means of `size` successive values of the given noise."""
    if not reflections:
        return rms / size**0.5, ()
    correlations = autocorrelation(reflections, (MOST_TERMS + 2) * size)
    # Two means that are n apart hold `size - |offset|` pairs of values at each of these distances.
    offsets = np.arange(1 - size, size)
    distances = np.abs(size * np.arange(MOST_TERMS + 1)[:, None] + offsets)
    covariance = correlations[distances] @ (size - np.abs(offsets)) / size**2
    reflections_of_means = _reflections_of(covariance).round(5).tolist()
    return rms * float(covariance[0]) ** 0.5, shortened(reflections_of_means)


@subroutine
def _predicted(weights: Floats, terms: int, lags: Floats, lag: int) -> float:
    """The correlation at `lag` as the first `terms` weights predict it from the shorter `lags`."""
    total = 0.0
    for k in range(terms):
        total += weights[k] * lags[lag - 1 - k]
    return total


@kernel
def _convert(reflections: Floats, lags: Floats, fills_lags: bool, work: Floats) -> None:
    """Levinson's recursion between the `reflections` and `lags`, the correlations at each lag.

    With `fills_lags` it writes all `lags` from the reflections, and else the reflections from the
    `lags`. `work` is two rows of scratch memory, for the weights of equation 2.
    """
    weights = work[0]
    before = work[1]
    lags[0] = 1.0
    unpredicted = 1.0  # the share of the variance that the weights so far do not explain
    for k in range(len(reflections)):
        predicted = _predicted(weights, k, lags, k + 1)
        if fills_lags:
            lags[k + 1] = predicted + reflections[k] * unpredicted
        else:
            exact = (lags[k + 1] - predicted) / unpredicted
            reflections[k] = max(-_LARGEST_REFLECTION, min(_LARGEST_REFLECTION, exact))
        for j in range(k):
            before[j] = weights[j]
        for j in range(k):
            weights[j] -= reflections[k] * before[k - 1 - j]
        weights[k] = reflections[k]
        unpredicted *= 1 - reflections[k] ** 2
    if fills_lags:  # beyond the last term, the weights predict the correlation exactly
        for lag in range(len(reflections) + 1, len(lags)):
            lags[lag] = _predicted(weights, len(reflections), lags, lag)
