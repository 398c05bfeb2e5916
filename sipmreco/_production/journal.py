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
    """Add one chunk."""
    numbers = np.array([index, start, stop, *map(len, rows.values())], _INTEGER)
    payload = b"".join([numbers.data, *(values.data for values in rows.values())])
    file.write(_FRAME.pack(len(payload), zlib.crc32(payload)))
    file.write(payload)


def recover(path: Path) -> Journal | None:
    """What is whole in a file that a killed run has left."""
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
            index, start, stop = np.frombuffer(payload, _INTEGER, 3).tolist()
            yield index, start, stop, payload


def _unpack(payload: bytes, layout: Layout) -> Rows:
    numbers = np.frombuffer(payload, _INTEGER, 3 + len(layout))
    rows = {}
    offset = numbers.nbytes
    for column, length in zip(layout, numbers[3:].tolist(), strict=True):
        values = np.frombuffer(
            payload, column.stored_type, length * math.prod(column.shape), offset
        )
        rows[column.name] = column.conform(values)
        offset += values.nbytes
    return rows
