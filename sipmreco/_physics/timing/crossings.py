"""When the rising edge of a pulse crosses a ladder of levels (docs/method.md, "Timing").

The same kernel reads recorded pulses and the trial flashes that they are compared with. Below,
`volts` and `times_ns` are one waveform's samples above its baseline, and `pulse` is an `EDGE`.
"""

import math

import numpy as np

from sipmreco._physics.jit import Floats, Marks, Record, Records, kernel, subroutine
from sipmreco._physics.sums import count_below

FRACTIONS = (0.8, 0.6, 0.4, 0.25, 0.15)
"""The upper levels, as shares of the height. The others fall evenly in the logarithm."""
N_LEVELS = 10
MIDDLE = 2
"""The level whose place between two samples is the edge's `phase`."""
_HIGHEST_BOTTOM = 0.06
"""The lowest level is at most this share of the height."""
_ANCHOR_SHARE = 0.25
_ANCHOR_SIGMAS = 5.0
"""The edge is sought where the pulse first has this share of its top, and clears the noise."""
_TOP_SIGMAS = 5.0
"""The height is the mean of the samples that lie within so much noise of the highest."""
_TAIL_SIGMAS = 3.0
"""Before the edge, a signal of so much noise is the tail of earlier light."""
_FEWEST_BEFORE = 4

EDGE = np.dtype(
    [
        ("first_sample", "i8"),  # where the waveform begins among all samples
        ("first_time", "i8"),  # and among all times
        ("length", "i8"),
        ("start_ns", "f8"),  # the part of the waveform that belongs to this pulse
        ("stop_ns", "f8"),
        ("onset_ns", "f8"),  # roughly when its light begins; NaN if no tail can lie before it
        ("reach_ns", "f8"),  # how long a pulse takes from a quarter of its height to its top
        ("tail_ns", "f8"),  # no tail fades faster than this
        ("noise_v", "f8"),
        ("bottom_v", "f8"),  # the lowest level that is worth reading
        ("rail_v", "f8"),  # infinite if the waveform is not clipped
        ("set_v", "f8"),  # the user's level is this, plus
        ("set_fraction", "f8"),  # this share of the height
        ("height_v", "f8"),  # found, like all below
        ("is_clipped", "?"),
        ("phase", "f8"),
        ("doubt_ns", "f8"),  # what missing samples, or a tail beneath the edge, add to the error
        ("set_ns", "f8"),  # when the user's level is crossed
        ("crossing_ns", "f8", (N_LEVELS,)),  # from the highest level down; NaN if not crossed
    ],
    align=True,
)


@subroutine
def _subtract_tail(volts: Floats, times_ns: Floats, pulse: Record, edge: Floats) -> float:
    """Take the tail of earlier light out of `edge`, which is a copy of `volts`.

    The tail is the exponential through both halves of a stretch before the onset. Returns the
    scatter of that stretch about it, or zero if there is no tail.
    """
    stop = count_below(times_ns, pulse.onset_ns - 0.15 * pulse.reach_ns) - 1
    wanted = stop - count_below(times_ns, pulse.onset_ns - 0.65 * pulse.reach_ns)
    half = min(max(wanted, _FEWEST_BEFORE), stop) // 2
    if half < 1:
        return 0.0
    start = stop - 2 * half
    early_v = volts[start : start + half].mean()
    late_v = volts[start + half : stop].mean()
    if abs(late_v) < _TAIL_SIGMAS * pulse.noise_v or early_v / late_v < 0.7:
        return 0.0  # what is still rising belongs to this pulse
    late_ns = times_ns[start + half : stop].mean()
    rate = math.log(early_v / late_v) / (late_ns - times_ns[start : start + half].mean())
    rate = min(max(rate, 0.0), 1 / pulse.tail_ns)
    for k in range(start, count_below(times_ns, pulse.stop_ns)):
        edge[k] -= late_v * math.exp(rate * (late_ns - times_ns[k]))
    squares = 0.0
    for k in range(start, stop):
        squares += edge[k] ** 2
    return math.sqrt(squares / (stop - start)) + 1e-300


@subroutine
def _height(edge: Floats, top: int, start: int, stop: int, noise_v: float) -> float:
    """The mean of the run of samples around `top` that noise cannot tell from it."""
    least_v = max(edge[top] - _TOP_SIGMAS * noise_v, 0.5 * edge[top])
    first = top
    while first > start and edge[first - 1] > least_v:
        first -= 1
    after = top + 1
    while after < stop and edge[after] > least_v:
        after += 1
    return float(edge[first:after].mean())


@subroutine
def _level_v(pulse: Record, index: int) -> float:
    """A level of the ladder, counted from the highest."""
    if index < len(FRACTIONS):
        return float(FRACTIONS[index] * pulse.height_v)
    upper_v = FRACTIONS[-1] * pulse.height_v
    bottom_v = min(pulse.bottom_v, _HIGHEST_BOTTOM * pulse.height_v)
    power = (index + 1 - len(FRACTIONS)) / (N_LEVELS - len(FRACTIONS))
    return float(upper_v * (bottom_v / upper_v) ** power)


@subroutine
def _last_rise(
    edge: Floats, times_ns: Floats, start: int, top: int, level_v: float
) -> tuple[float, int]:
    """When the samples last rise through `level_v` before `top`, and the first sample above it."""
    k = top
    while k > start and edge[k - 1] >= level_v:
        k -= 1
    if k <= start or edge[k] < level_v:
        return np.nan, k
    share = (edge[k] - level_v) / (edge[k] - edge[k - 1])
    return times_ns[k] - share * (times_ns[k] - times_ns[k - 1]), k


@subroutine
def _gap_doubt_ns(times_ns: Floats, missing: Marks, start: int, stop: int) -> float:
    """The error of an edge within the samples `start:stop`, if some of those were bridged."""
    longest_ns = 0.0
    for k in range(start, stop):
        if missing[k]:
            before = k
            while before > 0 and missing[before]:
                before -= 1
            after = k
            while after < len(missing) - 1 and missing[after]:
                after += 1
            longest_ns = max(longest_ns, times_ns[after] - times_ns[before])
    return longest_ns / math.sqrt(12)


@subroutine
def _read_edge(
    volts: Floats, times_ns: Floats, missing: Marks, pulse: Record, edge: Floats
) -> None:
    """Fill in what is found of one pulse. `edge` holds a copy of `volts`, and is changed."""
    tail_noise_v = 0.0
    if not math.isnan(pulse.onset_ns):
        tail_noise_v = _subtract_tail(volts, times_ns, pulse, edge)
    start = count_below(times_ns, pulse.start_ns)
    stop = count_below(times_ns, pulse.stop_ns)
    if not math.isnan(pulse.onset_ns):  # the tail is subtracted from here on
        start = max(start, count_below(times_ns, pulse.onset_ns - 0.15 * pulse.reach_ns) - 3)
    highest_v = 0.0
    for k in range(start, stop):
        highest_v = max(highest_v, edge[k])
    if highest_v <= 0:
        return
    anchor_v = max(_ANCHOR_SHARE * highest_v, min(0.8 * highest_v, _ANCHOR_SIGMAS * pulse.noise_v))
    top = start
    while edge[top] < anchor_v:
        top += 1
    earliest = max(0, count_below(times_ns, times_ns[top] - pulse.reach_ns) - 2)
    stop = min(stop, count_below(times_ns, times_ns[top] + pulse.reach_ns) + 1)
    for k in range(top, stop):
        if edge[k] > edge[top]:
            top = k
    pulse.is_clipped = volts[top] >= pulse.rail_v
    pulse.height_v = _height(edge, top, earliest, stop, pulse.noise_v)

    set_v = pulse.set_v + pulse.set_fraction * pulse.height_v
    if set_v > 0:
        pulse.set_ns = _last_rise(edge, times_ns, earliest, top, set_v)[0]
    above = top
    upper = top
    for index in range(N_LEVELS):
        level_v = _level_v(pulse, index)
        if index >= len(FRACTIONS) and level_v < _TAIL_SIGMAS * tail_noise_v:
            break
        pulse.crossing_ns[index], above = _last_rise(edge, times_ns, earliest, above, level_v)
        if index == 0:
            upper = above
        if index == MIDDLE and above > earliest:
            before_ns = times_ns[above - 1]
            pulse.phase = (pulse.crossing_ns[index] - before_ns) / (times_ns[above] - before_ns)

    # What the tail has beyond the noise moves the edge as noise does.
    ns_per_share = (pulse.crossing_ns[1] - pulse.crossing_ns[3]) / (FRACTIONS[1] - FRACTIONS[3])
    if math.isnan(ns_per_share):  # pickup may keep the signal above the lower levels
        ns_per_share = (pulse.crossing_ns[0] - pulse.crossing_ns[2]) / (FRACTIONS[0] - FRACTIONS[2])
    excess_v = math.sqrt(max(0.0, tail_noise_v**2 - pulse.noise_v**2))
    gap_ns = _gap_doubt_ns(times_ns, missing, max(0, above - 1), upper + 1)
    pulse.doubt_ns = math.hypot(gap_ns, ns_per_share * excess_v / pulse.height_v)


@kernel
def read_edges(
    all_volts: Floats, all_times_ns: Floats, all_missing: Marks, pulses: Records, room: Floats
) -> None:
    """Fill in what is found of each of the `pulses`. `room` is as long as the longest waveform."""
    for index in range(len(pulses)):
        pulse = pulses[index]
        volts = all_volts[pulse.first_sample :][: pulse.length]
        times_ns = all_times_ns[pulse.first_time :][: pulse.length]
        pulse.height_v = 0.0
        pulse.is_clipped = False
        pulse.phase = 0.0
        pulse.doubt_ns = 0.0
        pulse.set_ns = np.nan
        for level in range(N_LEVELS):
            pulse.crossing_ns[level] = np.nan
        # Only the surroundings of the pulse are read, so a waveform with many costs no more.
        first = max(0, count_below(times_ns, pulse.start_ns - 2 * pulse.reach_ns) - 8)
        after = count_below(times_ns, pulse.stop_ns)
        for k in range(first, after):
            room[k] = volts[k]
        missing = all_missing[pulse.first_sample :][first:after]
        _read_edge(volts[first:after], times_ns[first:after], missing, pulse, room[first:after])
