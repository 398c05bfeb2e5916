"""The built-in source: ROOT files."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from sipmreco._hooks.settings_base import Tables
from sipmreco._hooks.source import Source, Waveforms
from sipmreco._io.root.catalogue import Catalogue
from sipmreco._io.root.choosing import choose
from sipmreco._io.root.input_keys import RootSettings
from sipmreco._io.root.opening import open_root
from sipmreco._io.root.stored import stored_settings
from sipmreco._io.root.waveform_reader import WaveformReader
from sipmreco._io.uproot_internals import fast_inflation


class RootSource(Source):
    """Waveforms in a TTree, an RNTuple or a directory of graphs in a ROOT file."""

    Settings = RootSettings
    suffixes = (".root",)

    def __init__(self, path: str, settings: RootSettings) -> None:
        with ExitStack() as on_failure:
            top = on_failure.enter_context(open_root(path))
            self._catalogue = Catalogue(str(path), top)
            self._table, columns = choose(self._catalogue, settings)
            self._reader = WaveformReader(self._table, columns, settings)
            self.n_entries = self._table.n_entries
            self.uuid = str(top.file.uuid)
            self._open_file = on_failure.pop_all()

    def read(self, start: int, stop: int, branches: tuple[str, ...] = ()) -> Waveforms:
        """Entries `start` to `stop`, with copies of the named branches in their own types."""
        stop = min(stop, self.n_entries)
        start = min(start, stop)
        copies = self.read_branches(start, stop, branches)
        with fast_inflation:
            return replace(self._reader.read(start, stop), branches=copies)

    def read_branches(self, start: int, stop: int, branches: tuple[str, ...]) -> dict[str, Any]:
        """These alone, in their own types."""
        columns = {name: self._table.column(name) for name in branches}
        return {name: one.read(start, stop).to_array(one.shape) for name, one in columns.items()}

    def boards(self) -> set[int]:
        """The values of the branch that names the board."""
        return self._reader.boards.present

    def stored_settings(self) -> Tables:
        """The settings of a simulated file."""
        return stored_settings(self._catalogue)

    def close(self) -> None:
        """Close the file."""
        self._open_file.close()
