"""What the channels of a scan say about each other's constants.

The sensors of one type are off their starting constants by a common shift, and each differs from
that by a small spread. All is linear and Gaussian here, so a channel's part is a few sums. They are
added up once, and each channel gets the total without its part. The cost is linear in the channels.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from sipmreco._calibration.scan.beam import Beam
from sipmreco._calibration.scan.channel_scan import ChannelScan, Pooled
from sipmreco._calibration.scan.constants import Role
from sipmreco._calibration.scan.hypotheses import DEMANDED_CHI2, is_plausible
from sipmreco._calibration.scan.linear_model import Prior
from sipmreco._physics.jit import Floats, Ints, Marks

_MOST_ODD_SHARE = 0.2
"""If more of a type's channels differ in their effects, the channels are not built alike."""
_ODD_SCALE_SIGMAS = 4.0
_LEAST_SCALE_SPREAD = 0.05
"""The overvoltages of a batch alone make the channels' signals differ by this share."""


class Pooling(NamedTuple):
    """The result for all channels."""

    of_channels: dict[int, Pooled]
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
        covariance = np.asarray(np.linalg.inv(self.information), float)
        best = covariance @ self.weighted_shifts
        return Prior.correlated(np.eye(len(best)), best, covariance)


def mark_odd_scales(scans: Mapping[int, ChannelScan]) -> None:
    """Find the channels whose energy scale stands out. The light or the bias may be the cause."""
    by_kind: dict[object, list[ChannelScan]] = {}
    for scan in scans.values():
        if "energy" in scan.tables and not scan.space.has_template:
            by_kind.setdefault(scan.space.kind, []).append(scan)
    for alike in by_kind.values():
        logs = np.log([scan.tables["energy"]["per_photon"] for scan in alike])
        logs -= np.median(logs)
        spread = max(_LEAST_SCALE_SPREAD, median_abs_deviation(logs, scale="normal"))
        for index in np.flatnonzero(np.abs(logs) > _ODD_SCALE_SIGMAS * spread):
            alike[index].odd_scale = float(np.exp(logs[index]))


def pool_channels(scans: Mapping[int, ChannelScan], beam: Beam | None) -> Pooling:
    """For each channel, what all others and the beam say of its constants."""
    sharing = _who_shares(scans, uneven=set())
    if uneven := _uneven_kinds(scans, sharing.apart):
        sharing = _who_shares(scans, uneven)
    model = _Model(scans, sharing, beam)
    if beam is not None and not model.beam_is_plausible():
        beam = None
        model = _Model(scans, sharing, None)
    cautious = _Model(scans, sharing, beam, frees_all=True)
    uses_beam = beam is not None
    of_channels = {
        n: Pooled(model.prior_for(n), cautious.prior_for(n), model.effects(n))
        for n in scans
        if model.informs(n)
    }
    return Pooling(of_channels, sorted(sharing.apart), uses_beam)


class _Sharing(NamedTuple):
    """The exceptions from sharing all constants."""

    apart: set[int]
    """These channels share nothing."""
    uneven: set[object]
    """The channels of these kinds share their sensors' constants, but no effects."""


def _who_shares(scans: Mapping[int, ChannelScan], uneven: set[object]) -> _Sharing:
    """Set apart the channels that contradict the others, worst first."""
    sharing = _Sharing(set(), uneven)
    while True:
        model = _Model(scans, sharing, None)
        costs = {number: model.cost_of_sharing(number) for number in model.sharing}
        worst = max(costs.values(), default=0.0)
        if worst <= DEMANDED_CHI2:
            return sharing
        # A channel that is far off pulls the shifts, and so makes good ones look off too.
        far_off = [number for number in costs if costs[number] > max(DEMANDED_CHI2, worst / 2)]
        far_off.sort(key=lambda number: -costs[number])
        sharing.apart.update(far_off[: max(1, len(costs) // 4)])


def _uneven_kinds(scans: Mapping[int, ChannelScan], apart: set[int]) -> set[object]:
    """The kinds in which one channel's effects say little of another's."""
    with_effects = {
        scan.space.kind for scan in scans.values() if scan.finding and scan.finding.effects
    }
    is_odd: dict[object, list[bool]] = {}
    for number, scan in scans.items():
        kind = scan.space.kind
        if scan.finding or scan.is_suspect:
            differs = scan.is_suspect or (number in apart and kind in with_effects)
            is_odd.setdefault(kind, []).append(differs)
    return {kind for kind, marks in is_odd.items() if np.mean(marks) > _MOST_ODD_SHARE}


class _Model:
    """The channels follow the shifts of their type, as far as they are `sharing`.

    Only the effects that have been demanded are free, unless the model `frees_all`.
    """

    def __init__(
        self,
        scans: Mapping[int, ChannelScan],
        sharing: _Sharing,
        beam: Beam | None,
        frees_all: bool = False,
    ) -> None:
        self._scans = scans
        self._beam = beam or Beam(np.zeros(0), np.zeros((0, 0)), {})
        self._followers = scans.keys() - sharing.apart
        self._uneven = sharing.uneven
        self._frees_all = frees_all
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
        self._witnesses: dict[object, list[int]] = {kind: [] for kind in self._places}
        for number in sorted(self._followers.intersection(whole)):
            self._witnesses[self._kinds[number]].append(number)
        self._demanded = {
            kind: np.any([findings[number].free for number in numbers], axis=0)
            for kind, numbers in self._witnesses.items()
        }
        self._parts = {number: self._part_of(number) for number in whole}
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

    def effects(self, number: int) -> Marks:
        """The effects that a channel takes from its type."""
        is_effect = self._scans[number].space.is_effect
        return np.asarray(is_effect & self._is_shared(number) & self._demanded[self._kinds[number]])

    def _is_shared(self, number: int) -> Marks:
        space = self._scans[number].space
        is_individual = space.is_effect & (self._kinds[number] in self._uneven)
        return np.asarray(space.is_shared & ~is_individual & (number in self._followers))

    def _free(self, number: int) -> Marks:
        scan = self._scans[number]
        assert scan.finding is not None
        fitted = scan.finding.free | self.effects(number)
        return np.asarray(fitted | scan.space.having(Role.DOUBT) | self._frees_all)

    def cost_of_sharing(self, number: int) -> float:
        """The chi2 that a fitted channel gains if it need not follow the others."""
        scan = self._scans[number]
        assert scan.finding is not None
        linear = scan.finding.linear
        free = self._free(number)
        shared = linear.best(free, self.prior_for(number))
        return shared.chi2 - linear.best(free, scan.space.prior).chi2

    def beam_is_plausible(self) -> bool:
        """Whether the sum can be linear with constants that the flashes allow."""
        total = self._total
        of_beam = Prior.correlated(total.misfit_slopes, -total.misfit, total.misfit_covariance)
        both = total.of_shifts().joined(of_beam)
        pulls = both.pulls(np.asarray(np.linalg.lstsq(*both)[0], float))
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
        scan = self._scans[number]
        space = scan.space
        is_shared = self._is_shared(number)
        spreads = np.array([constant.spread for constant in space.constants])
        spreads += abs(np.log(scan.odd_scale)) * space.named("overvoltage_v")
        widths = np.where(is_shared, spreads, space.prior_widths)
        follows = np.zeros((len(widths), self._n_shifts))
        follows[space.is_shared, self._places[self._kinds[number]]] = 1.0
        follows[~is_shared] = 0.0
        matrix = np.hstack([-follows, np.eye(len(widths))])
        return Prior(matrix / widths[:, None], space.start / widths)

    def _part_of(self, number: int) -> _Part:
        scan = self._scans[number]
        assert scan.finding is not None
        linear = scan.finding.linear
        free = self._free(number)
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
