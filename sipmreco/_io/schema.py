"""Which branches an output has, and how results and copied branches fill them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import awkward as ak
import numpy as np

from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.source import Waveforms
from sipmreco._hooks.stage import Field
from sipmreco._io.columns import COUNTER_TYPE, Column, Layout, Rows, from_branch, from_lists

_WAVEFORM_COUNTER = Column("n_waveforms", COUNTER_TYPE, description="Waveforms in this entry")


class EntryField(Field):
    """A result with one number for each entry, however many waveforms that has."""


def find_layout(fields: Sequence[Field], samples: Sequence[tuple[str, Waveforms]]) -> Layout:
    """One layout for all inputs, given the name and an empty read of each.

    If any input holds several waveforms in an entry, the results are lists for all of them.
    """
    as_lists = any(sample.per_entry is not None for _, sample in samples)
    numbered = as_lists or any(sample.channel is not None for _, sample in samples)
    counter = _WAVEFORM_COUNTER.name if as_lists else ""
    layout = [_WAVEFORM_COUNTER] if as_lists else []
    for field in fields:
        column = Column(
            field.name,
            np.dtype(field.dtype).name,
            counter="" if isinstance(field, EntryField) else counter,
            unit=field.unit,
            description=field.description,
        )
        if field.per:
            size = Column(
                f"{field.per}_size", COUNTER_TYPE, description=f"Length of the {field.per} lists"
            )
            if size not in layout:
                layout.append(size)
            layout.append(replace(column, counter=size.name))
        elif field.per_sample:
            if as_lists:
                about = f"The length of each waveform's share of {field.name}"
                name = _lengths(field.name)
                layout.append(Column(name, COUNTER_TYPE, counter=counter, description=about))
            layout += _with_new_counter(column)
        elif numbered or field.name != "channel":
            layout.append(column)
    for column in _common_copies(samples):
        layout += _with_new_counter(column) if column.counter else [column]
    for name, times in Counter(column.name for column in layout).items():
        if times > 1:
            raise name_is_taken(name)
    return tuple(layout)


def name_is_taken(name: str) -> SettingsError:
    """The error for a copied branch with the name of a result."""
    return SettingsError(
        f"output.copy_branches: the output has its own branch '{name}'; do not copy it"
    )


def to_rows(layout: Layout, fields: Sequence[Field], copied: Sequence[str], records: Any) -> Rows:
    """The flat columns of the event loop's records, which hold `fields` and `copied` branches."""
    copies = {copied_name(branch) for branch in copied}
    by_name = {column.name: column for column in layout}
    per_entry = np.ones(len(records), np.int64)
    is_nested = records["flags"].ndim == 2
    if is_nested:
        if not by_name["flags"].counter:
            raise InputError("its source gives lists of waveforms, but did not for an empty range")
        per_entry = np.asarray(ak.num(records["flags"]))
    values: dict[str, Any] = {_WAVEFORM_COUNTER.name: per_entry}
    for field in fields:
        if field.name not in by_name or field.name in copies:
            continue  # inputs without channel numbers get no such branch
        if field.per:
            items, counts = from_lists(records[field.name])
            values[field.name] = items
            values[by_name[field.name].counter] = counts
            continue
        column = records[field.name]
        if is_nested and not isinstance(field, EntryField):
            column = ak.flatten(column)
        if field.per_sample:
            lengths = np.asarray(ak.num(column))
            values[_lengths(field.name)] = lengths
            ends = np.concatenate([[0], np.cumsum(lengths)])[np.cumsum(per_entry)]
            values[by_name[field.name].counter] = np.diff(ends, prepend=0)
            column = ak.flatten(column)
        values[field.name] = column.layout.to_backend_array()
    for column in layout:
        if column.name in copies:
            values |= from_branch(column, records[column.name])
    return {column.name: column.conform(values[column.name]) for column in layout}


def copied_name(branch: str) -> str:
    """The name of an input's branch in the output, where a leaf list must allow it."""
    return re.sub(r"[/:\[\]]", "_", branch)


def _lengths(name: str) -> str:
    return f"{name}_lengths"


def _with_new_counter(column: Column) -> list[Column]:
    """A counter for this list alone, and the list's column that names it."""
    counter = Column(f"{column.name}_size", COUNTER_TYPE, description=f"Length of {column.name}")
    return [counter, replace(column, counter=counter.name)]


def _copy_column(name: str, array: Any) -> Column:
    """The column that holds a copy of an input's branch."""
    kind = array.type.content
    is_text = kind.parameter("__array__") in ("string", "bytestring")
    is_list = isinstance(kind, ak.types.ListType)
    kind = kind.content if is_list else kind
    shape = []
    while isinstance(kind, ak.types.RegularType):
        shape.append(kind.size)
        kind = kind.content
    if not isinstance(kind, ak.types.NumpyType) or np.dtype(kind.primitive).kind not in "biuf":
        raise SettingsError(
            f"output.copy_branches: '{name}' is of type {array.type.content}; only numbers,"
            " strings, and arrays with at most one varying length can be copied"
        )
    counter = name if is_list else ""
    return Column(name, kind.primitive, tuple(shape), counter, is_text, description="Copied")


def _common_copies(samples: Sequence[tuple[str, Waveforms]]) -> Sequence[Column]:
    """The copied branches, each in a type that holds the values of every input exactly."""
    common: list[Column] | None = None
    for input_name, sample in samples:
        found = [
            _copy_column(copied_name(branch), ak.Array(copy))
            for branch, copy in sample.branches.items()
        ]
        if common is None:
            common = found
        if [column.name for column in found] != [column.name for column in common]:
            raise InputError(f"{input_name}: the branches to copy differ from the first input's")
        common = [_widened(a, b, input_name) for a, b in zip(common, found, strict=True)]
    return common or []


def _widened(known: Column, new: Column, input_name: str) -> Column:
    """The column in a type that holds the values of both `known` and `new` exactly."""
    wide = np.promote_types(known.dtype, new.dtype)
    rounds = wide.kind == "f" and bool({known.dtype, new.dtype} & {"int64", "uint64"})
    if rounds or replace(new, dtype=known.dtype) != known:
        raise InputError(
            f"{input_name}: the branch '{new.name}' cannot be copied exactly, because its type"
            " or shape differs from that in the inputs before"
        )
    return replace(known, dtype=wide.name)
