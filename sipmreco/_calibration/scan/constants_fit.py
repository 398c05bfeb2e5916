"""The fit of one channel's constants, for a given choice of those that are free."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.scan.constants import Role
from sipmreco._calibration.scan.evidence import Evidence, Problem
from sipmreco._calibration.scan.flashes import Seen, Unfolded
from sipmreco._calibration.scan.linear_model import LinearModel, Prior
from sipmreco._calibration.scan.space import Space
from sipmreco._physics.jit import Floats, Marks

_MOST_ROUNDS = 5
_SETTLED_CHI2 = 10.0
"""A round that gains less than this, or less than half of what is left, is the last."""
_NEAR_ENOUGH = 0.5
"""A step that gains less chi2 than about this ends a round."""
_FAR_PULL = 3.0
"""A round holds the errors of the shapes fixed if the RMS of its first pulls is larger."""
_NO_LIGHT = 1e-9
_WIDE_STEPS = 3
"""The constants of every fit can nearly make up for each other. The small jumps of the cell model
would pass for a way to tell them apart, so their slopes span so many steps to each side."""


class Fit(NamedTuple):
    """The best constants, and the flashes as they show them."""

    problem: Problem
    prior: Prior
    free: Marks
    point: Floats
    evidence: Evidence
    unfolded: Unfolded
    seen: Seen

    @property
    def chi2(self) -> float:
        """Of the flashes alone."""
        return float(np.sum(self.evidence.pulls(self.seen) ** 2))

    @property
    def ndf(self) -> int:
        """Constants that an error holds take hardly any freedom."""
        is_held = self.problem.space.having(Role.UNCERTAIN)
        return self.evidence.freedom - int(np.sum(self.free & ~is_held))

    @property
    def error_scale(self) -> float:
        """The factor by which the residuals say that the errors of the flashes are too small."""
        return math.sqrt(max(1.0, self.chi2 / max(1, self.ndf)))

    @property
    def excess_chi2(self) -> float:
        """That of the flashes and the prior, beyond the one that is expected."""
        return self.chi2 + float(np.sum(self.prior.pulls(self.point) ** 2)) - self.ndf

    def seen_at_start(self) -> Seen:
        """The flashes as the starting constants show them."""
        return self.unfolded.seen(self.problem.flashes.detector)


def fit_constants(problem: Problem, free: Marks, start: Floats, prior: Prior) -> Fit:
    """Fit the `free` constants. The others stay as they are in `start`.

    The unfolding, the choice of flashes and their errors depend on the constants, so all are made
    anew in rounds, until the constants have settled.
    """
    space = problem.space
    point = np.clip(start, *space.limits)
    unfolded = problem.flashes.unfolded(space.detector(point))
    evidence = Evidence(problem, unfolded, point)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        pulls = _pulls_of_round(space, unfolded, evidence, prior, point)
        point, gained_chi2, chi2 = _minimum(pulls, space, free, point)
        if gained_chi2 < max(_SETTLED_CHI2, chi2 / 2) or not rounds_left:
            break
        anew = problem.flashes.unfolded(space.detector(point))
        try:
            evidence = Evidence(problem, anew, point)
        except NotMeasurableError:  # the constants have run wild, which the last pulls will show
            break
        unfolded = anew
    return Fit(
        problem, prior, free, point, evidence, unfolded, unfolded.seen(space.detector(point))
    )


def _pulls_of_round(
    space: Space, unfolded: Unfolded, evidence: Evidence, prior: Prior, start: Floats
) -> Callable[[Floats], Floats]:
    """The function that gives all pulls at a point, for a round that begins at `start`."""
    at_start = evidence.pulls(unfolded.seen(space.detector(start)))
    is_far = bool(at_start @ at_start > _FAR_PULL**2 * len(at_start))

    def pulls(point: Floats) -> Floats:
        of_flashes = evidence.pulls(unfolded.seen(space.detector(point)), holds_errors=is_far)
        return np.append(of_flashes, prior.pulls(point))

    return pulls


def _minimum(
    pulls: Callable[[Floats], Floats], space: Space, free: Marks, start: Floats
) -> tuple[Floats, float, float]:
    """The point with the least sum of squared `pulls`, how much that has fallen, and what is left.

    The search counts in the constants' steps, from `start`.
    """
    steps = space.steps[free]
    lowest, highest = (space.limits[:, free] - start[free]) / steps

    def point_at(offsets: Floats) -> Floats:
        point = start.copy()
        point[free] += steps * offsets
        return np.asarray(np.clip(point, *space.limits))

    @functools.lru_cache(maxsize=2)
    def pulls_at(*offsets: float) -> Floats:
        return pulls(point_at(np.array(offsets)))

    def slopes_at(offsets: Floats) -> Floats:
        # A whole step is wide enough to ignore the small jumps of the cell model.
        signs = np.where(offsets + 1 > highest, -1.0, 1.0)
        here = pulls_at(*offsets)
        moved = [pulls(point_at(offsets + move)) for move in np.diag(signs)]
        return np.asarray((np.array(moved) - here).T * signs)

    at_start = pulls_at(*np.zeros(len(steps)))
    found = least_squares(
        lambda offsets: pulls_at(*offsets),
        np.zeros(len(steps)),
        slopes_at,
        (lowest, highest),
        x_scale=30.0,
        ftol=_NEAR_ENOUGH / len(at_start),
        xtol=1e-3,
        max_nfev=15,
    )
    chi2 = 2 * float(found.cost)
    return point_at(found.x), float(at_start @ at_start) - chi2, chi2


def linearise(fit: Fit) -> LinearModel:
    """Move each of all constants by its step, and see how the pulls and the counts change."""
    space = fit.problem.space
    evidence = fit.evidence

    def results_at(point: Floats) -> Floats:
        seen = fit.unfolded.seen(space.detector(point))
        counts = np.log(np.maximum(1.0, evidence.comparison.means(seen.photons)))
        photons = seen.photons / space.faint_scale(point)
        return np.concatenate([evidence.pulls(seen), counts - counts[0], photons])

    here = results_at(fit.point)
    # Any hot spot turns a round spot into a coarse map, which must not count as its effect.
    is_hot_spot = space.having(Role.HOT_SPOT)
    with_map = results_at(fit.point + _NO_LIGHT * is_hot_spot) if is_hot_spot.any() else here

    def slope_of(index: int) -> Floats:
        is_this = np.arange(len(fit.point)) == index
        step = space.steps * is_this
        if space.always_free[index]:
            low, high = np.clip(
                fit.point + np.outer([-_WIDE_STEPS, _WIDE_STEPS], step), *space.limits
            )
            return np.asarray((results_at(high) - results_at(low)) / (high - low)[index])
        if fit.point[index] + step[index] > space.limits[1, index]:
            step = -step
        unmoved = with_map if is_hot_spot[index] else here
        return np.asarray((results_at(fit.point + step) - unmoved) / step[index])

    slopes = np.column_stack([slope_of(index) for index in range(len(fit.point))])
    pulls = evidence.pulls(fit.seen)
    ends = np.cumsum([len(pulls), len(evidence.comparison.groups)])
    of_pulls, moves, photon_slopes = np.split(slopes, ends)
    misfit = fit.error_scale
    data = Prior(of_pulls / misfit, (of_pulls @ fit.point - pulls) / misfit)
    photons = here[ends[-1] :]
    return LinearModel(fit.point, space.limits, data, moves, photons, photon_slopes)
