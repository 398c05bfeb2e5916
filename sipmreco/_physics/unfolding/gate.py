"""Which samples of a waveform are counted, and how much noise that lets into the count.

As a rule all are. But undoing an AC coupling turns the least error of the baseline into a
drift that would drown the light, so there only a gate around the light is counted.
"""

import math

import numpy as np

from sipmreco._flags import Flag
from sipmreco._physics.jit import Floats, Ints, Record, Records, kernel, subroutine
from sipmreco._physics.sums import block_sums
from sipmreco._physics.unfolding.charge_checks import BLOCK

_TRUNCATED = int(Flag.TRUNCATED)


@subroutine
def _offset_integral(readout: Record, samples: float) -> float:
    table, position = readout.offset_table, max(0.0, samples) / readout.stride
    knot = min(int(position), len(table) - 2)
    return float(table[knot] + (position - knot) * (table[knot + 1] - table[knot]))


@subroutine
def offset_gain(readout: Record, samples: float, taper: float) -> float:
    """The p.e. that 1 V over the last `samples` adds to a sum that fades out over `taper`."""
    taper = max(taper, readout.stride)
    return (_offset_integral(readout, samples) - _offset_integral(readout, samples - taper)) / taper


@subroutine
def _is_gated(readout: Record, length: int) -> bool:
    without_coupling = length * readout.drift + readout.noise_gain
    drifts = readout.undershoots and offset_gain(readout, length, 0.0) > 1.3 * without_coupling
    return bool(drifts or readout.reach < length)


@kernel
def gate_starts(readouts: Records, traces: Records, starts: Ints) -> None:
    """The first sample that is counted in each waveform."""
    for event in range(len(traces)):
        trace = traces[event]
        if _is_gated(readouts[trace.row], trace.length):
            starts[event] = max(0, min(trace.light_start, trace.length) - BLOCK)


@subroutine
def _end_of_light(readout: Record, trace: Record, equalized: Floats, scratch: Floats) -> int:
    """The sample after which the charge grows no faster than the drift could make it."""
    means = scratch[: min(len(equalized), readout.reach // 2) // BLOCK]
    block_sums(equalized, BLOCK, 1 / BLOCK, means)
    leaked, best, best_score, end = 0.0, 0.0, -np.inf, 0
    for j in range(len(means)):
        samples = (j + 0.5) * BLOCK
        leaked += (1 - readout.decay) * BLOCK * means[j]
        charge = leaked + means[j] * (1 - (1 - readout.decay) * BLOCK / 2)
        offset_v = 3.5 * math.hypot(trace.pedestal_err_v, trace.slow_noise_v / math.sqrt(samples))
        offset_v += 2e-3 * best * (1 - readout.decay) / readout.drift  # no response is exact
        score = charge - offset_v * offset_gain(readout, samples, 0.0)
        if score > best_score:
            best, best_score, end = max(best, charge), score, (j + 1) * BLOCK
    return int(1.4 * end + BLOCK + 2 * readout.resolution)


@subroutine
def dark_end(readout: Record, trace: Record) -> int:
    """The last samples, over which the sum may fade out.

    With a sharp end, the last sample alone would decide how much of a tail is still to come.
    """
    tail = 1 / (1 - readout.decay)
    if readout.undershoots:
        return int(min(trace.length // 8, int(0.5 * tail)))
    return int(max(0, min(trace.length - trace.light_stop, int(2 * tail), trace.length // 2)))


@subroutine
def gated_samples(
    readout: Record, trace: Record, volts: Floats, equalized: Floats, scratch: Floats, out: Record
) -> tuple[int, int]:
    """The number of samples counted, and over how many of them the sum fades out."""
    if not _is_gated(readout, trace.length):
        return len(volts), dark_end(readout, trace)
    dark = _end_of_light(readout, trace, equalized, scratch)
    stop = min(len(volts), dark + max(BLOCK, int(0.5 / (1 - readout.decay))))
    if _has_later_pulse(volts, stop, readout.settling, trace.noise_v):
        out.flags |= _TRUNCATED
    return stop, max(0, stop - dark)


@subroutine
def _has_later_pulse(volts: Floats, stop: int, settling: int, noise_v: float) -> bool:
    """Whether the trace rises after `stop` by more than the light before it explains."""
    highest = 0.0
    for k in range(stop):
        highest = max(highest, volts[k])
    for k in range(stop, len(volts)):
        explained = max(volts[stop], (0.3 if k < stop + settling else 0.03) * highest)
        if volts[k] > explained + 7 * noise_v:
            return True
    return False


@subroutine
def noise_variance(
    readout: Record, trace: Record, start: int, length: int, taper: int, noise_pe: float
) -> float:
    """The variance of the summed charge, from white noise and the pedestal's error."""
    stride, squares, quiet, quiet_count, gain = readout.stride, 0.0, 0.0, 1e-9, 0.0
    for reach in range(stride, length + stride, stride):
        before, gain = gain, offset_gain(readout, min(reach, length), taper)
        weight = (gain - before) / stride  # of each of these samples in the sum
        squares += stride * weight * weight
        if not trace.light_start <= length - reach + stride // 2 < trace.light_stop:
            quiet, quiet_count = quiet + weight, quiet_count + 1
    white, offset = trace.slow_noise_v**2, trace.pedestal_err_v**2
    variance = white * squares + gain * gain * offset
    # The pedestal comes from samples that are also summed, which cancels noise. Where no light
    # was found, that would hide how much may have been taken for baseline.
    if start == 0 and length == trace.length and trace.light_stop > 0:
        shared = 2 * gain * quiet / quiet_count * min(white, offset * length)
        variance = max(variance - shared, 0.02 * variance)
    return float(variance + noise_pe**2 * max(0.0, 1 / max(taper, 1) - 1 / stride))
