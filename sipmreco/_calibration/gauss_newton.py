"""Least squares with Minuit, for models that are too slow for its own numerical derivatives."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from iminuit import Minuit
from scipy.optimize import least_squares

from sipmreco._physics.jit import Floats

_NEAR_ENOUGH = 0.1
"""Of chi2 above its minimum: a third of an error."""


class Minimum(NamedTuple):
    """The best parameters, and the residuals there."""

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
    """Minimise the sum of the squared `residuals`, between `limits` (lowest, highest).

    Derivatives are differences over `steps`, which are wide enough to ignore the small jumps of
    the cohort model. They give Migrad its gradient and the Gauss-Newton form of the Hessian.
    `central` differences cost twice as much, and find the end of a narrow valley.
    """
    lowest, highest = (limits - start) / steps

    @functools.lru_cache(maxsize=64)
    def at(*point: float) -> Floats:
        return residuals(start + steps * np.array(point))

    @functools.lru_cache(maxsize=4)
    def slopes(*point: float) -> Floats:
        moves = np.diag(np.where(np.array(point) + 1 > highest, -1.0, 1.0))
        backs = -moves * (central & (np.array(point) - 1 > lowest) & (moves.diagonal() > 0))
        pairs = zip(moves, backs, strict=True)
        return np.column_stack(
            [(at(*(point + m)) - at(*(point + b))) / (m - b).sum() for m, b in pairs]
        )

    # A trust region gets down a narrow, bent valley in far fewer calls than Migrad alone.
    approach = least_squares(
        lambda point: at(*point),
        np.clip(0.0, lowest, highest),
        lambda point: slopes(*point),
        (lowest, highest),
        x_scale=30.0,
        ftol=1e-4,
        xtol=1e-4,
        max_nfev=30,
    )
    inverse = np.linalg.pinv(approach.jac.T @ approach.jac + 1e-10 * np.eye(len(start)))

    def inside(point: Floats) -> Floats:
        return np.asarray(np.clip(point, lowest, highest))

    minuit = Minuit(
        lambda point: float(np.sum(at(*inside(point)) ** 2)),
        approach.x,
        grad=lambda point: 2 * slopes(*inside(point)).T @ at(*inside(point)),
        hessian=lambda point: 2 * slopes(*inside(point)).T @ slopes(*inside(point)),
    )
    minuit.strategy, minuit.errors = 0, np.sqrt(inverse.diagonal())
    minuit.fixed = np.minimum(approach.x - lowest, highest - approach.x) < 0.05
    allowed = _NEAR_ENOUGH * max(1.0, 2 * approach.cost / len(approach.fun))
    minuit.tol = allowed / 0.002  # Migrad stops at an estimated distance of 0.002 tol
    if minuit.nfit:
        minuit.migrad(ncall=30, iterate=1, use_simplex=False)
    best = inside(np.array(minuit.values))
    curvature = slopes(*best).T @ slopes(*best) + 1e-10 * np.eye(len(start))
    return Minimum(
        start + steps * best,
        np.linalg.inv(curvature) * np.outer(steps, steps),
        at(*best),
        minuit.fmin is None or minuit.fmin.edm < 10 * allowed,
    )
