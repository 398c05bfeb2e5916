"""Whether mending would leave a short waveform alone, asked of eight waveforms at once.

Each test is a little stricter than the rule of `digitizer` that it stands for. So a waveform
without any objection is sure to be left as it is, and without flags. `raw` is a tile of `length`
samples in which pulses are positive, and `quantum` is the step between their values.
"""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.digitizer.gaps import EDGE_SIGMAS, FILLER_RUN, SPIKE_SIGMAS
from sipmreco._physics.digitizer.mending import ENOUGH_CHANGES, RMS_PER_BEND, quarters
from sipmreco._physics.digitizer.rails import (
    FEWEST_CODES,
    FLAT_SIGMAS,
    PULSE_QUANTA,
    PULSE_SIGMAS,
    UNDERSHOOT_SIGMAS,
)
from sipmreco._physics.digitizer.wrapping import SMALLEST_WRAP
from sipmreco._physics.jit import Floats, Ints, subroutine
from sipmreco._physics.lanes import Lanes, gathered, highest, if_above, larger, ramp, smaller
from sipmreco._physics.screen.channels import Channels
from sipmreco._physics.screen.tiles import exceeds, row, size

_AGAINST_ROUNDING = 0.999
_HUGE = 1e300


class _Extremes(NamedTuple):
    """The lowest and the highest sample, and the largest change from one to the next each way."""

    bottom: Lanes
    top: Lanes
    rise: Lanes
    fall: Lanes


@subroutine
def look_at_samples(
    raw: Floats, length: int, channels: Channels, rows: Ints
) -> tuple[Lanes, Lanes]:
    """For waveforms of the channels `rows`: the reasons for mending, and the white noise.

    A NaN among the samples raises no objection.
    """
    extremes = _extremes(raw, length)
    span = extremes.top - extremes.bottom
    quantum, roughness = _measure_noise(raw, length, span, channels.quantum)
    noise = _AGAINST_ROUNDING * roughness
    objections = _leaves_range(extremes, channels, rows)
    objections += _has_filler(raw, length, quantum)
    objections += _has_flat_bottom(raw, length, quantum, extremes.bottom)
    steepest_fall = gathered(channels.steepest_fall, rows, 0)
    objections += _spikes(raw, length, noise, extremes.bottom, steepest_fall)
    has_pulse = exceeds(span, larger(PULSE_SIGMAS * noise, PULSE_QUANTA * quantum))
    if highest(has_pulse):
        objections += has_pulse * _shows_rail(raw, length, noise, extremes)
    return objections, roughness


@subroutine
def _extremes(raw: Floats, length: int) -> _Extremes:
    """The extremes of each waveform."""
    bottom = row(raw, 0)
    top = row(raw, 0)
    rise = ramp(0, 0)
    least_change = ramp(0, 0)
    for t in range(1, length):
        bottom = smaller(row(raw, t), bottom)
        top = larger(row(raw, t), top)
        change = row(raw, t) - row(raw, t - 1)
        rise = larger(change, rise)
        least_change = smaller(change, least_change)
    return _Extremes(bottom, top, rise, 0 - least_change)


@subroutine
def _leaves_range(extremes: _Extremes, channels: Channels, rows: Ints) -> Lanes:
    """Objects to a waveform that is constant, reaches a known rail, wraps or jumps both ways."""
    rail_low = gathered(channels.rail_low, rows, 0)
    rail_high = gathered(channels.rail_high, rows, 0)
    polarity = gathered(channels.polarity, rows, 0)
    lowest_code = if_above(polarity, 0, extremes.bottom, 0 - extremes.top)
    highest_code = if_above(polarity, 0, extremes.top, 0 - extremes.bottom)
    span = highest_code - lowest_code
    objections = 3 - exceeds(span, 0) - exceeds(lowest_code, rail_low)
    objections -= exceeds(rail_high, highest_code)
    objections += exceeds(span, channels.wrap / 2 if channels.wrap else np.inf)
    guessed_codes = if_above(0, lowest_code, np.inf, larger(highest_code, FEWEST_CODES))
    codes = smaller(rail_high - rail_low, guessed_codes)
    jump = smaller(extremes.rise, extremes.fall)
    return objections + exceeds(jump, smaller(codes / 2, SMALLEST_WRAP - 1))


@subroutine
def _bend(raw: Floats, t: int) -> Lanes:
    """The size of the second difference at the sample `t`."""
    return size(row(raw, t - 1) - 2 * row(raw, t) + row(raw, t + 1))


@subroutine
def _measure_noise(raw: Floats, length: int, span: Lanes, known: float) -> tuple[Lanes, Lanes]:
    """The digitizer's step, which is at least the `known` one, and the white noise.

    Both are those of `mending` (docs/method.md, equation 21).
    """
    n_parts, part = quarters(length)
    calmest = ramp(_HUGE, 0)
    for index in range(n_parts):
        total = ramp(0, 0)
        for t in range(index * part + 1, (index + 1) * part + 1):
            total += _bend(raw, t)
        calmest = smaller(total, calmest)
    roughness = RMS_PER_BEND * (calmest / part)
    step = _smallest_step(raw, length, known)
    is_no_pulse = exceeds(30 * roughness, step) + 1 - exceeds(4 * step, span)
    quantum = larger(if_above(is_no_pulse, 0, step, 0), known)
    return quantum, larger(roughness, larger(0.4 * quantum, 1e-5 * span))


@subroutine
def _smallest_step(raw: Floats, length: int, known: float) -> Lanes:
    """The smallest of the first changes from both ends, or zero if there are hardly any."""
    smallest = ramp(_HUGE, 0)
    changes = ramp(0, 0)
    goes_on = ramp(1, 0)
    for k in range(length // 2):
        for at in (k, length - 2 - k):
            step = goes_on * size(row(raw, at + 1) - row(raw, at))
            smallest = smaller(if_above(step, 0, step, _HUGE), smallest)
            changes += exceeds(step, 0)
        goes_on = if_above(smallest, known, exceeds(ENOUGH_CHANGES, changes), 0)
        if not highest(goes_on):
            break
    return if_above(changes, 1, smallest, 0)


@subroutine
def _has_filler(raw: Floats, length: int, quantum: Lanes) -> Lanes:
    """Objects to a long run of equal samples that follows samples far from it."""
    distance = ramp(0, 0)  # of the last two samples before the present run
    run = ramp(0, 0)
    furthest = ramp(0, 0)
    for t in range(FILLER_RUN, length):
        step = size(row(raw, t) - row(raw, t - 1))
        distance = if_above(step, 0, larger(step, size(row(raw, t) - row(raw, t - 2))), distance)
        run = if_above(step, 0, 1, run + 1)
        furthest = larger(if_above(run, FILLER_RUN - 1, distance, 0), furthest)
    return exceeds(furthest, 2.5 * quantum)


@subroutine
def _has_flat_bottom(raw: Floats, length: int, quantum: Lanes, bottom: Lanes) -> Lanes:
    """Objects to noise that may be cut off: it leaves the `bottom` for one sample, thrice."""
    blips = ramp(0, 0)
    far = bottom + 2.5 * quantum
    for t in range(1, length - 1):
        around = larger(row(raw, t - 1), row(raw, t + 1))
        blips += if_above(around, bottom, 0, exceeds(row(raw, t), far))
    return exceeds(blips, 2)


@subroutine
def _spikes(raw: Floats, length: int, noise: Lanes, bottom: Lanes, steepest_fall: Lanes) -> Lanes:
    """Objects to samples that stand further from their neighbours than a pulse could."""
    worst = ramp(0, 0)
    for t in range(1, length - 1):
        across = size(row(raw, t + 1) - row(raw, t - 1))
        of_pulse = steepest_fall * (larger(row(raw, t), row(raw, t - 1)) - bottom)
        worst = larger(_bend(raw, t) - 3 * larger(across, of_pulse), worst)
    spikes = exceeds(worst, 2 * SPIKE_SIGMAS * noise)
    for edge, inward in ((0, 1), (length - 1, -1)):
        inner = row(raw, edge + inward)
        step = size(inner - row(raw, edge + 2 * inward))
        spikes += exceeds(size(row(raw, edge) - inner), EDGE_SIGMAS * noise + 2 * step)
    return spikes


@subroutine
def _shows_rail(raw: Floats, length: int, noise: Lanes, extremes: _Extremes) -> Lanes:
    """Objects to a pulse whose top or undershoot may be flat.

    A top with noise on it needs three samples within a band, and must fall by nine bands in fewer
    samples than these.
    """
    band = FLAT_SIGMAS * noise
    near_top = extremes.top - band / _AGAINST_ROUNDING**2
    n_near = exceeds(row(raw, 0), near_top)
    highest_pair = extremes.bottom
    lowest_pair = extremes.top
    for t in range(1, length):
        n_near += exceeds(row(raw, t), near_top)
        highest_pair = larger(smaller(row(raw, t - 1), row(raw, t)), highest_pair)
        lowest_pair = smaller(larger(row(raw, t - 1), row(raw, t)), lowest_pair)
    is_noisy_rail = exceeds(n_near, 2) * exceeds((n_near - 1) * extremes.fall, 9 * band)
    has_flat_top = 1 - exceeds(extremes.top, highest_pair)
    has_undershoot = exceeds(row(raw, 0) - extremes.bottom, UNDERSHOOT_SIGMAS * noise)
    has_flat_undershoot = has_undershoot * (1 - exceeds(lowest_pair, extremes.bottom))
    return is_noisy_rail + has_flat_top + has_flat_undershoot
