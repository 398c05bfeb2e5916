"""The errors that users see, each with its exit code."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator


class SipmrecoError(Exception):
    """A failure whose message tells the user the cause."""

    exit_code = 1


class SettingsError(SipmrecoError):
    """Wrong settings or usage, or a plugin that does not work."""

    exit_code = 2


class InputError(SipmrecoError):
    """An input that cannot be used."""

    exit_code = 3
    _path: str | None = None


@contextlib.contextmanager
def blaming(path: str) -> Iterator[None]:
    """Note in an `InputError` which input was being read."""
    try:
        yield
    except InputError as error:
        error._path = path
        raise


def blamed_input(error: InputError) -> str | None:
    """What `blaming` has noted."""
    return error._path


class AccessError(InputError):
    """An input that this user or machine may not read. It may be sound, so it is never skipped."""


class AbsentError(AccessError):
    """A server has no such file. It answers the same if its own disk is not mounted."""


def may_be_skipped(error: InputError) -> bool:
    """Only a fault of the file itself is a reason to go on without it."""
    return not isinstance(error, AccessError)


class TransientError(SipmrecoError):
    """A fault worth retrying, such as a dead server or a full disk."""

    exit_code = 4


class OutOfMemoryError(TransientError, MemoryError):
    """The machine, or a limit set on this process, has refused more memory."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or the choices."""
    by_lower_case = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    if nearest:
        return f"did you mean '{by_lower_case[nearest[0]]}'?"
    choices = sorted(by_lower_case.values())
    more = ", ..." if len(choices) > 24 else ""
    return f"the choices are: {', '.join(choices[:24]) or 'none'}{more}"
