"""The height, rise and width of a waveform's highest pulse, as an oscilloscope measures them."""

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Records, kernel, subroutine

OUTLINE = np.dtype([("peak_v", "f8"), ("peak_ns", "f8"), ("rise_ns", "f8"), ("width_ns", "f8")])
"""The times are NaN where the window does not show them."""


@subroutine
def _falls_to(volts: Floats, times_ns: Floats, top: int, direction: int, level_v: float) -> float:
    """When the samples first fall below `level_v`, going from `top` in a `direction` of 1 or -1."""
    k = top
    while 0 <= k + direction < len(volts):
        outer = k + direction
        if volts[outer] < level_v:
            share = (volts[k] - level_v) / (volts[k] - volts[outer])
            return float(times_ns[k] + share * (times_ns[outer] - times_ns[k]))
        k = outer
    return np.nan


@kernel
def measure_outlines(all_volts: Floats, all_times_ns: Floats, places: Ints, out: Records) -> None:
    """Fill in an `OUTLINE` record for each waveform.

    `places` has a row for each: where its samples begin in `all_volts`, where their times begin in
    `all_times_ns`, and how many they are.
    """
    for event in range(len(out)):
        length = places[event, 2]
        volts = all_volts[places[event, 0] :][:length]
        times_ns = all_times_ns[places[event, 1] :][:length]
        found = out[event]
        found.peak_v = 0.0
        found.peak_ns = np.nan
        found.rise_ns = np.nan
        found.width_ns = np.nan
        top = 0
        for k in range(length):
            if volts[k] > found.peak_v:
                found.peak_v = volts[k]
                top = k
        if found.peak_v > 0:
            found.peak_ns = times_ns[top]
            low_ns = _falls_to(volts, times_ns, top, -1, 0.1 * found.peak_v)
            found.rise_ns = _falls_to(volts, times_ns, top, -1, 0.9 * found.peak_v) - low_ns
            half_ns = _falls_to(volts, times_ns, top, -1, 0.5 * found.peak_v)
            found.width_ns = _falls_to(volts, times_ns, top, 1, 0.5 * found.peak_v) - half_ns
