"""What is kept of one channel's fit. The unfolded flashes are not, since they are large."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.result import NotMeasurableError, Panel
from sipmreco._calibration.scan.constants import Role
from sipmreco._calibration.scan.constants_fit import Fit
from sipmreco._calibration.scan.evidence import Problem, described
from sipmreco._calibration.scan.hypotheses import (
    Outcome,
    has_two_sources,
    is_exact,
    shapes_agree,
)
from sipmreco._calibration.scan.linear_model import LinearModel
from sipmreco._calibration.scan.panels import panels
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Argument, Message
from sipmreco._physics.jit import Floats, Ints, Marks

_NEAR_A_LIMIT = 0.01
CHANGING_SHAPE = Message(
    "the source's shape changes with brightness (then use ",
    Argument("reference"),
    " with a light monitor)",
)


class Rival(NamedTuple):
    """Quite other constants, which the linear model cannot see."""

    cost: float
    """By so much chi2 they fit worse."""
    shifts: Floats
    """For each group, the share by which they move its count against the dimmest group's."""


class Finding(NamedTuple):
    """The constants that describe a channel's flashes, or those of them that any can describe."""

    problem: Problem
    free: Marks
    linear: LinearModel
    fits: bool
    """Whether the model describes the flashes well enough for their counts."""
    is_exact: bool
    """Whether it also does so within their errors, which may be far smaller."""
    has_reference: bool
    uses_shapes: bool
    positions: Ints
    is_beyond_model: Marks
    """These two are for each chosen flash."""
    most_photons: Floats
    most_corrections: Floats
    """These two are for each group of brightness. A correction is in photons for each p.e."""
    rivals: Sequence[Rival]
    record: Tables
    panels: Sequence[Panel]

    @property
    def is_whole(self) -> bool:
        """Whether the model describes all flashes."""
        return self.fits and self.problem.is_whole

    @property
    def effects(self) -> list[str]:
        """The names of the effects that the flashes demand."""
        return _effects(self.problem, self.free) if self.fits else []


def finding_of(outcome: Outcome) -> Finding:
    """Sum up an outcome. Raises `NotMeasurableError` if it is of no use at all."""
    fit = outcome.fit
    evidence = fit.evidence
    groups = evidence.comparison.groups
    if not outcome.fits:
        _require_one_source(fit)
    elif fit.problem.is_whole:
        _require_room(fit)
    # Constants that fit nothing are not written, so the limits must suit the starting ones.
    seen = fit.seen if outcome.fits else fit.seen_at_start()
    sources = ["pulse shape"] * evidence.uses_shapes + ["monitor"] * (evidence.levels is not None)
    record = {
        "evidence": " and ".join(sources) or "the sum of the channels",
        "shapes_agree": shapes_agree(fit),
        "effects": ", ".join(_effects(fit.problem, fit.free) * outcome.fits) or "none",
        "flashes": len(seen.photons),
        "left_out": described(evidence.left_out) or None,
        "dimmest_photons": evidence.comparison.photons[0],
        "brightest_photons": evidence.comparison.photons[-1],
        "chi2": fit.chi2,
        "ndf": fit.ndf,
    }
    return Finding(
        problem=fit.problem,
        free=fit.free,
        linear=outcome.linear,
        fits=outcome.fits,
        is_exact=is_exact(outcome),
        has_reference=evidence.levels is not None,
        uses_shapes=evidence.uses_shapes,
        positions=evidence.positions,
        is_beyond_model=evidence.is_beyond_model,
        most_photons=np.array([seen.photons[group].max() for group in groups]),
        most_corrections=np.array([np.max(seen.photons[g] / seen.charge_pe[g]) for g in groups]),
        rivals=[_rival(fit, point) for point in outcome.rivals],
        record=record,
        panels=panels(fit),
    )


def _rival(fit: Fit, point: Floats) -> Rival:
    seen = fit.unfolded.seen(fit.problem.space.detector(point))
    of_flashes = (np.sum(fit.evidence.pulls(seen) ** 2) - fit.chi2) / fit.error_scale**2
    of_prior = np.sum(fit.prior.pulls(point) ** 2) - np.sum(fit.prior.pulls(fit.point) ** 2)
    means = fit.evidence.comparison.means
    ratios = means(seen.photons) / means(fit.seen.photons)
    return Rival(float(of_flashes + of_prior), ratios / ratios[0] - 1)


def _effects(problem: Problem, free: Marks) -> list[str]:
    space = problem.space
    names: list[str] = np.array(space.names)[free & space.having(Role.EFFECT)].tolist()
    return names + ["light_map"] * bool(np.any(free & space.having(Role.HOT_SPOT)))


def _require_one_source(fit: Fit) -> None:
    if has_two_sources(fit):
        reason = Message("even the dim flashes differ too much in shape: ", CHANGING_SHAPE)
        raise NotMeasurableError("shapes_differ", reason)


def _require_room(fit: Fit) -> None:
    space = fit.problem.space
    if np.abs(fit.point - space.limits)[:, space.having(Role.MAIN)].min() < _NEAR_A_LIMIT:
        reason = "the fit ran far from its start: check the scale and the sensor"
        raise NotMeasurableError("at_limit", reason)
