"""The level and the slope that a channel's traces share, and their spread from trace to trace."""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Records
from sipmreco._physics.noise.spectrum import OUTLIER_SIGMAS
from sipmreco._physics.unfolding.findings import SEEN_SIGMAS

_LEAST_SLOPE = 0.4
"""In errors of one trace's slope."""
_MEDIAN_SQUARE = 0.455
"""Of a unit Gaussian."""


class _Scatter(NamedTuple):
    mean: float
    mean_variance: float
    variance: float
    """From trace to trace, beyond what their errors explain."""
    variance_err: float


def level_prior(findings: Records, weights: Floats) -> tuple[float, float]:
    """The mean and the spread, in volts."""
    found = _scatter(findings["shown_level_v"], findings["shown_level_err_v"], weights)
    return found.mean, np.sqrt(found.variance + found.mean_variance)


def slope_prior(findings: Records, weights: Floats) -> tuple[float, float]:
    """The same in volts for each sample. Either is zero unless the traces demand it."""
    found = _scatter(findings["shown_slope_v"], findings["shown_slope_err_v"], weights)
    has_mean = found.mean**2 > SEEN_SIGMAS**2 * found.mean_variance
    # Dark bins are those that showed no light, and so lie a little low. That must make no slope.
    has_mean &= abs(found.mean) > _LEAST_SLOPE * np.median(findings["shown_slope_err_v"])
    has_spread = found.variance > SEEN_SIGMAS * found.variance_err
    variance = found.variance * has_spread + found.mean_variance * (has_mean or has_spread)
    return found.mean * has_mean, np.sqrt(variance)


def _scatter(values: Floats, errors: Floats, weights: Floats) -> _Scatter:
    """Maximum likelihood for Gaussian values with their own errors, without the outliers."""
    error_variances = errors.clip(1e-60, 1e30) ** 2
    # The start is one that outliers cannot pull away.
    precision = weights / (error_variances + np.median(error_variances))
    mean = np.quantile(values, 0.5, weights=precision, method="inverted_cdf")
    squares = (values - mean) ** 2
    usual_square = np.quantile(squares, 0.5, weights=precision, method="inverted_cdf")
    variance = float(usual_square) / _MEDIAN_SQUARE
    for _ in range(5):
        expected = error_variances + variance
        tolerated = OUTLIER_SIGMAS**2 * expected
        kept = weights * (tolerated / np.maximum(tolerated, squares)) ** 2
        precision = kept / expected
        mean = precision @ values / precision.sum()
        squares = (values - mean) ** 2
        leverage = precision / expected
        variance = max(0.0, leverage @ (squares - error_variances) / leverage.sum())
    variance_err = np.sqrt(2 / (kept @ error_variances**-2))
    return _Scatter(mean, 1 / precision.sum(), variance, variance_err)
