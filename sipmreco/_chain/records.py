"""Collecting the results of a chunk's batches as awkward records, one for each entry."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import awkward as ak
import numpy as np

from sipmreco._chain.doubts import DOUBT_PHOTONS
from sipmreco._chain.gains import LOW_GAIN, Choice, GainPairs
from sipmreco._chain.sums import Hits, Outages, Sums
from sipmreco._errors import SettingsError
from sipmreco._hooks.stage import PER_GATE, is_list
from sipmreco._io.columns import as_lists, from_lists, layout_of, list_layouts
from sipmreco._io.schema import copied_name, name_is_taken
from sipmreco._physics.jit import Ints
from sipmreco._physics.screen.results import Dark
from sipmreco._settings.stage_order import CHANNEL, FLAGS
from sipmreco.plugin import Batch, Field, Flag, Waveforms

_OF_DARK_ONES = {"pedestal", "chi2_ndf"}
"""The fields in which a dark waveform differs from its stand-in."""


class Contents:
    """What the records of a run hold."""

    def __init__(
        self,
        written: Sequence[Field],
        unwritten: Sequence[Field],
        gates: Sequence[str],
        pairs: GainPairs | None,
        sums: Sums | None,
    ) -> None:
        self.given = (*written, *unwritten)
        """The batches' fields that are collected."""
        self.unwritten = unwritten
        """Those of them that only the pairs and the sums need."""
        self.gates = gates
        self.pairs = pairs
        self.sums = sums
        self.of_waveforms = _waveform_fields(written, gates)
        self.fields = (*self.of_waveforms, *([LOW_GAIN] if pairs else []))
        self.fields += tuple(sums.fields) if sums else ()
        for name, times in Counter(field.name for field in self.fields).items():
            if times > 1:
                raise SettingsError(
                    f"the output would have '{name}' twice; rename a gate, a sum or a field"
                )


def _waveform_fields(given: Sequence[Field], gates: Sequence[str]) -> tuple[Field, ...]:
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
    return tuple(fields)


def _gate_name(field: Field, gate: str) -> str:
    return f"{gate}_{field.name.removeprefix('gate_')}"


class Collector:
    """Puts the fields of finished batches back into the order of the input."""

    def __init__(self, contents: Contents, waveforms: Waveforms, dark: Dark) -> None:
        self._dark = dark
        self._contents = contents
        self._gates = contents.gates
        self._waveforms = waveforms
        self._positions = [np.zeros(0, np.int64)]
        self._values: dict[str, list[Any]] = defaultdict(list)
        self._counts: dict[str, list[Ints]] = defaultdict(lambda: [np.zeros(0, np.int64)])

    def add(self, positions: Ints, batch: Batch) -> None:
        """Take in a batch, whose waveforms stand at `positions` in the chunk."""
        self._positions.append(positions)
        list_counts: dict[str, Ints] = {}
        for field in self._contents.given:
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

    def records(self, copied: Sequence[str], outages: Outages) -> ak.Array:
        """Where entries hold several waveforms, each field is a list with one item for each."""
        contents = self._contents
        positions = np.concatenate(self._positions)
        order = self._order(positions)
        per_entry = self._waveforms.per_entry
        found = {
            field.name: self._in_order(field, positions, order)
            for field in (*contents.of_waveforms, *contents.unwritten)
            if not (field.per or field.per_sample)
        }
        columns: dict[str, Any] = {}
        misfits = None
        if contents.pairs:
            choice = contents.pairs.choose(found, per_entry)
            order = order[choice.positions]
            per_entry = choice.per_entry
            misfits = choice.is_refuted * np.uint32(Flag.MISFIT)
            found = self._of_sensors(found, choice, misfits)
            columns[LOW_GAIN.name] = as_lists(choice.is_low, per_entry)
        for field in contents.of_waveforms:
            if field.per:
                columns[field.name] = self._entry_lists(field, order, per_entry, misfits)
            elif field.per_sample:
                columns[field.name] = as_lists(*self._lists(field, order))
            else:
                columns[field.name] = found[field.name]
        if per_entry is not None:
            names = [field.name for field in contents.of_waveforms if not field.per]
            lists = list_layouts((columns[name] for name in names), per_entry)
            columns.update(zip(names, lists, strict=True))
        if contents.sums:
            counts = self._waveforms.counts if per_entry is None else per_entry
            hits = Hits(found, counts, are_numbered=self._waveforms.channel is not None)
            columns |= contents.sums.totals(hits, outages)
        for name in copied:
            # An input that does not number its waveforms leaves the name `channel` free.
            if copied_name(name) in columns.keys() - {CHANNEL.name}:
                raise name_is_taken(copied_name(name))
            columns[copied_name(name)] = self._waveforms.branches[name]
        layouts = [layout_of(column) for column in columns.values()]
        return ak.Array(ak.contents.RecordArray(layouts, list(columns)))

    def _order(self, positions: Ints) -> Ints:
        """For each waveform, where its results stand among those that were added at `positions`."""
        places = np.empty(len(self._waveforms), np.int64)
        places[positions] = np.arange(len(positions))
        return places.take(self._dark.stand_ins)

    def _in_order(self, field: Field, positions: Ints, order: Ints) -> Any:
        """A field with one value for each waveform."""
        added = self._joined(field)
        if field.name not in _OF_DARK_ONES or not self._dark.is_dark.any():
            return added.take(order)
        values = getattr(self._dark, field.name)
        is_staged = ~self._dark.is_dark[positions]
        values[positions[is_staged]] = added[is_staged]
        return values

    def _of_sensors(self, found: dict[str, Any], choice: Choice, misfits: Any) -> dict[str, Any]:
        """The fields of the chosen gains, under the numbers of the high gains."""
        assert self._contents.pairs is not None
        found = {name: values[choice.positions] for name, values in found.items()}
        found[CHANNEL.name] = self._contents.pairs.sensors(found[CHANNEL.name])
        for name in found.keys() & {FLAGS.name, *(f"{gate}_flags" for gate in self._gates)}:
            found[name] |= misfits
        if DOUBT_PHOTONS.name in found:  # the refuted trace does not show what it lacks
            found[DOUBT_PHOTONS.name][choice.is_refuted] = np.inf
        return found

    def _entry_lists(self, field: Field, order: Ints, per_entry: Ints | None, misfits: Any) -> Any:
        """A field such as the pulses', with the lists of each entry's waveforms joined."""
        values, counts = self._lists(field, order)
        if self._contents.pairs and field.name == f"{field.per}_channel":
            values = self._contents.pairs.sensors(values)
        if self._contents.pairs and field.name == f"{field.per}_flags":
            values = values | np.repeat(misfits, counts).astype(values.dtype)
        if per_entry is not None:
            ends = np.append(0, np.cumsum(counts))[np.cumsum(per_entry)]
            counts = np.diff(ends, prepend=0)
        return as_lists(values, counts)

    def _lists(self, field: Field, order: Ints) -> tuple[Any, Ints]:
        return _reordered(self._joined(field), np.concatenate(self._counts[field.name]), order)

    def _joined(self, field: Field) -> Any:
        return np.concatenate(
            [np.zeros(0, field.dtype), *self._values[field.name]], dtype=field.dtype
        )


def _reordered(values: Any, counts: Ints, order: Ints) -> tuple[Any, Ints]:
    """Lists that lie end to end, in another order."""
    if len(order) == len(counts) and (np.diff(order) > 0).all():
        return values, counts
    return from_lists(ak.to_packed(as_lists(values, counts)[order]))
