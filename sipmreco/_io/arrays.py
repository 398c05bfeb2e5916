"""Waveforms that are already in memory, as a source that reads them as a file's are read."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._hooks.source import InputSettings, Waveforms
from sipmreco._io.given_array import NAME, WAVEFORMS, GivenArray, as_awkward, as_nested, column_of
from sipmreco._io.root.choosing import (
    choose_columns,
    has_branch,
    may_number_channels,
    numbers_in_names,
)
from sipmreco._io.root.input_keys import RootSettings
from sipmreco._io.root.nested import Nested
from sipmreco._io.root.table_source import TableSource
from sipmreco._io.root.tables import InputColumn, Table

_CHANNEL_ARGUMENT = "the argument channel"

Choices = dict[tuple[tuple[str, int], ...], list[int]]
"""For tables with these names and depths of columns, the places of the waveform columns."""


class ArraySource(TableSource):
    """Records, or a bare array of [sample], [entry][sample] or [entry][channel][sample].

    A caller with many chunks under the same settings passes the same `choices` each time. Then
    the waveforms are sought once, and a chunk without hits cannot hide them.
    """

    uuid = ""

    def __init__(
        self, given: Any, settings: InputSettings | None = None, choices: Choices | None = None
    ) -> None:
        self._given = given if isinstance(given, GivenArray) else GivenArray(given)
        keys = _layout_keys(settings)
        table = self._given.table(keys.tree or "")
        channel = self._given.channel
        if channel is not None:
            keys = _without_missing_numbers(table, keys)
        keys = _without_missing_times(table, keys)
        self.is_one_waveform = self._given.is_one_record
        """Whether the caller has passed no axis of entries."""
        if _falls_back(table, keys):
            self.is_one_waveform |= not table.column(WAVEFORMS).shape
            table, column = _fallback_column(table, self._given)
            columns = [column]
            if channel is None and keys.channel_branch is None:
                channel = _channels_in_settings(column, keys)
            keys = _without_done_cuts(column, keys)
        else:
            table, columns = _chosen(table, keys, {} if choices is None else choices)
        if channel is not None:
            table.columns.append(_channel_column(channel, table.n_entries, columns, keys))
            keys = keys.model_copy(update={"channel_branch": _CHANNEL_ARGUMENT})
        _require_numbers(table, keys)
        super().__init__(table, columns, keys)
        has_channel_axis = any(len(column.shape) > 1 for column in columns)
        self._keeps_lists = has_channel_axis and keys.select_channels is None

    def read(self, start: int, stop: int, branches: tuple[str, ...] = ()) -> Waveforms:
        """Entries `start` to `stop`. An axis of channels stays, even where it has one channel."""
        waveforms = super().read(start, stop, branches)
        return replace(waveforms, per_entry=waveforms.counts) if self._keeps_lists else waveforms

    def read_branches(self, start: int, stop: int, branches: tuple[str, ...]) -> dict[str, Any]:
        """Copies of the named fields. Whole ones keep their type, even if no file allows it."""
        records = self._given.records
        if len(records) != self.n_entries or not set(branches) <= set(records.fields):
            return super().read_branches(start, stop, branches)
        return {name: records[name][start:stop] for name in branches}

    def warnings(self) -> list[str]:
        """Name a field that seems to number the channels, if they are taken by position."""
        unused = [column.name for column in self._table.columns if may_number_channels(column)]
        if not unused or self.is_numbered:
            return []
        return [
            f"warning: channels are taken by position, though there is a field '{unused[0]}'; "
            f"if that holds their numbers, set input.channel_branch = '{unused[0]}'"
        ]

    @property
    def is_numbered(self) -> bool:
        """Whether the channels have other numbers than their positions."""
        return self.read(0, 0).channel is not None

    def stored_settings(self) -> Tables:
        """The settings that `simulate` has attached to its records."""
        return self._given.stored


class InMemory(str):
    """Stands among the names of inputs for an array."""

    given: GivenArray

    def __new__(cls, waveforms: Any, channel: Any = None) -> Self:
        name = super().__new__(cls, NAME)
        name.given = GivenArray(waveforms, channel)
        return name


def _layout_keys(settings: InputSettings | None) -> RootSettings:
    """The settings as for a ROOT file. Another source's keep the keys that all sources have."""
    if isinstance(settings, RootSettings):
        return settings
    shared = {key: getattr(settings, key) for key in InputSettings.model_fields if settings}
    return RootSettings.model_construct(**shared)


def _without_missing_numbers(table: Table, keys: RootSettings) -> RootSettings:
    """The keys without absent branches of channels or boards, for which `channel` stands in."""
    names = {"channel_branch": keys.channel_branch, "board_branch": keys.board_branch}
    absent = [key for key, name in names.items() if name and not has_branch(table, name)]
    return keys.model_copy(update=dict.fromkeys(absent))


def _without_missing_times(table: Table, keys: RootSettings) -> RootSettings:
    """The keys without an absent branch of times, if `input.sample_ns` can stand in for it."""
    if keys.time_branches and keys.sample_ns and not has_branch(table, keys.time_branches[0]):
        return keys.model_copy(update={"time_branch": None})
    return keys


def _falls_back(table: Table, keys: RootSettings) -> bool:
    """Whether the field `waveform` holds the waveforms, since the settings name no other."""
    if not any(column.name == WAVEFORMS for column in table.columns):
        if table.columns:
            return False
        raise InputError("waveforms must be lists of numbers, all of the same depth")
    if keys.branches not in ((), (WAVEFORMS,)):
        return not any(has_branch(table, name) for name in keys.branches)
    is_one_column_of_rows = not table.column(WAVEFORMS).shape and len(table.columns) > 1
    return not (keys.has_sample_rows and is_one_column_of_rows)


def _fallback_column(table: Table, given: GivenArray) -> tuple[Table, InputColumn]:
    """The field `waveform`, with an axis of entries where it has none, and its table."""
    column = table.column(WAVEFORMS)
    if len(column.shape) > 2:
        raise InputError(
            "waveforms must be [sample], [entry][sample] or [entry][channel][sample], not "
            f"{given.records[WAVEFORMS].type}"
        )
    if column.dtype.kind not in "iuf":
        raise InputError(f"waveforms must hold integers or floats, not {column.type_name}")
    if column.shape:
        return table, column
    samples = column.read(0, table.n_entries).values
    column = column_of(WAVEFORMS, Nested.from_numpy(samples[np.newaxis]), (None,))
    return replace(table, n_entries=1, columns=[column]), column


def _channels_in_settings(column: InputColumn, keys: RootSettings) -> Any:
    """The channels that the settings name or select, if `column` is made of just those.

    So the branch `ch3` is channel 3, also when it is passed alone as a bare array.
    """
    if keys.flat_channels and len(column.shape) == 1:
        return None
    n_channels = math.prod(size or 0 for size in column.shape[:-1])
    selected = list(keys.select_channels or ())
    if n_channels == len(keys.branches) > 0:
        numbers = numbers_in_names(keys.branches)
    else:
        numbers = list(range(n_channels))
    is_cut_already = n_channels == len(selected) and not set(selected) <= set(numbers)
    if is_cut_already and selected == sorted(selected):  # in any other order, it is unclear
        numbers = selected
    if numbers == list(range(n_channels)):
        return None
    return numbers if len(column.shape) > 1 else numbers[0]


def _without_done_cuts(column: InputColumn, keys: RootSettings) -> RootSettings:
    """The keys without `flat_channels`, if the array has these channels apart already."""
    if column.shape[:-1] == (keys.flat_channels,) and keys.flat_channels:
        return keys.model_copy(update={"flat_channels": None})
    return keys


def _chosen(table: Table, keys: RootSettings, choices: Choices) -> tuple[Table, list[InputColumn]]:
    """What `choose_columns` gives, remembered in `choices` for tables of the same form."""
    if keys.has_sample_rows:
        return choose_columns(table, keys)
    form = tuple((column.name, len(column.shape)) for column in table.columns)
    if form not in choices:
        _, columns = choose_columns(table, keys)
        choices[form] = [table.columns.index(column) for column in columns]
    return table, [table.columns[place] for place in choices[form]]


def _channel_column(
    channel: Any, n_entries: int, columns: list[InputColumn], keys: RootSettings
) -> InputColumn:
    """The argument `channel`, with a number or a list for each entry."""
    if isinstance(channel, str):
        raise SettingsError("channel takes numbers; to name a field, set input.channel_branch")
    if isinstance(channel, int | float | np.generic):
        return column_of(_CHANNEL_ARGUMENT, Nested(np.full(n_entries, channel)), ())
    array = as_awkward(channel, "channel")
    if array.fields or array.layout.minmax_depth not in ((1, 1), (2, 2)):
        raise InputError(f"channel must hold numbers or lists of numbers, not {array.type}")
    numbers = as_nested(array)
    has_several = len(columns) > 1 or len(columns[0].shape) > 1 or keys.flat_channels
    if has_several and not numbers.levels:
        numbers = Nested.from_numpy(np.tile(numbers.values, (n_entries, 1)))
    if len(numbers) != n_entries:
        raise InputError(f"channel has {len(numbers)} entries, and the waveforms have {n_entries}")
    return column_of(_CHANNEL_ARGUMENT, numbers, (None,) * len(numbers.levels))


def _require_numbers(table: Table, keys: RootSettings) -> None:
    """Refuse an array without the channel numbers that the settings name.

    Its constants would otherwise be taken by position.
    """
    for key, name in (("channel", keys.channel_branch), ("board", keys.board_branch)):
        if name and not has_branch(table, name):
            raise InputError(
                f"input.{key}_branch is '{name}', but the array has no such field; pass records "
                "that have it, or the channels' numbers as the argument `channel`"
            )
