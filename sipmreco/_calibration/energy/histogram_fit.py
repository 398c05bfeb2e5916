"""The fit of a curve to a histogram, by Poisson's likelihood."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtri, xlogy

from sipmreco._physics.jit import Floats

_STEP = 1e-6
_FEWEST_EXPECTED = 1e-3
"""In a bin. Thus one stray event where the curve has none does not decide the fit."""
_FARTHEST = 1e3
"""The sigma of a prior for every parameter. The solver crawls if one of them changes nothing."""


class HistogramFit(NamedTuple):
    """The best parameters, and how well they fit."""

    values: Floats
    covariance: Floats
    chi2: float
    ndf: int
    n_events: float

    @property
    def misfit(self) -> float:
        """The chi2 beyond chance, for each event. It does not grow with the run's length."""
        return float(max(0, self.chi2 - chdtri(self.ndf, 1e-4)) / max(1, self.n_events))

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
    priors: Callable[[Floats], Floats] = lambda _: np.zeros(0),
) -> HistogramFit:
    """`curve` gives the expected events in each bin. Its parameters should be of order one.

    `priors` gives their distances from what is known beforehand, in sigmas. These are not in chi2.
    """

    def expected(values: Floats) -> Floats:
        return np.maximum(curve(values), 0) + _FEWEST_EXPECTED

    def residuals(values: Floats) -> Floats:
        """Over the bins, their squares add up to the chi2 of Baker and Cousins."""
        mean = expected(values)
        deviance = 2 * (mean - observed + xlogy(observed, observed / mean))
        by_bin = np.sign(mean - observed) * np.sqrt(np.maximum(deviance, 0))
        return np.concatenate([by_bin, priors(values), (values - start) / _FARTHEST])

    def slopes(function: Callable[[Floats], Floats], values: Floats) -> Floats:
        """As [bin][parameter]. SciPy's differences would cost more than the curve."""
        moved = np.array([function(values + move) for move in _STEP * np.eye(len(values))])
        return np.asarray((moved - function(values)).T / _STEP)

    best = least_squares(
        residuals,
        np.clip(start, lowest, highest),
        functools.partial(slopes, residuals),
        bounds=(lowest, highest),
        ftol=1e-3,
        max_nfev=40,
    )
    # Fisher's information. An empty bin cannot show that less than one event is expected in it.
    changes = slopes(expected, best.x)
    information = (changes.T / np.maximum(expected(best.x), 0.5)) @ changes
    of_priors = best.jac[len(observed) :]
    information += of_priors.T @ of_priors
    covariance = np.linalg.inv(information).astype(np.float64)
    ndf = max(1, len(observed) - len(start))
    chi2 = float(np.sum(best.fun[: len(observed)] ** 2))
    return HistogramFit(best.x, covariance, chi2, ndf, observed.sum())
