"""An estimate of what the digitizer cut off the top of a pulse (docs/method.md, equation 19).

`volts` are above the baseline, and the samples from `start` up to `stop` lie at the rail, `rail_v`.
Without new light, the trace falls by the factor `decay` in each sample. A clipped waveform is
flagged, so the shares here are rules of thumb, and none was fitted.
"""

import math

from sipmreco._physics.jit import Floats, Ints, kernel, subroutine

_DOUBT_OF_GUESS = 0.3
_DOUBT_OF_RAIL = 0.03
"""The error of a restored sample, as shares of what was added and of the rail."""


@kernel
def restore_clipped(
    volts: Floats, lengths: Ints, rails_v: Floats, decays: Floats, most_v: Floats, errors_v: Floats
) -> None:
    """Replace the clipped samples of `volts` [waveform, sample] by a guess, in place.

    The other arguments have a value for each waveform. One whose rail is not positive is left
    alone. No guess exceeds `most_v`. `errors_v` gets the error of the sum of the samples.
    """
    for event in range(len(volts)):
        if rails_v[event] > 0:
            trace_v = volts[event, : lengths[event]]
            errors_v[event] = _restore_one(trace_v, rails_v[event], decays[event], most_v[event])


@subroutine
def _restore_one(volts: Floats, rail_v: float, decay: float, most_v: float) -> float:
    """Replace each stretch at the rail by the lower of its two edges, continued.

    The rise goes on as if the light kept fading as it did, and the fall is traced back no more
    steeply than it is seen. Both err on the low side for the usual pulses. Neither passes
    `most_v`, where the sensor saturates. Returns the error of the sum.
    """
    start = 0
    length = len(volts)
    error = 0.0
    while start < length:
        if volts[start] < rail_v:
            start += 1
            continue
        stop = start
        while stop < length and volts[stop] >= rail_v:
            stop += 1
        if start > 0 and stop < length:
            _continue_rise(volts, start, stop, rail_v, decay)
            _limit_by_fall(volts, start, stop, rail_v, decay)
            for k in range(start, stop):
                volts[k] = max(rail_v, min(volts[k], most_v))
                error += _DOUBT_OF_GUESS * (volts[k] - rail_v) + _DOUBT_OF_RAIL * rail_v
        start = stop
    return error


@subroutine
def _continue_rise(volts: Floats, start: int, stop: int, rail_v: float, decay: float) -> None:
    """Fill the clipped samples with the trace that the light before them would go on to give.

    Light is measured as the volts that it adds in each sample. If it was fading during the rise, it
    goes on fading, towards the light that would hold the trace at the rail.
    """
    rise = 0  # the number of samples of the rise that are seen
    while rise < start - 1 and volts[start - 1 - rise] > 0.05 * rail_v:
        rise += 1
    holding = rail_v * (1 - decay)
    span = max(1, rise // 3)
    light = rail_v - decay * volts[start - 1]  # at least enough to reach the rail
    fading = 1.0
    if rise >= 1:
        recent = _mean_light(volts, start - 1, span, decay)
        if rise >= 3:
            earlier = _mean_light(volts, start - 1 - span, span, decay)
            if holding < recent < earlier:
                fading = ((recent - holding) / (earlier - holding)) ** (1 / span)
        light = max(light, holding + (recent - holding) * fading ** ((span + 1) / 2))
    if 10 * rise < stop - start:  # too little of the rise is seen to tell how it goes on
        fading = min(fading, math.exp(-6 / (stop - start)))
    level = volts[start - 1]
    for k in range(start, stop):
        level = level * decay + light
        light = holding + (light - holding) * fading
        volts[k] = max(level, rail_v)


@subroutine
def _mean_light(volts: Floats, end: int, span: int, decay: float) -> float:
    """The volts that even light added in each of the `span` samples up to the sample `end`."""
    return float((volts[end] - decay**span * volts[end - span]) * (1 - decay) / (1 - decay**span))


@subroutine
def _limit_by_fall(volts: Floats, start: int, stop: int, rail_v: float, decay: float) -> None:
    """Lower the guessed samples to the falling edge, traced back in time, but not below the rail.

    Going back, the trace grows as fast as it is seen to fall, but by no more than 1 / `decay` in
    each sample.
    """
    span = min(max(2, (stop - start) // 4), len(volts) - 1 - stop)
    growth = 1 / decay
    if span > 0 and volts[stop + span] > 0:
        seen = (max(volts[stop], 0.0) / volts[stop + span]) ** (1 / span)
        growth = max(1.0, min(growth, seen))
    level = volts[stop]
    for k in range(stop - 1, start - 1, -1):
        level = min(level * growth, 1e3 * rail_v)
        volts[k] = max(rail_v, min(volts[k], level))
