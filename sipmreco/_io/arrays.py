"""Waveforms that are already in memory, as a source."""

from typing import Any

import awkward as ak
import numpy as np

from sipmreco._errors import InputError
from sipmreco._hooks.source import Source, Waveforms


class ArraySource(Source):
    """An array of [entry][sample] or [entry][channel][sample], regular or not."""

    def __init__(self, array: Any) -> None:
        if "?" in str(array.type) or "option" in str(array.type):
            for axis in range(array.ndim):
                array = ak.fill_none(array, np.nan if axis == array.ndim - 1 else [], axis=axis)
        is_nested, self.uuid, self.n_entries = array.ndim == 3, "", len(array)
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
        offsets = self._offsets[self._firsts[start] : self._firsts[stop] + 1].astype(np.int64)
        return Waveforms(
            samples=self._samples[offsets[0] : offsets[-1]],
            offsets=offsets - offsets[0],
            per_entry=None if self._per_entry is None else self._per_entry[start:stop],
        )
