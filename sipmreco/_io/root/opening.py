"""Opening a ROOT file, and telling what is wrong with a broken one."""

import errno
import os
import stat
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import uproot

from sipmreco._errors import AccessError, InputError, SipmrecoError, TransientError
from sipmreco._io import remote
from sipmreco._io.reach import is_in_reach
from sipmreco._io.uproot_internals import open_bytes
from sipmreco._io.urls import is_url, redact

_PASSING_FAULTS = (
    errno.EIO,
    errno.ESTALE,
    errno.ETIMEDOUT,
    errno.EMFILE,
    errno.ENFILE,
    errno.ENOTCONN,
    errno.EHOSTDOWN,
)
_HEADER_BYTES = 100
_KEY_BYTES = 26
_UPROOT_OPTIONS = {"array_cache": None, "object_cache": None, "use_threads": False}


@contextmanager
def reading(path: str, what: str = "") -> Iterator[None]:
    """Turns whatever reading raises into one message that names the file and `what` was read."""
    where = f"{redact(path)}: {what} " if what else f"{redact(path)}: "
    try:
        yield
    except (SipmrecoError, MemoryError):
        raise
    except Exception as cause:  # damaged bytes make uproot raise nearly any type
        if isinstance(cause, OSError) and cause.errno is not None and cause.errno != errno.EINVAL:
            is_lost = cause.errno == errno.ENOENT and is_in_reach(path)
            lasting = InputError if is_lost else AccessError
            error = TransientError if cause.errno in _PASSING_FAULTS else lasting
            raise error(f"{where}cannot be read: {cause.strerror}") from None
        detail = redact(str(cause).strip().partition("\n")[0])[:160] or type(cause).__name__
        raise InputError(f"{where}is damaged and cannot be read ({detail})") from None


def open_root(path: str | Path) -> Any:
    """The top directory of a whole ROOT file, local or at a URL. Use it in a `with` block."""
    path = os.fspath(path)
    with reading(path), ExitStack() as on_failure:
        if is_url(path):
            served = remote.RemoteFile(path)
            on_failure.callback(served.close)
            _refuse_broken(served.name, served.size, served.read)
            directory = open_bytes(served, **_UPROOT_OPTIONS)
        else:
            if not stat.S_ISREG(Path(path).stat().st_mode):
                raise InputError(f"{path}: is a folder or a device, not a file")
            # An open file, because uproot reads colons and brackets in a name as syntax.
            file = on_failure.enter_context(Path(path).open("rb"))
            size = os.fstat(file.fileno()).st_size
            _refuse_broken(path, size, lambda a, b: os.pread(file.fileno(), b - a, a))
            directory = uproot.ReadOnlyFile(file, **_UPROOT_OPTIONS).root_directory
        on_failure.pop_all()
    return directory


def _refuse_broken(name: str, size: int, read: Callable[[int, int], bytes]) -> None:
    """Refuse what is no ROOT file, is cut short, or was never closed."""
    head = read(0, _HEADER_BYTES)
    if not head:
        raise InputError(f"{name}: is empty (0 bytes), not a ROOT file")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{name}: is a Git LFS pointer, not the file itself; run `git lfs pull`")
    if is_url(name) and head.lstrip().startswith(b"<"):
        raise AccessError(f"{name}: the server sends a web page, perhaps for logging in")
    if not head.startswith(b"root"):
        raise InputError(
            f"{name}: is not a ROOT file; other formats need a source plugin (input.source), "
            "such as sipmreco-wavedump"
        )
    if len(head) < _HEADER_BYTES:
        raise InputError(f"{name}: is truncated: only {size} bytes are there; copy it again")
    (version,) = struct.unpack_from(">i", head, 4)
    has_64_bit_positions = version >= 1_000_000
    end, free_list = struct.unpack_from(">qq" if has_64_bit_positions else ">ii", head, 12)
    if end > size:
        raise InputError(f"{name}: is truncated: {size} of {end} bytes are there; copy it again")
    if free_list == 0 or (0 < end < size and _is_key(read(end, end + _KEY_BYTES), end)):
        raise InputError(
            f"{name}: was never closed, so entries may be missing: its writer crashed or is "
            "still running; ROOT can recover what is there (`hadd recovered.root FILE`)"
        )


def _is_key(raw: bytes, position: int) -> bool:
    """Whether a live record starts here. Past the stated end, it was written after the header."""
    if len(raw) < _KEY_BYTES:
        return False
    n_bytes, version = struct.unpack_from(">ih", raw)
    (stated_position,) = struct.unpack_from(">q" if version > 1000 else ">i", raw, 18)
    return bool(n_bytes > 0 and stated_position == position)
