"""What the channels of a scan say about each other's constants.

The sensors of one type are off their starting constants by a common shift, and each differs from
that by a small spread. All is linear and Gaussian here, so a channel's part is a few sums. They are
added up once, and each channel gets the total without its part. The cost is linear in the channels.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.scan.beam import Beam
from sipmreco._calibration.scan.channel_scan import ChannelScan
from sipmreco._calibration.scan.constants import Role
from sipmreco._calibration.scan.hypotheses import DEMANDED_CHI2, is_plausible
from sipmreco._calibration.scan.linear_model import Prior
from sipmreco._physics.jit import Floats, Ints


class Pooling(NamedTuple):
    """The result for all channels."""

    priors: dict[int, Prior]
    """For the channels that can learn from others."""
    apart: list[int]
    """The channels that contradict the others of their type."""
    uses_beam: bool
    """False also if the beam contradicts the pulse shapes, so that it has been left out."""


@dataclasses.dataclass(frozen=True)
class _Part:
    """What some channels know of the shifts, and what they add to the beam's misfit."""

    information: Floats
    weighted_shifts: Floats
    """The inverse of the shifts' covariance, and its product with the best shifts."""
    misfit: Floats
    misfit_slopes: Floats
    misfit_covariance: Floats
    """For known shifts they add `misfit + misfit_slopes @ shifts`, with this covariance."""

    def plus(self, other: "_Part", times: float = 1.0) -> "_Part":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Part(*(mine + times * theirs for mine, theirs in pairs))

    def of_shifts(self) -> Prior:
        covariance = np.linalg.inv(self.information)
        best = covariance @ self.weighted_shifts
        return Prior.correlated(np.eye(len(best)), best, covariance)


def pool_channels(scans: Mapping[int, ChannelScan], beam: Beam | None) -> Pooling:
    """For each channel, what all others and the beam say of its constants."""
    apart: list[int] = []
    while True:
        model = _Model(scans, apart, None)
        costs = {number: model.cost_of_sharing(number) for number in model.sharing}
        worst = max(costs.values(), default=0.0)
        if worst <= DEMANDED_CHI2:
            break
        # A channel that is far off pulls the shifts, and so makes good ones look off too.
        far_off = [number for number in costs if costs[number] > max(DEMANDED_CHI2, worst / 2)]
        far_off.sort(key=lambda number: -costs[number])
        apart += far_off[: max(1, len(costs) // 4)]
    uses_beam = False
    if beam is not None:
        with_beam = _Model(scans, apart, beam)
        uses_beam = with_beam.beam_is_plausible()
        model = with_beam if uses_beam else model
    priors = {number: model.prior_for(number) for number in scans if model.informs(number)}
    return Pooling(priors, sorted(apart), uses_beam)


class _Model:
    """All channels but those `apart` follow the shifts of their type."""

    def __init__(self, scans: Mapping[int, ChannelScan], apart: list[int], beam: Beam | None):
        self._scans = scans
        self._beam = beam or Beam(np.zeros(0), np.zeros((0, 0)), {})
        self._followers = {number for number in scans if number not in apart}
        self._kinds = {number: scan.space.kind for number, scan in scans.items()}
        self._places: dict[object, Ints] = {}
        widths: list[float] = []
        for kind in dict.fromkeys(self._kinds.values()):
            spaces = [scans[number].space for number in scans if self._kinds[number] == kind]
            of_kind = np.median([space.prior_widths[space.is_shared] for space in spaces], axis=0)
            self._places[kind] = len(widths) + np.arange(len(of_kind))
            widths += of_kind.tolist()
        self._n_shifts = len(widths)

        findings = {number: scan.finding for number, scan in scans.items() if scan.finding}
        whole = [number for number, finding in findings.items() if finding.is_whole]
        self._parts = {number: self._part_of(number) for number in whole}
        self._witnesses: dict[object, list[int]] = {kind: [] for kind in self._places}
        for number in sorted(self._followers.intersection(whole)):
            self._witnesses[self._kinds[number]].append(number)
        self._total = _Part(
            information=np.diag(1 / np.square(widths)),
            weighted_shifts=np.zeros(len(widths)),
            misfit=self._beam.misfit,
            misfit_slopes=np.zeros((len(self._beam.misfit), len(widths))),
            misfit_covariance=self._beam.covariance,
        )
        for part in self._parts.values():
            self._total = self._total.plus(part)

    @property
    def sharing(self) -> list[int]:
        """The fitted channels that follow their type together with others."""
        return [number for group in self._witnesses.values() if len(group) > 1 for number in group]

    def informs(self, number: int) -> bool:
        """Whether there is anything new for that channel."""
        witnesses = self._witnesses[self._kinds[number]]
        has_others = number in self._followers and witnesses not in ([], [number])
        return has_others or (number in self._parts and number in self._beam.slopes)

    def cost_of_sharing(self, number: int) -> float:
        """The chi2 that a fitted channel gains if it need not follow the others."""
        scan = self._scans[number]
        assert scan.finding is not None
        linear = scan.finding.linear
        free = scan.finding.free | scan.space.having(Role.DOUBT)
        shared = linear.best(free, self.prior_for(number))
        return shared.chi2 - linear.best(free, scan.space.prior).chi2

    def beam_is_plausible(self) -> bool:
        """Whether the sum can be linear with constants that the flashes allow."""
        total = self._total
        of_beam = Prior.correlated(total.misfit_slopes, -total.misfit, total.misfit_covariance)
        both = total.of_shifts().joined(of_beam)
        pulls = both.pulls(np.linalg.lstsq(*both)[0])
        return is_plausible(float(pulls @ pulls), len(total.misfit))

    def prior_for(self, number: int) -> Prior:
        """What the settings, the other channels and the beam say of one channel's constants."""
        scan = self._scans[number]
        others = self._total
        slopes = np.zeros((len(others.misfit), len(scan.space.start)))
        expected = -others.misfit
        if scan.finding and number in self._parts:
            others = others.plus(self._parts[number], -1.0)
            slopes = self._beam.slopes.get(number, slopes)
            expected = slopes @ scan.finding.linear.point - others.misfit
        matrix = np.hstack([others.misfit_slopes, slopes])
        of_beam = Prior.correlated(matrix, expected, others.misfit_covariance)
        of_shifts = others.of_shifts()
        widened = np.pad(of_shifts.matrix, ((0, 0), (0, len(scan.space.start))))
        known = self._link(number).joined(of_beam).joined(Prior(widened, of_shifts.target))
        return known.without_first(self._n_shifts)

    def _link(self, number: int) -> Prior:
        """What ties a channel's point to the shifts. The columns are the shifts, then the point."""
        space = self._scans[number].space
        is_shared = space.is_shared & (number in self._followers)
        spreads = np.array([constant.spread for constant in space.constants])
        widths = np.where(is_shared, spreads, space.prior_widths)
        follows = np.zeros((len(widths), self._n_shifts))
        if is_shared.any():
            follows[is_shared, self._places[self._kinds[number]]] = 1.0
        matrix = np.hstack([-follows, np.eye(len(widths))])
        return Prior(matrix / widths[:, None], space.start / widths)

    def _part_of(self, number: int) -> _Part:
        scan = self._scans[number]
        assert scan.finding is not None
        linear = scan.finding.linear
        free = scan.finding.free | scan.space.having(Role.DOUBT)
        n_free = int(free.sum())
        of_shifts, of_point = np.hsplit(self._link(number).matrix, [self._n_shifts])
        matrix = np.block(
            [
                [of_point, of_shifts],
                [linear.data.matrix, np.zeros((len(linear.data.target), self._n_shifts))],
            ]
        )
        known = Prior(matrix, np.append(self._link(number).target, linear.data.target))
        is_fixed = np.append(~free, np.zeros(self._n_shifts, bool))
        at_fit = np.append(linear.point, np.zeros(self._n_shifts))
        matrix, target = known.with_fixed(is_fixed, at_fit).triangular()

        # The first rows give the point for known shifts, and the others tell of the shifts alone.
        solver = np.linalg.inv(matrix[:n_free, :n_free])
        move = solver @ target[:n_free] - linear.point[free]
        move_slopes = -solver @ matrix[:n_free, n_free:]
        no_slopes = np.zeros((len(self._beam.misfit), len(free)))
        slopes = self._beam.slopes.get(number, no_slopes)[:, free]
        return _Part(
            information=matrix[n_free:, n_free:].T @ matrix[n_free:, n_free:],
            weighted_shifts=matrix[n_free:, n_free:].T @ target[n_free:],
            misfit=slopes @ move,
            misfit_slopes=slopes @ move_slopes,
            misfit_covariance=slopes @ solver @ solver.T @ slopes.T,
        )
