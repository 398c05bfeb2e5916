"""The tables in a ROOT file."""

from typing import Any

from sipmreco._errors import InputError, SettingsError, suggestion
from sipmreco._io.root import graphs
from sipmreco._io.root.opening import reading
from sipmreco._io.root.rntuple import rntuple_table
from sipmreco._io.root.tables import Table
from sipmreco._io.root.ttree import ttree_table
from sipmreco._io.urls import redact

TOP_DIRECTORY = "/"
_TABLE_MAKERS = {
    **dict.fromkeys(("TTree", "TNtuple", "TNtupleD"), ttree_table),
    "ROOT::RNTuple": rntuple_table,
}


class Catalogue:
    """The trees and the directories of graphs in an open file, at any depth."""

    def __init__(self, path: str, top: Any) -> None:
        self.path = redact(path)
        self._top = top
        with reading(path, "the list of contents"):
            self.classes: dict[str, str] = top.classnames(cycle=False)
        self.trees = [name for name, kind in self.classes.items() if kind in _TABLE_MAKERS]
        self.graph_directories = sorted(
            {
                name.rpartition("/")[0] or TOP_DIRECTORY
                for name, kind in self.classes.items()
                if graphs.TRACE_CLASS.fullmatch(kind)
            }
        )

    def full_name(self, name: str) -> str:
        """The path of a tree or directory; its last part is enough where that is unique."""
        known = self.trees + self.graph_directories
        bare, semicolon, cycle = name.strip("/").partition(";")
        bare = TOP_DIRECTORY if bare in ("", ".") else bare
        found = [bare] if bare in known else [one for one in known if one.endswith(f"/{bare}")]
        if len(found) > 1:
            raise SettingsError(f"{self.path}: '{name}' could be any of {', '.join(found)}")
        if not found:
            other = f" (that is a {self.classes[bare]})" if bare in self.classes else ""
            raise InputError(f"{self.path}: has no tree '{name}'{other}; {suggestion(bare, known)}")
        if cycle and f"{found[0]};{cycle}" not in self._top.keys():  # noqa: SIM118 - with cycles
            raise InputError(f"{self.path}: '{found[0]}' has no cycle {cycle}")
        return found[0] + semicolon + cycle

    def table(self, name: str, patterns: tuple[str, ...] = ()) -> Table:
        """The newest cycle of a tree, or the graphs of a directory that match `patterns`."""
        with reading(self.path, f"'{name}'"):
            if name in self.graph_directories:
                directory = self._directory(name)
                keys = graphs.event_keys(self.path, directory, patterns)
                return graphs.graph_table(self.path, name, directory, keys)
            make = _TABLE_MAKERS[self.classes[name.partition(";")[0]]]
            folder, _, base_name = name.rpartition("/")
            tree = self._directory(folder).key(base_name).get()
            return make(self.path, name, tree)

    def graph_series(self, name: str) -> dict[str, list[str]]:
        """The graphs of one directory, grouped by a pattern for their names."""
        with reading(self.path, f"'{name}'"):
            return graphs.series(self._directory(name))

    def _directory(self, name: str) -> Any:
        directory = self._top
        for step in filter(None, name.split("/")):
            directory = directory.key(step).get()
        return directory
