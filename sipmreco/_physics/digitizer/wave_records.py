"""What is known of each raw waveform while it is mended. Values are in raw counts.

The fields marked "found" are filled in by the mending, and the others before it.
"""

import numpy as np

from sipmreco._physics.jit import Floats, Record, subroutine

LARGEST = 1e30
"""A sample beyond this is no number."""

DIGITIZED = np.dtype(
    [
        ("length", "i8"),
        ("first", "i8"),  # the samples that are used; mending may narrow them
        ("stop", "i8"),
        ("polarity", "f8"),  # +1 if pulses point up, and -1 if down
        ("lowest", "f8"),  # the extremes of the samples
        ("highest", "f8"),
        ("rail_low", "f8"),  # the ends of the digitizer's range
        ("rail_high", "f8"),
        ("rails_known", "?"),  # the settings give them
        ("compresses", "?"),  # a flat top with noise on it is then expected, and undone later
        ("wrapped", "?"),  # found
        ("wrap", "f8"),  # the number of codes of an unsigned type, or zero
        ("quantum", "f8"),  # found: the step between values; at least 1 for integers
        ("missing_value", "f8"),  # or NaN
        ("steepest_fall", "f8"),  # the share of its height that a pulse can lose in one sample
        ("pulse_width", "f8"),  # the area of one p.e. over its height, in samples
        ("roughness", "f8"),  # found: the white part of the noise
        ("n_missing", "i8"),  # found: the samples that are no signal
        ("n_unrecorded", "i8"),  # found: those of them that the settings declare
        ("filler", "f8"),  # found: the value that stands for undeclared missing samples, or NaN
        ("spoilt_start", "i8"),  # found: the samples that the flags are about
        ("spoilt_stop", "i8"),
        ("rail", "f8"),  # found: the value at which the pulse clips, or NaN
        ("opposite_rail", "f8"),  # found: the same for its undershoot or its baseline
        ("flag_bits", "i8"),  # found
    ],
    align=True,
)


@subroutine
def spoil(wave: Record, flag: int, start: int, stop: int) -> None:
    """Set a `flag` of the waveform, and widen its flagged range to the samples `start:stop`."""
    wave.spoilt_start = min(start, wave.spoilt_start) if wave.flag_bits else start
    wave.spoilt_stop = max(stop, wave.spoilt_stop)
    wave.flag_bits |= flag


@subroutine
def set_extremes(values: Floats, wave: Record) -> None:
    """Set `wave.lowest` and `wave.highest` from the used `values` that are numbers."""
    wave.lowest = np.inf
    wave.highest = -np.inf
    for k in range(wave.first, wave.stop):
        if abs(values[k]) < LARGEST:
            wave.lowest = min(wave.lowest, values[k])
            wave.highest = max(wave.highest, values[k])
