"""Channels that are told apart by their board as well as by their number."""

import functools

import numpy as np

from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.source import BOARD_NAMES, BOARD_STRIDE
from sipmreco._io.root.input_keys import RootSettings
from sipmreco._io.root.tables import InputColumn, Table
from sipmreco._physics.jit import Ints

_ENTRIES_READ = 2**20


class Boards:
    """The branch that names the board: the user's, or the usual one beside channel numbers."""

    def __init__(self, table: Table, settings: RootSettings, channels: InputColumn | None) -> None:
        self._table = table
        self._stride = settings.board_stride
        usual = [
            column
            for column in table.columns
            if column.name.rpartition(".")[2].lower() in BOARD_NAMES and column.dtype.kind in "iu"
            if column is not channels
        ]
        self._column = usual[0] if channels is not None and len(usual) == 1 else None
        if settings.board_branch is not None:
            self._column = table.column(settings.board_branch)
            if self._column.dtype.kind not in "iu":
                raise SettingsError(
                    f"{table.path}: input.board_branch holds {self._column.type_name}, not integers"
                )

    @functools.cached_property
    def present(self) -> set[int]:
        """All boards of the file."""
        found: set[int] = set()
        if self._column is None:
            return found
        for start in range(0, self._table.n_entries, _ENTRIES_READ):
            stop = min(start + _ENTRIES_READ, self._table.n_entries)
            found.update(np.unique(self._column.read(start, stop).values).tolist())
        return found

    @functools.cached_property
    def stride(self) -> int:
        """What each board adds to its channels' numbers; zero where they keep their numbers."""
        if self._column is None:
            return 0
        if self._stride is not None:
            return self._stride
        return BOARD_STRIDE if len(self.present) > 1 else 0

    def numbered(self, channels: Ints, per_entry: Ints, start: int) -> Ints:
        """The channels of the entries from `start` on, each with its board."""
        assert self._column is not None
        found = self._column.read(start, start + len(per_entry))
        counts = found.counts(len(found.levels))
        boards = found.values.astype(np.int64)
        if not np.array_equal(counts, per_entry):
            if (counts != 1).any():
                raise InputError(
                    f"{self._table.path}: '{self._column.name}' names neither one board for each "
                    "entry nor one for each waveform"
                )
            boards = np.repeat(boards, per_entry)
        if channels.max(initial=0) >= self.stride:
            raise SettingsError(
                f"{self._table.path}: channel {channels.max()} would be taken for one of the next "
                f"board; set input.board_stride above it"
            )
        return boards * self.stride + channels
