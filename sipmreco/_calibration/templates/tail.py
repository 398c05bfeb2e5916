"""From the mean pulse to a template: a baseline of zero, and a smooth tail that reaches it."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.templates.averaging import Pulses
from sipmreco._physics.jit import Floats

_BLOCKS = 24
_MOST_TERMS = 3
_WORTH_A_TERM = 25.0
"""In chi2."""
_SHAPE_TOLERANCE = 2e-3
"""Of the height: what a few exponentials need not follow."""
_LONGEST = 50_000
_MOST_WINDOWS = 4
"""A template is at most so many times as long as what was measured of it."""
_MUCH_EXTRAPOLATED, _MOST_EXTRAPOLATED = 0.1, 0.5


@dataclass(frozen=True)
class PulseTemplate:
    """One p.e., in counts."""

    values: Floats
    measured: Floats
    """The mean pulse on the same baseline; `values` begins at its sample `first`."""
    first: int
    height_error: float
    area_error: float
    extrapolated: float
    """The share of the positive area that lies beyond the window."""

    @property
    def area(self) -> float:
        """Of the positive part."""
        return float(self.values[self.values > 0].sum())

    def doubts(self) -> list[str]:
        """What to warn of; more of the same refuses the result."""
        doubt = (
            f"{self.extrapolated:.0%} of the pulse lies beyond the end of the window; "
            "record a longer one"
        )
        if self.extrapolated > _MOST_EXTRAPOLATED:
            raise NotMeasurableError("cut_tail", doubt)
        return [doubt] * (self.extrapolated > _MUCH_EXTRAPOLATED)


class _Tail(NamedTuple):
    chi2: float
    ndf: int
    decays: Floats
    amplitudes: Floats
    offset: float
    offset_error: float

    def at(self, count: int) -> Floats:
        return np.asarray(np.exp(-np.arange(count)[:, None] / self.decays) @ self.amplitudes)


def make_template(pulses: Pulses) -> PulseTemplate:
    """Keep the measured rise and whatever rings; replace the rest by exponentials."""
    mean, errors = pulses.mean(pulses.each)
    top = pulses.start + int(np.argmax(mean[pulses.start :]))
    level, level_error = 0.0, 0.02 * mean[top]
    lift, lift_error = pulses.earlier_tails
    roughly_zero = mean - np.median(mean[: max(1, pulses.start)])
    if before := min(pulses.start, _rise(roughly_zero, errors, top)):
        level, level_error = map(float, pulses.mean(pulses.each[:, :before].mean(axis=1)))
        level, level_error = level - lift, math.hypot(level_error, lift_error)
    mean = mean - level
    half = top + int(np.argmax(np.append(mean[top:], 0.0) < 0.6 * mean[top]))
    if len(mean) - half < max(8, half - top):
        raise NotMeasurableError(
            "cut_tail", "the window ends before the pulse has fallen; record a longer one"
        )
    joints = half + np.unique(np.geomspace(1, 0.7 * (len(mean) - half), 8).astype(int)) - 1
    tails = {}
    for joint in joints.tolist():
        tails[joint] = tail = _fit_tail(pulses, mean, joint, level, level_error)
        if tail.chi2 < 2.5 * tail.ndf:
            break
    joint, tail = min(tails.items(), key=lambda item: item[1].chi2 / item[1].ndf)
    mean = mean - tail.offset
    # The earlier tails fall as the pulse itself does.
    mean[:joint] -= lift * np.where(np.arange(joint) < top, 1.0, mean[:joint] / mean[top])
    tail = tail._replace(amplitudes=tail.amplitudes * mean[top] / (mean[top] + lift))
    first = _rise(mean, errors, top)
    values = np.append(
        mean[first:joint],
        _until_zero(tail, mean[top], _MOST_WINDOWS * (len(mean) - first) - joint + first),
    )
    area = values[values > 0].sum()
    lobe = first + min(len(mean) - first, int(np.argmax(np.cumsum(values) >= 0.95 * area)) + 1)
    sum_error = float(pulses.mean(pulses.each[:, first:lobe].sum(axis=1))[1])
    # A long, faint tail cannot be told from the baseline.
    faint = math.hypot(tail.offset_error, tail.offset, lift / 2, _SHAPE_TOLERANCE * mean[top])
    beyond = values[len(mean) - first :]
    return PulseTemplate(
        values=values,
        measured=mean,
        first=first,
        height_error=float(errors[top]),
        area_error=math.hypot(sum_error, faint * 4 * area / mean[top]),
        extrapolated=float(beyond[beyond > 0].sum() / area),
    )


def _rise(mean: Floats, errors: Floats, top: int) -> int:
    """The first sample of the pulse."""
    flat = np.flatnonzero(mean[:top] <= np.maximum(2 * errors[:top], 3e-3 * mean[top]))
    return int(flat[-1]) + 1 if len(flat) else 0


def _until_zero(tail: _Tail, height: float, most: int) -> Floats:
    """A tail that outlasts `most` samples is faded out over the last quarter of them."""
    most = min(most, _LONGEST)
    values = tail.at(most) * np.minimum(1.0, np.linspace(4, 0, most))
    to_come = np.cumsum(np.abs(values[::-1]))[::-1]
    return np.append(values[to_come > 2e-5 * max(to_come[0], height)], 0.0)


def _fit_tail(pulses: Pulses, mean: Floats, joint: int, level: float, level_error: float) -> _Tail:
    """The fewest exponentials that describe the means of ever longer blocks from `joint` on."""
    length, height = len(mean) - joint, mean.max()
    edges = np.unique(np.rint(np.linspace(0, 1, _BLOCKS + 1) ** 1.5 * length).astype(int))
    firsts, sizes = edges[:-1], np.diff(edges)
    blocks, errors = pulses.mean(np.add.reduceat(pulses.each[:, joint:], firsts, axis=1) / sizes)
    blocks, errors = blocks - level, np.hypot(errors, _SHAPE_TOLERANCE * height)
    last = float(np.average(blocks[-4:], weights=sizes[-4:]))
    is_cut = abs(last) > max(0.01 * height, 4 * math.hypot(errors[-1], level_error))
    targets = np.append(blocks, 0.0)
    weights = 1 / np.append(errors, math.hypot(level_error, _SHAPE_TOLERANCE * height))

    def solve(log_decays: Floats) -> tuple[Floats, Floats, Floats]:
        """The weighted residuals, the amplitudes with the offset, and the design matrix."""
        decays = np.exp(log_decays)
        to_come = np.exp(-edges[:, None] / decays) / -np.expm1(-1 / decays)
        terms = np.vstack([-np.diff(to_come, axis=0) / sizes[:, None], 0 * decays])
        design = np.column_stack([terms, np.ones(len(targets))])
        design *= weights[:, None]
        linear = np.linalg.lstsq(design, targets * weights, rcond=1e-6)[0]
        return design @ linear - targets * weights, linear, design

    # Once the pulse has ended, a slow term could only follow an error of the baseline.
    seen = edges[1:][np.abs(blocks) > np.maximum(0.01 * height, 2 * errors)].max(initial=2)
    slowest = 2 * length if is_cut else min(length / 2, 0.6 * seen)
    if is_cut and last < 0:  # AC coupling recovers far more slowly than a cell does
        slowest = 30 * length
    limits = np.log([0.5, np.clip(slowest, 1, _LONGEST / 8)])
    best: _Tail | None = None
    for count in range(1, min(_MOST_TERMS, max(1, len(blocks) // 3)) + 1):
        grid = map(
            np.array, itertools.combinations(np.linspace(limits[0], limits[1], 12)[1:-1], count)
        )
        start = min(grid, key=lambda point: np.sum(solve(point)[0] ** 2))
        fit = least_squares(lambda point: solve(point)[0], start, bounds=limits, max_nfev=40)
        if best is None or 2 * fit.cost < best.chi2 - _WORTH_A_TERM:
            _, linear, design = solve(fit.x)
            offset_error = math.sqrt(np.linalg.pinv(design.T @ design)[-1, -1])
            ndf = max(1, len(blocks) - 2 * count)
            best = _Tail(2 * fit.cost, ndf, np.exp(fit.x), linear[:-1], linear[-1], offset_error)
    assert best is not None
    return best
