"""Up to which brightness a scan vouches for a channel's count."""

from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.scan.channel_scan import ChannelScan
from sipmreco._calibration.scan.finding import Finding
from sipmreco._calibration.scan.linear_model import LinearModel
from sipmreco._physics.jit import Floats

_BEYOND_CHECKED = 1.1
"""The limits lie this far above the brightest flash that was checked, so that its like pass."""
_EXCLUDED_SHIFT = 0.05
_EXCLUDING_CHI2 = 5.41
"""A count is checked if a shift by that share, up or down, is excluded at 99 % confidence."""
_EXCLUDING_CHI2_IN_A_SUM = 2.71
"""95 % are enough where a beam has shown the sum of the channels to be right."""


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
    n_groups = _checked_groups(finding.linear, scan)
    for rival in finding.rivals:
        if rival.cost < _EXCLUDING_CHI2:
            is_alike = np.abs(rival.shifts) < _EXCLUDED_SHIFT
            n_groups = min(n_groups, int(np.append(is_alike, False).argmin()))
    if not ((finding.is_whole and finding.is_exact) or finding.has_reference):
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
    return _limit_at(lender.finding, _checked_groups(with_their_flashes, scan))


def _checked_groups(linear: LinearModel, scan: ChannelScan) -> int:
    """How many groups, from the dimmest on, are known to count as that one does."""
    free = np.ones(len(linear.point), bool)
    prior = scan.cautious_prior
    is_in_a_sum = scan.pooled is not None and scan.pooled.has_beam
    least_chi2 = _EXCLUDING_CHI2_IN_A_SUM if is_in_a_sum else _EXCLUDING_CHI2
    for group in range(1, len(linear.moves)):
        for shift in (-_EXCLUDED_SHIFT, _EXCLUDED_SHIFT):
            if linear.cost_of_shift(group, shift, free, prior) < least_chi2:
                return group
    return len(linear.moves)


def _limit_at(finding: Finding, n_groups: int) -> Limit:
    return Limit(
        photons=float(f"{_BEYOND_CHECKED * finding.most_photons[n_groups - 1]:.3g}"),
        correction=float(f"{_BEYOND_CHECKED * finding.most_corrections[:n_groups].max():.3g}"),
        moves=finding.linear.moves[n_groups - 1],
        reaches_top=n_groups == len(finding.most_photons),
    )
