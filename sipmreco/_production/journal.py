"""Finished chunks on disk. A journal cut off anywhere is valid up to its last whole chunk."""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sipmreco._errors import TransientError
from sipmreco._io.columns import Layout, Rows
from sipmreco._messages import Argument, Message

_FRAME = struct.Struct("<QI")  # the length and the CRC-32 of what follows
_INTEGER = np.dtype("<i8")
_N_PLACE_NUMBERS = 3  # a chunk begins with its input's number, its first entry and its end


@dataclass(frozen=True, order=True)
class Journal:
    """A file with the results for consecutive entries of the input number `index`."""

    index: int
    start: int
    stop: int
    path: Path

    def entries(self, layout: Layout) -> Iterator[Rows]:
        """The results, chunk by chunk."""
        for _, _, stop, payload in _frames(self.path):
            yield _unpack(payload, layout)
            if stop == self.stop:
                return
        raise TransientError(
            Message(
                f"{self.path}: this finished part is lost or damaged; add ",
                Argument("resume", True),
            )
        )


def append(file: BinaryIO, index: int, start: int, stop: int, rows: Rows) -> None:
    """Add one chunk: the results for the entries `start` to `stop` of the input `index`."""
    numbers = np.array([index, start, stop, *map(len, rows.values())], _INTEGER)
    payload = b"".join([numbers.data, *(values.data for values in rows.values())])
    file.write(_FRAME.pack(len(payload), zlib.crc32(payload)))
    file.write(payload)


def recover(path: Path) -> Journal | None:
    """The journal of the whole chunks in a file that a killed run has left; None without any."""
    ranges = [(index, start, stop) for index, start, stop, _ in _frames(path)]
    if not ranges:
        return None
    index, start, _ = ranges[0]
    _, _, stop = ranges[-1]
    return Journal(index, start, stop, path)


def _frames(path: Path) -> Iterator[tuple[int, int, int, bytes]]:
    """The input's number, the range of entries and the bytes of each chunk, up to any damage."""
    if not path.is_file():
        return
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        while True:
            header = file.read(_FRAME.size)
            if len(header) < _FRAME.size:
                return
            length, checksum = _FRAME.unpack(header)
            if not 0 < length <= size:
                return
            payload = file.read(length)
            if zlib.crc32(payload) != checksum:
                return
            index, start, stop = np.frombuffer(payload, _INTEGER, _N_PLACE_NUMBERS).tolist()
            yield index, start, stop, payload


def _unpack(payload: bytes, layout: Layout) -> Rows:
    """The columns in the bytes of one chunk."""
    numbers = np.frombuffer(payload, _INTEGER, _N_PLACE_NUMBERS + len(layout))
    lengths = numbers[_N_PLACE_NUMBERS:].tolist()
    rows = {}
    offset = numbers.nbytes
    for column, length in zip(layout, lengths, strict=True):
        n_values = length * math.prod(column.shape)
        values = np.frombuffer(payload, column.stored_type, n_values, offset)
        rows[column.name] = column.conform(values)
        offset += values.nbytes
    return rows
