"""A sipmreco source for the binary files of CAEN's WaveDump."""

import hashlib
import logging
import os
import re
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from sipmreco.plugin import InputError, InputSettings, Source, Waveforms, hookimpl

HEADER_WORDS = ("size", "board", "pattern", "channel", "event", "trigger_time_tag")
HEADER_BYTES = 4 * len(HEADER_WORDS)


SAMPLE_TYPES = {"uint8": "u1", "uint16": "<u2", "float32": "<f4"}
X742_WORDS = ("dc_offset", "start_cell")
"""Newer versions of WaveDump add these to the header of the x742."""
X742_GROUP_SIZE = 8
X742_FIRST_TRIGGER = 32
"""The fast triggers of the four groups are numbered after the 32 channels."""


class WaveDumpSettings(InputSettings):
    """The keys of `[input]` for WaveDump files."""

    sample_type: Literal["uint8", "uint16", "float32"] | None = Field(
        None, description="The file does not state it; by default it is told from the samples"
    )
    x742_group: int | None = Field(
        None, ge=0, le=3, description="The group of an x742's files that have lost their names"
    )


class WaveDumpSource(Source):
    """CAEN WaveDump binary files: a header and the samples of one channel in each record."""

    Settings = WaveDumpSettings
    suffixes = (".dat",)

    def __init__(self, path: str, settings: WaveDumpSettings) -> None:
        if "://" in path:
            raise InputError(f"{path.partition('?')[0].rpartition('/')[2]}: must be a local file")
        self._path, self._board_stride = path, settings.board_stride or 0
        head, file_bytes = self._bytes(0, 2**16)
        self._stated_bytes = self._first_record_bytes(head, file_bytes)
        self._record = self._record_type(getattr(settings, "sample_type", None))
        self._record_bytes = self._record.itemsize
        if self._record_bytes > file_bytes:
            raise InputError(f"{path}: holds no whole WaveDump record in its {file_bytes} bytes")
        self.n_entries, left_over = divmod(file_bytes, self._record_bytes)
        whole_bytes = file_bytes - left_over
        tail, _ = self._bytes(whole_bytes - self._record_bytes, file_bytes)
        self.uuid = hashlib.sha256(b"%d" % file_bytes + head + tail).hexdigest()[:32]
        if tail[:4] != head[:4] or not head.startswith(tail[self._record_bytes :][:4]):
            raise InputError(
                f"{path}: its last record has no header like the first: the file is damaged, "
                "or was not written by WaveDump with OUTPUT_FILE_HEADER YES"
            )
        if left_over:
            _warn_once(
                f"{path}: the last record is cut short ({left_over} of {self._record_bytes} "
                f"bytes) and is left out; the {self.n_entries} whole ones are kept"
            )
        self._x742_group = getattr(settings, "x742_group", None)

    def read(self, start: int, stop: int, branches: tuple[str, ...] = ()) -> Waveforms:
        """Records `start` to `stop`. The words of the header serve as branches."""
        words = (self._record.names or ())[:-1]
        for name in branches:
            if name not in words:
                raise InputError(f"{self._path}: has no branch '{name}', only {', '.join(words)}")
        (n_samples,) = self._record["samples"].shape
        count = max(min(stop, self.n_entries) - start, 0)
        raw, _ = self._bytes(start * self._record_bytes, (start + count) * self._record_bytes)
        if len(raw) != count * self._record_bytes:
            raise InputError(f"{self._path}: became shorter while it was read")
        records = np.frombuffer(raw, self._record)
        if (wrong := np.flatnonzero(records["size"] != self._stated_bytes)).size:
            raise InputError(
                f"{self._path}: record {start + wrong[0]} is damaged: it states a size of "
                f"{records['size'][wrong[0]]} bytes, but the first has {self._stated_bytes}"
            )
        channel = self._channels_on_board(records["channel"])
        return Waveforms(
            samples=records["samples"].copy().reshape(-1),
            offsets=np.arange(count + 1, dtype=np.int64) * n_samples,
            channel=channel + self._board_stride * records["board"].astype(np.int64),
            branches={name: records[name].astype(np.uint32) for name in branches},
        )

    def boards(self) -> set[int]:
        """A file holds one channel of one board."""
        return set(self.read(0, 1, ("board",)).branches["board"].tolist())

    def _channels_on_board(self, in_headers: np.ndarray) -> np.ndarray:
        is_x742 = self._record["samples"].base == np.float32
        if not is_x742:
            return in_headers
        stated, index = np.unique(in_headers, return_inverse=True)
        on_board = [_x742_channel(self._path, int(one), self._x742_group) for one in stated]
        return np.array(on_board, np.int64)[index]

    def _record_type(self, sample_type: str | None) -> np.dtype:
        """The words of the header, then the samples."""
        size, extra_bytes = self._stated_bytes, 4 * len(X742_WORDS)
        head, _ = self._bytes(0, max(2**18, 2 * size))
        payload = head[HEADER_BYTES:size]
        sample_type = sample_type or self._likely_type(payload)
        words, sample_bytes = HEADER_WORDS, len(payload)
        # As floats, a small offset and a cell's number would be less than 1e-30.
        if sample_type == "float32" and max(np.frombuffer(payload[:extra_bytes], "<u4")) < 2**16:
            is_counted = (
                head[size + extra_bytes :][:4] != head[:4] and len(head) != size + extra_bytes
            )
            if any(payload[:extra_bytes]) or not is_counted or sample_bytes // 4 % 8 == 2:
                words, sample_bytes = words + X742_WORDS, sample_bytes - extra_bytes * is_counted
        kind = np.dtype(SAMPLE_TYPES[sample_type])
        if sample_bytes % kind.itemsize:
            raise InputError(f"{self._path}: a record of {size} bytes cannot hold {sample_type}")
        header = [(name, "<u4") for name in words]
        return np.dtype([*header, ("samples", kind, (sample_bytes // kind.itemsize,))])

    def _likely_type(self, payload: bytes) -> str:
        """Neighbouring samples are alike, but the bytes within a wider sample are not."""
        if len(payload) % 2:
            return "uint8"
        low, high = np.frombuffer(payload, np.uint8).reshape(-1, 2).T.astype(np.int64)
        halves = low + 256 * high
        are_alike = len(halves) < 2 or np.median(np.abs(np.diff(halves))) < 1024
        sizes = np.abs(np.frombuffer(payload, "<f4")) if len(payload) % 4 == 0 else np.zeros(1)
        if (sizes < 2**14).all() and np.median(sizes) >= 2:  # 14-bit integers would give less
            is_even = _movement(halves[::2]) < 4 * _movement(halves[1::2])
            if not (are_alike and is_even):
                return "float32"
        if np.median(np.abs(low - high)) < 32 and 0.5 < _movement(high) / _movement(low) < 2:
            return "uint8"
        if are_alike:
            return "uint16"
        raise InputError(
            f"{self._path}: its samples make no waveform as 8-bit or 16-bit integers or as floats; "
            "if you know their type, set input.sample_type"
        )

    def _bytes(self, start: int, stop: int) -> tuple[bytes, int]:
        """These bytes, and the size of the file."""
        try:
            with Path(self._path).open("rb") as file:
                file.seek(start)
                return file.read(stop - start), os.fstat(file.fileno()).st_size
        except OSError as cause:
            raise InputError(f"{self._path}: cannot be read: {cause.strerror}") from None

    def _first_record_bytes(self, head: bytes, file_bytes: int) -> int:
        if head.startswith(b"version https://git-lfs"):
            raise InputError(f"{self._path}: is a Git LFS pointer; run `git lfs pull`")
        size = int.from_bytes(head[:4], "little")
        if not HEADER_BYTES < size <= file_bytes:
            raise InputError(
                f"{self._path}: holds no whole WaveDump record in its {file_bytes} bytes; it must "
                "be written with OUTPUT_FILE_FORMAT BINARY and OUTPUT_FILE_HEADER YES"
            )
        return size


def _x742_channel(path: str, stated: int, given_group: int | None) -> int:
    """The channel's number on its board, from the number that its header states.

    The header counts within a group, from 0 to 7, with 8 for the group's fast trigger. Only the
    file's name tells the group: `wave_9.dat` is in the second, and so is `TR_0_1.dat`.
    """
    name = Path(path).name
    is_trigger = stated == X742_GROUP_SIZE
    trigger_name = re.search(r"TR_[01]_([0-3])(?!\d)", name)
    if trigger_name and stated and stated % X742_GROUP_SIZE == 0:
        return X742_FIRST_TRIGGER + int(trigger_name[1])
    wave_name = re.search(r"wave_?([12]?\d|3[01])(?!\d)", name)
    if wave_name and stated in (int(wave_name[1]), int(wave_name[1]) % X742_GROUP_SIZE):
        return int(wave_name[1])
    if stated > X742_GROUP_SIZE:  # written by a program that counts through the whole board
        return stated
    if given_group is None:
        _warn_once(
            f"warning: {path}: its name does not tell its group on the x742, so the first is "
            "assumed; keep WaveDump's name, such as wave_9.dat, or set input.x742_group"
        )
    group = given_group or 0
    return X742_FIRST_TRIGGER + group if is_trigger else X742_GROUP_SIZE * group + stated


def _movement(values: np.ndarray) -> float:
    return float(np.abs(np.diff(values)).sum()) + 1


@cache
def _warn_once(message: str) -> None:
    """Every thread opens the file anew."""
    logging.getLogger("sipmreco").warning("%s", message)


@hookimpl
def sipmreco_sources() -> dict[str, type[Source]]:
    """Offer the source under the name `wavedump`."""
    return {"wavedump": WaveDumpSource}
