"""Which evidence and which flashes a scan's fit rests on."""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.scan.comparison import Comparison
from sipmreco._calibration.scan.constants import SCALE
from sipmreco._calibration.scan.constants_fit import DEMANDED_CHI2, Fit, Problem
from sipmreco._calibration.scan.reach import Doubts, doubts_of
from sipmreco._calibration.scan.selection import Seen
from sipmreco._physics.jit import Floats

_TOLERATED = 0.004
"""Of a share or a count in deep saturation: what errors in the sensor's other constants leave."""
_MONITOR_PREFERENCE = 9.0
"""The chi2 by which the monitor may prefer other constants than the shapes do."""


class Outcome(NamedTuple):
    """A fit, and whether the model describes the flashes in it."""

    problem: Problem
    fit: Fit
    doubts: Doubts
    fits: bool

    @property
    def uses_shapes(self) -> bool:
        return self.problem.pulls is not Comparison.monitor_pulls


def both_pulls(comparison: Comparison, seen: Seen) -> Floats:
    """Of the shapes, and of the monitor."""
    return np.concatenate([comparison.shape_pulls(seen), comparison.monitor_pulls(seen)])


def best_outcome(problem: Problem, reference: str | None) -> Outcome:
    """The fit of as many flashes as the model describes.

    While it does not fit, the brightest group is left out. If too few flashes then remain, the
    result is the failed fit of all. `reference` names the light monitor, if there is one.
    """
    whole = outcome = _with_best_evidence(problem, reference)
    while not outcome.fits:
        charge_pe = outcome.fit.seen.charge_pe
        groups = outcome.fit.comparison.groups
        most_pe = min(
            0.97 * outcome.problem.most_pe,
            np.mean([charge_pe[groups[-1]].min(), charge_pe[groups[-2]].max()]),
        )
        try:
            outcome = _with_best_evidence(problem._replace(most_pe=float(most_pe)), reference)
        except NotMeasurableError:
            return whole
    return outcome


def _with_best_evidence(problem: Problem, reference: str | None) -> Outcome:
    """The shapes add precision, but only where they agree with each other and with the monitor."""
    if reference is None:
        return _outcome(problem)
    both = _outcome(problem._replace(pulls=both_pulls), reference)
    monitor = problem._replace(pulls=Comparison.monitor_pulls)
    if not both.fits:
        return _outcome(monitor)
    alone = monitor.fit(both.fit.free, both.fit.minimum.values)
    at_both = monitor.residuals(alone.comparison, both.fit.minimum.values)
    return both if at_both @ at_both - alone.chi2 < _MONITOR_PREFERENCE else _outcome(monitor)


def _outcome(problem: Problem, reference: str | None = None) -> Outcome:
    space = problem.space
    result = problem.fit(space.always_free)
    if reference is not None:
        _check_monitor(result.comparison, reference)
    # A template fixes the charge of a p.e., which leaves the overvoltage only the PDE curve.
    fixed_charge = space.has_template and not space.fits_scale
    misfit = max(1.0, result.chi2 / max(1, len(result.minimum.residuals) - 3))
    scale_error = math.sqrt(misfit * result.minimum.covariance[SCALE, SCALE])
    others = space.always_free & (np.arange(len(space.start)) != SCALE)
    if fixed_charge and scale_error > space.largest_errors[SCALE] and others.any():
        result = problem.fit(others)
    doubts = doubts_of(problem, result)
    fits = _fits(problem, result)
    # A monitor alone gives one number for each level, which any three more constants would fit.
    has_freedom = problem.pulls is not Comparison.monitor_pulls or len(result.comparison.groups) > 6
    if has_freedom and (doubts.chi2_gain > DEMANDED_CHI2 or not fits):
        result = problem.with_effects(result)
        doubts = doubts_of(problem, result)
        fits = _fits(problem, result)
    return Outcome(problem, result, doubts, fits)


def _check_monitor(comparison: Comparison, reference: str) -> None:
    monitor = np.abs(comparison.means(comparison.selection.monitor))
    if not monitor[-1] > monitor[0] * math.sqrt(comparison.photons[-1] / comparison.photons[0]):
        raise NotMeasurableError("bad_monitor", f"'{reference}' does not follow the light")


def _is_plausible(pulls: Floats, ndf: int) -> bool:
    return bool(pulls @ pulls < ndf + 4 * math.sqrt(2 * max(ndf, 1)) + 5)


def shapes_agree(result: Fit) -> bool:
    """Whether all brightnesses show one shape."""
    pulls = result.comparison.shape_pulls(result.seen, _TOLERATED)
    return _is_plausible(pulls, result.comparison.shape_freedom)


def _fits(problem: Problem, result: Fit) -> bool:
    if problem.pulls is not Comparison.monitor_pulls and not shapes_agree(result):
        return False
    pulls = result.comparison.monitor_pulls(result.seen, _TOLERATED)
    return problem.pulls is Comparison.shape_pulls or _is_plausible(pulls, len(pulls) - 1)
