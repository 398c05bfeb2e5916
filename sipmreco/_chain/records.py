"""Collecting the results of a chunk's batches as awkward records, one for each entry."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import awkward as ak
import numpy as np

from sipmreco._chain.gains import LOW_GAIN, GainPairs
from sipmreco._errors import SettingsError
from sipmreco._hooks.stage import PER_GATE, is_list
from sipmreco._io.columns import as_lists, from_lists, layout_of
from sipmreco._io.schema import copied_name, name_is_taken
from sipmreco._physics.jit import Ints
from sipmreco._settings.stage_order import CHANNEL, FLAGS
from sipmreco.plugin import Batch, Field, Waveforms


def record_fields(given: Sequence[Field], gates: Sequence[str]) -> tuple[Field, ...]:
    """The stages' fields, with one for each gate, and with the channel of each list's items."""
    fields = [field for field in given if field.per != PER_GATE]
    fields += [
        dataclasses.replace(field, name=_gate_name(field, gate), per="")
        for gate in gates
        for field in given
        if field.per == PER_GATE
    ]
    for per in dict.fromkeys(field.per for field in given if is_list(field)):
        fields.append(Field(f"{per}_channel", "", f"The channel of each {per}", "int64", per=per))
    for name, times in Counter(field.name for field in fields).items():
        if times > 1:
            raise SettingsError(f"the output would have '{name}' twice; rename a gate or a field")
    return tuple(fields)


def _gate_name(field: Field, gate: str) -> str:
    return f"{gate}_{field.name.removeprefix('gate_')}"


class Collector:
    """Puts the fields of finished batches back into the order of the input."""

    def __init__(self, given: Sequence[Field], gates: Sequence[str], waveforms: Waveforms) -> None:
        self._given = given
        self._gates = gates
        self._waveforms = waveforms
        self._positions = [np.zeros(0, np.int64)]
        self._values: dict[str, list[Any]] = defaultdict(list)
        self._counts: dict[str, list[Ints]] = defaultdict(lambda: [np.zeros(0, np.int64)])

    def add(self, positions: Ints, batch: Batch) -> None:
        """Take in a batch, whose waveforms stand at `positions` in the chunk."""
        self._positions.append(positions)
        list_counts: dict[str, Ints] = {}
        for field in self._given:
            values = batch[field.name]
            if field.per == PER_GATE:
                for gate, column in zip(self._gates, values.T, strict=True):
                    self._values[_gate_name(field, gate)].append(column)
            elif field.per_sample:
                inside = np.arange(values.shape[1]) < batch.lengths[:, None]
                self._add_lists(field.name, values[inside], batch.lengths)
            elif field.per:
                values, counts = from_lists(values)
                if not np.array_equal(counts, list_counts.setdefault(field.per, counts)):
                    raise SettingsError(
                        f"a stage gave '{field.name}' other lengths than the other lists of "
                        f"each {field.per}"
                    )
                self._add_lists(field.name, values, counts)
            else:
                self._values[field.name].append(values)
        for per, counts in list_counts.items():
            self._add_lists(f"{per}_channel", np.repeat(batch["channel"], counts), counts)

    def _add_lists(self, name: str, values: Any, counts: Ints) -> None:
        self._values[name].append(values)
        self._counts[name].append(counts)

    def records(self, copied: Sequence[str], pairs: GainPairs | None) -> ak.Array:
        """Where entries hold several waveforms, each field is a list with one item for each."""
        order = np.argsort(np.concatenate(self._positions))
        per_entry = self._waveforms.per_entry
        columns: dict[str, Any] = {}
        if pairs:
            channels = self._joined(CHANNEL)[order]
            flags = self._joined(FLAGS)[order]
            chosen, is_low, per_entry = pairs.choose(channels, flags, per_entry)
            order = order[chosen]
            columns[LOW_GAIN.name] = as_lists(is_low, per_entry)
        numbers = {CHANNEL.name, *(f"{field.per}_channel" for field in self._given)}
        for field in record_fields(self._given, self._gates):
            values = self._joined(field)
            values = pairs.sensors(values) if pairs and field.name in numbers else values
            if field.per or field.per_sample:
                values, counts = _reordered(values, np.concatenate(self._counts[field.name]), order)
                if field.per and per_entry is not None:
                    ends = np.append(0, np.cumsum(counts))[np.cumsum(per_entry)]
                    counts = np.diff(ends, prepend=0)
                column = as_lists(values, counts)
            else:
                column = values[order]
            columns[field.name] = (
                column if per_entry is None or field.per else as_lists(column, per_entry)
            )
        for name in copied:
            # An input that does not number its waveforms leaves the name `channel` free.
            if copied_name(name) in columns.keys() - {CHANNEL.name}:
                raise name_is_taken(copied_name(name))
            columns[copied_name(name)] = self._waveforms.branches[name]
        contents = [layout_of(column) for column in columns.values()]
        return ak.Array(ak.contents.RecordArray(contents, list(columns)))

    def _joined(self, field: Field) -> Any:
        return np.concatenate(
            [np.zeros(0, field.dtype), *self._values[field.name]], dtype=field.dtype
        )


def _reordered(values: Any, counts: Ints, order: Ints) -> tuple[Any, Ints]:
    """Lists that lie end to end, in another order."""
    if len(order) == len(counts) and (np.diff(order) > 0).all():
        return values, counts
    return from_lists(ak.to_packed(as_lists(values, counts)[order]))
