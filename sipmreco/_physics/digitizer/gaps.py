"""Samples that are no signal: unrecorded ones, those that are no numbers, and spikes.

Each is marked as `missing`, so that the fit leaves it out. Its place in `values`, the raw samples
of one waveform, is filled with a straight line for the steps that need an unbroken waveform.

The record `wave` describes that waveform. The samples from `first` up to `stop` are used.
`roughness` is their white noise, `quantum` the digitizer's step, `polarity` +1 or -1, and
`pulse_width` that of one p.e. in samples. `spoil` sets a flag for a range of samples.
"""

import numpy as np

from sipmreco._flags import Flag
from sipmreco._physics.digitizer.wave_records import LARGEST, set_extremes, spoil
from sipmreco._physics.jit import Floats, Marks, Record, subroutine
from sipmreco._physics.lanes import WIDTH, load, total
from sipmreco._physics.quality import HARMLESS_SHARE

_BAD_SAMPLES = int(Flag.BAD_SAMPLES)
SPIKE_SIGMAS = 10.0
EDGE_SIGMAS = 5.0
"""Digitizers often spoil the first or the last sample, so less evidence suffices there."""
_PULSE_SIGMAS = 8.0
"""A step of more than this is more than noise."""
FILLER_RUN = 8
"""So many equal samples, right after as many noisy ones, were filled in."""


@subroutine
def _bridge(values: Floats, missing: Marks, start: int, stop: int, wave: Record) -> None:
    """Mark the samples `start:stop` as missing, and join their neighbours by a line."""
    if stop < wave.stop:
        right = values[stop]
    elif start > wave.first:  # a gap at an end is level with its one neighbour
        right = values[start - 1]
    else:
        right = 0.0
    left = values[start - 1] if start > wave.first else right
    for k in range(start, stop):
        values[k] = left + (right - left) * (k + 1 - start) / (stop + 1 - start)
        wave.n_missing += not missing[k]
        missing[k] = True


@subroutine
def _hides_pulse(start: int, stop: int, wave: Record) -> bool:
    """Whether a gap from `start` up to `stop` is longer than one sample and than half a pulse."""
    return bool(stop - start > max(1.0, wave.pulse_width / 2))


@subroutine
def _cuts_pulse(values: Floats, start: int, stop: int, wave: Record) -> bool:
    """Whether the gap from `start` up to `stop` may hide enough area to move the count.

    The unknown height is the step across a short gap, or the waveform's height beside a long one.
    """
    step = abs(values[stop] - values[start - 1])
    if _hides_pulse(start, stop, wave):
        baseline = min(wave.polarity * values[wave.first], wave.polarity * values[wave.stop - 1])
        step = max(wave.polarity * values[start - 1], wave.polarity * values[stop]) - baseline
    unknown_area = min(stop - start, wave.pulse_width) * (step - _PULSE_SIGMAS * wave.roughness)
    return bool(unknown_area > HARMLESS_SHARE * (wave.highest - wave.lowest) * wave.pulse_width)


@subroutine
def bridge_gaps(values: Floats, missing: Marks, wave: Record) -> None:
    """Bridge the samples that are no numbers.

    Those that are marked as `missing` already were not recorded, and hold no light. The others
    were lost, and are flagged where a pulse may hide in them.
    """
    start = wave.first
    lost = 0
    for k in range(wave.first, wave.stop + 1):
        if k == wave.stop or abs(values[k]) < LARGEST:
            if start < k:
                _bridge(values, missing, start, k, wave)
                if _hides_pulse(0, lost, wave):
                    spoil(wave, _BAD_SAMPLES, start, k)
            start = k + 1
            lost = 0
        else:
            lost += not missing[k]


@subroutine
def trim(values: Floats, missing: Marks, wave: Record) -> None:
    """Narrow the used range to the first and the last sample that is not missing.

    The samples outside it get the values of those two.
    """
    while wave.first < wave.stop and missing[wave.first]:
        wave.first += 1
    while wave.first < wave.stop and missing[wave.stop - 1]:
        wave.stop -= 1
    is_empty = wave.first == wave.stop
    for k in range(wave.first):
        values[k] = 0.0 if is_empty else values[wave.first]
    for k in range(wave.stop, len(values)):
        values[k] = 0.0 if is_empty else values[wave.stop - 1]


@subroutine
def flag_cut_pulses(values: Floats, missing: Marks, wave: Record) -> None:
    """Flag each gap within the used samples that cuts a pulse."""
    start = wave.first
    for k in range(wave.first, wave.stop):
        if not missing[k]:
            if start < k and _cuts_pulse(values, start, k, wave):
                spoil(wave, _BAD_SAMPLES, start, k)
            start = k + 1


@subroutine
def _is_noisy_away_from(values: Floats, start: int, filler: float, quantum: float) -> bool:
    """Whether `FILLER_RUN` samples from `start` on jitter as noise does, away from `filler`.

    They must turn up and down, or else lie much closer to each other than to the filler.
    """
    turns = 0
    away = 0
    spread = 0.0
    for k in range(start, start + FILLER_RUN):
        spread = max(spread, abs(values[k] - values[start]))
        away += abs(values[k] - filler) > 2.5 * quantum
    for k in range(start + 1, start + FILLER_RUN - 1):
        turns += (values[k] - values[k - 1]) * (values[k + 1] - values[k]) < 0
    stands_apart = 0 < 3 * spread < abs(values[start] - filler)
    return bool(away >= FILLER_RUN - 1 and (turns >= 2 or stands_apart))


@subroutine
def _may_have_filler(values: Floats, wave: Record) -> bool:
    """Whether the last eight samples are equal, or any eight that start at a multiple of eight.

    Each run that `find_filler` takes holds such a group. This test is quick, and mostly says no.
    """
    last = wave.stop - WIDTH
    n_constant = 0
    for k in range(wave.first + WIDTH, wave.stop, WIDTH):
        start = min(k, last)
        changes = load(values, start, WIDTH) - values[np.uint64(start)]
        n_constant += total(changes * changes) == 0
    return n_constant > 0


@subroutine
def find_filler(values: Floats, wave: Record) -> float:
    """The value that zero suppression or padding has filled in, or NaN if there is none.

    It shows as a long run of equal samples right after noisy ones. Noise does not stop, so that
    happens otherwise only where a pulse rises to a rail.
    """
    if not _may_have_filler(values, wave):
        return np.nan
    top = wave.highest if wave.polarity > 0 else wave.lowest
    # Four equal samples, after a different one four earlier, may start such a run.
    for k in range(wave.first + FILLER_RUN, wave.stop - FILLER_RUN + 1, FILLER_RUN // 2):
        filler = values[k]
        is_constant = (values[k + 1] == filler) & (values[k + 2] == filler)
        if not (is_constant & (values[k + 3] == filler) & (values[k - FILLER_RUN // 2] != filler)):
            continue
        start = k
        stop = k
        while values[start - 1] == filler:
            start -= 1
        while stop < wave.stop and values[stop] == filler:
            stop += 1
        before = start - FILLER_RUN
        shortest_run = FILLER_RUN if stop == wave.stop else 2 * FILLER_RUN
        if stop - start >= shortest_run and before >= wave.first:
            drift = abs(values[start - 1] - values[before])
            is_clipped = filler == top and abs(filler - values[start - 1]) < 5 * drift
            is_clipped |= filler == top and stop < wave.stop and values[wave.first] != filler
            if _is_noisy_away_from(values, before, filler, wave.quantum) and not is_clipped:
                return float(filler)
    return np.nan


@subroutine
def leave_out_filler(values: Floats, missing: Marks, wave: Record) -> None:
    """Treat long runs of `wave.filler` as not recorded, and flag that nobody has said so."""
    start = wave.first
    for k in range(wave.first, wave.stop + 1):
        if k == wave.stop or values[k] != wave.filler:
            if k - start >= FILLER_RUN:
                _bridge(values, missing, start, k, wave)
            start = k + 1
    spoil(wave, _BAD_SAMPLES, 0, wave.length)


@subroutine
def _leave_out_edges(values: Floats, missing: Marks, wave: Record) -> bool:
    """Mark the first or last sample as missing if it jumps away from its neighbour.

    Returns whether either did.
    """
    limit = EDGE_SIGMAS * wave.roughness
    last = wave.stop - 1
    is_found = False
    for edge, far, inward in ((wave.first, last - 1, 1), (last, wave.first + 1, -1)):
        inner = values[edge + inward]
        jump = values[edge] - inner
        step = inner - values[edge + 2 * inward]
        # Light may rise right after the first sample, which then lies on the baseline.
        is_baseline = inward > 0 and wave.polarity * jump < 0
        is_baseline &= abs(values[edge] - values[far]) < abs(inner - values[far])
        if abs(jump) > limit + 2 * abs(step) and not is_baseline:
            wave.n_missing += not missing[edge]
            missing[edge] = True
            is_found = True
    return is_found


@subroutine
def leave_out_spikes(values: Floats, missing: Marks, wave: Record) -> None:
    """Bridge single samples that stand out further than any pulse could rise and fall.

    A first or last sample that stands apart is left out too. If the last one may have been the
    start of a flash, it is flagged. `wave.steepest_fall` is the share of its height that a pulse
    can lose in one sample.
    """
    left = values[wave.first : wave.stop - 2]
    middle = values[wave.first + 1 :]
    right = values[wave.first + 2 :]
    limit = SPIKE_SIGMAS * wave.roughness
    candidates = 0  # counting them first is quick, and mostly there are none
    for k in range(len(left)):
        height = abs(middle[k] - 0.5 * (left[k] + right[k]))
        candidates += height > limit + 1.5 * abs(right[k] - left[k])
    is_found = False
    base = wave.lowest if wave.polarity > 0 else wave.highest
    n_tested = len(left) if candidates else 0
    for k in range(n_tested):
        height = abs(middle[k] - 0.5 * (left[k] + right[k]))
        if height > limit + 1.5 * abs(right[k] - left[k]):
            pulse = max(wave.polarity * (middle[k] - base), wave.polarity * (left[k] - base))
            if height > limit + 1.5 * wave.steepest_fall * pulse:
                _bridge(values, missing, wave.first + k + 1, wave.first + k + 2, wave)
                is_found = True
    stop = wave.stop
    last_rise = wave.polarity * (values[stop - 1] - values[stop - 2])
    if _leave_out_edges(values, missing, wave) or is_found:
        trim(values, missing, wave)
        set_extremes(values, wave)
        if last_rise > 2 * (wave.highest - wave.lowest):  # a flash may have begun just then
            spoil(wave, _BAD_SAMPLES, stop - 1, stop)
