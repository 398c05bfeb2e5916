"""Files on servers, with bounded time-outs and retries. No message holds a URL's token."""

import secrets
from collections.abc import Iterable
from pathlib import Path

from sipmreco._errors import AccessError, SettingsError, TransientError
from sipmreco._io.http import PROTOCOLS, HttpFile
from sipmreco._io.urls import BLOCK_BYTES, public_name, retrying, scheme
from sipmreco._io.xrootd import Target, XRootDFile

_XROOTD_SCHEMES = ("root", "roots", "xroot", "xroots")


class RemoteFile:
    """The bytes of a file on a server. A lost connection is made anew."""

    def __init__(self, url: str) -> None:
        self._url = url
        self.name = public_name(url)
        if scheme(url) not in (*_XROOTD_SCHEMES, *PROTOCOLS):
            raise SettingsError(f"{self.name}: only root://, http(s):// and dav(s):// can be read")
        connection = retrying(self._connect)
        self._connection: HttpFile | XRootDFile | None = connection
        self.size = connection.size

    def read(self, start: int, stop: int) -> bytes:
        """The bytes from `start` to `stop`, or to the end of the file."""
        stop = min(stop, self.size)
        return b"".join(
            self._block(first, min(first + BLOCK_BYTES, stop))
            for first in range(start, stop, BLOCK_BYTES)
        )

    def close(self) -> None:
        """Drop the connection."""
        connection = self._connection
        self._connection = None
        if connection is not None:
            connection.close()

    def _connect(self) -> HttpFile | XRootDFile:
        if scheme(self._url) in _XROOTD_SCHEMES:
            return XRootDFile(self._url)
        return HttpFile(self._url)

    def _block(self, start: int, stop: int) -> bytes:
        """The bytes of one request, which is repeated on a new connection if it fails."""

        def attempt() -> bytes:
            try:
                self._connection = self._connection or self._connect()
                if self._connection.size != self.size:
                    raise AccessError(f"{self.name}: the file changed while it was read")
                block = self._connection.read(start, stop)
                if len(block) != stop - start:
                    raise TransientError(f"{self.name}: the server's answer broke off")
            except TransientError:
                self.close()
                raise
            return block

        return retrying(attempt)


def target_exists(url: str, inputs: Iterable[str] = ()) -> bool:
    """Whether an output's name is taken. Refuses one that cannot be written or is an input."""
    name = public_name(url)
    if scheme(url) not in _XROOTD_SCHEMES:
        raise SettingsError(f"{name}: cannot write: outputs go to a path or to root://")
    if _place(url) in map(_place, inputs):
        raise SettingsError(f"{name}: the output is also an input")
    return retrying(Target(url).exists)


def check_writable(url: str) -> None:
    """Create and remove a neighbour of `url`: nothing else tells whether a server allows it."""
    probe = _partial(url)
    retrying(probe.create_empty)
    probe.discard()


def upload(local: Path, url: str, *, overwrite: bool) -> None:
    """Copy `local` under another name, compare checksums, and only then name it `url`."""
    partial = _partial(url)
    target = Target(url)
    try:
        retrying(lambda: partial.copy_from(local))
        if not overwrite and retrying(target.exists):
            raise SettingsError(f"{public_name(url)}: another job has written this output")
        retrying(lambda: partial.rename(target, overwrite=overwrite))
    except BaseException:
        partial.discard()
        raise


def _partial(url: str) -> Target:
    return Target(url, f".{secrets.token_hex(4)}.partial")


def _place(name: str) -> list[str]:
    """Host and path, whichever protocol leads there."""
    _, _, host_and_path = public_name(name).partition("://")
    return [step for step in host_and_path.split("/") if step]
