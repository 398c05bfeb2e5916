"""The columns of an RNTuple.

Numbers are read page by page: uproot decodes whole clusters, which may hold a gigabyte, and does
not look at the pages' checksums.
"""

import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from sipmreco._errors import SipmrecoError
from sipmreco._io.root.nested import Nested, offsets_of
from sipmreco._io.root.tables import TEXT, InputColumn, Table, leaves_of
from sipmreco._io.uproot_internals import PagedColumn, plain_column_index

_CHECKSUM_BYTES = 8


def rntuple_table(path: str, name: str, ntuple: Any) -> Table:
    """Every field that holds numbers or strings, with the members of classes one by one."""
    table = Table(path, name, "RNTuple", ntuple.num_entries)
    clusters = offsets_of(np.array([one.num_entries for one in ntuple.cluster_summaries], np.int64))
    for top in ntuple.fields:
        if re.fullmatch(r"_collection\d+", top.name):
            continue  # ROOT's importer shows what these hold under the branches' names
        try:
            form = top.to_akform()[0].contents[0]
            leaves = list(leaves_of(form))
        except (SipmrecoError, MemoryError):
            raise
        except Exception:  # uproot has many ways to say that it does not know a type
            leaves = []
        if not leaves:
            table.unreadable[top.name] = top.typename
        for fields, shape, dtype in leaves:
            full_name = ".".join(step for step in (top.name, *fields) if not step.startswith(":"))
            steps = None if dtype == TEXT else _steps(ntuple, form, fields)
            if steps is None:
                load = partial(_load_by_uproot, top, fields)
                table.columns.append(InputColumn(path, full_name, dtype, shape, load, clusters))
            else:
                load = partial(_load_by_page, steps, clusters)
                table.columns.append(InputColumn(path, full_name, steps.values.dtype, shape, load))
    return table


class _Pages:
    """One physical column: values, or the ends of lists."""

    def __init__(self, ntuple: Any, index: int) -> None:
        self._ntuple = ntuple
        self._column = PagedColumn(ntuple, index)
        self.dtype = np.dtype(np.int8) if self._column.is_char else self._column.dtype  # as a TTree
        self._held_page: tuple[int, int] | None = None  # its cluster, and its number there
        self._held_values: NDArray[Any] = np.empty(0, self._column.dtype)

    def read(self, cluster: int, start: int, stop: int) -> NDArray[Any]:
        """Elements `start` to `stop` of one cluster."""
        parts = [np.empty(0, self._column.dtype)]
        if start < stop:
            pages = self._column.pages(cluster)
            borders = offsets_of(np.array([page.num_elements for page in pages], np.int64))
            first = int(np.searchsorted(borders, start, "right")) - 1
            for number in range(first, int(np.searchsorted(borders, stop, "left"))):
                if self._held_page != (cluster, number):
                    self._held_values = self._decode(pages[number])
                    self._held_page = (cluster, number)
                begin = borders[number]
                parts.append(self._held_values[max(start - begin, 0) : stop - begin])
        return np.concatenate(parts).view(self.dtype)

    def _decode(self, page: Any) -> NDArray[Any]:
        begin = page.locator.offset
        size = page.locator.num_bytes
        end = begin + size + _CHECKSUM_BYTES * page.has_checksum
        chunk = self._ntuple.file.source.chunk(begin, end)
        checksum = int.from_bytes(chunk.raw_data[size:].tobytes(), "little")
        if page.has_checksum and xxhash.xxh3_64_intdigest(chunk.raw_data[:size].data) != checksum:
            raise ValueError("a page fails its checksum")
        return self._column.decoded(page, chunk)


class _Steps(NamedTuple):
    """The way from an entry down to a field's values."""

    levels: list[int | _Pages]
    """Each level of lists, as a fixed size or a column of ends."""
    values: _Pages


def _steps(ntuple: Any, form: Any, fields: tuple[str, ...]) -> _Steps | None:
    """The levels of lists that lead to a field, and the pages of its values.

    None for the rare columns that were added late, change their encoding or are derived.
    """
    levels: list[int | _Pages] = []
    while True:
        if form.is_record:
            form = form.content(fields[0])
            fields = fields[1:]
            continue
        if form.is_regular:
            levels.append(form.size)
        else:
            index = plain_column_index(ntuple, form)
            if index is None:
                return None
            if form.is_numpy:
                return _Steps(levels, _Pages(ntuple, index))
            levels.append(_Pages(ntuple, index))
        form = form.content


def _load_by_page(steps: _Steps, clusters: NDArray[np.int64], start: int, stop: int) -> Nested:
    """Entries `start` to `stop` of a field. `clusters` are the entries at which clusters begin."""
    parts = []
    first = int(np.searchsorted(clusters, start, "right")) - 1
    for cluster in range(first, int(np.searchsorted(clusters, stop, "left"))):
        low = int(max(start, clusters[cluster]) - clusters[cluster])
        high = int(min(stop, clusters[cluster + 1]) - clusters[cluster])
        levels = []
        for level in steps.levels:
            if isinstance(level, int):
                offsets = np.arange(low, high + 1, dtype=np.int64) * level
            else:
                ends = level.read(cluster, max(low - 1, 0), high).astype(np.int64)
                offsets = ends if low else np.concatenate([[0], ends])
            low = int(offsets[0])
            high = int(offsets[-1])
            levels.append(offsets - low)
        parts.append(Nested(steps.values.read(cluster, low, high), tuple(levels)))
    return Nested.join(parts)


def _load_by_uproot(top: Any, fields: tuple[str, ...], start: int, stop: int) -> Nested:
    array = top.array(entry_start=start, entry_stop=stop)
    return Nested.from_awkward(array[fields] if fields else array)
