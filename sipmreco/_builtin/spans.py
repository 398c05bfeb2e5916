"""Gates and pulses as the stages handle them: spans of arrival time, each in one waveform."""

from typing import Any, NamedTuple

import numpy as np

from sipmreco._io.columns import as_lists, from_lists
from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco._physics.unfolding.span_sums import narrow_extents, sum_spans
from sipmreco.plugin import Batch, Run


class Spans(NamedTuple):
    """The gates or pulses of all waveforms, end to end. Times are in samples after the first."""

    per: str
    """Either "gate" or "pulse"."""
    counts: Ints
    """For each waveform, the number of its spans."""
    owners: Ints
    """For each span, the index of its waveform."""
    start: Floats
    stop: Floats

    def sums(self, per_sample: Floats, extents: Ints) -> Floats:
        """The sum of `per_sample` [waveform, sample] over each span. Only `extents` are read."""
        out = np.zeros(len(self.owners))
        sum_spans(per_sample, extents, self.owners, self.start, self.stop, out)
        return out

    def overlap(self, start: Any, stop: Any) -> Marks:
        """Whether each span overlaps the range from `start` to `stop`, given for each waveform."""
        return np.asarray((self.start < stop[self.owners]) & (self.stop > start[self.owners]))

    def fields(self, **values: Any) -> dict[str, Any]:
        """Arrays with a value for each span, as a stage's fields `gate_NAME` or `pulse_NAME`.

        Gates become [waveform, gate], and pulses a list for each waveform.
        """
        fields: dict[str, Any] = {}
        for name, flat in values.items():
            if self.per == "gate":
                fields[f"gate_{name}"] = flat.reshape(len(self.counts), -1)
            else:
                fields[f"{self.per}_{name}"] = as_lists(flat, self.counts)
        return fields

    def values(self, batch: Batch, name: str) -> Any:
        """Undo `fields`: the batch's field of this `name`, with a value for each span."""
        field = batch[f"{self.per}_{name}"]
        return field.ravel() if self.per == "gate" else from_lists(field)[0]


class ChargeExtents(NamedTuple):
    """The workings of the unfolding stage: outside its `extents`, this charge is zero."""

    charge_pe: Floats
    extents: Ints


def whole_extents(batch: Batch) -> Ints:
    """[waveform, start or stop]: the range of all of each waveform's samples."""
    return np.column_stack([0 * batch.lengths, batch.lengths])


def charge_extents(batch: Batch) -> Ints:
    """[waveform, start or stop]: the range of the samples in which `charge_pe` is not zero."""
    known = batch.workings.get("unfold")
    is_known = isinstance(known, ChargeExtents) and known.charge_pe is batch["charge_pe"]
    extents = known.extents.copy() if known and is_known else whole_extents(batch)
    narrow_extents(batch["charge_pe"], extents)
    return extents


def gate_spans(run: Run, batch: Batch) -> Spans:
    """The gates of each waveform. One that starts with the window takes in its first sample."""
    edges = np.stack(list(run.gates.values()), axis=1)[batch.rows].reshape(-1, 2) / batch.sample_ns
    counts = np.full(len(batch), len(run.gates))
    start = np.where(edges[:, 0] > 0, np.minimum(edges[:, 0], 2.0**40), -1.0)
    return Spans("gate", counts, _owners(counts), start, np.minimum(edges[:, 1], 2.0**40))


def pulse_spans(starts: Floats, counts: Ints, lengths: Ints) -> Spans:
    """The pulses with these `starts`, of which each waveform has `counts`.

    Each lasts until the next one starts, and the last until the end of its waveform's `lengths`
    samples.
    """
    stops = np.append(starts[1:], 0.0)[: len(starts)]
    has_some = counts > 0
    stops[np.cumsum(counts)[has_some] - 1] = lengths[has_some] - 1
    return Spans("pulse", counts, _owners(counts), starts, stops)


def _owners(counts: Ints) -> Ints:
    """The waveform of each span, from the number of spans in each waveform."""
    return np.repeat(np.arange(len(counts)), counts)
