"""Collecting the results of a chunk's batches as awkward records, one for each entry."""

from collections.abc import Sequence
from typing import Any

import awkward as ak
import numpy as np

from sipmreco._io.columns import as_lists
from sipmreco._io.schema import copied_name
from sipmreco._physics.jit import Ints
from sipmreco.plugin import Batch, Field, Waveforms


class Collector:
    """Puts the fields of finished batches back into the order of the input."""

    def __init__(self, fields: Sequence[Field], waveforms: Waveforms) -> None:
        self._fields, self._waveforms = fields, waveforms
        self._positions = [np.zeros(0, np.int64)]
        self._values = {field.name: [np.zeros(0, field.dtype)] for field in fields}
        self._counts = {field.name: [np.zeros(0, np.int64)] for field in fields if field.per_sample}

    def add(self, positions: Ints, batch: Batch) -> None:
        """Take in a batch, whose waveforms stand at `positions` in the chunk."""
        self._positions.append(positions)
        for field in self._fields:
            values = batch[field.name]
            if field.per_sample:
                values = values[np.arange(values.shape[1]) < batch.lengths[:, None]]
                self._counts[field.name].append(batch.lengths)
            self._values[field.name].append(values)

    def records(self) -> ak.Array:
        """Where entries hold several waveforms, each field is a list with one item for each."""
        order, per_entry = np.argsort(np.concatenate(self._positions)), self._waveforms.per_entry
        columns: dict[str, Any] = {}
        for field in self._fields:
            values = np.concatenate(self._values[field.name], dtype=field.dtype)
            if field.name in self._counts:
                lists = as_lists(values, np.concatenate(self._counts[field.name]))
                column = ak.to_packed(lists[order])
            else:
                column = values[order]
            columns[field.name] = column if per_entry is None else as_lists(column, per_entry)
        columns |= {copied_name(name): copy for name, copy in self._waveforms.branches.items()}
        contents = [ak.to_layout(column) for column in columns.values()]
        return ak.Array(ak.contents.RecordArray(contents, list(columns)))
