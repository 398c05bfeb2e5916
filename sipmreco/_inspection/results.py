"""The branches of finished outputs, with one value for each waveform."""

import os
import tomllib
from abc import ABC, abstractmethod
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from sipmreco._chain.gains import LOW_GAIN
from sipmreco._chain.sums import is_summed
from sipmreco._errors import InputError, SettingsError, suggestion
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.arrays import InMemory
from sipmreco._io.columns import Column, Rows, to_branch
from sipmreco._io.reco_file import MetaRow, Section, read_sections
from sipmreco._io.root.opening import open_root
from sipmreco._io.urls import is_url, public_name
from sipmreco._settings import sums
from sipmreco._settings.sources import open_source
from sipmreco.plugin import Source

_SAMPLES_READ = 2**22


def is_output(path: str) -> bool:
    """Whether `reco` wrote this file."""
    if isinstance(path, InMemory):
        return False
    try:
        with open_root(path) as directory:
            return "reco" in directory and "meta" in directory
    except InputError:
        return False


class Counts(ABC):
    """Finished counts, in files or in memory."""

    @property
    @abstractmethod
    def name(self) -> str:
        """For messages."""

    @abstractmethod
    def unit(self, name: str) -> str:
        """That of a branch."""

    @abstractmethod
    def values(
        self, names: Sequence[str], channel: int | None, reference: str | None = None
    ) -> dict[str, NDArray[Any]]:
        """The branches `names` and `channel`, and as `reference` one that may be the input's."""

    @abstractmethod
    def flagged(self, name: str, channel: int | None) -> tuple[NDArray[Any], NDArray[Any], str]:
        """A branch, the flags that judge it, and what each of its values belongs to."""

    @abstractmethod
    def has(self, name: str) -> bool:
        """Whether there is such a branch."""

    @abstractmethod
    def entry_values(self, name: str) -> NDArray[Any]:
        """A branch with one number for each entry. It may be the input's."""


def one_for_each_entry(values: Any, name: str) -> NDArray[Any]:
    """These `values` of the branch `name` as plain numbers. Lists and text are refused."""
    array = ak.Array(values)
    if not isinstance(array.type.content, ak.types.NumpyType):
        raise SettingsError(f"beside a sum, '{name}' needs one number for each entry")
    return np.asarray(array.to_numpy())


def judging_flags(name: str, gates: Iterable[str], branches: Container[str]) -> str:
    """A gate's branches are judged by that gate's flags."""
    matching = [
        gate for gate in gates if name.startswith(f"{gate}_") and f"{gate}_flags" in branches
    ]
    return f"{max(matching, key=len)}_flags" if matching else "flags"


def flags_of_sum(name: str, tables: Tables, channel: int | None) -> str | None:
    """The branch of flags that judges this branch, if that is a sum's."""
    has_sums = sums.TABLE not in tables.get("reco", {}).get("stages", ())
    for total in tables.get(sums.TABLE, {}) if has_sums else ():
        if name.startswith(f"{total}_") and is_summed(name.removeprefix(f"{total}_")):
            if channel is not None:
                raise SettingsError(f"'{name}' is a sum over channels; choose no channel")
            return f"{total}_flags"
    return None


@dataclass(frozen=True)
class Results(Counts):
    """Outputs of `reco`, and the way back to their inputs."""

    sections: Sequence[Section]
    moved_inputs: Sequence[str]
    """Inputs that the user named, for those that are no longer where `meta` says."""

    @classmethod
    def from_files(cls, paths: Sequence[str]) -> "Results":
        """From outputs and their inputs, in any order."""
        outputs = [path for path in paths if is_output(path)] or paths[:1]
        sections = [section for path in outputs for section in read_sections(path)]
        results = cls(sections, [path for path in paths if path not in outputs])
        # A damaged output must not pass for an input, and so go missing from a picture.
        uuids = {section.row.uuid for section in sections}
        for path in results.moved_inputs:
            with open_source(path, settings_of(sections[0].row)) as source:
                if source.uuid not in uuids:
                    raise InputError(
                        f"{public_name(path)}: is neither an output of `sipmreco reco` nor an "
                        f"input of {results.name}"
                    )
        return results

    @property
    def name(self) -> str:
        """The first output's, for messages."""
        return public_name(self.sections[0].path)

    def unit(self, name: str) -> str:
        return self._column(self.sections[0], name).unit

    def values(
        self, names: Sequence[str], channel: int | None, reference: str | None = None
    ) -> dict[str, NDArray[Any]]:
        pieces = [
            piece
            for section in self.sections
            if section.row.size
            for piece in self._pieces(section, names, channel, reference)
        ]
        if not any(len(piece["channel"]) for piece in pieces):
            if channel is not None:
                raise SettingsError(f"{self.name}: has no waveform of channel {channel}")
            raise InputError(f"{self.name}: has no waveforms")
        return {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}

    def flagged(self, name: str, channel: int | None) -> tuple[NDArray[Any], NDArray[Any], str]:
        column = self._column(self.sections[0], name)
        names = {column.name for column in self.sections[0].row.layout}
        per = column.counter.removesuffix("_size")
        if f"{per}_channel" in names:
            keys = (name, f"{per}_channel", f"{per}_flags")
            pieces = [[np.zeros(0, int)] * 3]
            for section in self.sections:
                self._column(section, name)
                pieces += [
                    [rows.get(k, 0 * rows[name]) for k in keys] for rows in section.entries()
                ]
            values, channels, flags = map(np.concatenate, zip(*pieces, strict=True))
            chosen = slice(None) if channel is None else channels == channel
            return values[chosen], flags[chosen], per
        tables = settings_of(self.sections[0].row)
        if judge := flags_of_sum(name, tables, channel):
            return *self._of_entries(name, judge), "event"
        judge = judging_flags(name, tables.get("gates", {}), names)
        found = self.values((name, judge), channel)
        return found[name], found[judge], "waveform"

    def has(self, name: str) -> bool:
        return any(column.name == name for column in self.sections[0].row.layout)

    def entry_values(self, name: str) -> NDArray[Any]:
        pieces = []
        for section in (section for section in self.sections if section.row.size):
            if any(column.name == name for column in section.row.layout):
                column = self._column(section, name)
                pieces += [to_branch(column, rows) for rows in section.entries()]
            else:
                pieces.append(self._input_branch(section.row, name))
        if not pieces:
            raise InputError(f"{self.name}: has no waveforms")
        return np.concatenate([one_for_each_entry(piece, name) for piece in pieces])

    def _of_entries(self, name: str, judge: str) -> tuple[NDArray[Any], NDArray[Any]]:
        """A branch with one number for each entry, and its flags."""
        pieces = [(np.zeros(0), np.zeros(0, np.uint32))]
        for section in self.sections:
            self._column(section, name)
            pieces += [(rows[name], rows[judge]) for rows in section.entries()]
        values, flags = map(np.concatenate, zip(*pieces, strict=True))
        return values, flags

    def open_input(self, row: MetaRow) -> Source:
        """The very file that a row of `meta` was made from. It may lie beside the output."""
        cause = "it has changed"
        folders = dict.fromkeys(Path(s.path).parent for s in self.sections if not is_url(s.path))
        beside = [str(f / name) for f in folders for name in (row.input, Path(row.input).name)]
        for path in (*self.moved_inputs, *filter(os.path.isfile, beside), row.input):
            try:
                source = open_source(path, settings_of(row))
            except InputError as error:
                cause = str(error).removeprefix(f"{row.input}: ")
                continue
            if source.uuid == row.uuid:
                return source
            source.close()
        raise InputError(
            f"{self.name}: needs its input {row.input} ({cause}); if that has moved, name it too"
        )

    def _column(self, section: Section, name: str) -> Column:
        columns = {column.name: column for column in section.row.layout}
        if name not in columns:
            hint = suggestion(name, columns)
            raise InputError(f"{public_name(section.path)}: has no branch '{name}'; {hint}")
        return columns[name]

    def _pieces(
        self, section: Section, names: Sequence[str], channel: int | None, reference: str | None
    ) -> Iterator[Rows]:
        row = section.row
        columns = {name: self._column(section, name) for name in names}
        from_input = None
        if reference and any(column.name == reference for column in row.layout):
            columns["reference"] = self._column(section, reference)
        elif reference:
            from_input = self._input_branch(row, reference)
        all_channels = "select_channels" not in settings_of(row)["input"]
        all_channels &= all(column.name != LOW_GAIN.name for column in row.layout)
        counter = self._column(section, "flags").counter
        done = 0
        for rows in section.entries():
            counts = rows[counter] if counter else np.ones(len(rows["flags"]), np.int64)
            channels = rows.get("channel", np.zeros(len(rows["flags"]), np.int64))
            piece = {"channel": channels}
            for key, column in columns.items():
                where = f"{public_name(section.path)}: '{column.name}'"
                by_position = all_channels or bool(counter and column.counter == counter)
                values = to_branch(column, rows)
                piece[key] = _per_waveform(values, counts, channels, by_position, where)
            if from_input is not None:
                values = from_input[done : done + len(counts)]
                where = f"{row.input}: '{reference}'"
                piece["reference"] = _per_waveform(values, counts, channels, all_channels, where)
            done += len(counts)
            chosen = slice(None) if channel is None else channels == channel
            yield {key: values[chosen] for key, values in piece.items()}

    def _input_branch(self, row: MetaRow, name: str) -> Any:
        with self.open_input(row) as source:
            probe = source.read(row.entry_start, row.entry_start + 1)
            step = max(1, _SAMPLES_READ // max(1024, len(probe.samples)))
            return ak.concatenate(
                [
                    source.read(start, min(start + step, row.entry_stop), (name,)).branches[name]
                    for start in range(row.entry_start, row.entry_stop, step)
                ]
            )


def settings_of(row: MetaRow) -> Tables:
    """The resolved settings that gave these entries."""
    return tomllib.loads(row.settings)


def _per_waveform(
    values: Any, counts: NDArray[Any], channels: NDArray[Any], by_position: bool, where: str
) -> NDArray[Any]:
    """From one number for each entry, or a list with one for each waveform or channel."""
    array = ak.Array(values)
    numbers = ak.ravel(array)
    if array.fields or array.ndim > 2 or not isinstance(numbers.type.content, ak.types.NumpyType):
        raise SettingsError(f"{where} holds {array.type.content}, which cannot be plotted")
    flat = numbers.to_numpy()
    lengths = ak.num(array).to_numpy() if array.ndim == 2 else np.ones(len(array), np.int64)
    if (lengths == 1).all():
        return np.repeat(flat, counts)
    if by_position and np.array_equal(lengths, counts):
        return np.asarray(flat)
    if by_position or not (channels < np.repeat(lengths, counts)).all():
        raise SettingsError(f"{where} has neither one number for each entry nor one a waveform")
    return np.asarray(flat[np.repeat(np.cumsum(lengths) - lengths, counts) + channels])
