"""The fit of a curve to a histogram, by Poisson's likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import xlogy

from sipmreco._physics.jit import Floats

_FEWEST_EXPECTED = 1e-3
"""In a bin. Thus one stray event where the curve has none does not decide the fit."""


class HistogramFit(NamedTuple):
    """The best parameters, and how well they fit."""

    values: Floats
    covariance: Floats
    chi2: float
    ndf: int

    @property
    def errors(self) -> Floats:
        """One sigma of each parameter, widened where chi2 is above its degrees of freedom."""
        return np.asarray(np.sqrt(self.covariance.diagonal() * max(1.0, self.chi2 / self.ndf)))


def fit_histogram(
    observed: Floats,
    curve: Callable[[Floats], Floats],
    start: Floats,
    lowest: Floats,
    highest: Floats,
) -> HistogramFit:
    """`curve` gives the expected events in each bin. Its parameters should be of order one."""

    def expected(values: Floats) -> Floats:
        return np.maximum(curve(values), 0) + _FEWEST_EXPECTED

    def residuals(values: Floats) -> Floats:
        """Their squares add up to the chi2 of Baker and Cousins."""
        mean = expected(values)
        deviance = 2 * (mean - observed + xlogy(observed, observed / mean))
        return np.asarray(np.sign(mean - observed) * np.sqrt(np.maximum(deviance, 0)))

    inside = np.clip(start, lowest, highest)
    best = least_squares(residuals, inside, bounds=(lowest, highest), ftol=1e-4, max_nfev=40)
    mean = expected(best.x)
    step = 1e-5
    slopes = np.array([expected(best.x + move) - mean for move in step * np.eye(len(start))]) / step
    # Fisher's information. An empty bin cannot show that less than one event is expected in it.
    information = (slopes / np.maximum(mean, 0.5)) @ slopes.T
    covariance = np.linalg.inv(information + 1e-9 * np.eye(len(start))).astype(np.float64)
    return HistogramFit(best.x, covariance, 2 * best.cost, max(1, len(observed) - len(start)))
