"""Whether the light's shape changes with brightness, or from one flash to the next.

Each flash is fitted with the shape, leaving free its size, time, baseline and *stretch*: the share
by which its light lasts longer than the shape's.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.light.expectation import Expectation
from sipmreco._calibration.light.flashes import FEWEST_PHOTONS, Flashes
from sipmreco._calibration.light.mean_flash import whitening, without
from sipmreco._physics.jit import Floats

_GROUP_FACTOR = 2.0
_FEWEST_IN_GROUP = 8
_MOST_STEPS = 5
_TRIED_STRETCH = 0.03
_MODEL_ERROR = 0.003
"""The stretch to which the expected flashes are right."""
_SIGMAS = 4.0
_HARMLESS = 0.02
"""A change counts if it has so many sigmas, and is more than this share."""
_VARIANCE_ERROR = 0.1
"""The share to which the expected scatter is known."""
_WIDEST_SCATTER = 0.5
"""A linear fit cannot follow stretches that chance makes larger."""
_BLINDEST = 0.25
"""With a larger error on a change, the light is too short or too faint to test it."""


class Group(NamedTuple):
    """Flashes of about one brightness."""

    photons: float
    stretches: Floats
    expected_rms: float
    """What photon statistics and noise give them."""

    @property
    def error(self) -> float:
        """That of their mean."""
        rms = max(self.stretches.std(ddof=1), self.expected_rms)
        return math.hypot(rms / math.sqrt(len(self.stretches)), _MODEL_ERROR)


class Change(NamedTuple):
    """A share of the light's length."""

    value: float
    error: float
    is_seen: bool
    size: float
    """How far that takes a flash from the shape."""


def stretch_groups(flashes: Flashes, expectation: Expectation, shares: Floats) -> list[Group]:
    """The stretches of all flashes that show theirs, and have enough others of their brightness."""
    typical = np.median(flashes.photons[flashes.is_dim])
    numbers = np.rint(np.log(flashes.photons / typical) / math.log(_GROUP_FACTOR))
    groups = [flashes.only(numbers == number) for number in np.unique(numbers)]
    fitted = [
        _followed(group, expectation, shares)
        for group in groups
        if len(group.photons) >= _FEWEST_IN_GROUP and np.median(group.photons) >= FEWEST_PHOTONS
    ]
    return [group for group in fitted if group.expected_rms < _WIDEST_SCATTER]


def with_brightness(channels: Sequence[Sequence[Group]]) -> Change | None:
    """The stretch for each factor of ten in brightness; None if the flashes cannot tell.

    Each channel's groups are compared only with each other.
    """
    rows = []
    for groups in channels:
        decades = np.log10([group.photons for group in groups])
        if len(groups) > 1 and np.ptp(decades) > 0.9 * math.log10(_GROUP_FACTOR):
            weights = np.array([1 / group.error**2 for group in groups])
            means = np.array([group.stretches.mean() for group in groups])
            centred = [part - np.average(part, weights=weights) for part in (decades, means)]
            rows.append([*centred, weights])
    if not rows:
        return None
    decades, means, weights = np.concatenate(rows, axis=1)
    error = 1 / math.sqrt(weights @ decades**2)
    slope = float(weights @ (decades * means)) * error**2
    if error > _BLINDEST:
        return None
    # The change need not be even: it may set in with saturation.
    offsets = np.abs(means)
    largest = float(offsets.max(where=offsets * np.sqrt(weights) > _SIGMAS, initial=0.0))
    size = max(largest, abs(slope) * np.ptp(decades) * (abs(slope) > _SIGMAS * error))
    return Change(slope, error, bool(size > _HARMLESS), size)


def between_flashes(groups: list[Group]) -> Change | None:
    """The RMS of the stretch beyond what chance gives; None if the flashes cannot tell."""
    if not groups:
        return None
    expected = np.array([group.expected_rms**2 for group in groups])
    observed = np.array([group.stretches.var(ddof=1) for group in groups])
    counts = np.array([len(group.stretches) for group in groups])
    excess = 0.0
    for _ in range(3):
        weights = (counts - 1) / (2 * (expected + max(excess, 0.0)) ** 2)
        excess = float(np.average(observed - expected, weights=weights))
    of_model = _VARIANCE_ERROR * np.average(expected, weights=weights)
    excess_error = math.hypot(1 / math.sqrt(weights.sum()), of_model)
    rms = math.sqrt(max(excess, 0.0))
    error = math.sqrt(rms**2 + excess_error) - rms
    if error > _BLINDEST:
        return None
    return Change(rms, error, excess > _SIGMAS * excess_error and rms > _HARMLESS, rms)


def _followed(flashes: Flashes, expectation: Expectation, shares: Floats) -> Group:
    """Their stretches. A linear fit holds only for small ones, so it follows their mean."""
    factor = 1.0
    for _ in range(_MOST_STEPS):
        group = _fitted(flashes, expectation, expectation.moved(shares, stretch=factor - 1))
        found = group._replace(stretches=factor * (1 + group.stretches) - 1)
        step = float(group.stretches.mean())
        if abs(step) < max(_TRIED_STRETCH / 3, 2 * group.error):
            break
        factor *= 1 + np.clip(step, -0.3, 0.3)
    return found


def _fitted(flashes: Flashes, expectation: Expectation, shares: Floats) -> Group:
    """The linear fit of each flash, about what the cell model expects of it."""
    expected_v = expectation.volts(flashes, shares)
    half_ns = flashes.sample_ns / 8
    changed = (
        shares * (1 + _TRIED_STRETCH),
        expectation.moved(shares, delay_ns=half_ns),
        expectation.moved(shares, delay_ns=-half_ns),
        expectation.moved(shares, stretch=_TRIED_STRETCH),
    )
    changes_v = np.array([expectation.volts(flashes, light) - expected_v for light in changed])
    matrix = whitening(expectation.covariance(flashes, shares))
    residuals = (flashes.volts - expected_v) @ matrix.T
    by_stretch = np.zeros_like(residuals)
    for phase in np.unique(flashes.phases):
        rows = flashes.phases == phase
        *free, longer = changes_v[:, rows].mean(axis=1) @ matrix.T
        free = [matrix.sum(axis=1), free[0], free[1] - free[2]]
        residuals[rows] = without(residuals[rows], free)
        sizes = flashes.photons[rows, None] / flashes.photons[rows].mean()
        by_stretch[rows] = sizes * without(longer, free) / _TRIED_STRETCH
    information = (by_stretch**2).sum(axis=1) + 1e-12
    stretches = (by_stretch * residuals).sum(axis=1) / information

    # The rest of the residuals says how far the true fluctuations exceed the model's.
    left = residuals - stretches[:, None] * by_stretch
    left -= left.mean(axis=0)
    excess = np.average(left.var(axis=0), weights=(by_stretch**2).mean(axis=0) + 1e-300)
    expected_rms = math.sqrt(max(1.0, excess) * np.mean(1 / information))
    return Group(float(np.median(flashes.photons)), stretches, expected_rms)
