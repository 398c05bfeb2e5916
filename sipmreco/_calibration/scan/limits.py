"""Up to which brightness a scan vouches for a channel's count."""

from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.scan.channel_scan import ChannelScan
from sipmreco._calibration.scan.finding import Finding
from sipmreco._calibration.scan.linear_model import LinearModel, Prior
from sipmreco._physics.jit import Floats
from sipmreco._physics.quality import HARMLESS_SHARE

_BEYOND_CHECKED = 1.1
"""The limits lie this far above the brightest flash that was checked, so that its like pass."""
_EXCLUDED_SHIFTS = ((HARMLESS_SHARE, 1.0), (0.05, 4.0))
"""A count is checked if a shift by each share, up or down, would cost at least this chi2."""


class Limit(NamedTuple):
    """The values of `checked_photons` and `checked_correction`."""

    photons: float
    correction: float
    moves: Floats
    """How the logarithm of a count at the limit, over that of a dim one, follows each constant."""
    reaches_top: bool
    """Whether the brightest flashes that it was judged by are checked."""


class Lender(NamedTuple):
    """The channel of a type that has been checked the furthest."""

    finding: Finding
    limit: Limit


def measured_limit(scan: ChannelScan) -> Limit | None:
    """The limit that a channel's flashes have earned, with every constant and effect free."""
    finding = scan.finding
    if finding is None:
        return None
    if not finding.fits:
        return _limit_at(finding, 1)
    n_groups = _checked_groups(finding.linear, scan.cautious_prior)
    if not (finding.is_whole or finding.has_reference):
        # The model is known to fail next, and may have been bent to reach that far.
        n_groups = min(n_groups, max(2, len(finding.most_photons) - 1))
    return _limit_at(finding, n_groups)


def lenders_by_kind(
    scans: Mapping[int, ChannelScan], limits: Mapping[int, Limit | None], apart: Container[int]
) -> dict[object, Lender]:
    """For each kind of channel of which one has been fitted as a whole, and is not `apart`."""
    lenders: dict[object, Lender] = {}
    for number, scan in scans.items():
        limit = limits[number]
        kind = scan.space.kind
        if number in apart or not (scan.finding and scan.finding.is_whole and limit):
            continue
        if kind not in lenders or limit.photons > lenders[kind].limit.photons:
            lenders[kind] = Lender(scan.finding, limit)
    return lenders


def borrowed_limit(scan: ChannelScan, linear: LinearModel, lender: Lender) -> Limit:
    """How far a channel's constants, whose model is `linear`, would do for the lender's flashes."""
    if scan.is_suspect:
        return _limit_at(lender.finding, 1)
    n_checked = np.count_nonzero(lender.finding.most_photons < lender.limit.photons)
    with_their_flashes = linear._replace(moves=lender.finding.linear.moves[:n_checked])
    return _limit_at(lender.finding, _checked_groups(with_their_flashes, scan.cautious_prior))


def _checked_groups(linear: LinearModel, prior: Prior) -> int:
    """How many groups, from the dimmest on, are known to count as that one does."""
    free = np.ones(len(linear.point), bool)
    for group in range(1, len(linear.moves)):
        for share, least_chi2 in _EXCLUDED_SHIFTS:
            costs = [linear.cost_of_shift(group, shift, free, prior) for shift in (-share, share)]
            if min(costs) < least_chi2:
                return group
    return len(linear.moves)


def _limit_at(finding: Finding, n_groups: int) -> Limit:
    return Limit(
        photons=float(f"{_BEYOND_CHECKED * finding.most_photons[n_groups - 1]:.3g}"),
        correction=float(f"{_BEYOND_CHECKED * finding.most_corrections[:n_groups].max():.3g}"),
        moves=finding.linear.moves[n_groups - 1],
        reaches_top=n_groups == len(finding.most_photons),
    )
