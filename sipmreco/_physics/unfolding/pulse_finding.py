"""Dividing a trace's charge into pulses, and finding when each begins. Times are in samples.

Equations are those of docs/method.md.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Record, Records, kernel, subroutine
from sipmreco._physics.sums import decaying_sum

_DARK_SIGMAS, _PULSE_SIGMAS = 2.0, 4.0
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
        *((name, "i8") for name in ("start", "stop")),  # the samples that hold charge
        ("gap", "i8"),  # so long without light separates two pulses
        ("joins_tails", "?"),  # but stragglers stay with the pulse before them
        ("tail", "f8"),  # the decay time of one p.e.
        ("err_pe", "f8"),  # of the faintest flash
        ("edge_noise_pe", "f8"),
    ],
    align=True,
)


class Pulses(NamedTuple):
    """The pulses of all traces, end to end. Those of one trace divide up its whole time."""

    counts: Ints
    start: Floats
    onset: Floats
    first_onset: Floats
    """For each trace, that of its first pulse that matters."""


def find_pulses(charge_pe: Floats, searches: Records) -> Pulses:
    """Search each row."""
    room = int(np.sum((searches["stop"] - searches["start"]) // searches["gap"] + 2))
    pulses = Pulses(
        np.zeros(len(searches), np.int64), np.zeros(room), np.zeros(room), np.zeros(len(searches))
    )
    _find_all(
        charge_pe,
        searches,
        np.zeros(charge_pe.shape[1] + 1),
        np.zeros(charge_pe.shape[1] + 2, np.int64),
        *pulses,
    )
    total = pulses.counts.sum()
    return pulses._replace(start=pulses.start[:total], onset=pulses.onset[:total])


@subroutine
def _divide(summed: Floats, search: Record, cuts: Ints) -> int:
    """Cut in the middle of each gap between two pulses; return the number of pulses."""
    length, gap = len(summed) - 1, search.gap
    dark_pe = _DARK_SIGMAS * (search.err_pe + search.edge_noise_pe)
    count, cut, k, light_from, began, ended = 0, 0, 0, 0, 0, 0
    while cut < length:
        while k + gap <= length and summed[np.uint64(k + gap)] - summed[np.uint64(k)] > dark_pe:
            k += 1
        light_to = k if k + gap <= length else length
        while k + gap <= length and not summed[np.uint64(k + gap)] - summed[np.uint64(k)] > dark_pe:
            k += 1
        next_from = k + gap - 1
        next_cut = (light_to + next_from + 1) // 2 if k + gap <= length else length
        light_pe, is_pulse = summed[next_cut] - summed[cut], True
        if count:
            pause, before_pe = light_from - ended, summed[cut] - summed[cuts[count - 1]]
            since_pe = summed[light_to] - summed[ended]
            is_faint = since_pe * gap < (_CHANCE_PE + 2 * dark_pe) * (light_to - ended)
            is_pulse = not (search.joins_tails and is_faint and pause < 2 * (ended - began))
            is_pulse &= light_pe > _SHAPE_ERROR * before_pe or pause > 3 * search.tail
        # Where a cut runs through fitted bins, the noise of single samples moves light across it.
        is_cut = (cut > 0 and summed[cut] != summed[cut - 1]) or (
            next_cut < length and summed[next_cut] != summed[next_cut - 1]
        )
        if light_pe > _PULSE_SIGMAS * math.hypot(search.err_pe, is_cut * search.edge_noise_pe):
            if is_pulse:
                cuts[count], count, began = cut if count else 0, count + 1, light_from
            ended = light_to
        cut, light_from, k = next_cut, next_from, max(k, next_from)
    cuts[count] = length
    kept = min(count, 1)
    for i in range(1, count):
        if summed[cuts[i + 1]] - summed[cuts[i]] > _LEAST_PULSE_PE:
            cuts[kept] = cuts[i]
            kept += 1
    cuts[kept] = length
    return kept


@subroutine
def _reaches(summed: Floats, before: int, level: float) -> tuple[float, int]:
    """When the running sum last rose through `level` ahead of the index `before`."""
    k = before
    while k > 0 and summed[k] >= level:
        k -= 1
    return k + max(0.0, level - summed[k]) / max(summed[k + 1] - summed[k], 1e-300), k


@subroutine
def _onset(summed: Floats, noise_pe: float) -> float:
    """Equation 11: on the line through two low levels of the running sum that clear its noise."""
    total, middle = summed[-1] - summed[0], 0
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
    pulse = 0
    for event in range(len(searches)):
        search = searches[event]
        summed = running[: search.stop - search.start + 1]
        decaying_sum(charge_pe[event, search.start : search.stop], 1.0, summed[1:])
        first_onsets[event] = -1.0
        for i in range(_divide(summed, search, cuts)):
            own, start = summed[cuts[i] : cuts[i + 1] + 1], search.start + cuts[i] - 1.0
            if own[-1] > own[0]:
                starts[pulse] = start if counts[event] else -1.0
                onsets[pulse] = max(0.0, start + _onset(own, search.edge_noise_pe))
                if first_onsets[event] < 0 and own[-1] - own[0] > _ONSET_SHARE * summed[-1]:
                    first_onsets[event] = onsets[pulse]
                pulse, counts[event] = pulse + 1, counts[event] + 1
        if first_onsets[event] < 0 and summed[-1] > 0:  # light too faint or too spread for pulses
            first_onsets[event] = max(0.0, search.start - 1 + _onset(summed, search.edge_noise_pe))
