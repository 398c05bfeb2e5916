"""Arrays cut straight from the bytes of TTree entries, where uproot is slow or has no reader."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._io.root.nested import Nested, gather, offsets_of
from sipmreco._physics.jit import Ints

_LENGTH = np.dtype(">i4")
_BYTE_COUNT_AND_VERSION = 6


@dataclass(frozen=True)
class Leaf:
    """One item of a leaf list, such as `wave[n][2]/S`."""

    name: str
    dtype: np.dtype[Any]
    fixed: tuple[int, ...]
    counter: str | None


def tarray(entries: Nested, dtype: np.dtype[Any]) -> Nested:
    """The values in the bytes of TArrays, each of which is its length followed by its values."""
    starts = entries.levels[0][:-1]
    stops = entries.levels[0][1:]
    lengths = _integers(entries, starts, _LENGTH)
    starts = starts + _LENGTH.itemsize
    _require_whole(starts + lengths * dtype.itemsize, stops)
    return Nested(_values(entries, starts, lengths, dtype), (offsets_of(lengths),))


def vector_of_vectors(entries: Nested, dtype: np.dtype[Any]) -> Nested:
    """The values in such bytes: a header, the number of vectors, then each with its length."""
    cursors = entries.levels[0][:-1] + _BYTE_COUNT_AND_VERSION
    stops = entries.levels[0][1:]
    counts = _integers(entries, cursors, _LENGTH)
    cursors += _LENGTH.itemsize
    if (counts < 0).any() or (counts * _LENGTH.itemsize > stops - cursors).any():
        raise ValueError("an entry holds fewer vectors than it states")
    outer = offsets_of(counts)
    starts = np.empty(outer[-1], np.int64)
    lengths = np.empty(outer[-1], np.int64)
    for position in range(counts.max(initial=0)):
        active = np.flatnonzero(counts > position)
        rows = outer[active] + position
        lengths[rows] = _integers(entries, cursors[active], _LENGTH)
        starts[rows] = cursors[active] + _LENGTH.itemsize
        cursors[active] = starts[rows] + lengths[rows] * dtype.itemsize
    _require_whole(cursors, stops)
    return Nested(_values(entries, starts, lengths, dtype), (outer, offsets_of(lengths)))


def leaf_of_list(
    entries: Nested, leaves: Sequence[Leaf], wanted: Leaf, counters: dict[str, Ints]
) -> Nested:
    """The values of the leaf `wanted`, from bytes in which the `leaves` follow without gaps.

    `counters` are the lengths that other branches hold.
    """
    cursors = entries.levels[0][:-1]
    counters = dict(counters)
    places = {}
    for leaf in leaves:
        rows = counters[leaf.counter] if leaf.counter else np.ones(len(entries), np.int64)
        if any(leaf.name == other.counter for other in leaves):
            counters[leaf.name] = _integers(entries, cursors, leaf.dtype)
        places[leaf] = cursors, rows
        cursors = cursors + rows * math.prod(leaf.fixed) * leaf.dtype.itemsize
    _require_whole(cursors, entries.levels[0][1:])
    starts, rows = places[wanted]
    values = _values(entries, starts, rows * math.prod(wanted.fixed), wanted.dtype)
    outer = (offsets_of(rows),) if wanted.counter else ()
    return Nested.from_numpy(values.reshape(-1, *wanted.fixed), outer)


def _values(entries: Nested, starts: Ints, lengths: Ints, dtype: np.dtype[Any]) -> NDArray[Any]:
    """The big-endian numbers that begin at the bytes `starts`, `lengths` of them at each."""
    stored = gather(entries.values, starts, lengths * dtype.itemsize).view(dtype.newbyteorder(">"))
    return stored.astype(dtype.newbyteorder("="), copy=False)


def _integers(entries: Nested, starts: Ints, dtype: np.dtype[Any]) -> Ints:
    return _values(entries, starts, np.ones(len(starts), np.int64), dtype).astype(np.int64)


def _require_whole(reached: Ints, stops: Ints) -> None:
    if (reached != stops).any():
        raise ValueError("an entry's size does not match the lengths that it states")
