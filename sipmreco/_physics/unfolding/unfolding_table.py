"""The responses of all channels, as the records that the unfolding kernel reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Records
from sipmreco._physics.sensor.response import Response, outline
from sipmreco._physics.unfolding.equalizer import Equalizer, design_equalizer

_KNOTS = 64

_READOUT = np.dtype(
    [
        *(
            (name, "i8")
            for name in ("n_taps", "lead", "integrations", "reach", "stride", "settling")
        ),
        *(
            (name, "f8")
            for name in ("decay", "resolution", "noise_gain", "ripple_gain", "pe_per_unit", "drift")
        ),
        ("pe_v", "f8"),
        ("aliasing", "f8"),
        ("undershoots", "?"),
        ("offset_table", "f8", (_KNOTS + 2,)),
    ],
    align=True,
)


class UnfoldingTable(NamedTuple):
    """The responses of all channels, prepared for one sampling and one range of lengths."""

    readouts: Records
    taps: Floats
    equalizers: list[Equalizer]
    bright_offset: int
    """Bright waveforms use the row this far on, which blurs less and lets more noise through."""


def unfolding_table(responses: Sequence[Response], sample_ns: float, width: int) -> UnfoldingTable:
    """Prepare to unfold waveforms of up to `width` samples, a power of two."""
    equalizers = [design_equalizer(shape, sample_ns, width, False) for shape, _ in responses]
    if any(equalizer.resolution > 1.01 for equalizer in equalizers):
        equalizers += [design_equalizer(shape, sample_ns, width, True) for shape, _ in responses]
    channels, responses = len(responses), [*responses, *responses][: len(equalizers)]
    longest = max(len(equalizer.taps) if equalizer.is_short else 0 for equalizer in equalizers)
    taps = np.zeros((len(responses), longest + 3))
    readouts = np.zeros(len(responses), _READOUT)
    for row, (equalizer, (shape, scale)) in enumerate(zip(equalizers, responses, strict=True)):
        readout = readouts[row]
        for name in ("lead", "integrations", "reach", "decay", "resolution"):
            readout[name] = getattr(equalizer, name)
        readout["pe_per_unit"], readout["noise_gain"] = 1 / scale, equalizer.noise_gain / scale
        readout["ripple_gain"] = equalizer.ripple_gain / scale
        pulse = outline(shape, sample_ns)
        readout["settling"] = pulse.settling
        readout["undershoots"], readout["aliasing"] = pulse.undershoots, pulse.aliasing
        readout["drift"], readout["pe_v"] = 1 / (pulse.area * scale), pulse.peak * scale
        if equalizer.is_short:
            readout["n_taps"] = count = -(-len(equalizer.taps) // 4) * 4
            taps[row, count - len(equalizer.taps) : count] = equalizer.taps[::-1] / scale
        readout["stride"] = stride = max(1, width // _KNOTS)
        trace = np.cumsum(equalizer.impulse_response(width))[equalizer.lead :] / scale
        summed = np.cumsum(equalizer.decay * trace + (1 - equalizer.decay) * np.cumsum(trace))
        knots = summed[stride - 1 :: stride]
        readout["offset_table"][1 : len(knots) + 1] = knots
        readout["offset_table"][len(knots) + 1] = 2 * knots[-1] - knots[-2]
    return UnfoldingTable(readouts, taps, equalizers, len(readouts) - channels)
