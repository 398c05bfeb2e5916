"""What mending and resampling would hide from the stages. It is kept only if one needs it."""

from typing import Any

import numpy as np

from sipmreco._io.columns import as_lists
from sipmreco._physics.jit import Floats, Marks, Records
from sipmreco.plugin import Batch

COUNTED = frozenset({"n_at_rails", "n_replaced"})
RECORDED = frozenset({"recorded_samples", "recorded_ns"})


def counted_fields(samples: Floats, missing: Marks, waves: Records) -> dict[str, Any]:
    """The fields `COUNTED`, from the mended `samples` and each waveform's record."""
    n_at_rails = np.zeros(len(waves), np.int64)
    for rail, outwards in (("rail", 1), ("opposite_rail", -1)):
        rows = np.flatnonzero(~np.isnan(waves[rail]))
        of_rows = waves[rows, None]
        is_beyond = outwards * of_rows["polarity"] * (samples[rows] - of_rows[rail]) >= 0
        is_beyond &= ~missing[rows] & (np.arange(samples.shape[1]) < of_rows["length"])
        n_at_rails[rows] += is_beyond.sum(axis=1)
    return {"n_at_rails": n_at_rails, "n_replaced": waves["n_missing"] - waves["n_unrecorded"]}


def recorded_fields(
    mended: Batch, times_ns: Floats | None, patterns: Floats | None
) -> dict[str, Any]:
    """The fields `RECORDED`, from the batch before it was resampled.

    `times_ns` is [waveform, sample], if the input has times. `patterns` is what is subtracted from
    the first samples of the resampled batch, if anything.
    """
    if times_ns is None:
        return dict.fromkeys(RECORDED, as_lists(np.zeros(0), 0 * mended.lengths))
    is_inside = np.arange(times_ns.shape[1]) < mended.lengths[:, None]
    since_ns = np.where(is_inside, times_ns - times_ns[:, :1].astype(np.float64), 0.0)
    samples = mended["samples"]
    if patterns is not None:
        nearest = np.minimum(np.rint(since_ns / mended.sample_ns), patterns.shape[1])
        then_zero = np.pad(patterns, [(0, 0), (0, 1)])
        samples = samples - np.take_along_axis(then_zero, nearest.astype(np.int64), axis=1)
    return {
        "recorded_samples": as_lists(samples[is_inside], mended.lengths),
        "recorded_ns": as_lists(since_ns[is_inside], mended.lengths),
    }
