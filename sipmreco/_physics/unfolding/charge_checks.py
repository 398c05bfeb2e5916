"""What the unfolded charge says about itself: its time, its error and whether it can be right."""

import math

from sipmreco._physics.jit import Floats, subroutine
from sipmreco._physics.sums import block_sums, decaying_sum

BLOCK = 8
"""The checks work on the running sum of the charge at every eighth sample."""


@subroutine
def sum_blocks(charge_pe: Floats, summed: Floats) -> None:
    """`summed[j]` is the charge before block j."""
    whole = len(charge_pe) // BLOCK
    summed[0] = summed[len(summed) - 1] = 0.0
    block_sums(charge_pe, BLOCK, 1.0, summed[1 : whole + 1])
    for k in range(whole * BLOCK, len(charge_pe)):
        summed[whole + 1] += charge_pe[k]
    decaying_sum(summed, 1.0, summed)


@subroutine
def _reaches(charge_pe: Floats, summed: Floats, before: int, level: float) -> tuple[float, int]:
    """When the running sum last crossed `level` ahead of block `before`, and in which block."""
    block = before
    while block > 0 and summed[block] >= level:
        block -= 1
    running = summed[block]
    for k in range(block * BLOCK, len(charge_pe)):
        if running + charge_pe[k] >= level and charge_pe[k] > 0:
            return k - 1 + max(0.0, level - running) / charge_pe[k], block
        running += charge_pe[k]
    return float(len(charge_pe) - 1), block


@subroutine
def light_times(charge_pe: Floats, summed: Floats, noise: float) -> tuple[float, float]:
    """The onset and the median time of the charge, in samples.

    The onset lies on the line through two low levels of the running sum that clear its noise.
    """
    total, block = summed[len(summed) - 1], 0
    while block < len(summed) - 1 and summed[block + 1] < 0.5 * total:
        block += 1
    low = min(0.15 * total, max(0.02 * total, 3 * noise))
    median, block = _reaches(charge_pe, summed, block, 0.5 * total)
    late, block = _reaches(charge_pe, summed, block, 3 * low)
    early, block = _reaches(charge_pe, summed, block, low)
    return max(0.0, early - (late - early) / 2), median


@subroutine
def charge_at_once(charge_pe: Floats, total: float, resolution: float) -> float:
    """Nearly the total for an instant flash, and little for light that lasts many samples."""
    squares = 0.0
    for k in range(len(charge_pe)):
        squares += charge_pe[k] * charge_pe[k]
    return total * math.pow(min(1.0, resolution * squares / total**2), 1.5)


@subroutine
def negative_light(
    summed: Floats, decay: float, span: int, noise: float, tolerance: float
) -> tuple[float, float]:
    """The most charge that the trace takes back, and what that adds to chi2/ndf.

    The running sum is averaged over `span` blocks, and a median of three removes ringing.
    """
    highest, most, deficit, chi2, before, count = 0.0, 0.0, 0.0, 0.0, 0.0, 0
    fading, middle, latest = decay ** (span * BLOCK), 0.0, 0.0
    for start in range(1, len(summed) - span + 1, span):
        mean = 0.0
        for j in range(span):
            mean += summed[start + j] / span
        earlier, middle, latest = middle, latest, mean
        mean = max(min(earlier, middle), min(max(earlier, middle), latest))
        highest = max(highest, mean)
        most = max(most, highest - mean)
        deficit = max(0.0, deficit * fading - (mean - before))
        chi2 += max(0.0, deficit - 3 * noise) ** 2
        before, count = mean, count + 1
    return most, chi2 / (max(count, 1) * (noise**2 + (tolerance * highest) ** 2))


@subroutine
def light_at_end(
    trace: Floats, decay: float, noise: float, resolution: float, drift: float
) -> float:
    """The p.e. per sample that still arrive as the window ends, if that is significant."""
    length, span, fading, most = len(trace), 2, decay * decay, math.inf
    last, both, done, shorter_agrees = 0.0, trace[length - 1] + trace[length - 2], 2, True
    while 2 * span <= length and span <= 128:
        last, earlier = both, trace[length - 2 * span : length - done]
        for k in range(len(earlier)):
            both += earlier[k]
        steady = (1 - fading) / (1 - decay)
        excess = (last - fading * (both - last)) / span - 1.5 * drift * steady
        error = noise * math.sqrt(2 * min(1.0, resolution / span))
        if excess > 4.2 * error and shorter_agrees:
            return float(min(excess / steady, most))
        most = min(most, max(0.0, excess + 1.5 * error) / steady)  # the very end has the last word
        done, span, fading, shorter_agrees = 2 * span, 2 * span, fading * fading, excess > error
    return 0.0
