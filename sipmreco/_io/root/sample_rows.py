"""Trees with one row for each sample, seen as tables with one entry for each event."""

import dataclasses

import numpy as np

from sipmreco._errors import SettingsError
from sipmreco._io.root.input_keys import RootSettings
from sipmreco._io.root.nested import Nested, offsets_of
from sipmreco._io.root.tables import InputColumn, Table
from sipmreco._physics.jit import Ints

_ROWS_READ = 2**20
_GAP_STEPS = 10
"""A time that leaps by so many of its usual steps belongs to the next event."""


def event_starts(column: InputColumn, n_rows: int) -> Ints:
    """The first row of each event, from an event number, or from a sample number or a time."""
    first_values = column.read(0, min(n_rows, _ROWS_READ)).values
    first_steps = np.diff(first_values.astype(np.float64))
    step = float(np.median(first_steps)) if len(first_steps) else 0.0
    starts = [np.zeros(min(n_rows, 1), np.int64)]
    for first in range(0, n_rows - 1, _ROWS_READ):
        values = column.read(first, min(first + _ROWS_READ + 1, n_rows)).values
        if step > 0:
            is_new = values[1:] < values[:-1]
            is_new |= np.diff(values.astype(np.float64)) > _GAP_STEPS * step
        else:
            is_new = values[1:] != values[:-1]
        starts.append(first + 1 + np.flatnonzero(is_new))
    return np.concatenate(starts)


def as_events(table: Table, settings: RootSettings, per_sample: list[InputColumn]) -> Table:
    """The table with one entry for each event, in place of one row for each sample.

    The columns `per_sample` become arrays. All others give the value of an event's first row.
    """
    if settings.event_branch is not None:
        starts = event_starts(_scalar(table, settings.event_branch), table.n_entries)
    else:
        starts = np.arange(0, table.n_entries, settings.rows_per_event)
        if table.n_entries % (settings.rows_per_event or 1):
            raise SettingsError(
                f"{table.path}: its {table.n_entries} rows do not divide into events of "
                f"input.rows_per_event = {settings.rows_per_event}"
            )
    channel = None if settings.channel_branch is None else _scalar(table, settings.channel_branch)
    events = _Events(np.append(starts, table.n_entries), channel)
    for column in per_sample:
        _scalar(table, column.name)  # refuses any other
    columns = [
        events.column(column, column in per_sample) for column in table.columns if not column.shape
    ]
    return dataclasses.replace(table, n_entries=len(starts), columns=columns)


class _Events:
    """Groups a tree's rows into events, at the given `borders`.

    Where rows name their channel, an event has one waveform for each, in whatever order.
    """

    def __init__(self, borders: Ints, channel: InputColumn | None) -> None:
        self._borders = borders
        self._channel = channel

    def column(self, rows: InputColumn, is_per_sample: bool) -> InputColumn:
        """The column with one entry for each event: a value, a list, or a list for each channel."""
        if rows is self._channel:
            depth = 1
        elif is_per_sample:
            depth = 1 if self._channel is None else 2
        else:
            depth = 0

        def load(start: int, stop: int) -> Nested:
            borders = self._borders[start : stop + 1]
            values = rows.read(borders[0], borders[-1]).values
            offsets = borders - borders[0]
            if depth == 0:
                return Nested(values[offsets[:-1]])
            if self._channel is None:
                return Nested(values, (offsets,))
            channels = self._channel.read(borders[0], borders[-1]).values
            events = np.repeat(np.arange(stop - start), np.diff(offsets))
            order = np.lexsort((channels, events))
            is_first = np.append(True, (np.diff(events) != 0) | (np.diff(channels[order]) != 0))
            per_event = offsets_of(np.bincount(events[is_first]))
            if depth == 1:
                return Nested(values[order][is_first], (per_event,))
            per_waveform = np.flatnonzero(np.append(is_first, True))
            return Nested(values[order], (per_event, per_waveform))

        return InputColumn(
            rows.path, rows.name, rows.dtype, (None,) * depth, load, aliases=rows.aliases
        )


def _scalar(table: Table, name: str) -> InputColumn:
    """The column of this name, which must hold one number in each row."""
    column = table.column(name)
    if column.shape or column.dtype.kind not in "iuf":
        raise SettingsError(
            f"{table.path}: with one row for each sample, '{column.name}' must hold one number "
            f"in a row, not {column.type_name}"
        )
    return column
