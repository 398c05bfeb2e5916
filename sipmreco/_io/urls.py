"""URLs, and how long to keep trying them."""

import importlib
import math
import os
import re
import time
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

from sipmreco._errors import SettingsError, TransientError

_URL = re.compile(r"(?P<scheme>[a-z][a-z0-9+.-]+)://(?:[^/?#]*@)?(?P<place>[^?#]*)", re.IGNORECASE)
_SCHEME = r"[A-Za-z][A-Za-z0-9+.-]{1,30}://"
_TIMEOUT_VARIABLE = "SIPMRECO_REMOTE_TIMEOUT_S"
_DEFAULT_TIMEOUT_S = 15
_RETRY_FOR_TIMEOUTS = 1.5
_WAIT_FOR_TIMEOUTS = 20
_FIRST_PAUSE_S = 0.25
_LONGEST_PAUSE_S = 4.0

BLOCK_BYTES = 2**22
"""The largest request: small enough that a time-out means a stall, not a slow link."""

_Result = TypeVar("_Result")


class BusyError(TransientError):
    """A server is alive, and asks us to come back after `wait_s`, which may be 0."""

    def __init__(self, message: str, wait_s: float = 0.0) -> None:
        super().__init__(message)
        self.wait_s = wait_s


def is_url(name: object) -> bool:
    """Whether `name` is a URL rather than a path."""
    return isinstance(name, str) and _URL.match(name) is not None


def scheme(url: str) -> str:
    """The protocol of `url`, in lower case."""
    return url.partition("://")[0].lower()


def public_name(name: str) -> str:
    """A path as it is, or a URL without the user, password and query, where tokens travel."""
    match = _URL.match(name)
    return f"{match['scheme']}://{match['place']}" if match else name


def redact(text: str) -> str:
    """The text without the user, password and query of any URL in it: these carry tokens."""
    text = re.sub(rf"({_SCHEME})[^/\s]*@", r"\1", text)
    return re.sub(rf"({_SCHEME}[^\s?]*)\?[^\s'\"]*?(?=[:,;.)]?(?:[\s'\"]|$))", r"\1", text)


def timeout_s() -> int:
    """How long a server may stay silent."""
    text = os.environ.get(_TIMEOUT_VARIABLE, _DEFAULT_TIMEOUT_S)
    try:
        return min(max(math.ceil(float(text)), 1), 3600)
    except (ValueError, OverflowError):
        raise SettingsError(f"{_TIMEOUT_VARIABLE} must be a number, not {text!r}") from None


def retrying(action: Callable[[], _Result]) -> _Result:
    """Repeat `action` while it raises `TransientError`, for long enough to bridge a restart."""
    began = time.monotonic()
    failing_since = began
    pause_s = _FIRST_PAUSE_S
    while True:
        try:
            return action()
        except BusyError as error:
            wait_s = max(pause_s, error.wait_s)
            if time.monotonic() + wait_s > began + _WAIT_FOR_TIMEOUTS * timeout_s():
                raise
            # Waiting as asked uses up none of the time that other faults are given.
            failing_since = time.monotonic() + wait_s
        except TransientError:
            wait_s = pause_s
            if time.monotonic() + wait_s > failing_since + _RETRY_FOR_TIMEOUTS * timeout_s():
                raise
        time.sleep(wait_s)
        pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)


def client_library(module: str, url: str) -> ModuleType:
    """Import a module of the extra `remote`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise SettingsError(
            f"{public_name(url)}: URLs need the extra 'remote': pip install 'sipmreco[remote]'"
        ) from None
