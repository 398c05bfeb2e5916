"""Finding where in a waveform light arrives, from the means of blocks of samples."""

import math

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Record, subroutine
from sipmreco._physics.unfolding.noise import SCALES

_THRESHOLD = 4.9
"""In standard deviations. False alarms are all upward, so they must be very rare."""


@subroutine
def block_noise(means: Floats, decay: float, scratch: Floats) -> float:
    """The noise of a block's mean, from differences in which tails and steady light cancel."""
    count = len(means) - 2
    middle, last = means[1:], means[2:]
    for j in range(count):
        scratch[j] = abs(last[j] - (1 + decay) * middle[j] + decay * means[j])
    limit, mean, kept, quarter = np.inf, 0.0, 0.0, max(count // 4, min(count, 16))
    for start in range(0, count - quarter + 1, max(1, quarter)):  # begin from the calmest part
        total, part = 0.0, scratch[start:]
        for j in range(quarter):
            total += part[j]
        limit = min(limit, 4.5 * total / max(1, quarter))
    for _ in range(12):
        total, before, kept = 0.0, kept, 0.0
        for j in range(count):
            inside = scratch[j] <= limit
            total += scratch[j] if inside else 0.0
            kept += 1.0 if inside else 0.0
        mean = total / max(kept, 1.0)
        limit = 3.5 * mean
        if abs(kept - before) <= 0.02 * count:
            break
    return 1.28 * mean / math.sqrt(1 + (1 + decay) ** 2 + decay**2)


@subroutine
def leading_samples(signal: Floats, noise: float) -> int:
    """How many samples come before the first rise: Page's cumulative sum, self-starting."""
    total, excess, onset, calm, excess_when_calm = signal[0], 0.0, 1, 0, 0.0
    for k in range(1, len(signal)):
        rise = signal[k] - total * (1 / k)
        total, excess = total + signal[k], max(0.0, excess + (rise - 0.5 * noise))
        onset = k + 1 if excess == 0 else onset
        calm, excess_when_calm = (k, excess) if rise < noise else (calm, excess_when_calm)
        if excess > 17 * noise:
            if k - calm <= 4 and excess_when_calm < 8 * noise:  # a sharp edge
                return calm
            return max(0, onset - 1 - (k - onset))  # a slow rise began well before it showed
    return len(signal)


@subroutine
def mark_light(
    summed: Floats, level: float, noise: float, search: Record, first: int, lit: Ints
) -> None:
    """Mark the blocks from `first` on where the trace rises above the tail of what came before."""
    count, span, decay, scale = len(summed) - 1, 1, search.decay, 0
    for j in range(count):
        lit[j] = 0
    while 2 * span <= count and (span <= 2 or decay > 0.25):
        factor = max(search.noise_factors[scale], search.noise_factors[min(scale + 1, SCALES - 1)])
        limit = _THRESHOLD * noise * factor * math.sqrt(span * (1 + decay**2))
        limit += span * level * (1 - decay)
        middle, after = summed[span:], summed[2 * span :]
        marked = first
        for j in range(count - 2 * span + 1):
            if after[j] - middle[j] - decay * (middle[j] - summed[j]) > limit:
                if span <= 2 and j + 3 * span < first:  # too small to have ended the lead
                    lit[j + span - 1] = lit[j + span] = 1
                # Wide windows only place light roughly; the margins cover the rest.
                for i in range(max(marked, j + span // 2), j + span + (span + 1) // 2):
                    lit[i] = 1
                marked = max(marked, j + span + (span + 1) // 2)
        span, decay, scale = 2 * span, decay * decay, min(scale + 1, SCALES - 1)


@subroutine
def add_margins(lit: Ints, margin: float, settling: int, quiet: Ints) -> None:
    """Light may fade below the threshold, so each stretch is taken to go on for a while."""
    reach, start = 0, -1
    for j in range(len(lit)):
        if lit[j]:
            start = j if j >= reach or start < 0 else start
            reach = max(reach, j + 2 + int(margin * (j + 1 - start)) + settling)
        quiet[j] = j >= reach and not (j + 1 < len(lit) and lit[j + 1])
