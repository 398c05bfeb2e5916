"""Up to which brightness a scan vouches for a channel's count."""

import itertools
import math
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.scan.channel_scan import ChannelScan
from sipmreco._calibration.scan.finding import Finding, Rival
from sipmreco._calibration.scan.hot_spots import HOT_SHARES, SMALLEST_UNSEEN, spot_name
from sipmreco._calibration.scan.linear_model import LinearModel
from sipmreco._physics.jit import Floats

_BEYOND_CHECKED = 1.1
"""The limits lie this far above the brightest flash that was checked, so that its like pass."""
_EXCLUDED_SHIFT = 0.05
_EXCLUDING_CHI2 = 2.71
"""A count is checked if a shift by that share is excluded with 95 % confidence, on each side."""
_EXCLUDING_CHI2_WITH_PATTERN = 5.41
"""It takes 99 % where the fit needs uneven light, whose real pattern it can only approach."""
_PATTERNS = {"spot_sigma", "illuminated_fraction", "light_map"}
_STEPS = 8
"""The limit is sought in so many steps from one group of brightness to the next."""


class Limit(NamedTuple):
    """The values of `checked_photons` and `checked_correction`."""

    photons: float
    correction: float
    moves: Floats
    """How the logarithm of a count at the limit, over that of a dim one, follows each constant."""
    place: float
    """Where it lies among the groups of brightness, which count from zero."""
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
        return _limit_at(finding, 0)
    top = len(finding.most_photons) - 1.0
    if not ((finding.is_whole and finding.is_exact) or finding.has_reference):
        # The model is known to fail next, and may have been bent to reach that far.
        top = max(1.0, top - 0.5)
    rivals = [*finding.rivals, *_unbent_rival(finding, scan)]
    return _limit_at(finding, _checked_place(finding.linear, scan, top, rivals))


def _unbent_rival(finding: Finding, scan: ChannelScan) -> Iterator[Rival]:
    """The fit that leaves the bent constants as the settings have them, if any are bent.

    Either the settings are wrong, or the fit has made up for an effect that it lacks, such as an
    echo. No chi2 of the shapes can tell which, so only a reference can rule this rival out.
    """
    linear = finding.linear
    is_bent = np.isin(scan.space.names, scan.space.bent(linear.point))
    if is_bent.any() and not finding.has_reference:
        others = np.where(is_bent, scan.space.start, linear.point)
        unbent = linear.best(finding.free & ~is_bent, scan.prior, others).point
        yield Rival(cost=-math.inf, shifts=linear.moves @ (unbent - linear.point))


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
        return _limit_at(lender.finding, 0)
    with_their_flashes = linear._replace(moves=lender.finding.linear.moves)
    return _limit_at(lender.finding, _checked_place(with_their_flashes, scan, lender.limit.place))


def _checked_place(
    linear: LinearModel, scan: ChannelScan, top: float, rivals: Sequence[Rival] = ()
) -> float:
    """The place among the groups, at most `top`, up to which light counts as the dimmest does."""
    too_small = [spot_name(share) for share in HOT_SHARES if share < SMALLEST_UNSEEN]
    free = ~np.isin(scan.space.names, too_small) | (linear.point > 0)
    prior = scan.cautious_prior
    # A rival has to stand up to the best of all constants, and not only to the fitted ones.
    at_fit = np.sum(linear.data.joined(prior).pulls(linear.point) ** 2)
    gain = at_fit - linear.best(free, prior).chi2
    has_pattern = scan.finding and _PATTERNS.intersection(scan.finding.effects)
    excluding_chi2 = _EXCLUDING_CHI2_WITH_PATTERN if has_pattern else _EXCLUDING_CHI2
    serious = [rival for rival in rivals if rival.cost + gain < excluding_chi2]

    def is_checked(place: float) -> bool:
        if any(abs(_between(rival.shifts, place)) > _EXCLUDED_SHIFT for rival in serious):
            return False
        slopes = _between(linear.moves, place)
        shifts = (-_EXCLUDED_SHIFT, _EXCLUDED_SHIFT)
        costs = (linear.cost_of_shift(slopes, shift, free, prior) for shift in shifts)
        return all(cost >= excluding_chi2 for cost in costs)

    places = np.arange(1, _STEPS * top + 1) / _STEPS
    return float(max(itertools.takewhile(is_checked, places), default=0.0))


def _between(of_groups: Floats, place: float) -> Floats:
    """A quantity that each group has, interpolated to a place among them."""
    weights = np.maximum(0.0, 1 - np.abs(np.arange(len(of_groups)) - place))
    return np.asarray(weights @ of_groups)


def _limit_at(finding: Finding, place: float) -> Limit:
    photons = np.exp(_between(np.log(finding.most_photons), place))
    correction = np.exp(_between(np.log(np.maximum.accumulate(finding.most_corrections)), place))
    return Limit(
        photons=float(f"{_BEYOND_CHECKED * photons:.3g}"),
        correction=float(f"{_BEYOND_CHECKED * correction:.3g}"),
        moves=_between(finding.linear.moves, place),
        place=place,
        reaches_top=place == len(finding.most_photons) - 1,
    )
