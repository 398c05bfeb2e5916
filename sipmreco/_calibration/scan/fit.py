"""The set-up's constants from flashes of one source at several brightnesses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.gauss_newton import Minimum, minimise
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.scan.comparison import FEWEST_IN_A_GROUP, Comparison
from sipmreco._calibration.scan.constants import EFFECTS, LIMITS, STEPS, Space
from sipmreco._calibration.scan.flashes import Scan, Seen
from sipmreco._physics.jit import Floats, Marks

Pulls = Callable[[Comparison, Seen], Floats]

PRIOR_WIDTHS = np.array([0.05, 0.15])
"""How far overvoltage and Rq are taken to be off, where only dim flashes can be used."""
DEMANDED_CHI2 = 25.0
"""An effect is kept if the fit is worse by this much without it, which is five sigmas."""
_GENEROUS = np.log([1.15, 0.85, 1, 1, 1, 1])
"""A sensor that can give more charge than the real one corrects too little, which is smooth;
one that can give less has no solution for the very flashes that matter."""
_WEAKER = np.log([0.98, 1.02, 1, 1, 1, 1])
_MOST_ROUNDS, _SETTLED_STEPS = 4, 1.0
_LEAST_SATURATION = 0.1


class Fit(NamedTuple):
    """The minimum, with a value for every constant, and the flashes as it shows them."""

    minimum: Minimum
    free: Marks
    comparison: Comparison
    seen: Seen
    left_out: dict[str, int]

    @property
    def chi2(self) -> float:
        return float(np.sum(self.minimum.residuals**2))


class Problem(NamedTuple):
    """Flashes that release up to `most_pe`, and the evidence by which they are compared."""

    scan: Scan
    space: Space
    pulls: Pulls
    most_pe: float = np.inf

    @property
    def can_be_freed(self) -> Marks:
        """Crosstalk scales all counts alike, which a monitor alone cannot see."""
        is_crosstalk = np.array([c.name == "crosstalk" for c in self.space.constants])
        is_blind = self.pulls is Comparison.monitor_pulls
        return np.asarray(self.space.can_be_freed & ~(is_crosstalk & is_blind))

    def residuals(self, comparison: Comparison, point: Floats) -> Floats:
        """Without its brightest flashes, a scan needs priors."""
        pulls = self.pulls(comparison, comparison.selection.seen(self.space.detector(point)))
        return pulls if np.isinf(self.most_pe) else np.append(pulls, point[:2] / PRIOR_WIDTHS)

    def fit(self, free: Marks, start: Floats | None = None) -> Fit:
        """Fit; then choose the flashes and their errors anew, until that changes nothing."""
        point = self.space.start + _GENEROUS * free if start is None else start
        for _ in range(_MOST_ROUNDS):
            comparison, left_out = self._compare(point)
            minimum = self._minimum(comparison, free, point)
            moved, point = np.abs(minimum.values - point), minimum.values
            if np.all(moved < _SETTLED_STEPS * STEPS):
                break
        seen = comparison.selection.seen(self.space.detector(point))
        return Fit(minimum, free, comparison, seen, left_out)

    def with_effects(self, plain: Fit) -> Fit:
        """Free all effects, and fix again each that the data do not demand."""
        result = self.fit(plain.free | EFFECTS & self.can_be_freed)
        while (effects := np.flatnonzero(result.free & EFFECTS)).size:
            minimum, scale = result.minimum, max(1.0, result.chi2 / len(result.minimum.residuals))
            shifts = (minimum.values - self.space.start)[effects]
            chi2s = shifts**2 / minimum.covariance.diagonal()[effects]
            if chi2s.min() > 4 * DEMANDED_CHI2 * scale:
                break
            free = result.free & (np.arange(len(EFFECTS)) != effects[np.argmin(chi2s)])
            start = np.where(free, minimum.values, self.space.start)
            without = result._replace(
                free=free, minimum=self._minimum(result.comparison, free, start)
            )
            if without.chi2 > result.chi2 + DEMANDED_CHI2 * scale:
                break
            result = without
        return self.fit(result.free, result.minimum.values) if effects.size else plain

    def _minimum(self, comparison: Comparison, free: Marks, start: Floats) -> Minimum:
        def point(values: Floats) -> Floats:
            whole = start.copy()
            whole[free] = values
            return whole

        found = minimise(
            lambda values: self.residuals(comparison, point(values)),
            *(start[free], STEPS[free], LIMITS[:, free]),
            central=bool(np.any(free & EFFECTS)),
        )
        covariance = np.zeros((len(free), len(free)))
        covariance[np.ix_(free, free)] = found.covariance
        return found._replace(values=point(found.values), covariance=covariance)

    def _compare(self, point: Floats) -> tuple[Comparison, dict[str, int]]:
        detector, weaker = self.space.detector(point), self.space.detector(point + _WEAKER)
        selection, left_out = self.scan.select(detector, weaker, self.most_pe)
        aside, is_whole = (
            f" (left out: {described(left_out)})" if left_out else "",
            np.isinf(self.most_pe),
        )
        if (count := len(selection.monitor)) < (4 if is_whole else 2) * FEWEST_IN_A_GROUP:
            raise NotMeasurableError(
                "too_few", f"{count} usable flashes cannot constrain overvoltage and Rq{aside}"
            )
        comparison = Comparison(selection, detector)
        if len(comparison.groups) < 2:
            raise NotMeasurableError(
                "one_brightness",
                f"flashes of one brightness cannot constrain overvoltage and Rq{aside}",
            )
        if is_whole and comparison.saturation.max() < _LEAST_SATURATION:
            raise NotMeasurableError(
                "too_dim",
                f"the flashes are too dim to constrain overvoltage and Rq: the brightest, of "
                f"{comparison.photons[-1]:.3g} photons, hardly saturate the sensor{aside}",
            )
        if np.ptp(comparison.quantiles_ns) < 4 * comparison.resolution_ns:
            raise NotMeasurableError(
                "too_short",
                "the flashes are too short for this readout to resolve, and so cannot constrain "
                "overvoltage and Rq; use flashes of 10 ns or more",
            )
        return comparison, left_out


def described(left_out: dict[str, int]) -> str:
    """The flashes that were not used, by cause."""
    return ", ".join(f"{count} {cause}" for cause, count in left_out.items())
