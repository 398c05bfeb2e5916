"""Branches, fields and directories of graphs, all seen as tables of columns."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sipmreco._errors import InputError, SettingsError, suggestion
from sipmreco._io.root.nested import Nested
from sipmreco._io.root.opening import reading
from sipmreco._physics.jit import Ints

Shape = tuple[int | None, ...]
"""The sizes of one entry's levels of lists; None where a size varies."""

TEXT = np.dtype(object)


@dataclass(eq=False)
class InputColumn:
    """Numbers or strings with one row for each entry."""

    path: str
    name: str
    dtype: np.dtype[Any]
    shape: Shape
    load: Callable[[int, int], Nested]
    borders: Ints | None = None
    """The entries at which compressed blocks begin and end: a block is decoded only once."""
    aliases: tuple[str, ...] = ()
    inside_object: bool = False
    """Whether it is a member of an unsplit object, which uproot may be unable to decode."""
    _held: tuple[int, Nested] | None = field(default=None, init=False)

    @property
    def is_array(self) -> bool:
        """Whether an entry holds lists of integers or floats."""
        return bool(self.shape) and self.dtype.kind in "iuf"

    @property
    def type_name(self) -> str:
        """Such as `int16[2][1024]` or `float32[]`."""
        sizes = "".join(f"[{'' if size is None else size}]" for size in self.shape)
        return f"{'string' if self.dtype == TEXT else self.dtype.name}{sizes}"

    def read(self, start: int, stop: int) -> Nested:
        """Entries `start` to `stop`. The values may be shared with later reads."""
        if start >= stop:
            return Nested(np.empty(0, self.dtype), (np.zeros(1, np.int64),) * len(self.shape))
        parts = []
        if self._held is not None:
            first, block = self._held
            if first <= start < first + len(block):
                parts.append(block.part(start - first, min(stop - first, len(block))))
                start += len(parts[0])
            del block
        if start < stop:
            self.release()
            first, block = self._load_blocks(start, stop)
            self._held = (first, block)
            parts.append(block.part(start - first, stop - first))
        return Nested.join(parts)

    def release(self) -> None:
        """Free the block that is kept for the next read."""
        self._held = None

    def _load_blocks(self, start: int, stop: int) -> tuple[int, Nested]:
        """The whole blocks that hold these entries, and the entry at which they begin."""
        with reading(self.path, f"branch '{self.name}', in entries {start} to {stop},"):
            if self.borders is not None:
                if stop > self.borders[-1]:
                    raise InputError(
                        f"{self.path}: branch '{self.name}' has only {self.borders[-1]} entries, "
                        "fewer than its tree"
                    )
                start = int(self.borders[np.searchsorted(self.borders, start, "right") - 1])
                stop = int(self.borders[np.searchsorted(self.borders, stop, "left")])
            block = self.load(start, stop)
            if len(block) != stop - start or any((np.diff(o) < 0).any() for o in block.levels):
                raise ValueError("its entries do not match its index")
        return start, block


@dataclass
class Table:
    """A TTree, an RNTuple, or a directory with one object for each entry."""

    path: str
    name: str
    kind: str
    n_entries: int
    columns: list[InputColumn] = field(default_factory=list)
    unreadable: dict[str, str] = field(default_factory=dict)
    """The C++ type of each branch that holds neither numbers nor strings that can be read."""

    def find(self, name: str) -> list[InputColumn]:
        """The columns that go by this name, in full, by an alias, or by its last parts."""
        dotted = dotted_name(name.split("/"))
        tests: tuple[Callable[[InputColumn], bool], ...] = (
            lambda column: column.name == name,
            lambda column: column.name == dotted,
            lambda column: name in column.aliases,
            lambda column: column.name.endswith(f".{dotted}"),
        )
        for test in tests:
            if found := list(filter(test, self.columns)):
                return found
        return []

    def column(self, name: str) -> InputColumn:
        """The one column of this name."""
        found = self.find(name) or self.members(name)
        if len(found) == 1:
            return found[0]
        if found:
            raise SettingsError(f"{self.path}: branch '{name}' could be any of {names_of(found)}")
        if name in self.unreadable:
            raise InputError(
                f"{self.path}: branch '{name}' has the type {self.unreadable[name]}, "
                "which cannot be read"
            )
        known = [column.name for column in self.columns]
        raise InputError(
            f"{self.path}: '{self.name}' has no branch '{name}'; {suggestion(name, known)}"
        )

    def members(self, name: str) -> list[InputColumn]:
        """The columns inside the class or leaf list of this name."""
        prefix = dotted_name(name.split("/")) + "."
        return [column for column in self.columns if column.name.startswith(prefix)]


def names_of(things: Iterable[InputColumn | Table]) -> str:
    """Quoted names, for a message."""
    return ", ".join(f"'{thing.name}'" for thing in things)


def dotted_name(steps: Iterable[str]) -> str:
    """One name for a path of branches, whether or not each repeats its parent's name."""
    name = ""
    previous = ""
    for step in steps:
        step = re.sub(r"(\[\w*\])+$", "", step).rstrip(".")
        last_part = step.removeprefix(f"{previous}.") if previous else step
        name = f"{name}.{last_part}" if name else last_part
        previous = step
    return name


def leaves_of(
    form: Any, fields: tuple[str, ...] = (), shape: Shape = ()
) -> Iterator[tuple[tuple[str, ...], Shape, np.dtype[Any]]]:
    """The record fields that lead to each number or string in an awkward form."""
    if form.parameter("__array__") == "string":
        yield fields, shape, TEXT
    elif form.is_numpy:
        yield fields, (*shape, *form.inner_shape), np.dtype(form.primitive)
    elif form.is_record:
        for name in form.fields:
            if not name.startswith("@"):
                yield from leaves_of(form.content(name), (*fields, name), shape)
    elif form.is_list:
        yield from leaves_of(form.content, fields, (*shape, form.size if form.is_regular else None))
