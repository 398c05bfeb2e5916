"""Least squares with Minuit, for models that are too slow for its own numerical derivatives."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from iminuit import Minuit
from scipy.optimize import OptimizeResult, least_squares

from sipmreco._physics.jit import Floats

_NEAR_ENOUGH = 0.1
"""The fit may stop when chi2 is so far above its minimum. That is a third of an error."""
_AT_LIMIT_STEPS = 0.05
"""A parameter that the first descent leaves so near a limit is held there."""


class Minimum(NamedTuple):
    """The best parameters with their covariance, and the residuals there."""

    values: Floats
    covariance: Floats
    residuals: Floats
    converged: bool


def minimise(
    residuals: Callable[[Floats], Floats],
    start: Floats,
    steps: Floats,
    limits: Floats,
    *,
    central: bool = False,
) -> Minimum:
    """Find the parameters at which chi2, the sum of the squared `residuals`, is least.

    scipy's trust region goes first, since it gets down a narrow, bent valley in far fewer calls.
    Minuit's Migrad then finishes, and judges whether the fit has converged.

    Args:
        residuals: Gives the differences from the data, over their errors, for some parameters.
        start: The parameters to start from.
        steps: For each parameter, the change over which derivatives are taken. It should be wide
            enough to ignore the small jumps of the cohort model.
        limits: A row of the lowest allowed values, and a row of the highest.
        central: Take derivatives from a step to either side. That costs twice as much, and finds
            the end of a narrow valley.
    """
    model = _ModelInSteps(residuals, start, steps, limits, central)
    descent = least_squares(
        model.residuals,
        model.inside(np.zeros(len(start))),
        model.slopes,
        (model.lowest, model.highest),
        x_scale=30.0,
        ftol=1e-4,
        xtol=1e-4,
        max_nfev=30,
    )
    best, converged = _finish_with_migrad(model, descent)
    return Minimum(
        values=start + steps * best,
        covariance=np.linalg.inv(_curvature(model.slopes(best))) * np.outer(steps, steps),
        residuals=model.residuals(best),
        converged=converged,
    )


class _ModelInSteps:
    """The residuals and their derivatives at a *point*: the parameters, in steps from the start.

    Recent results are remembered, because the minimisers ask for the same point again.
    """

    def __init__(
        self,
        residuals: Callable[[Floats], Floats],
        start: Floats,
        steps: Floats,
        limits: Floats,
        central: bool,
    ) -> None:
        self.lowest, self.highest = (limits - start) / steps
        self._central = central
        self._known_slopes: dict[tuple[float, ...], Floats] = {}

        @functools.lru_cache(maxsize=64)
        def residuals_at(*point: float) -> Floats:
            return residuals(start + steps * np.array(point))

        self._residuals_at = residuals_at

    def inside(self, point: Floats) -> Floats:
        """The nearest point within the limits."""
        return np.asarray(np.clip(point, self.lowest, self.highest))

    def residuals(self, point: Floats) -> Floats:
        """The residuals at `point`."""
        return self._residuals_at(*point)

    def slopes(self, point: Floats) -> Floats:
        """The derivatives of the residuals at `point`, as [residual, parameter]."""
        key = tuple(point)
        if key not in self._known_slopes:
            columns = [self._slope(point, parameter) for parameter in range(len(point))]
            self._known_slopes[key] = np.column_stack(columns)
        return self._known_slopes[key]

    def _slope(self, point: Floats, parameter: int) -> Floats:
        """The derivatives by one parameter, from a difference that crosses no limit."""
        step = np.zeros(len(point))
        step[parameter] = 1.0
        if point[parameter] + 1 > self.highest[parameter]:
            return -(self.residuals(point - step) - self.residuals(point))
        if self._central and point[parameter] - 1 > self.lowest[parameter]:
            return (self.residuals(point + step) - self.residuals(point - step)) / 2
        return self.residuals(point + step) - self.residuals(point)


def _finish_with_migrad(model: _ModelInSteps, descent: OptimizeResult) -> tuple[Floats, bool]:
    """Go on from where the `descent` ended. Returns the best point, and whether it is a minimum.

    Migrad is given the gradient and the Gauss-Newton form of the Hessian, so that it takes no
    derivatives itself.
    """

    def chi2(point: Floats) -> float:
        return float(np.sum(model.residuals(model.inside(point)) ** 2))

    def gradient(point: Floats) -> Floats:
        point = model.inside(point)
        return 2 * model.slopes(point).T @ model.residuals(point)

    def hessian(point: Floats) -> Floats:
        slopes = model.slopes(model.inside(point))
        return 2 * slopes.T @ slopes

    minuit = Minuit(chi2, descent.x, grad=gradient, hessian=hessian)
    minuit.strategy = 0
    minuit.errors = np.sqrt(np.linalg.pinv(_curvature(descent.jac)).diagonal())
    steps_to_limit = np.minimum(descent.x - model.lowest, model.highest - descent.x)
    minuit.fixed = steps_to_limit < _AT_LIMIT_STEPS
    chi2_per_residual = 2 * descent.cost / len(descent.fun)
    allowed_chi2 = _NEAR_ENOUGH * max(1.0, chi2_per_residual)
    minuit.tol = allowed_chi2 / 0.002  # Migrad stops at an estimated distance of 0.002 tol
    if minuit.nfit:
        minuit.migrad(ncall=30, iterate=1, use_simplex=False)
    converged = minuit.fmin is None or minuit.fmin.edm < 10 * allowed_chi2
    return model.inside(np.array(minuit.values)), converged


def _curvature(slopes: Floats) -> Floats:
    """Half the Hessian of chi2, with a little on its diagonal so that it can always be inverted."""
    return np.asarray(slopes.T @ slopes + 1e-10 * np.eye(slopes.shape[1]))
