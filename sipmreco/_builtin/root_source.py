"""The built-in source: ROOT files."""

from contextlib import ExitStack

from sipmreco._hooks.settings_base import Tables
from sipmreco._hooks.source import Waveforms
from sipmreco._io.root.catalogue import Catalogue
from sipmreco._io.root.choosing import choose
from sipmreco._io.root.input_keys import RootSettings
from sipmreco._io.root.opening import open_root
from sipmreco._io.root.stored import stored_settings
from sipmreco._io.root.table_source import TableSource
from sipmreco._io.uproot_internals import fast_inflation


class RootSource(TableSource):
    """Waveforms in a TTree, an RNTuple or a directory of graphs in a ROOT file."""

    suffixes = (".root",)

    def __init__(self, path: str, settings: RootSettings) -> None:
        with ExitStack() as on_failure:
            top = on_failure.enter_context(open_root(path))
            self._catalogue = Catalogue(str(path), top)
            table, columns = choose(self._catalogue, settings)
            super().__init__(table, columns, settings)
            self.uuid = str(top.file.uuid)
            self._open_file = on_failure.pop_all()

    def read(self, start: int, stop: int, branches: tuple[str, ...] = ()) -> Waveforms:
        """Entries `start` to `stop`, with the named branches in the types that the file has."""
        with fast_inflation:
            return super().read(start, stop, branches)

    def stored_settings(self) -> Tables:
        """The settings of a simulated file."""
        return stored_settings(self._catalogue)

    def close(self) -> None:
        """Close the file."""
        self._open_file.close()
