"""Joining what several channels have measured of a constant that belongs to their type."""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Marks

_DEMANDING_SIGMAS = 3.5
"""A channel that lies so far from the others demands a value of its own."""


class Pooled(NamedTuple):
    """The value that the channels share."""

    value: float
    error: float
    """For any one channel: that of the mean, with the scatter that the errors do not explain."""
    is_shared: Marks
    """False for the channels that demand their own value."""


def pool(values: Floats, errors: Floats) -> Pooled:
    """The weighted mean of the channels' `values`, without those that contradict it.

    The scatter between channels is estimated as by DerSimonian and Laird (1986).
    """
    weights = 1 / errors**2
    median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
    is_shared = np.abs(values - median) <= _DEMANDING_SIGMAS * np.hypot(errors, errors.min())
    mean = np.average(values[is_shared], weights=weights[is_shared])
    is_shared = np.abs(values - mean) <= _DEMANDING_SIGMAS * errors
    is_shared[np.argmin(np.abs(values - median))] = True

    values = values[is_shared]
    weights = weights[is_shared]
    total = weights.sum()
    mean = weights @ values / total
    excess_chi2 = weights @ (values - mean) ** 2 - (len(values) - 1)
    variance = 0.0
    if len(values) > 1:
        variance = max(0.0, excess_chi2) / (total - weights @ weights / total)
    return Pooled(float(mean), math.sqrt(1 / total + variance), is_shared)
