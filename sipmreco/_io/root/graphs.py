"""A directory with one TGraph or TH1 for each event, seen as a table with columns x and y."""

import fnmatch
import logging
import re
from collections import defaultdict
from functools import cache, lru_cache
from typing import Any

import numpy as np

from sipmreco._errors import InputError, SettingsError, suggestion
from sipmreco._io.inputs import natural_key
from sipmreco._io.root.nested import Nested, offsets_of
from sipmreco._io.root.tables import InputColumn, Table
from sipmreco._messages import Message, Setting

KIND = "directory of graphs"
TRACE_CLASS = re.compile(r"TGraph(Errors|AsymmErrors)?|TH1[CSILFD]")


def graph_table(path: str, name: str, directory: Any, keys: list[str]) -> Table:
    """The table with one entry for each of the graphs that `keys` name in `directory`."""

    @lru_cache(maxsize=1)
    def load(start: int, stop: int) -> tuple[Nested, Nested]:
        xs, ys = zip(*(_points(directory[key]) for key in keys[start:stop]), strict=True)
        levels = (offsets_of(np.array([len(y) for y in ys])),)
        return Nested(np.concatenate(xs), levels), Nested(np.concatenate(ys), levels)

    real = np.dtype(np.float64)
    x = InputColumn(path, "x", real, (None,), lambda a, b: load(a, b)[0], aliases=("fX", "time"))
    y = InputColumn(path, "y", real, (None,), lambda a, b: load(a, b)[1], aliases=("fY",))
    return Table(path, name, KIND, len(keys), [x, y])


def series(directory: Any) -> dict[str, list[str]]:
    """The graphs whose names differ only in numbers, under a pattern that matches them."""
    found = defaultdict(list)
    for name in _cycles(directory):
        found[re.sub(r"[0-9]+", "*", name)].append(name)
    return dict(found)


def event_keys(path: str, directory: Any, patterns: tuple[str, ...]) -> list[str]:
    """The keys of the events in natural order: those that match, or the only series."""
    cycles = _cycles(directory)
    matching = [name for pattern in patterns for name in _matches(path, pattern, cycles)]
    names = list(dict.fromkeys(matching)) or _only_series(path, directory)
    if len(names) == 1:  # writing each event under the same name leaves them as its cycles
        return [f"{names[0]};{cycle}" for cycle in sorted(cycles[names[0]])]
    return [f"{name};{max(cycles[name])}" for name in names]


def _cycles(directory: Any) -> dict[str, list[int]]:
    """The cycles in which each graph is stored, by its name, in natural order."""
    cycles = defaultdict(list)
    for key, class_name in directory.iterclassnames(recursive=False):
        if TRACE_CLASS.fullmatch(class_name):
            name, _, cycle = key.rpartition(";")
            cycles[name].append(int(cycle))
    return {name: cycles[name] for name in sorted(cycles, key=natural_key)}


def _matches(path: str, pattern: str, cycles: dict[str, list[int]]) -> list[str]:
    found = [pattern] if pattern in cycles else fnmatch.filter(cycles, pattern)
    if not found:
        raise InputError(f"{path}: no graph is named '{pattern}'; {suggestion(pattern, cycles)}")
    return found


def _only_series(path: str, directory: Any) -> list[str]:
    """The names of the graphs in the directory's one numbered series."""
    found = series(directory)
    numbered = [pattern for pattern in found if "*" in pattern] or list(found)
    if len(numbered) > 1:
        choices = ", ".join(f"'{pattern}'" for pattern in numbered[:24])
        raise SettingsError(
            Message(
                f"{path}: holds several series of graphs: {choices}; choose with ",
                Setting("input.branch", "PATTERN"),
            )
        )
    if others := [pattern for pattern in found if pattern != numbered[0]]:
        _warn_once(f"{path}: the graphs {', '.join(others[:24])} are not taken as events")
    return found[numbered[0]]


@cache
def _warn_once(message: str) -> None:
    logging.getLogger("sipmreco").warning("%s", message)


def _points(trace: Any) -> tuple[Any, Any]:
    if trace.classname.startswith("TH1"):
        x = trace.axis().centers()
        y = trace.values()
    else:
        x = trace.member("fX")
        y = trace.member("fY")
    return np.asarray(x, np.float64), np.asarray(y, np.float64)
