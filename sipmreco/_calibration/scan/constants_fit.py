"""The set-up's constants from flashes of one source at several brightnesses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.gauss_newton import Minimum, minimise
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.scan.comparison import FEWEST_IN_A_GROUP, Comparison
from sipmreco._calibration.scan.constants import CROSSTALK, Space
from sipmreco._calibration.scan.selection import Scan, Seen
from sipmreco._physics.jit import Floats, Marks

Pulls = Callable[[Comparison, Seen], Floats]

_DIM_PRIOR_SHARE = 0.25
"""Where only dim flashes can be used, the constants are held to this share of their priors."""
DEMANDED_CHI2 = 25.0
"""An effect is kept if the fit is worse by this much without it, which is five sigmas."""
_MOST_ROUNDS = 4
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
        can_be_freed = self.space.can_be_freed.copy()
        can_be_freed[CROSSTALK] &= self.pulls is not Comparison.monitor_pulls
        return can_be_freed

    def residuals(self, comparison: Comparison, point: Floats) -> Floats:
        """The pulls at `point`. Without its brightest flashes, a scan also needs priors."""
        pulls = self.pulls(comparison, comparison.selection.seen(self.space.detector(point)))
        if np.isinf(self.most_pe):
            return pulls
        priors = point / (_DIM_PRIOR_SHARE * self.space.prior_widths)
        return np.append(pulls, priors[~self.space.effects])

    def fit(self, free: Marks, start: Floats | None = None) -> Fit:
        """Fit the `free` constants, from `start` or from a generous sensor.

        The choice of flashes and their errors depend on the constants, so both are made anew after
        each fit, until the constants have settled.
        """
        point = self.space.start + self.space.generous * free if start is None else start
        for _ in range(_MOST_ROUNDS):
            comparison, left_out = self._compare(point)
            minimum = self._minimum(comparison, free, point)
            moved = np.abs(minimum.values - point)
            point = minimum.values
            if np.all(moved < self.space.steps):
                break
        seen = comparison.selection.seen(self.space.detector(point))
        return Fit(minimum, free, comparison, seen, left_out)

    def with_effects(self, plain: Fit) -> Fit:
        """The fit with those effects that the data demand; `plain` if they demand none.

        All are freed. Then the least significant is fixed again, as long as chi2 allows it.
        """
        result = self.fit(plain.free | self.space.effects & self.can_be_freed)
        effects = np.flatnonzero(result.free & self.space.effects)
        while effects.size:
            minimum = result.minimum
            scale = max(1.0, result.chi2 / len(minimum.residuals))
            shifts = (minimum.values - self.space.start)[effects]
            chi2s = shifts**2 / minimum.covariance.diagonal()[effects]
            if chi2s.min() > 4 * DEMANDED_CHI2 * scale:
                break
            free = result.free & (np.arange(len(result.free)) != effects[np.argmin(chi2s)])
            start = np.where(free, minimum.values, self.space.start)
            without = result._replace(
                free=free, minimum=self._minimum(result.comparison, free, start)
            )
            if without.chi2 > result.chi2 + DEMANDED_CHI2 * scale:
                break
            result = without
            effects = np.flatnonzero(result.free & self.space.effects)
        return self.fit(result.free, result.minimum.values) if effects.size else plain

    def _minimum(self, comparison: Comparison, free: Marks, start: Floats) -> Minimum:
        def point(values: Floats) -> Floats:
            whole = start.copy()
            whole[free] = values
            return whole

        found = minimise(
            lambda values: self.residuals(comparison, point(values)),
            start[free],
            self.space.steps[free],
            self.space.limits[:, free],
            central=bool(np.any(free & self.space.effects)),
        )
        covariance = np.zeros((len(free), len(free)))
        covariance[np.ix_(free, free)] = found.covariance
        return found._replace(values=point(found.values), covariance=covariance)

    def _compare(self, point: Floats) -> tuple[Comparison, dict[str, int]]:
        """Choose the flashes at `point`, and count those left out; refuse too poor a choice."""
        detector = self.space.detector(point)
        weaker = self.space.detector(point + self.space.weaker)
        selection, left_out = self.scan.select(detector, weaker, self.most_pe)
        aside = f" (left out: {described(left_out)})" if left_out else ""
        subject = self.space.subject
        is_whole = np.isinf(self.most_pe)
        count = len(selection.monitor)
        if count < (4 if is_whole else 2) * FEWEST_IN_A_GROUP:
            raise NotMeasurableError(
                "too_few", f"{count} usable flashes cannot constrain {subject}{aside}"
            )
        comparison = Comparison(selection, detector)
        if len(comparison.groups) < 2:
            raise NotMeasurableError(
                "one_brightness",
                f"flashes of one brightness cannot constrain {subject}{aside}",
            )
        if is_whole and comparison.saturation.max() < _LEAST_SATURATION:
            raise NotMeasurableError(
                "too_dim",
                f"the flashes are too dim to constrain {subject}: the brightest, of "
                f"{comparison.photons[-1]:.3g} photons, hardly saturate the sensor{aside}",
            )
        if np.ptp(comparison.quantiles_ns) < 4 * comparison.resolution_ns:
            raise NotMeasurableError(
                "too_short",
                "the flashes are too short for this readout to resolve, and so cannot constrain "
                f"{subject}; use flashes of 10 ns or more",
            )
        return comparison, left_out


def described(left_out: dict[str, int]) -> str:
    """The flashes that were not used, by cause."""
    return ", ".join(f"{count} {cause}" for cause, count in left_out.items())
