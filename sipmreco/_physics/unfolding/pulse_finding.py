"""Dividing a trace's charge into pulses, and finding when each begins. Times are in samples.

`summed` is always a running sum of the charge in p.e., with the value before the first sample at
index 0. Equations are those of docs/method.md.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Record, Records, kernel, subroutine
from sipmreco._physics.sums import decaying_sum, fetch_ahead

_DARK_SIGMAS = 2.0
_PULSE_SIGMAS = 4.0
"""A gap holds less light than the first, and a pulse more than the second."""
_CHANCE_PE = 6.0
"""Light of fewer p.e. in the length of a gap leaves such gaps by chance."""
_SHAPE_ERROR = 0.005
"""Beside a pulse, this share of it may come from an error of the response, and is no pulse."""
_LEAST_PULSE_PE = 0.5
"""Nor is anything so much smaller than one p.e., however clearly it shows."""
_ONSET_SHARE = 0.02
"""A pulse's onset is read where it has this share of its light, and a trace's likewise."""

SEARCH = np.dtype(
    [
        ("start", "i8"),  # the samples that hold charge
        ("stop", "i8"),
        ("gap", "i8"),  # so long without light separates two pulses
        ("joins_tails", "?"),  # but stragglers stay with the pulse before them
        ("tail", "f8"),  # the decay time of one p.e.
        ("err_pe", "f8"),  # of the faintest flash
        ("edge_noise_pe", "f8"),  # the noise on the running sum of the charge
    ],
    align=True,
)


class Pulses(NamedTuple):
    """The pulses of all traces, end to end. Those of one trace divide up its whole time."""

    counts: Ints
    """For each trace, the number of its pulses."""
    start: Floats
    """From when on light counts to a pulse; -1 for the first of a trace."""
    onset: Floats
    """When a pulse's light begins."""
    first_onset: Floats
    """For each trace, the onset of its first pulse that matters; -1 if it has no light."""


def find_pulses(charge_pe: Floats, searches: Records) -> Pulses:
    """The pulses in `charge_pe` [trace, sample], with a `SEARCH` record for each trace."""
    n_traces, width = charge_pe.shape
    most_pulses = int(np.sum((searches["stop"] - searches["start"]) // searches["gap"] + 2))
    pulses = Pulses(
        counts=np.zeros(n_traces, np.int64),
        start=np.zeros(most_pulses),
        onset=np.zeros(most_pulses),
        first_onset=np.zeros(n_traces),
    )
    running = np.zeros(width + 1)
    cuts = np.zeros(width + 2, np.int64)
    _find_all(charge_pe, searches, running, cuts, *pulses)
    total = pulses.counts.sum()
    return pulses._replace(start=pulses.start[:total], onset=pulses.onset[:total])


@subroutine
def _divide(summed: Floats, search: Record, cuts: Ints) -> int:
    """Cut one trace in the middle of each gap between two pulses. Returns the number of pulses.

    Pulse i then reaches from the index `cuts[i]` of `summed` to `cuts[i + 1]`. The trace is taken
    piece by piece, each from the middle of one gap to that of the next. A piece begins a new pulse
    if its light is significant, and is neither a straggler of the last pulse nor an error of that
    pulse's shape. Any other piece stays with the last pulse.
    """
    length = len(summed) - 1
    dark_pe = _DARK_SIGMAS * (search.err_pe + search.edge_noise_pe)
    count = 0
    cut = 0  # where the present piece starts
    light_from = 0  # where its light starts
    pulse_from = 0  # where the light of the last pulse began
    pulse_to = 0  # and where it ended
    while cut < length:
        light_to, next_light_from, next_cut = _next_gap(summed, light_from, search.gap, dark_pe)
        light_pe = summed[next_cut] - summed[cut]
        is_new_pulse = True
        if count:
            pause = light_from - pulse_to
            last_pulse_pe = summed[cut] - summed[cuts[count - 1]]
            since_pe = summed[light_to] - summed[pulse_to]
            # A straggler is so faint that gaps come by chance, and follows a long pulse soon.
            is_faint = since_pe * search.gap < (_CHANCE_PE + 2 * dark_pe) * (light_to - pulse_to)
            is_straggler = search.joins_tails and is_faint and pause < 2 * (pulse_to - pulse_from)
            is_no_shape_error = light_pe > _SHAPE_ERROR * last_pulse_pe or pause > 3 * search.tail
            is_new_pulse = is_no_shape_error and not is_straggler
        # Where a cut runs through fitted bins, the noise of single samples moves light across it.
        is_cut = _cuts_charge(summed, cut) or _cuts_charge(summed, next_cut)
        if light_pe > _PULSE_SIGMAS * math.hypot(search.err_pe, is_cut * search.edge_noise_pe):
            if is_new_pulse:
                cuts[count] = cut if count else 0
                count += 1
                pulse_from = light_from
            pulse_to = light_to
        cut = next_cut
        light_from = next_light_from
    cuts[count] = length
    return _join_tiny_pulses(summed, cuts, count)


@subroutine
def _next_gap(summed: Floats, start: int, gap: int, dark_pe: float) -> tuple[int, int, int]:
    """Find the first gap from the index `start` on: `gap` samples that hold at most `dark_pe`.

    A window of that length slides on until it is dark, and then until it meets light. Returns the
    indices at which the light before the gap ends and the light after it begins, and the middle
    between them. If no light follows, the middle is the trace's end.
    """
    length = len(summed) - 1
    k = start
    while k + gap <= length and _window_pe(summed, k, gap) > dark_pe:
        k += 1
    light_to = k if k + gap <= length else length
    while k + gap <= length and not _window_pe(summed, k, gap) > dark_pe:
        k += 1
    next_light_from = k + gap - 1
    middle = (light_to + next_light_from + 1) // 2 if k + gap <= length else length
    return light_to, next_light_from, middle


@subroutine
def _window_pe(summed: Floats, start: int, width: int) -> float:
    """The charge in `width` samples from the index `start` on."""
    return float(summed[np.uint64(start + width)] - summed[np.uint64(start)])


@subroutine
def _cuts_charge(summed: Floats, cut: int) -> bool:
    """Whether the index `cut` lies inside the trace, right after a sample that holds charge."""
    return bool(0 < cut < len(summed) - 1 and summed[cut] != summed[cut - 1])


@subroutine
def _join_tiny_pulses(summed: Floats, cuts: Ints, count: int) -> int:
    """Join each of `count` pulses to the one before it if it has at most `_LEAST_PULSE_PE`.

    Its start is taken out of `cuts`. Returns the number of pulses that are left.
    """
    kept = min(count, 1)
    for i in range(1, count):
        if summed[cuts[i + 1]] - summed[cuts[i]] > _LEAST_PULSE_PE:
            cuts[kept] = cuts[i]
            kept += 1
    cuts[kept] = len(summed) - 1
    return kept


@subroutine
def _reaches(summed: Floats, before: int, level: float) -> tuple[float, int]:
    """When the running sum last rose through `level`, searching backwards from the index `before`.

    Returns that time as a fractional index, and the whole index below it.
    """
    k = before
    while k > 0 and summed[k] >= level:
        k -= 1
    return k + max(0.0, level - summed[k]) / max(summed[k + 1] - summed[k], 1e-300), k


@subroutine
def _onset(summed: Floats, noise_pe: float) -> float:
    """When the light in `summed` begins, as a fractional index (equation 11).

    The line through two low levels of the running sum is followed down to zero. The levels are
    raised to clear that sum's noise, `noise_pe`.
    """
    total = summed[-1] - summed[0]
    middle = 0
    while summed[middle + 1] < summed[0] + 0.5 * total:
        middle += 1
    low = min(0.15 * total, max(_ONSET_SHARE * total, 3 * noise_pe))
    late, index = _reaches(summed, middle, summed[0] + 3 * low)
    early = _reaches(summed, index, summed[0] + low)[0]
    return max(0.0, early - (late - early) / 2)


@kernel
def _find_all(
    charge_pe: Floats,
    searches: Records,
    running: Floats,
    cuts: Ints,
    counts: Ints,
    starts: Floats,
    onsets: Floats,
    first_onsets: Floats,
) -> None:
    """Divide each trace into pulses and find their onsets.

    The last four arguments are the fields of `Pulses`, and are filled in. `running` and `cuts` are
    scratch memory.
    """
    pulse = 0
    for event in range(len(searches)):
        search = searches[event]
        following = searches[min(event + 1, len(searches) - 1)]
        fetch_ahead(charge_pe, event + 1, following.start, following.stop)
        summed = running[: search.stop - search.start + 1]
        decaying_sum(charge_pe[event, search.start : search.stop], 1.0, summed[1:])
        first_onsets[event] = -1.0
        for i in range(_divide(summed, search, cuts)):
            of_pulse = summed[cuts[i] : cuts[i + 1] + 1]
            start = search.start + cuts[i] - 1.0
            if of_pulse[-1] > of_pulse[0]:
                starts[pulse] = start if counts[event] else -1.0
                onsets[pulse] = max(0.0, start + _onset(of_pulse, search.edge_noise_pe))
                matters = of_pulse[-1] - of_pulse[0] > _ONSET_SHARE * summed[-1]
                if matters and first_onsets[event] < 0:
                    first_onsets[event] = onsets[pulse]
                pulse = pulse + 1
                counts[event] = counts[event] + 1
        if first_onsets[event] < 0 and summed[-1] > 0:  # light too faint or too spread for pulses
            first_onsets[event] = max(0.0, search.start - 1 + _onset(summed, search.edge_noise_pe))
