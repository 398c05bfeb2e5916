"""All that relies on names which uproot does not promise to keep."""

import queue
import re
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, Protocol, Self

import numpy as np
import uproot
from numpy.typing import NDArray

from sipmreco._errors import SettingsError


@contextmanager
def _checked() -> Iterator[None]:
    """Report a private name that uproot has changed as an unsupported uproot.

    It would otherwise be reported as damage in the user's file.
    """
    try:
        yield
    except (AttributeError, ImportError, KeyError, TypeError) as error:
        raise SettingsError(
            f"this uproot is not supported: {uproot.__version__} ({error}); "
            "install uproot 5.7.9, or a newer sipmreco"
        ) from None


def reserve_text(tree: Any, n_bytes: int) -> None:
    """After `hadd`, ROOT cuts strings to the longest length that the first file declares.

    uproot declares the longest string written, and has no public way to declare more.
    """
    with _checked():
        for branch in tree._cascading._branch_data:
            if branch["dtype"].kind == "U":
                branch["fLen"] = n_bytes
        tree._cascading.write_updates(tree.file.sink)


class _FastInflation:
    """Within it, uproot unpacks ZLIB with libdeflate, which takes half the time.

    uproot's documented switch, `ZLIB.library`, reaches only writing. Where this one has gone,
    reading is merely slower.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        self._count(1)

    def __exit__(self, *exception: object) -> None:
        self._count(-1)

    def _count(self, change: int) -> None:
        with self._lock:
            self._users += change
            if inflater := getattr(uproot.compression, "_decompress_ZLIB", None):
                inflater.library = "deflate" if self._users else type(inflater).library


fast_inflation = _FastInflation()


class Bytes(Protocol):
    """A file that is read by ranges."""

    name: str
    size: int

    def read(self, start: int, stop: int) -> bytes: ...
    def close(self) -> None: ...


def open_bytes(file: Bytes, **options: Any) -> Any:
    """The top directory of the ROOT file in `file`. Closing it closes `file`."""
    return uproot.ReadOnlyFile(file.name, handler=_source_of(file), **options).root_directory


def _source_of(file: Bytes) -> type:
    with _checked():
        from uproot.source.chunk import Chunk, Source
        from uproot.source.coalesce import coalesce_requests
        from uproot.source.futures import TrivialFuture

    def fetch(ranges: list[tuple[int, int]]) -> Future[list[bytes]]:
        done: Future[list[bytes]] = Future()
        done.set_result([file.read(int(start), int(stop)) for start, stop in ranges])
        return done

    class OfBytes(Source):  # type: ignore[misc]
        closed = False  # in place of the base class's property, which asks a thread pool

        def __init__(self, file_path: str, **_: Any) -> None:
            with _checked():
                super().__init__()
            self._file_path = file_path
            self._num_bytes = file.size

        def chunk(self, start: int, stop: int) -> Any:
            with _checked():
                return Chunk(self, start, stop, TrivialFuture(file.read(start, stop)))

        def chunks(self, ranges: Any, notifications: "queue.Queue[Any]", **_: Any) -> Any:
            with _checked():
                return coalesce_requests(ranges, fetch, self, notifications)

        def __enter__(self) -> Self:
            return self

        def __exit__(self, *exception: object) -> None:
            self.closed = True
            file.close()

    return OfBytes


def plain_column_index(ntuple: Any, form: Any) -> int | None:
    """The index of an RNTuple's column; None if it was added late, is recoded or is derived."""
    with _checked():
        key = re.fullmatch(r"column-(\d+)", form.form_key or "")
        if key is None:
            return None
        record = ntuple.column_records[int(key[1])]
        siblings = (one for one in ntuple.column_records if one.field_id == record.field_id)
        is_rare = record.first_element_index or any(one.repr_idx for one in siblings)
        return None if is_rare else int(record.idx)


class PagedColumn:
    """One physical column of an RNTuple, whose pages can be decoded one by one."""

    def __init__(self, ntuple: Any, index: int) -> None:
        self._ntuple = ntuple
        self._index = index
        with _checked():
            encoding = ntuple.get_field_metadata(index)
            self._encoding = encoding
            self.dtype = encoding.dtype
            self._bits = encoding.nbits
            self.is_char = encoding.dtype_byte == uproot.const.rntuple_col_type_to_num_dict["char"]
            self._unshuffle = ntuple.deserialize_page_decompressed_buffer
            self._finish = ntuple.post_process
            self._decompress = uproot.compression.decompress
            self._cursor = uproot.source.cursor.Cursor

    def pages(self, cluster: int) -> Any:
        """Each has `num_elements`, `has_checksum` and a `locator`."""
        with _checked():
            return self._ntuple.page_link_list[cluster][self._index].pages

    def decoded(self, page: Any, chunk: Any) -> NDArray[Any]:
        """The values in the page's bytes."""
        size = page.locator.num_bytes
        full_size = (page.num_elements * self._bits + 7) // 8
        raw = chunk.raw_data[:size]
        if size < full_size:
            cursor = self._cursor(page.locator.offset)
            raw = self._decompress(chunk, cursor, {}, size, full_size).raw_data
        values = np.empty(page.num_elements, self.dtype)
        values.view(np.uint8)[:full_size] = raw
        with _checked():
            self._unshuffle(values, self._encoding)
            self._finish(values, self._encoding)
        return values
