"""A source over the columns of a table, which may lie in a file or in memory."""

from dataclasses import replace
from typing import Any

from sipmreco._hooks.source import Source, Waveforms
from sipmreco._io.root.input_keys import RootSettings
from sipmreco._io.root.tables import InputColumn, Table
from sipmreco._io.root.waveform_reader import WaveformReader


class TableSource(Source):
    """Reads the waveforms in `columns`, with the channels and times that the settings name."""

    Settings = RootSettings

    def __init__(self, table: Table, columns: list[InputColumn], settings: RootSettings) -> None:
        self._table = table
        self._reader = WaveformReader(table, columns, settings)
        self.n_entries = table.n_entries

    def read(self, start: int, stop: int, branches: tuple[str, ...] = ()) -> Waveforms:
        """Entries `start` to `stop`, with copies of the named branches in their stored types."""
        stop = min(stop, self.n_entries)
        start = min(start, stop)
        copies = self.read_branches(start, stop, branches)
        return replace(self._reader.read(start, stop), branches=copies)

    def read_branches(self, start: int, stop: int, branches: tuple[str, ...]) -> dict[str, Any]:
        """Copies of the named branches alone, in their stored types."""
        columns = {name: self._table.column(name) for name in branches}
        return {name: one.read(start, stop).to_array(one.shape) for name, one in columns.items()}

    def boards(self) -> set[int]:
        """The values of the branch that names the board."""
        return self._reader.boards.present
