"""Compiled kernels on disk: never stale, never used when damaged, and fit for other machines.

numba writes and reads the files. This module chooses their folder, keeps a checksum beside them,
and moves them between machines as a zip archive.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
import os
import platform
import sys
import tempfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from sipmreco._physics.code_generator import processor_name

INSTALLED_ARCHIVE = Path(__file__).with_name("kernels.zip")
_LONGEST_WAIT_S = 120

_offered_archives: list[Path] = []


def offer_archive(path: Path) -> None:
    """Let kernels come from the zip archive at `path`, if it exists and they fit this machine."""
    _offered_archives.append(path)


def write_archive(path: Path) -> int:
    """Write the cache's undamaged kernels to a zip archive at `path`. Returns their number."""
    folder = cache_folder()
    checksums = sorted(folder.glob("*.sum")) if folder else []
    entries = [Entry(checksum.parent, checksum.stem) for checksum in checksums]
    entries = [entry for entry in entries if entry.is_sound()]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for entry in entries:
            for file in entry.files():
                archive.write(file, f"{_fingerprint()}/{file.name}")
    return len(entries)


class Locator:
    """Tells numba where a kernel's files are, whatever the path of this installation is."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._py_file = inspect.getfile(function)

    @classmethod
    def from_function(cls, function: Callable[..., Any], _: str) -> "Locator":
        """The locator of a kernel. numba calls this, and the methods below."""
        return cls(function)

    def ensure_cache_path(self) -> None:
        """Make the cache's folder if it is missing."""
        Path(self.get_cache_path()).mkdir(parents=True, exist_ok=True)

    def get_cache_path(self) -> str:
        """The folder that holds the compiled kernels."""
        return str(cache_folder())

    def get_source_stamp(self) -> int:
        """A checksum of the kernel's source file. numba compiles anew when it changes."""
        return zlib.crc32(Path(self._py_file).read_bytes())

    def get_disambiguator(self) -> str:
        """What numba adds to the files' names. No two kernels have one name, so it is fixed."""
        return "0"


class Entry:
    """The files of one kernel. numba names them after its module and its function."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder = folder
        self._name = name
        self._checksum_file = folder / f"{name}.sum"

    def files(self) -> list[Path]:
        """numba's files of this kernel: an index, and the code for each set of argument types."""
        return sorted(self._folder.glob(f"{self._name}-*.nb[ic]"))

    def is_sound(self) -> bool:
        """Whether the files exist and match their checksum. Damaged code would abort Python."""
        try:
            return bool(self.files()) and self._checksum_file.read_bytes() == self._checksum()
        except OSError:
            return False

    @contextlib.contextmanager
    def made_sound(self) -> Iterator[None]:
        """A `with` block in which numba can safely load or compile this kernel.

        If its files are missing or damaged, this waits for any other job that is compiling it. If
        they still are, it deletes them and tries the archives. After the block it stores the
        checksum.
        """
        with contextlib.ExitStack() as held:
            if not self.is_sound():
                held.enter_context(self._locked())
            if not self.is_sound():
                for file in self.files():
                    file.unlink(missing_ok=True)
                if not any(map(self._unpack, _archives())):
                    _say_that_it_compiles()
            yield
            with contextlib.suppress(OSError):
                if not self.is_sound():
                    self._checksum_file.write_bytes(self._checksum())

    def _checksum(self) -> bytes:
        """The name and the CRC of each of the kernel's files, as text."""
        return repr([(file.name, zlib.crc32(file.read_bytes())) for file in self.files()]).encode()

    def _unpack(self, path: Path) -> bool:
        """Copy this kernel from the archive at `path` to the cache. Returns whether it did."""
        try:
            with zipfile.ZipFile(path) as archive:
                start = f"{_fingerprint()}/{self._name}-"
                found = {n: archive.read(n) for n in archive.namelist() if n.startswith(start)}
            for name, content in found.items():
                with tempfile.NamedTemporaryFile(dir=self._folder, delete=False) as partial:
                    partial.write(content)
                Path(partial.name).replace(self._folder / Path(name).name)
        except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
            return False
        return bool(found)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        """Hold this kernel's lock file within a `with` block.

        The block runs without the lock if locking is impossible, or after `_LONGEST_WAIT_S`.
        """
        with contextlib.ExitStack() as held:
            with contextlib.suppress(OSError, ImportError):
                import fcntl

                lock = held.enter_context((self._folder / f"{self._name}.lock").open("w"))
                for _ in range(10 * _LONGEST_WAIT_S):  # a job that hangs must not stop the others
                    with contextlib.suppress(BlockingIOError):
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(0.1)
            yield


def _archives() -> list[Path]:
    """The archives that may hold compiled kernels, in the order in which they are tried."""
    named = os.environ.get("SIPMRECO_KERNELS")
    return [*_offered_archives, *([Path(named)] if named else []), INSTALLED_ARCHIVE]


@functools.cache
def _say_that_it_compiles() -> None:
    """Tell the user why the start is slow, once in each process."""
    logging.getLogger("sipmreco").info("compiling for this machine; later runs start sooner")


@functools.cache
def cache_folder() -> Path | None:
    """The folder for these kernels, made in the first place that can be written; else None."""
    name = _fingerprint()
    for parent in _cache_parents():
        try:
            parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Cached code is run, so another user's folder is not trusted.
            if hasattr(os, "getuid") and parent.stat().st_uid != os.getuid():
                continue
            (parent / name).mkdir(exist_ok=True)
            with tempfile.TemporaryFile(dir=parent / name, buffering=0) as probe:
                probe.write(bytes(4096))
        except OSError:
            continue
        return parent / name
    return None


def _cache_parents() -> Iterator[Path]:
    """The places that may hold the cache, the best first."""
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        folder = os.environ.get(variable)
        if folder:
            yield Path(folder, "sipmreco")
    home = os.environ.get("HOME")
    if home and os.path.isdir(home):  # noqa: PTH112 - never raises
        yield Path(home, ".cache", "sipmreco")
    try:
        temporary = tempfile.gettempdir()
    except OSError:
        return
    yield Path(temporary, f"sipmreco-{os.getuid() if hasattr(os, 'getuid') else 'cache'}")


@functools.cache
def _fingerprint() -> str:
    """A hash of all kernels' source, the libraries' versions and the processor. It names the cache.

    numba by itself would miss a change to a subroutine in another file.
    """
    here = Path(__file__).parent
    versions = numba.__version__, llvmlite.__version__, np.__version__, sys.version_info[:2]
    digest = hashlib.sha256(f"{versions} {platform.machine()} {processor_name()}".encode())
    for path in (here.parent / "_flags.py", *sorted(here.rglob("*.py"))):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
