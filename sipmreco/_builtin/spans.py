"""Gates and pulses as the stages handle them: spans of arrival time, each in one waveform."""

from typing import Any, NamedTuple

import numpy as np

from sipmreco._io.columns import as_lists, from_lists
from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco._physics.unfolding.span_sums import find_extents, sum_spans
from sipmreco.plugin import Batch, Run


class Spans(NamedTuple):
    """Those of all waveforms, end to end. Times are in samples after the first."""

    per: str
    counts: Ints
    owners: Ints
    start: Floats
    stop: Floats

    def sums(self, per_sample: Floats, extents: Ints) -> Floats:
        """What arrived within each. Only the samples within a row's extent are read."""
        out = np.zeros(len(self.owners))
        sum_spans(per_sample, extents, self.owners, self.start, self.stop, out)
        return out

    def overlap(self, start: Any, stop: Any) -> Marks:
        """Whether each overlaps a range of its waveform."""
        return np.asarray((self.start < stop[self.owners]) & (self.stop > start[self.owners]))

    def fields(self, **values: Any) -> dict[str, Any]:
        """Values of each span, as the fields of a stage."""
        return {
            f"{self.per}_{name}": own.reshape(len(self.counts), -1)
            if self.per == "gate"
            else as_lists(own, self.counts)
            for name, own in values.items()
        }

    def values(self, batch: Batch, name: str) -> Any:
        """The inverse of `fields`."""
        field = batch[f"{self.per}_{name}"]
        return field.ravel() if self.per == "gate" else from_lists(field)[0]


def whole_extents(batch: Batch) -> Ints:
    """[waveform, start or stop], for all samples."""
    return np.column_stack([0 * batch.lengths, batch.lengths])


def charge_extents(batch: Batch) -> Ints:
    """The same for the part of `charge_pe` that is not zero."""
    extents = np.zeros((len(batch), 2), np.int64)
    find_extents(batch["charge_pe"], batch.lengths, extents)
    return extents


def gate_spans(run: Run, batch: Batch) -> Spans:
    """The gates of each waveform. One that starts with the window takes in its first sample."""
    edges = np.stack(list(run.gates.values()), axis=1)[batch.rows].reshape(-1, 2) / batch.sample_ns
    counts = np.full(len(batch), len(run.gates))
    start = np.where(edges[:, 0] > 0, np.minimum(edges[:, 0], 2.0**40), -1.0)
    return Spans("gate", counts, _owners(counts), start, np.minimum(edges[:, 1], 2.0**40))


def pulse_spans(starts: Floats, counts: Ints, lengths: Ints) -> Spans:
    """Each pulse lasts until the next one of its waveform starts."""
    stops, has_some = np.append(starts[1:], 0.0)[: len(starts)], counts > 0
    stops[np.cumsum(counts)[has_some] - 1] = lengths[has_some] - 1
    return Spans("pulse", counts, _owners(counts), starts, stops)


def _owners(counts: Ints) -> Ints:
    return np.repeat(np.arange(len(counts)), counts)
