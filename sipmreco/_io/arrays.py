"""Waveforms that are already in memory, as a source."""

import os
from typing import Any, Self

import awkward as ak
import numpy as np

from sipmreco._errors import InputError, suggestion
from sipmreco._hooks.settings_base import Tables
from sipmreco._hooks.source import Source, Waveforms
from sipmreco._io.urls import redact

_WAVEFORMS = "waveform"


class ArraySource(Source):
    """An array of [sample], [entry][sample] or [entry][channel][sample], regular or not.

    Records hold it in the field `waveform`, and their other fields serve as branches.
    """

    def __init__(self, given: Any) -> None:
        self._records = array = _as_array(given)
        self._stored: Tables = {}
        if _WAVEFORMS in array.fields:
            self._stored = array.attrs.get("settings", {})
            array = array[_WAVEFORMS]
        if array.fields or array.ndim not in (1, 2, 3):
            raise InputError(
                "waveforms must be [sample], [entry][sample] or [entry][channel][sample], or "
                f"records with these in the field '{_WAVEFORMS}': {array.type}"
            )
        self.ndim: int = array.ndim
        array = array[np.newaxis] if array.ndim == 1 else array
        if "?" in str(array.type) or "option" in str(array.type):
            for axis in range(array.ndim):
                array = ak.fill_none(array, np.nan if axis == array.ndim - 1 else [], axis=axis)
        is_nested = array.ndim == 3
        self.uuid = ""
        self.n_entries = len(array)
        self._per_entry = ak.to_numpy(ak.num(array, axis=1)) if is_nested else None
        lists = ak.flatten(array, axis=1) if is_nested else array
        self._offsets = np.concatenate([[0], np.cumsum(ak.to_numpy(ak.num(lists, axis=1)))])
        if isinstance(lists.layout, ak.contents.NumpyArray):  # numpy flattens this without a copy
            self._samples = ak.to_numpy(lists).reshape(-1)
        else:
            self._samples = ak.to_numpy(ak.flatten(lists, axis=1))
        if self._samples.dtype.kind not in "iuf":
            raise InputError(f"waveforms must hold integers or floats, not {self._samples.dtype}")
        counts = np.ones(len(array), np.int64) if self._per_entry is None else self._per_entry
        self._firsts = np.concatenate([[0], np.cumsum(counts)])

    def read(self, start: int, stop: int, branches: tuple[str, ...] = ()) -> Waveforms:
        fields = self._records.fields
        for name in (name for name in branches if name not in fields):
            raise InputError(f"the array has no field '{name}'; {suggestion(name, fields)}")
        stop = min(stop, self.n_entries)
        offsets = self._offsets[self._firsts[start] : self._firsts[stop] + 1].astype(np.int64)
        return Waveforms(
            samples=self._samples[offsets[0] : offsets[-1]],
            offsets=offsets - offsets[0],
            per_entry=None if self._per_entry is None else self._per_entry[start:stop],
            branches={name: self._records[name][start:stop] for name in branches},
        )

    def stored_settings(self) -> Tables:
        """Those that `simulate` has attached to its records."""
        return self._stored


class InMemory(str):
    """Stands among the names of inputs for an array, which is open already."""

    source: ArraySource

    def __new__(cls, given: Any) -> Self:
        name = super().__new__(cls, "the array")
        name.source = given if isinstance(given, ArraySource) else ArraySource(given)
        return name


def _as_array(waveforms: Any) -> ak.Array:
    if isinstance(waveforms, str | os.PathLike):
        raise InputError(
            f"waveforms must be an array, not the name '{redact(os.fspath(waveforms))}'; settings "
            "come second, and `reconstruct_files` takes files"
        )
    if isinstance(waveforms, ak.Record):  # one entry of what `simulate` returns
        attrs = waveforms.attrs
        if _WAVEFORMS in waveforms.fields and waveforms[_WAVEFORMS].ndim == 1:
            return ak.Array({_WAVEFORMS: waveforms[_WAVEFORMS]}, attrs=attrs)
        at = waveforms.layout.at
        return ak.Array(waveforms.layout.array[at : at + 1], attrs=attrs)
    if isinstance(waveforms, np.ndarray) and waveforms.dtype.kind in "iuf":
        native = np.float32 if waveforms.dtype == np.float16 else waveforms.dtype.newbyteorder("=")
        waveforms = waveforms.astype(native, copy=False)
    elif isinstance(waveforms, np.ndarray) and waveforms.dtype == object:
        waveforms = waveforms.tolist()
    try:
        return waveforms if isinstance(waveforms, ak.Array) else ak.Array(waveforms)
    except (TypeError, ValueError) as error:
        raise InputError(f"waveforms must be an array of numbers: {error}") from None
