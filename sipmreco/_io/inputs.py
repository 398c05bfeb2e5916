"""From the names that a user gives to the list of inputs."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import unquote, urlsplit

from sipmreco._errors import InputError, SettingsError
from sipmreco._io.text import read_text
from sipmreco._io.urls import is_url, redact
from sipmreco._messages import Either, Message

_LIST_SUFFIXES = (".txt", ".list", ".lst")


def natural_key(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts run2 before run10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def expand_inputs(names: Iterable[str | os.PathLike[str]]) -> list[str]:
    """Files and URLs in the order given; a pattern's matches in natural order.

    A name that does not exist is kept, so that opening it fails like any other bad input.
    """
    inputs: list[str] = []
    for name in (os.fspath(name) for name in names):
        _refuse_settings(name)
        inputs += _expand(name, Path(), ())
    if not inputs:
        raise SettingsError("no input was given")
    seen: dict[object, str] = {}
    for name in inputs:
        identity = _identity(name)
        if identity in seen:
            also = "" if seen[identity] == name else f" (also as {seen[identity]})"
            raise SettingsError(
                redact(f"{name}: is given twice{also}; its events would be counted twice")
            )
        seen[identity] = name
    return inputs


def _refuse_settings(name: str) -> None:
    """Refuse a settings file or a setting that was given among the inputs."""
    in_python = "pass it in the argument settings"
    if name.lower().endswith(".toml"):
        advice = Either("put --config before each settings file", in_python)
        raise SettingsError(Message(redact(f"{name}: is no input; "), advice))
    if re.match(r"(input|sipm|readout|channels|pedestal|reco|output|gates|unfold)\.[\w.]+=", name):
        advice = Either("put --set before each setting", in_python)
        raise SettingsError(Message(f"{name}: is no input; ", advice))


def _expand(name: str, folder: Path, open_lists: tuple[Path, ...]) -> Iterator[str]:
    """The inputs that one name stands for. `open_lists` are the list files that led to it."""
    if name.startswith("file://"):
        name = unquote(urlsplit(name).path)
    if is_url(name):
        yield name
    elif name.startswith("@") and not os.path.lexists(folder / name):
        for found in _local_matches(name[1:], folder):
            yield from _expand_list(Path(found), open_lists)
    else:
        for found in _local_matches(name, folder):
            if found.lower().endswith(_LIST_SUFFIXES):
                yield from _expand_list(Path(found), open_lists)
            else:
                yield found


def _local_matches(name: str, folder: Path) -> list[str]:
    """The files that a name or pattern stands for.

    A relative name is sought beside its list file, then in the working directory.
    """
    name = os.path.expanduser(name)  # noqa: PTH111 - Path.expanduser raises for an unknown user
    beside = _matches(name, folder)
    here = _matches(name, Path())
    if beside and here and list(map(_identity, beside)) != list(map(_identity, here)):
        raise SettingsError(
            f"{name}: is both in {folder}, beside its list, and in the working directory; "
            "write its full path in the list"
        )
    if not (beside or here) and re.search(r"[*?]", name):
        raise InputError(f"{name}: no file matches this pattern")
    return beside or here or [str(folder / name)]


def _matches(name: str, folder: Path) -> list[str]:
    if os.path.lexists(folder / name):
        return [str(folder / name)]
    found = glob.glob(name, root_dir=folder, recursive=True)  # noqa: PTH207 - may be absolute
    return sorted((str(folder / match) for match in found), key=natural_key)


def _expand_list(path: Path, open_lists: tuple[Path, ...]) -> Iterator[str]:
    if path.resolve() in open_lists:
        raise SettingsError(f"{path}: this list of inputs includes itself")
    lines = [line.strip() for line in read_text(path, error=InputError).split("\n")]
    names = [line for line in lines if line and not line.startswith("#")]
    if not names:
        raise InputError(f"{path}: this list of inputs is empty")
    if re.fullmatch(r"[-+\d\s.,;eE]+", names[-1]) and not (path.parent / names[-1]).exists():
        raise InputError(
            f"{path}: holds numbers, but a text input must be a list of file names. The pulse of "
            'one p.e. needs no calibration: give it as readout.file, with readout.type = "template"'
        )
    for line in names:
        yield from _expand(_name_in(line, path.parent), path.parent, (*open_lists, path.resolve()))


def _name_in(line: str, folder: Path) -> str:
    """The name in a line of a list file, without its quotes and a remark after it."""
    try:
        os.fsencode(line)
    except UnicodeEncodeError:  # a batch job's locale may be plain ASCII
        line = os.fsdecode(line.encode())
    if not (os.path.lexists(folder / line) or os.path.lexists(line)):
        line = re.sub(r'\s+#[^"]*$', "", line)
    is_quoted = line[0] == line[-1] and line[0] in "\"'"
    return line[1:-1] if is_quoted else line


def _identity(name: str) -> object:
    """A value that is equal for two names of the same file."""
    if is_url(name):
        return name
    try:
        status = Path(name).stat()
    except (OSError, ValueError):
        return name
    # Some network file systems give every file the inode number 0.
    return (status.st_dev, status.st_ino) if status.st_ino else Path(name).resolve()
