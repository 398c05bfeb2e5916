"""Comparing one channel with the others, of which some may be bad too."""

import warnings

import numpy as np

from sipmreco._physics.jit import Floats

FEWEST_CHANNELS = 4
"""Among fewer, nothing says which of two that differ is the good one."""
_LEAST_SIGMA = 0.05
"""Good channels differ at least by this share, even where a few of them happen to agree."""
SIGMA_PER_MEDIAN_DEVIATION = 1.4826


def robust_sigma(log_values: Floats) -> float:
    """The relative scatter of good channels, from the logarithms of all channels' values."""
    deviations = np.abs(log_values - np.median(log_values))
    return max(_LEAST_SIGMA, SIGMA_PER_MEDIAN_DEVIATION * float(np.median(deviations)))


def median_of_known(values: Floats) -> Floats:
    """The median of each row without its NaNs; NaN if it has nothing else."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.asarray(np.nanmedian(values, axis=-1))


def against_the_others(values: Floats) -> tuple[Floats, Floats]:
    """Each value over the median, and its distance from that in units of the channels' scatter.

    Both are NaN where the value is unknown, and everywhere if too few are known.
    """
    is_known = values > 0
    if is_known.sum() < FEWEST_CHANNELS:
        return np.full(len(values), np.nan), np.full(len(values), np.nan)
    factors = np.where(is_known, values, np.nan) / np.median(values[is_known])
    return factors, np.log(factors) / robust_sigma(np.log(factors[is_known]))
