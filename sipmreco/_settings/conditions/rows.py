"""The rows of a table of conditions, and which of them hold for a run number or a time."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Ints, Marks
from sipmreco._settings.conditions.packing import unpacked
from sipmreco._settings.conditions.table import ALL_CHANNELS, FILES_COLUMN
from sipmreco._settings.conditions.time_units import SECONDS, units_of
from sipmreco._settings.merging import merge

EXACT = np.longdouble
"""On x86-64 and ARM Linux it holds every 64-bit timestamp, which a double does not."""


def plain_number(value: Any) -> int | float:
    """A numpy number as an int if it is whole, and else as a float."""
    return int(value) if np.isfinite(value) and value % 1 == 0 else float(value)


class Rows:
    """All rows of a table. A *value* is a run number or a time.

    A *range* is a stretch of values within which no row begins or ends.
    """

    def __init__(self, blocks: Sequence[Any]) -> None:
        self._block = functools.lru_cache(maxsize=2)(lambda index: unpacked(blocks[index]))
        parts: list[list[NDArray[Any]]] = [[np.zeros(0, EXACT)] * 3]
        self.keys: set[str] = set()
        self.has_dates = False
        try:
            for block in map(self._block, range(len(blocks))):
                parts.append(
                    [np.array(block[name], EXACT) for name in ("first", "last", "channel")]
                )
                self.keys.update(block["keys"])
                self.has_dates |= "units" in block
        except (LookupError, TypeError, ValueError):
            raise SettingsError("conditions.rows is written by sipmreco; give a table") from None
        self._first, self._last, channel = map(np.concatenate, zip(*parts, strict=True))
        self._channel = channel.astype(np.int64)
        self._block_starts = np.cumsum([len(part[0]) for part in parts])
        self._firsts = np.unique(self._first)
        self._lasts = np.unique(self._last)
        self._named = np.setdiff1d(self._channel, [ALL_CHANNELS])
        edges = np.concatenate([self._firsts, self._lasts])
        self.bounds = edges[np.isfinite(edges)]
        self.has_changes = bool(np.isfinite(self._firsts).any() and np.isfinite(self._lasts).any())
        """Whether it has more than rows that are open towards the same side."""
        self._refuse_overlaps()

    def range_numbers(self, values: NDArray[Any]) -> Ints:
        """The number of each value's range. The same rows apply to all values of a range."""
        values = values.astype(EXACT)
        numbers = np.searchsorted(self._firsts, values, "right")
        return np.where(self._is_void(values), 0, numbers + np.searchsorted(self._lasts, values))

    def edges(self) -> NDArray[np.float64]:
        """The first double of each range but the lowest, in ascending order."""
        after_lasts = np.nextafter(self._lasts.astype(np.float64), np.inf)
        edges = np.union1d(self._firsts.astype(np.float64), after_lasts)
        return np.asarray(edges[np.abs(edges) < np.finfo(np.float64).max])

    def meet_closed_row(self, values: NDArray[Any]) -> bool:
        """Whether any of the values lies in a row that has both its ends."""
        values = np.sort(values[~self._is_void(values)].astype(EXACT))
        is_closed = np.isfinite(self._first) & np.isfinite(self._last)
        n_before = np.searchsorted(values, self._first[is_closed])
        return bool((np.searchsorted(values, self._last[is_closed], "right") > n_before).any())

    def _is_void(self, values: NDArray[Any]) -> Marks:
        """No row covers these, not even an open one: NaN, and in a table of dates what is none."""
        return np.asarray(units_of(values) != SECONDS if self.has_dates else np.isnan(values))

    def any_value(self) -> int | float:
        """A value that some row covers."""
        edges = [edge for edge in (*self._first[:1], *self._last[:1]) if np.isfinite(edge)]
        return plain_number(edges[0]) if edges else 0

    def uncovered_channels(self, value: Any) -> Ints | None:
        """The channels that have rows, but none for this value; None if no row covers it."""
        if self._is_void(np.array([value], EXACT))[0]:
            return None
        channels = self._channel[self._covering(value)]
        if len(self._first) == 0 or ALL_CHANNELS in channels:
            return np.zeros(0, np.int64)
        return np.setdiff1d(self._named, channels) if len(channels) else None

    def settings_at(self, value: Any) -> Tables:
        """The settings of the rows that cover this value."""
        shared: Tables = {}
        channels: Tables = {}
        for row in self._covering(value).tolist():
            if self._channel[row] == ALL_CHANNELS:
                shared = self._settings_of(row)
            else:
                channels[str(self._channel[row])] = self._settings_of(row)
        return merge(shared, {"channels": channels} if channels else {})

    def shared_settings(self) -> Tables:
        """The settings of the first row that holds for all channels."""
        rows = np.flatnonzero(self._channel == ALL_CHANNELS)
        return self._settings_of(int(rows[0])) if len(rows) else {}

    def _covering(self, value: Any) -> Ints:
        return np.flatnonzero((self._first <= EXACT(value)) & (EXACT(value) <= self._last))

    def _settings_of(self, row: int) -> Tables:
        index = int(np.searchsorted(self._block_starts, row, "right")) - 1
        block = self._block(index)
        tables = Tables()
        for key, values in zip(block["keys"], block["values"], strict=True):
            value = values[row - self._block_starts[index]]
            if value != "":
                for name in reversed(key.split(".") if key != FILES_COLUMN else []):
                    value = {name: value}
                tables = merge(tables, value)
        return tables

    def _refuse_overlaps(self) -> None:
        is_reversed = self._first > self._last
        if is_reversed.any():
            row = int(is_reversed.argmax())
            raise SettingsError(f"conditions: the row {self._described(row)} ends before it begins")
        order = np.lexsort((self._first, self._channel))
        one = order[:-1]
        other = order[1:]
        overlaps = self._channel[one] == self._channel[other]
        overlaps &= self._first[other] <= self._last[one]
        if overlaps.any():
            at = overlaps.argmax()
            raise SettingsError(
                f"conditions: the rows {self._described(one[at])} and {self._described(other[at])} "
                "overlap; both ends of a row are included"
            )

    def _described(self, row: int) -> str:
        channel = "" if self._channel[row] == ALL_CHANNELS else f" for channel {self._channel[row]}"
        return f"{plain_number(self._first[row])} to {plain_number(self._last[row])}{channel}"
