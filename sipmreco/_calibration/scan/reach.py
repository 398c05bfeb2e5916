"""How far a scan's counts would move if more of the set-up were left free.

Shapes that agree prove little by themselves, since a wrong constant may make up for another.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from sipmreco._calibration.scan.constants_fit import Fit, Problem
from sipmreco._physics.jit import Floats
from sipmreco.plugin import Detector

_PDE_TILT = 0.1
_CAPACITANCE_SHARE = 0.015
"""Priors on what the scan does not fit: the PDE near breakdown, and Cd at a fixed gain."""
_STEP_IN_PRIORS = 0.3


class Doubts(NamedTuple):
    """From a linear fit in which everything is free."""

    chi2_gain: float
    """What the effects alone would gain."""
    shifts: Floats
    """The relative change of each group's count against the dimmest group's."""
    errors: Floats


def doubts_of(problem: Problem, result: Fit) -> Doubts:
    """How far each group's count would move in a fit with all constants free, and its error.

    Each constant is moved by one step. The changes of the pulls and of the counts then make a
    linear fit, in which priors hold the constants.
    """
    space = problem.space
    point = result.minimum.values
    comparison = result.comparison
    chosen = np.flatnonzero(result.free | space.effects & problem.can_be_freed)
    detectors = [space.detector(point + move) for move in np.diag(space.steps)[chosen]]
    detectors += _others(space.detector(point))
    seens = [result.seen, *map(comparison.selection.seen, detectors)]
    pulls = np.array([problem.pulls(comparison, seen) for seen in seens])
    counts = np.log([np.maximum(1.0, comparison.means(seen.photons)) for seen in seens])
    counts -= counts[:, :1]
    # The comparison's errors are cautious, so the residuals may also shrink them, within reason.
    scale = max(0.5, float(np.mean(pulls[0] ** 2))) ** 0.5
    slopes = (pulls[1:] - pulls[0]).T / scale
    moves = (counts[1:] - counts[0]).T
    steps = space.steps[chosen]
    priors = np.append(steps / space.prior_widths[chosen], [_STEP_IN_PRIORS] * 2)
    design = np.vstack([slopes, np.diag(priors)])
    wanted = np.append(-pulls[0] / scale, 0 * priors)
    lowest = np.append(np.minimum(0, space.limits[0] - point)[chosen] / steps, [-np.inf] * 2)
    best = lsq_linear(design, wanted, (lowest, np.inf), method="bvls")
    without_others = lsq_linear(design[:, :-2], wanted, (lowest[:-2], np.inf), method="bvls")
    # An effect that is absent and stays so adds no error.
    used = (best.x > lowest + 1e-9) | (lowest < 0)
    covariance = np.linalg.inv(design[:, used].T @ design[:, used])
    errors = np.sqrt(np.sum(moves[:, used] @ covariance * moves[:, used], axis=1))
    return Doubts(float(wanted @ wanted - 2 * without_others.cost), moves @ best.x, errors)


def _others(detector: Detector) -> list[Detector]:
    """The detector with its PDE curve tilted, and with some of Cd moved to Cq."""
    sensor = detector.sensor

    def tilted(volts: Floats) -> Floats:
        below = np.clip(1 - volts / sensor.overvoltage_v, 0, 1)
        return np.asarray(sensor.pde_curve(volts) * (1 + _STEP_IN_PRIORS * _PDE_TILT * below))

    moved_ff = _STEP_IN_PRIORS * _CAPACITANCE_SHARE * sensor.cd_ff
    sensors = (
        dataclasses.replace(sensor, pde_curve=tilted),
        dataclasses.replace(sensor, cd_ff=sensor.cd_ff - moved_ff, cq_ff=sensor.cq_ff + moved_ff),
    )
    return [Detector(other, detector.readout) for other in sensors]
