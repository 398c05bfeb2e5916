"""What a fit rests on: which flashes, and their pulls from one shape and from a reference."""

import dataclasses
import math

import numpy as np

from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.scan.comparison import MODEL_ERROR, Comparison
from sipmreco._calibration.scan.flashes import Flashes, Seen, Unfolded
from sipmreco._calibration.scan.reference import Levels, Reference
from sipmreco._calibration.scan.shapes import FEWEST_IN_A_GROUP
from sipmreco._calibration.scan.space import Space
from sipmreco._calibration.trials import UNUSABLE
from sipmreco._physics.jit import Floats, Marks
from sipmreco.plugin import Flag

_FEWEST_PHOTONS = 200
_MOST_CORRECTION = 60.0
_LEAST_SATURATION = 0.1
_WEAKER_SHARE = 0.14
"""Of the generous move. The other way, it gives a sensor that holds about 2 % less."""


@dataclasses.dataclass(frozen=True)
class Problem:
    """One channel's flashes up to a charge of `most_pe`, and what they are compared by."""

    flashes: Flashes
    space: Space
    reference: Reference | None = None
    has_beam: bool = False
    """Whether the sum over all channels has a reference."""
    uses_shapes: bool = True
    most_pe: float = math.inf

    @property
    def is_whole(self) -> bool:
        """Whether no flashes were left out for lack of a model that fits them."""
        return math.isinf(self.most_pe)


class Evidence:
    """The usable flashes and their errors, all settled at one `point`.

    Raises `NotMeasurableError` if they cannot constrain the constants.
    """

    def __init__(self, problem: Problem, unfolded: Unfolded, point: Floats) -> None:
        space = problem.space
        detector = space.detector(point)
        seen = unfolded.seen(detector)
        weaker = unfolded.seen(space.detector(point - _WEAKER_SHARE * space.generous_move()))
        faults = _faults(seen, weaker, problem.most_pe)
        self.left_out = _counted(faults)
        usable = np.flatnonzero(~np.any(list(faults.values()), axis=0))
        aside = f" (left out: {described(self.left_out)})" if self.left_out else ""
        if len(usable) < (4 if problem.is_whole else 2) * FEWEST_IN_A_GROUP:
            reason = f"{len(usable)} usable flashes cannot constrain {space.subject}{aside}"
            raise NotMeasurableError("too_few", reason)
        self.comparison = Comparison(seen, usable, detector)
        _require_range(self.comparison, problem, aside)

        self.positions = unfolded.positions
        self.is_beyond_model = faults["too bright"] | faults["fitted by no model"]
        self.levels: Levels | None = None
        if problem.reference is not None:
            levels = problem.reference.levels(unfolded.positions, seen.photons)
            levels = levels.without(self.is_beyond_model)
            self.levels = levels if len(levels.brightness) > 1 else None
            self._level_photons = levels.weights @ seen.photons

        is_resolved = np.ptp(self.comparison.quantiles_ns) >= 4 * self.comparison.resolution_ns
        self.uses_shapes = bool(problem.uses_shapes and is_resolved)
        if not (self.uses_shapes or self.levels or problem.has_beam):
            raise NotMeasurableError(
                "too_short",
                "the flashes are too short for this readout to resolve, and so cannot constrain "
                f"{space.subject}; use flashes of 10 ns or more, or a reference",
            )

    @property
    def freedom(self) -> int:
        """The number of independent pulls."""
        n_levels = len(self.levels.brightness) if self.levels else 1
        return self.uses_shapes * self.comparison.shape_freedom + n_levels - 1

    def pulls(self, seen: Seen, *, holds_errors: bool = False) -> Floats:
        """Those of the shapes, if they are used, and then those of the reference."""
        of_shapes = np.zeros(0)
        if self.uses_shapes:
            of_shapes = self.comparison.shape_pulls(seen, holds_errors=holds_errors)
        return np.append(of_shapes, self.reference_pulls(seen))

    def linearity(self, seen: Seen, model_error: float = MODEL_ERROR) -> tuple[Floats, Floats]:
        """Each level's brightness over its count, with the unknown scale fitted; and the errors."""
        assert self.levels is not None
        comparison = self.comparison
        of_groups = comparison.model_errors(model_error)
        of_model = np.interp(self._level_photons, comparison.photons, of_groups)
        errors = np.hypot(self.levels.errors, of_model)
        ratios = self.levels.brightness / np.maximum(self.levels.weights @ seen.photons, 1e-9)
        return ratios / (np.average(ratios, weights=errors**-2) or 1.0), errors

    def reference_pulls(self, seen: Seen, model_error: float = MODEL_ERROR) -> Floats:
        """One for each level, or none without a reference."""
        if self.levels is None:
            return np.zeros(0)
        ratios, errors = self.linearity(seen, model_error)
        return np.asarray((ratios - 1) / errors)


def described(left_out: dict[str, int]) -> str:
    """The flashes that were not used, by cause."""
    return ", ".join(f"{count} {cause}" for cause, count in left_out.items())


def _faults(seen: Seen, weaker: Seen, most_pe: float) -> dict[str, Marks]:
    """The flashes that cannot be used, for each cause.

    A count jumps where its flash becomes too bright, so that is judged with a `weaker` sensor.
    """
    faults = {str(flag.name): seen.flags & flag != 0 for flag in UNUSABLE}
    is_hopeless = weaker.flags & (Flag.UNRESOLVED | Flag.OVERRANGE) != 0
    faults["too bright"] = is_hopeless | (seen.photons > _MOST_CORRECTION * abs(seen.charge_pe))
    faults["fitted by no model"] = seen.charge_pe > most_pe
    faults["too dim"] = ~(seen.photons >= np.maximum(_FEWEST_PHOTONS, 12 * seen.photons_err))
    return faults


def _counted(faults: dict[str, Marks]) -> dict[str, int]:
    """How many flashes each cause takes away, beyond those before it."""
    so_far = np.logical_or.accumulate(list(faults.values())).sum(axis=1)
    counts = np.diff(so_far, prepend=0).tolist()
    return {cause: count for cause, count in zip(faults, counts, strict=True) if count}


def _require_range(comparison: Comparison, problem: Problem, aside: str) -> None:
    subject = problem.space.subject
    if len(comparison.groups) < 2:
        reason = f"flashes of one brightness cannot constrain {subject}{aside}"
        raise NotMeasurableError("one_brightness", reason)
    if problem.is_whole and comparison.saturation.max() < _LEAST_SATURATION:
        raise NotMeasurableError(
            "too_dim",
            f"the flashes are too dim to constrain {subject}: the brightest, of "
            f"{comparison.photons[-1]:.3g} photons, hardly saturate the sensor{aside}",
        )
