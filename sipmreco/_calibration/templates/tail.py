"""From the mean pulse to a template: a baseline of zero, and a smooth tail that reaches it."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtri

from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.templates.averaging import Pulses
from sipmreco._calibration.templates.tail_error import tail_error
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
_MUCH_EXTRAPOLATED = 0.1
_MOST_EXTRAPOLATED = 0.5
"""With these shares of its area beyond the window, a pulse draws a warning, and a refusal."""
_LEAST_PROBABILITY = 0.05
"""Of a tail's chi2. A poorer fit begins later, which only keeps more of the measured samples."""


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
    tail_err: float
    """As `readout.tail_err`."""

    @property
    def area(self) -> float:
        """Of the positive part."""
        return float(self.values[self.values > 0].sum())

    def doubts(self) -> list[str]:
        """What to warn of. Raises `NotMeasurableError` if the window cuts off far too much."""
        doubt = (
            f"{self.extrapolated:.0%} of the pulse lies beyond the end of the window; "
            "record a longer one"
        )
        if self.extrapolated > _MOST_EXTRAPOLATED:
            raise NotMeasurableError("cut_tail", doubt)
        return [doubt] if self.extrapolated > _MUCH_EXTRAPOLATED else []


class _Tail(NamedTuple):
    """A sum of exponentials on an offset. The decay times are in samples."""

    chi2: float
    ndf: int
    decays: Floats
    amplitudes: Floats
    offset: float
    offset_error: float

    def values(self, count: int) -> Floats:
        """The first so many samples, without the offset."""
        return np.asarray(np.exp(-np.arange(count)[:, None] / self.decays) @ self.amplitudes)


def make_template(pulses: Pulses) -> PulseTemplate:
    """The mean of the pulses. Its rise and whatever rings are kept, and exponentials follow.

    Raises `NotMeasurableError` if the window ends before the pulse has fallen.
    """
    mean, errors = pulses.mean(pulses.each)
    top = pulses.start + int(np.argmax(mean[pulses.start :]))
    level, level_error = _level_before(pulses, mean, errors, top)
    mean = mean - level
    joint, tail = _earliest_tail(pulses, mean, top, level, level_error)
    mean = mean - tail.offset

    # The tails of earlier light fall as the pulse itself does.
    lift = pulses.earlier_tails[0]
    mean[:joint] -= lift * np.where(np.arange(joint) < top, 1.0, mean[:joint] / mean[top])
    height = mean[top]
    tail = tail._replace(amplitudes=tail.amplitudes * height / (height + lift))

    first = _rise(mean, errors, top)
    n_measured = len(mean) - first
    longest_tail = _MOST_WINDOWS * n_measured - (joint - first)
    values = np.append(mean[first:joint], _until_zero(tail, height, longest_tail))
    area = values[values > 0].sum()
    n_in_lobe = min(n_measured, int(np.argmax(np.cumsum(values) >= 0.95 * area)) + 1)
    _, sum_error = pulses.mean(pulses.each[:, first : first + n_in_lobe].sum(axis=1))
    # A long, faint tail cannot be told from the baseline. It may last for four widths.
    faint = math.hypot(tail.offset_error, tail.offset, lift / 2, _SHAPE_TOLERANCE * height)
    beyond = values[n_measured:]
    return PulseTemplate(
        values=values,
        measured=mean,
        first=first,
        height_error=float(errors[top]),
        area_error=math.hypot(float(sum_error), faint * 4 * area / height),
        extrapolated=float(beyond[beyond > 0].sum() / area),
        tail_err=tail_error(pulses, values, first),
    )


def _level_before(pulses: Pulses, mean: Floats, errors: Floats, top: int) -> tuple[float, float]:
    """The height of the mean before its rise, without the tails of earlier light; and its error."""
    roughly_from_zero = mean - np.median(mean[: max(1, pulses.start)])
    n_before = min(pulses.start, _rise(roughly_from_zero, errors, top))
    if not n_before:
        return 0.0, 0.02 * mean[top]
    level, error = pulses.mean(pulses.each[:, :n_before].mean(axis=1))
    lift, lift_error = pulses.earlier_tails
    return float(level) - lift, math.hypot(float(error), lift_error)


def _earliest_tail(
    pulses: Pulses, mean: Floats, top: int, level: float, level_error: float
) -> tuple[int, _Tail]:
    """The first sample from which exponentials describe the pulse, and their fit.

    If they do so from no sample on, the best fit is taken.
    """
    fallen = top + int(np.argmax(np.append(mean[top:], 0.0) < 0.6 * mean[top]))
    n_left = len(mean) - fallen
    if n_left < max(8, fallen - top):
        raise NotMeasurableError(
            "cut_tail", "the window ends before the pulse has fallen; record a longer one"
        )
    joints = fallen - 1 + np.unique(np.geomspace(1, 0.7 * n_left, 8).astype(int))
    tails = {}
    for joint in joints.tolist():
        tails[joint] = _fit_tail(pulses, mean, joint, level, level_error)
        if tails[joint].chi2 < chdtri(tails[joint].ndf, _LEAST_PROBABILITY):
            break
    return min(tails.items(), key=lambda item: item[1].chi2 / item[1].ndf)


def _rise(mean: Floats, errors: Floats, top: int) -> int:
    """The first sample of the pulse."""
    flat = np.flatnonzero(mean[:top] <= np.maximum(2 * errors[:top], 3e-3 * mean[top]))
    return int(flat[-1]) + 1 if len(flat) else 0


def _until_zero(tail: _Tail, height: float, most: int) -> Floats:
    """The tail's samples until nothing of it is left to come, and then a zero.

    A tail that outlasts `most` samples is faded out over the last quarter of them.
    """
    most = min(most, _LONGEST)
    values = tail.values(most) * np.minimum(1.0, np.linspace(4, 0, most))
    to_come = np.cumsum(np.abs(values[::-1]))[::-1]
    return np.append(values[to_come > 2e-5 * max(to_come[0], height)], 0.0)


def _fit_tail(pulses: Pulses, mean: Floats, joint: int, level: float, level_error: float) -> _Tail:
    """The fewest exponentials that describe the means of ever longer blocks from `joint` on.

    `mean` is the mean of the `pulses` less the `level`. The error of that level holds the offset.
    """
    length = len(mean) - joint
    height = mean.max()
    tolerance = _SHAPE_TOLERANCE * height
    edges = np.unique(np.rint(np.linspace(0, 1, _BLOCKS + 1) ** 1.5 * length).astype(int))
    sizes = np.diff(edges)
    sums = np.add.reduceat(pulses.each[:, joint:], edges[:-1], axis=1)
    blocks, errors = pulses.mean(sums / sizes)
    blocks = blocks - level
    errors = np.hypot(errors, tolerance)
    # The last target says that the offset is about zero.
    targets = np.append(blocks, 0.0)
    weights = 1 / np.append(errors, math.hypot(level_error, tolerance))

    def solve(log_decays: Floats) -> tuple[Floats, Floats, Floats]:
        """The weighted residuals, the amplitudes with the offset, and the design matrix."""
        decays = np.exp(log_decays)
        to_come = np.exp(-edges[:, None] / decays) / -np.expm1(-1 / decays)
        terms = np.vstack([-np.diff(to_come, axis=0) / sizes[:, None], 0 * decays])
        design = np.column_stack([terms, np.ones(len(targets))])
        design *= weights[:, None]
        linear = np.linalg.lstsq(design, targets * weights, rcond=1e-6)[0]
        return design @ linear - targets * weights, linear, design

    last = float(np.average(blocks[-4:], weights=sizes[-4:]))
    is_cut = abs(last) > max(0.01 * height, 4 * math.hypot(errors[-1], level_error))
    if not is_cut:  # once the pulse has ended, a slow term could only follow the baseline's error
        is_seen = np.abs(blocks) > np.maximum(0.01 * height, 2 * errors)
        slowest = min(length / 2, 0.6 * edges[1:][is_seen].max(initial=2))
    elif last < 0:  # AC coupling recovers far more slowly than a cell does
        slowest = 30 * length
    else:
        slowest = 2 * length
    limits = np.log([0.5, np.clip(slowest, 1, _LONGEST / 8)])
    candidates = np.linspace(limits[0], limits[1], 12)[1:-1]
    best: _Tail | None = None
    for count in range(1, min(_MOST_TERMS, max(1, len(blocks) // 3)) + 1):
        grid = map(np.array, itertools.combinations(candidates, count))
        start = min(grid, key=lambda point: np.sum(solve(point)[0] ** 2))
        fit = least_squares(lambda point: solve(point)[0], start, bounds=limits, max_nfev=40)
        if best is None or 2 * fit.cost < best.chi2 - _WORTH_A_TERM:
            _, linear, design = solve(fit.x)
            offset_error = math.sqrt(np.linalg.pinv(design.T @ design)[-1, -1])
            ndf = max(1, len(blocks) - 2 * count)
            best = _Tail(2 * fit.cost, ndf, np.exp(fit.x), linear[:-1], linear[-1], offset_error)
    assert best is not None
    return best
