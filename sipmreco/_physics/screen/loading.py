"""Putting the raw samples of eight waveforms into tiles.

`events` are their indices in the chunk, and `rows` their channels' indices in `Channels`. `starts`
is scratch memory for eight integers.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._physics.bundles import bundle
from sipmreco._physics.digitizer.mending import COMPILED_TYPES, as_compiled_type
from sipmreco._physics.jit import Floats, Ints, subroutine
from sipmreco._physics.lanes import WIDTH, Lanes, gathered, larger, ramp, smaller
from sipmreco._physics.screen.channels import Channels
from sipmreco._physics.screen.tiles import Tiles, row, set_row


@bundle
class Raw(NamedTuple):
    """Waveforms as they were read. Waveform i has the samples `offsets[i]:offsets[i + 1]`.

    The samples are in one of the five arrays and the others are empty, so one kernel serves all.
    """

    offsets: Ints
    channels: Ints
    int16: NDArray[np.int16]
    uint16: NDArray[np.uint16]
    int32: NDArray[np.int32]
    float32: NDArray[np.float32]
    float64: Floats


def as_raw(samples: NDArray[Any], offsets: Ints, channels: Ints) -> Raw:
    """These waveforms as the screen takes them."""
    samples = as_compiled_type(samples)
    by_type = [
        samples if samples.dtype == kind else as_compiled_type(np.zeros(0, kind))
        for kind in COMPILED_TYPES
    ]
    numbers = [np.require(values, np.int64, ["C", "W"]) for values in (offsets, channels)]
    return Raw._make([*numbers, *by_type])


@subroutine
def load_raw(
    raw: Raw, channels: Channels, events: Ints, rows: Ints, starts: Ints, tile: Floats
) -> None:
    """Fill the `tile` with the samples, signed so that pulses are positive."""
    length = channels.traces[0].length
    for lane in range(WIDTH):
        starts[lane] = raw.offsets[events[lane]]
    polarity = gathered(channels.polarity, rows, 0)
    _gather_rows(raw.int16, starts, length, polarity, tile)
    _gather_rows(raw.uint16, starts, length, polarity, tile)
    _gather_rows(raw.int32, starts, length, polarity, tile)
    _gather_rows(raw.float32, starts, length, polarity, tile)
    _gather_rows(raw.float64, starts, length, polarity, tile)


@subroutine
def _gather_rows(
    values: NDArray[Any], starts: Ints, length: int, factor: Lanes, tile: Floats
) -> None:
    """Fill the `tile` with `factor` times the `values` from eight `starts` on, if there are any."""
    for t in range(length if len(values) else 0):
        set_row(tile, t, factor * gathered(values, starts, t))


@subroutine
def load_samples(channels: Channels, rows: Ints, noise: Lanes, starts: Ints, tiles: Tiles) -> Lanes:
    """Fill in `tiles.samples` from `tiles.raw`, in units of the `noise`.

    The fixed pattern and the baseline of the priors are subtracted. Returns the highest of these
    samples less the lowest.
    """
    length = channels.traces[0].length
    if len(channels.patterns):
        for lane in range(WIDTH):
            starts[lane] = rows[lane] * length
        polarity = gathered(channels.polarity, rows, 0)
        for t in range(length):
            pattern = polarity * gathered(channels.patterns, starts, t)
            set_row(tiles.raw, t, row(tiles.raw, t) - pattern)
    per_count = 1 / noise
    level = gathered(channels.level, rows, 0)
    slope = gathered(channels.slope, rows, 0)
    bottom = ramp(np.inf, 0)
    top = ramp(-np.inf, 0)
    for t in range(length):
        baseline = level + slope * (t - (length - 1) / 2)
        sample = (row(tiles.raw, t) - baseline) * per_count
        set_row(tiles.samples, t, sample)
        bottom = smaller(sample, bottom)
        top = larger(sample, top)
    return top - bottom
