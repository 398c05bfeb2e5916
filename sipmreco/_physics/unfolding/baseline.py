"""The baseline of a waveform, from the stretches in which no light arrives.

Where no light arrives the trace is the baseline plus one decaying exponential, so the tails of
the pulse, of dark counts and of light before the window all serve as baseline.
"""

import math

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Record, Records, kernel, subroutine
from sipmreco._physics.sums import block_sums, decaying_sum
from sipmreco._physics.unfolding.light_search import (
    add_margins,
    block_noise,
    leading_samples,
    mark_light,
)
from sipmreco._physics.unfolding.noise import SCALES

SEARCH = np.dtype(
    [
        ("block", "i8"),  # samples that are averaged in the search for light
        ("decay", "f8"),  # of a tail, per block
        ("settling", "i8"),  # blocks
        ("undershoots", "?"),
        ("pe_v", "f8"),  # the height of one p.e.
        ("noise_floor", "f8"),
        ("noise_factors", "f8", (SCALES,)),
        ("light_start", "i8"),  # samples that are never baseline
        ("light_stop", "i8"),
    ],
    align=True,
)

FOUND = np.dtype(
    [
        ("level", "f8"),
        ("weight", "f8"),  # the level is as good as the mean of this many samples
        ("noise", "f8"),
        ("slow_noise", "f8"),  # the white noise that would disturb long sums as much
        ("doubt", "f8"),  # how much light the level may hold, where it wanders; else zero
        ("light_start", "i8"),
        ("light_stop", "i8"),
    ],
    align=True,
)

ENOUGH_SAMPLES = 16


@subroutine
def _extremes(summed: Floats) -> tuple[float, float]:
    """The lowest and the highest mean of four blocks."""
    lowest, highest, span = np.inf, -np.inf, min(4, len(summed) - 1)
    later = summed[span:]
    for j in range(len(later)):
        lowest, highest = min(lowest, later[j] - summed[j]), max(highest, later[j] - summed[j])
    return lowest / span, highest / span


@subroutine
def _first_guess(
    means: Floats, extremes: tuple[float, float], ahead: Floats, noise: float, block: int
) -> float:
    """The level of the samples ahead of the light, unless the trace later settles well below."""
    (lowest, highest), leading, leading_mean = extremes, len(ahead), _mean(ahead)
    if leading >= ENOUGH_SAMPLES and leading_mean - lowest < 0.5 * (highest - leading_mean):
        return leading_mean
    if leading >= 2 and lowest > leading_mean + 2 * noise * math.sqrt(
        block
    ):  # no light is below the baseline
        return leading_mean
    total, count = 0.0, 0.0
    for j in range(len(means)):
        near = means[j] <= lowest + 4 * noise
        total, count = total + (means[j] if near else 0.0), count + (1.0 if near else 0.0)
    return total / max(count, 1.0)


@subroutine
def _fit_stretch(
    values: Floats, level: float, decay: float, noise: float, must_decay: bool, sums: Floats
) -> None:
    """Add one stretch to the fit of the level, leaving its exponential free where it has one."""
    y, yy, e, ee, ey, shape = 0.0, 0.0, 0.0, 0.0, 0.0, 1.0
    for j in range(len(values)):
        value = values[j] - level
        y, yy = y + value, yy + value * value
        e, ee, ey = e + shape, ee + shape * shape, ey + shape * value
        shape = shape * decay if shape > 1e-9 else 0.0
    count = float(len(values))
    slope_weight = ee - e * e / count
    sloping = ey - e * y / count > 3.5 * noise * math.sqrt(max(slope_weight, 1e-9))
    if decay > 0 and (must_decay or sloping):
        y, yy, count = y - e * ey / ee, yy - ey * ey / ee, count - e * e / ee
        sums[3] -= 1
    sums[0] += y
    sums[1] += count
    sums[2] += yy
    sums[3] += len(values)


@subroutine
def _fit_quiet(
    means: Floats, quiet: Ints, first: int, level: float, noise: float, search: Record, sums: Floats
) -> None:
    for i in range(4):
        sums[i] = 0.0
    start, decay = first, 0.0 if search.undershoots else search.decay
    for j in range(first, len(means) + 1):
        if j == len(means) or not quiet[j]:
            if j - start >= 2:
                _fit_stretch(means[start:j], level, decay, noise, start > 0, sums)
            start = j + 1


@subroutine
def _fast_noise(signal: Floats, means: Floats, quiet: Ints, block: int) -> float:
    """The variance of quiet samples about their block's mean, from the last few blocks."""
    total, count = 0.0, 0
    for j in range(len(means) - 1, -1, -1):
        if quiet[j]:
            values = signal[j * block : (j + 1) * block]
            for k in range(block):
                total += (values[k] - means[j]) ** 2
            count += block
            if count >= 256:
                break
    return total / count if count else -1.0


@subroutine
def _hidden_light(search: Record, slow_noise: float, scatter: float, noise: float) -> float:
    """Steady light looks like a baseline that wanders as slowly as a pulse decays."""
    doubt = 4 * scatter if scatter > 2.2 * noise else 0.0
    factors = search.noise_factors
    if factors[3] > max(2.0, 1.3 * factors[2]) or factors[4] > max(3.0, 2 * factors[3]):
        # Campbell's theorem: the variance of shot noise is its mean times half a pulse's height.
        steady = 2 * slow_noise**2 * (1 - search.decay) / search.pe_v
        doubt = max(doubt, steady if steady > 0.5 * search.pe_v else 0.0)
    return doubt


@subroutine
def _mean(values: Floats) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k]
    return total / max(1, len(values))


@subroutine
def _choose_quiet(
    lit: Ints, search: Record, block: int, first: int, margin: float, quiet: Ints
) -> tuple[int, int]:
    """Mark the blocks that count as baseline; return the first with light and the one after."""
    count = len(lit)
    if first < count:
        lit[first] = 1
    add_margins(lit, margin, search.settling * search.block // block, quiet)
    for j in range(search.light_start // block, min(count, -(-search.light_stop // block))):
        lit[j], quiet[j] = 1, 0
    onset, stop = count, 0
    for j in range(count):
        onset = j if lit[j] and j < onset else onset
        quiet[j] |= j < onset
        stop = stop if quiet[j] else j + 1
    return onset, stop


@subroutine
def _level_shift(
    sums: Floats, block: int, ahead: Floats, level: float, noise: float
) -> tuple[float, float]:
    """The fit's change of the level and its weight, with samples `ahead` of the light that fill
    no block."""
    weight, spare = sums[1] * block, _mean(ahead) - level
    allowed = 4 * noise * math.sqrt(block / max(len(ahead), 1) + 1 / max(sums[1], 1e-9))
    above = spare - sums[0] / max(sums[1], 1e-9)
    if above < -2 * allowed and len(ahead) >= 2 and weight < 4 * ENOUGH_SAMPLES:
        return spare, float(len(ahead))  # the few quiet blocks still hold light
    extra = 0 if above > allowed else len(ahead)  # the window opens on light
    if weight + extra < 0.5:
        return 0.0, 0.0
    return (sums[0] * block + spare * extra) / (weight + extra), weight + extra


@subroutine
def _find_one(signal: Floats, search: Record, work: Floats, marks: Ints, found: Record) -> None:
    block = max(1, min(search.block, len(signal) // 8))
    count = len(signal) // block
    means, summed, sums = work[0, :count], work[1, : count + 1], work[2, :4]
    lit, quiet = marks[0, :count], marks[1, :count]
    if block != search.block:
        search.decay = search.decay ** (block / search.block)
    block_sums(signal, block, 1 / block, means)
    floor = search.noise_floor / math.sqrt(block)
    fine_noise = max(floor, block_noise(means, search.decay, summed))
    factors = search.noise_factors
    noise = fine_noise * max(1.0, factors[1], 0.7 * factors[2], 0.6 * factors[3], 0.5 * factors[4])
    summed[0] = 0.0
    decaying_sum(means, 1.0, summed[1:])

    leading = leading_samples(signal, noise * math.sqrt(block))
    if search.light_stop > 0:
        leading = min(leading, search.light_start)
    level, first = _mean(signal[:leading]), leading // block
    lowest, highest = _extremes(summed)
    if leading == 0 or not search.undershoots:
        level = _first_guess(means, (lowest, highest), signal[:leading], noise, block)

    margin, scatter = 1.0, noise * noise
    for attempt in range(5):
        mark_light(summed, level, fine_noise, search, first if first < count else 0, lit)
        onset, stop = _choose_quiet(lit, search, block, first, margin, quiet)
        ahead = min(leading, onset * block) if onset < first else leading
        if ahead >= 2 or attempt > 0:  # a bright tail would magnify any error of its decay time
            bright = (50 if ahead >= 2 else 500) * noise + level
            for j in range(onset, count):
                quiet[j] &= means[j] < bright
        few_ahead = onset < 2 or onset * block < ENOUGH_SAMPLES
        _fit_quiet(means, quiet, onset if few_ahead else 0, level, noise, search, sums)
        loose = signal[0 if few_ahead else onset * block : ahead]
        shift, found.weight = _level_shift(sums, block, loose, level, noise)
        if sums[3] >= 5:
            scatter = (sums[2] - sums[0] * sums[0] / max(sums[1], 1e-9)) / (sums[3] - 1)
            scatter = max(scatter, floor * floor)
        level += shift
        found.light_start = ahead if onset < count else 0
        found.light_stop = len(signal) if stop == count else stop * block
        if found.weight < ENOUGH_SAMPLES and margin > 0.1 and not search.undershoots:
            margin *= 0.3
        elif abs(shift) < 0.5 * noise:
            break

    fast, slowest = _fast_noise(signal, means, quiet, block), max(factors[3], factors[4])
    found.level, found.slow_noise = level, math.sqrt(scatter * block)
    found.noise = math.sqrt(fast + scatter) if fast >= 0 else found.slow_noise
    if slowest > 1:
        found.slow_noise = max(found.slow_noise, slowest * fine_noise * math.sqrt(block))
    found.doubt = _hidden_light(search, fine_noise * slowest, math.sqrt(scatter), noise)
    # No light takes a trace below its baseline, so a level that it dips under is not one.
    dip = level - lowest
    if not search.undershoots and dip > max(3 * noise, 0.1 * (highest - level)):
        found.doubt = max(found.doubt, 4 * dip)


@kernel
def find_baselines(
    samples: Floats,
    factors: Floats,
    lengths: Ints,
    searches: Records,
    found: Records,
    signal: Floats,
) -> None:
    """Fill `found` for each row, whose pulses are positive when multiplied by its factor.

    `signal` gets that product less the level, and zeros beyond the row's length.
    """
    work = np.zeros((3, signal.shape[1] + 8))
    marks = np.zeros((2, signal.shape[1]), np.int64)
    for event in range(len(signal)):
        raw, volts, padding = (
            samples[event],
            signal[event, : lengths[event]],
            signal[event, lengths[event] :],
        )
        factor = factors[event]
        for k in range(len(volts)):
            volts[k] = raw[k] * factor
        if len(volts) >= 4:
            _find_one(volts, searches[event], work, marks, found[event])
        level = found[event].level
        for k in range(len(volts)):
            volts[k] -= level
        for k in range(len(padding)):
            padding[k] = 0.0
