"""A batch's signal at the times at which it was sampled, which need not be even."""

from typing import NamedTuple

import numpy as np

from sipmreco._io.columns import from_lists
from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco.plugin import Batch

NEEDS = (
    *("signal_v", "samples", "missing", "polarity", "volts_per_count"),
    *("recorded_samples", "recorded_ns"),
)
NO_TIME = -1.0


class Recorded(NamedTuple):
    """The samples of all waveforms, end to end. Evenly sampled ones share their times."""

    volts: Floats
    """Above the baseline, and positive."""
    times_ns: Floats
    """After each waveform's first sample."""
    missing: Marks
    places: Ints
    """For each waveform: where its samples begin, where their times begin, and their number."""


def recorded_signal(batch: Batch) -> Recorded:
    """The signal as it was sampled, on the baseline that the pedestal stage has found."""
    signal_v = batch["signal_v"]
    width = signal_v.shape[1]
    times_ns, counts = from_lists(batch["recorded_ns"])
    even = Recorded(
        volts=signal_v.ravel(),
        times_ns=batch.sample_ns * np.arange(width, dtype=np.float64),
        missing=batch["missing"].ravel(),
        places=np.column_stack([width * np.arange(len(batch)), 0 * batch.lengths, batch.lengths]),
    )
    if not len(times_ns):
        return even
    owners = np.repeat(np.arange(len(batch)), counts)
    nearest = np.minimum(np.rint(times_ns / batch.sample_ns), batch.lengths[owners] - 1)
    nearest = width * owners + nearest.astype(np.int64)
    beyond_counts = from_lists(batch["recorded_samples"])[0] - batch["samples"].ravel()[nearest]
    signed_scale = batch["polarity"] * batch["volts_per_count"]
    volts = even.volts[nearest] + beyond_counts * signed_scale[owners]
    firsts = np.cumsum(counts) - counts
    places = np.column_stack([len(even.volts) + firsts, width + firsts, counts])
    return Recorded(
        volts=np.append(even.volts, volts),
        times_ns=np.append(even.times_ns, times_ns),
        missing=np.append(even.missing, even.missing[nearest]),
        places=np.where(counts[:, None] > 0, places, even.places),
    )
