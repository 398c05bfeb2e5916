"""Outputs that get their name only when they are whole."""

import errno
import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import uproot

from sipmreco._errors import SettingsError, SipmrecoError, TransientError
from sipmreco._io import remote
from sipmreco._io.urls import is_url, public_name
from sipmreco._messages import Argument, Message

_WRONG_PLACE = {
    errno.EACCES,
    errno.EEXIST,
    errno.EISDIR,
    errno.ELOOP,
    errno.ENAMETOOLONG,
    errno.ENOENT,
    errno.ENOTDIR,
    errno.EPERM,
    errno.EROFS,
}
_FORMAT_ENDINGS = {".root", ".toml", ".csv", ".json", ".h5", ".npz", ".parquet", ".png", ".pdf"}
_NAME_KEPT = 48  # characters: with what is added, within 255 bytes in any script


class DiskFullError(TransientError):
    """There is no room for an output."""


@contextmanager
def writing(output: str | Path) -> Iterator[None]:
    """Turn the system's errors into a message about `output`."""
    try:
        yield
    except OSError as error:
        kind: type[SipmrecoError] = SettingsError if error.errno in _WRONG_PLACE else TransientError
        cause = error.strerror or str(error)
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            kind = DiskFullError
            cause = f"the disk is full, or a limit is reached ({cause})"
        raise kind(f"{output}: cannot write: {cause}") from None


def output_exists(output: str) -> bool:
    """Whether a path or URL is taken."""
    return remote.target_exists(output) if is_url(output) else Path(output).exists()


def check_ending(output: str | Path, ending: str) -> None:
    """Refuse a name that promises another format than the one with this ending."""
    name = public_name(str(output))
    given = Path(name).suffix.lower()
    if given in _FORMAT_ENDINGS - {ending}:
        raise SettingsError(f"{name}: this output is a {ending} file; it cannot be {given}")


def check_output(
    output: str | Path, *, overwrite: bool = False, inputs: Iterable[str | Path] = ()
) -> None:
    """Refuse an output that cannot or must not be written. Call it before any long work."""
    if is_url(output):
        if remote.target_exists(str(output), map(str, inputs)) and not overwrite:
            raise _exists(public_name(str(output)))
        remote.check_writable(str(output))
        return
    if str(output).endswith(os.sep):
        raise SettingsError(f"{output}: cannot write: it is a folder's name, not a file's")
    path = Path(output)
    with writing(path):
        if not path.parent.is_dir():
            raise SettingsError(f"{path}: cannot write: the folder {path.parent} does not exist")
        if path.exists():
            if any(_is_same_file(path, name) for name in inputs):
                raise SettingsError(f"{path}: the output is also an input")
            if not path.is_file():
                kind = "a folder" if path.is_dir() else "not a regular file"
                raise SettingsError(f"{path}: cannot write: it is {kind}")
            if not overwrite:
                raise _exists(path)
        if not os.access(path.resolve().parent, os.W_OK):
            raise SettingsError(f"{path}: cannot write: the folder is read-only")


@contextmanager
def whole_file(
    output: str | Path,
    *,
    overwrite: bool = False,
    inputs: Iterable[str | Path] = (),
    scratch: Path | None = None,
) -> Iterator[Path]:
    """A local path to write to. It becomes `output`, a path or `root://` URL, if all goes well.

    The path ends in `.partial`, so that no pattern takes what a killed job leaves for a result.
    It lies beside the output, or in `scratch`, a folder on the same file system.
    """
    check_output(output, overwrite=overwrite, inputs=inputs)
    if is_url(output):
        with (
            writing(scratch or tempfile.gettempdir()),
            tempfile.TemporaryDirectory(dir=scratch) as folder,
        ):
            partial = Path(folder, "output.partial")
            yield partial
            remote.upload(partial, str(output), overwrite=overwrite)
        return
    target = Path(output).resolve()
    partial_name = f".{target.name[:_NAME_KEPT]}.{secrets.token_hex(4)}.partial"
    partial = (scratch or target.parent) / partial_name
    try:
        with writing(output):
            yield partial
            with partial.open("r+b") as file:
                os.fsync(file.fileno())
            if overwrite:
                partial.replace(target)
            else:
                _name_without_replacing(partial, target)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def whole_root_file(
    output: str | Path,
    *,
    overwrite: bool = False,
    inputs: Iterable[str | Path] = (),
    scratch: Path | None = None,
) -> Iterator[Any]:
    """Like `whole_file`, but gives the new file's top directory, as `uproot.recreate` does."""
    check_ending(output, ".root")
    # An open file, because uproot takes colons and brackets in a path for syntax.
    with (
        whole_file(output, overwrite=overwrite, inputs=inputs, scratch=scratch) as partial,
        partial.open("w+b") as file,
        uproot.recreate(file, compression=uproot.ZLIB(1)) as directory,
    ):
        yield directory


def _name_without_replacing(partial: Path, target: Path) -> None:
    """Give `partial` the name `target`, unless another job has taken that meanwhile."""
    try:
        os.link(partial, target)
    except OSError:  # taken meanwhile by another job, or a file system without hard links
        if target.exists():
            raise _exists(target) from None
        partial.replace(target)


def _is_same_file(path: Path, name: str | Path) -> bool:
    try:
        return path.samefile(name)
    except (OSError, ValueError):
        return False


def _exists(path: str | Path) -> SettingsError:
    return SettingsError(
        Message(f"{path}: the output exists already; ", Argument("overwrite", True), " replaces it")
    )
