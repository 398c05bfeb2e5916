"""Lists of lists as flat arrays: the one form into which every kind of branch is read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from sipmreco._physics.jit import Ints, kernel


def offsets_of(counts: NDArray[Any]) -> Ints:
    """The borders of consecutive lists with these lengths."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def positions(counts: Ints) -> Ints:
    """Each item's position within its list."""
    offsets = offsets_of(counts)
    return np.arange(offsets[-1], dtype=np.int64) - np.repeat(offsets[:-1], counts)


def gather(values: NDArray[Any], starts: Ints, lengths: Ints) -> NDArray[Any]:
    """The stretches `values[start:start + length]`, end to end."""
    if len(starts) and (
        min(starts.min(), lengths.min()) < 0 or (starts + lengths).max() > len(values)
    ):
        raise ValueError("a stored length points outside the data")
    joined = np.empty(lengths.sum(), values.dtype)
    source = np.ascontiguousarray(values).view(np.uint8)
    source.flags.writeable = False  # numba compiles once for each kind of array
    size = values.itemsize
    _copy_stretches(source, starts * size, lengths * size, joined.view(np.uint8))
    return joined


@kernel
def _copy_stretches(
    source: NDArray[np.uint8], starts: Ints, sizes: Ints, target: NDArray[np.uint8]
) -> None:
    done = 0
    for i in range(len(starts)):
        stretch = source[starts[i] : starts[i] + sizes[i]]
        place = target[done:]
        for j in range(len(stretch)):
            place[j] = stretch[j]
        done += sizes[i]


@dataclass(frozen=True)
class Nested:
    """Entries that each hold one value, a list of values, a list of lists, and so on."""

    values: NDArray[Any]
    levels: tuple[Ints, ...] = ()
    """The offsets of each level of lists, outermost first. Each starts at 0."""

    @classmethod
    def from_numpy(cls, array: NDArray[Any], outer: tuple[Ints, ...] = ()) -> Self:
        """A rectangular array, whose rows are the items of any `outer` levels."""
        inner = tuple(
            np.arange(math.prod(array.shape[:axis]) + 1, dtype=np.int64) * array.shape[axis]
            for axis in range(1, array.ndim)
        )
        native = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
        return cls(native.reshape(-1), (*outer, *inner))

    @classmethod
    def from_awkward(cls, array: Any) -> Self:
        """An awkward array of numbers or strings, at any depth."""
        layout = array.layout
        levels: list[Ints] = []
        while not layout.is_numpy:
            if layout.parameter("__array__") == "string":
                return cls.from_numpy(np.array(ak.to_list(layout), dtype=object), tuple(levels))
            if layout.is_indexed:
                layout = layout.project()
                continue
            layout = layout.to_ListOffsetArray64(True)
            levels.append(np.asarray(layout.offsets.data))
            layout = layout.content
            if layout.length > levels[-1][-1]:
                layout = layout[: levels[-1][-1]]
        return cls.from_numpy(np.asarray(layout.data), tuple(levels))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The entries of all parts, in order."""
        if len(parts) == 1:
            return parts[0]
        levels = zip(*(part.levels for part in parts), strict=True)
        return cls(
            np.concatenate([part.values for part in parts]),
            tuple(offsets_of(np.concatenate([np.diff(one) for one in level])) for level in levels),
        )

    def __len__(self) -> int:
        return len(self.levels[0]) - 1 if self.levels else len(self.values)

    def part(self, start: int, stop: int) -> Self:
        """Entries `start` to `stop`; the values are not copied."""
        levels = []
        for offsets in self.levels:
            levels.append(offsets[start : stop + 1] - offsets[start])
            start = offsets[start]
            stop = offsets[stop]
        return type(self)(self.values[start:stop], tuple(levels))

    def counts(self, depth: int) -> Ints:
        """For each entry, the number of items that lie `depth` levels down."""
        borders = np.arange(len(self) + 1, dtype=np.int64)
        for offsets in self.levels[:depth]:
            borders = offsets[borders]
        return np.diff(borders)

    def take(self, lists: Ints, lengths: Ints) -> NDArray[Any]:
        """The first `lengths` values of the chosen innermost lists, end to end."""
        return gather(self.values, self.levels[-1][lists], lengths)

    def to_array(self, shape: tuple[int | None, ...]) -> Any:
        """A numpy array if the entries have a fixed `shape` and hold numbers, else awkward."""
        if self.values.dtype == object:
            content = ak.to_layout(["", *self.values])[1:]  # typed even when there is none
        elif None not in shape:
            return self.values.reshape(len(self), *(size or 0 for size in shape)).copy()
        else:
            content = ak.contents.NumpyArray(self.values.copy())
        for offsets in reversed(self.levels):
            content = ak.contents.ListOffsetArray(ak.index.Index64(offsets), content)
        return ak.Array(content)
