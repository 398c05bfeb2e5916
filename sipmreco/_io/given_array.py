"""What a Python program passes as waveforms, seen as a table of columns like a file's tree."""

import functools
import os
from collections.abc import Iterator, Mapping
from typing import Any

import awkward as ak
import numpy as np

from sipmreco._errors import InputError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.root.nested import Nested
from sipmreco._io.root.tables import TEXT, InputColumn, Shape, Table
from sipmreco._io.urls import redact

NAME = "the array"
WAVEFORMS = "waveform"
"""The field that holds the waveforms, unless the settings name another."""


class GivenArray:
    """Records whose fields stand for branches. A bare array is their field `waveform`."""

    def __init__(self, given: Any, channel: Any = None) -> None:
        self.is_one_record = isinstance(given, ak.Record)
        array = as_awkward(given, "waveforms")
        self.stored: Tables = array.attrs.get("settings", {}) if array.fields else {}
        """The settings that `simulate` has attached to its records."""
        if not array.fields:
            array = ak.Array(ak.contents.RecordArray([array.layout], [WAVEFORMS]))
        self.records = array
        self.channel = channel
        self._leaves = [_Leaf(array, *found) for found in _leaves_of(array.layout)]

    def table(self, name: str) -> Table:
        """A table for one reader. Only the columns that are read are ever touched."""
        columns = [leaf.column() for leaf in self._leaves]
        return Table(NAME, name or "records", "array", len(self.records), columns)


class _Leaf:
    """The numbers or strings at the end of a path of fields."""

    def __init__(
        self, records: ak.Array, path: tuple[str, ...], shape: Shape, dtype: np.dtype[Any]
    ) -> None:
        self._records = records
        self._path = path
        self._shape = shape
        self._dtype = dtype

    def column(self) -> InputColumn:
        return InputColumn(NAME, ".".join(self._path), self._dtype, self._shape, self._load)

    def _load(self, start: int, stop: int) -> Nested:
        return self._whole.part(start, stop)

    @functools.cached_property
    def _whole(self) -> Nested:
        layout = self._records.layout
        for name in self._path:
            layout = layout[name]
        return as_nested(ak.Array(layout))


def column_of(name: str, entries: Nested, shape: Shape) -> InputColumn:
    """A column of values that are at hand."""
    return InputColumn(NAME, name, entries.values.dtype, shape, entries.part)


def as_nested(array: ak.Array) -> Nested:
    """An array without records. A missing number becomes NaN, and a missing list is empty."""
    if _has_gaps(array.layout):
        for axis in range(array.ndim - 1):
            array = ak.fill_none(array, [], axis=axis)
        if ak.any(ak.is_none(array, axis=-1)):
            array = ak.fill_none(array, np.nan, axis=-1)
        array = ak.drop_none(array)  # only the type still allows them
        if "unknown" in str(array.type):
            array = ak.values_astype(array, np.float64, including_unknown=True)
    return Nested.from_awkward(array)


def as_awkward(given: Any, argument: str) -> ak.Array:
    """The named argument as an awkward array, with no copy where none is needed."""
    if isinstance(given, ak.Array):
        return given
    if isinstance(given, str | os.PathLike):
        raise InputError(
            f"{argument} must be an array, not the name '{redact(os.fspath(given))}'; settings "
            "come second, and `reconstruct_files` takes files"
        )
    if isinstance(given, ak.Record):
        at = given.layout.at
        return ak.Array(given.layout.array[at : at + 1], attrs=given.attrs)
    if isinstance(given, Mapping):
        given = {name: as_awkward(values, argument) for name, values in given.items()}
    elif isinstance(given, np.ndarray) and given.dtype.kind in "iuf":
        native = np.float32 if given.dtype == np.float16 else given.dtype.newbyteorder("=")
        given = given.astype(native, copy=False)
    elif isinstance(given, np.ndarray) and given.dtype == object:
        given = given.tolist()
    try:
        return ak.Array(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument} must be an array of numbers: {error}") from None


def _leaves_of(
    layout: Any, path: tuple[str, ...] = (), shape: Shape = ()
) -> Iterator[tuple[tuple[str, ...], Shape, np.dtype[Any]]]:
    """The fields that lead to each number or string, with its shape in one entry and its type."""
    if layout.parameter("__array__") == "string":
        yield path, shape, TEXT
    elif layout.is_numpy:
        yield path, (*shape, *layout.inner_shape), layout.dtype
    elif layout.is_unknown:
        yield path, shape, np.dtype(np.float64)
    elif layout.is_record:
        for name, content in zip(layout.fields, layout.contents, strict=True):
            yield from _leaves_of(content, (*path, name), shape)
    elif layout.is_list:
        size = layout.size if layout.is_regular else None
        yield from _leaves_of(layout.content, path, (*shape, size))
    elif not layout.is_union:
        yield from _leaves_of(layout.content, path, shape)


def _has_gaps(layout: Any) -> bool:
    """Whether its type allows `None`, or is unknown because it holds no number."""
    while not (layout.is_numpy or layout.is_option or layout.is_unknown):
        layout = layout.content
    return not layout.is_numpy
