"""The branches of an output tree, held as flat arrays."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

COUNTER_TYPE = "int32"

Rows = dict[str, NDArray[Any]]
"""Consecutive entries: for each column, its values end to end."""


@dataclass(frozen=True)
class Column:
    """One branch. A list's lengths are in the column `counter`, which comes before it."""

    name: str
    dtype: str
    shape: tuple[int, ...] = ()
    counter: str = ""
    text: bool = False
    """A string: its bytes are the list, and its counter is no branch."""
    unit: str = ""
    description: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(self.shape))  # JSON gives a list

    @property
    def stored_type(self) -> np.dtype[Any]:
        """The type of the values, in the same byte order on every machine."""
        return np.dtype(self.dtype).newbyteorder("<")

    def conform(self, values: Any) -> NDArray[Any]:
        """`values` in this column's type and shape."""
        return np.ascontiguousarray(values, self.stored_type).reshape(-1, *self.shape)


Layout = tuple[Column, ...]


def branches(layout: Layout) -> Layout:
    """The columns that are branches of the tree."""
    hidden = {column.counter for column in layout if column.text}
    return tuple(column for column in layout if column.name not in hidden)


def join_rows(pieces: Sequence[Rows]) -> Rows:
    """The entries of all pieces, in order."""
    return {name: np.concatenate([rows[name] for rows in pieces]) for name in pieces[0]}


def as_lists(values: Any, counts: NDArray[Any]) -> Any:
    """What `ak.unflatten` gives, without its checks, which take longer than a small batch."""
    return ak.Array(list_layouts([values], counts)[0])


def list_layouts(columns: Iterable[Any], counts: NDArray[Any]) -> list[Any]:
    """The layout of each column, cut into lists of `counts` items. They share their offsets."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    index = ak.index.Index64(offsets)
    return [ak.contents.ListOffsetArray(index, layout_of(values)) for values in columns]


def layout_of(values: Any) -> Any:
    """`ak.to_layout`, with a short cut for what every batch holds."""
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "biuf":
        return ak.contents.NumpyArray(values)
    if isinstance(values, ak.contents.Content):
        return values
    return values.layout if isinstance(values, ak.Array) else ak.to_layout(values)


def from_lists(lists: Any) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """The inverse of `as_lists`. Anything but lists of numbers raises TypeError or ValueError."""
    layout = layout_of(lists)
    if not (isinstance(layout, ak.contents.ListOffsetArray) and layout.content.is_numpy):
        layout = ak.to_layout(ak.enforce_type(lists, "var * float64")).to_ListOffsetArray64()
    offsets = layout.offsets.data
    if layout.content.data.ndim != 1 or layout.content.parameters:
        raise TypeError("not lists of numbers")
    values = layout.content.data[offsets[0] : offsets[-1]]
    counts = offsets[1:] - offsets[:-1]
    return values, counts.astype(np.int64)


def to_branch(column: Column, rows: Rows) -> Any:
    """An array with one row for each entry."""
    values = rows[column.name]
    if not column.counter:
        return values
    offsets = np.concatenate([[0], np.cumsum(rows[column.counter], dtype=np.int64)])
    of_values = {"__array__": "char"} if column.text else {}
    of_lists = {"__array__": "string"} if column.text else {}
    content = ak.contents.NumpyArray(values, parameters=of_values).to_RegularArray()
    lists = ak.contents.ListOffsetArray(ak.index.Index64(offsets), content, parameters=of_lists)
    return ak.Array(lists)


def from_branch(column: Column, array: Any) -> Rows:
    """The inverse of `to_branch`: the column's values, and those of its counter."""
    if not column.counter:
        return {column.name: column.conform(np.asarray(array))}
    lists = ak.without_parameters(array)
    counter = Column(column.counter, COUNTER_TYPE)
    return {
        counter.name: counter.conform(np.asarray(ak.num(lists))),
        column.name: column.conform(np.asarray(ak.flatten(lists))),
    }


class Checksum:
    """A CRC-32 of entries that does not depend on how they are cut into pieces."""

    def __init__(self, layout: Layout) -> None:
        self._by_column = dict.fromkeys((column.name for column in layout), 0)

    def add(self, rows: Rows) -> None:
        """Take in the next entries."""
        for name, so_far in self._by_column.items():
            self._by_column[name] = zlib.crc32(rows[name].data, so_far)

    def value(self, label: str) -> int:
        """The checksum of the entries so far, together with `label`."""
        return zlib.crc32(f"{label}{list(self._by_column.values())}".encode())
