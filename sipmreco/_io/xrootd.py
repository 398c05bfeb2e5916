"""Reading from and writing to XRootD servers. Nothing is retried here."""

import errno
import re
import zlib
from pathlib import Path
from typing import Any

from sipmreco._errors import AbsentError, AccessError, SettingsError, SipmrecoError, TransientError
from sipmreco._io.credentials import expired_proxy_note
from sipmreco._io.urls import BLOCK_BYTES, client_library, public_name, timeout_s

# From XProtocol.hh and XrdClStatus.hh.
_SERVER_SAYS_NO = 400
_NOT_FOUND = 3011
_FILE_SYSTEM_ERROR = 3005  # older servers say this of a read-only export
_LASTING_SERVER_ERRORS = {3000, 3001, 3002, 3006, 3010, 3011, 3013, 3015, 3016, 3018, 3025, 3030}
_INVALID_ARGUMENTS = 9
_TLS_ERROR = 110
_AUTHENTICATION_FAILED = 204


def _client(url: str) -> Any:
    client = client_library("XRootD.client", url)
    # By default the library waits for minutes. XRD_* variables of the user win over these.
    client.EnvPutInt("ConnectionWindow", timeout_s())
    client.EnvPutInt("ConnectionRetry", 1)
    client.EnvPutInt("StreamErrorWindow", 0)
    client.EnvPutInt("TimeoutResolution", 1)
    return client


def _with_parameter(url: str, parameter: str) -> str:
    separator = "&" if "?" in url else "?"
    return f"{url}{separator}{parameter}"


def _checked(
    answer: tuple[Any, Any], name: str, lasting: type[SipmrecoError], *also_lasting: int
) -> Any:
    """The response in an answer of the library.

    A fault that a retry would not mend is raised as `lasting`, and any other as `TransientError`.
    """
    status, response = answer
    if status.ok:
        return response
    cause = re.sub(r"^\[\w+\] |\?\S+", "", status.message.strip())
    if _is_tls_refusal(status):
        # The library words a certificate that it does not trust as a passing fault.
        cause = cause.removeprefix("TLS error: ").removeprefix("resource temporarily unavailable: ")
        raise lasting(
            f"{name}: no secure connection: {cause.rstrip('.')}; does the server offer TLS under "
            f"this name, and is its certificate authority in X509_CERT_DIR?{expired_proxy_note()}"
        )
    if status.code == _AUTHENTICATION_FAILED:
        raise lasting(f"{name}: {cause}{expired_proxy_note()}")
    if lasting is AccessError and status.errno == _NOT_FOUND:
        raise AbsentError(f"{name}: {cause}")
    lasting_codes = {*_LASTING_SERVER_ERRORS, *also_lasting}
    is_refused = status.code == _SERVER_SAYS_NO and status.errno in lasting_codes
    if is_refused or status.code == _INVALID_ARGUMENTS:
        raise lasting(f"{name}: {cause}")
    raise TransientError(f"{name}: {cause}")


def _is_tls_refusal(status: Any) -> bool:
    """Whether TLS could not be set up, as opposed to a secure connection that broke."""
    if status.code != _TLS_ERROR or not status.fatal:
        return False
    return status.errno != errno.EAGAIN or "Unable to connect" in status.message


class XRootDFile:
    """One open file, for reading."""

    def __init__(self, url: str) -> None:
        self._name = public_name(url)
        self._file = _client(url).File()
        # The caller opens it anew, within its own time limit. `set_property` could say the same,
        # but each call drops a reference to True, and Python 3.11 aborts after some thousands.
        without_recovery = _with_parameter(url, "xrdcl.recover-reads=false")
        _checked(self._file.open(without_recovery, timeout=timeout_s()), self._name, AccessError)
        status = _checked(self._file.stat(timeout=timeout_s()), self._name, AccessError)
        self.size: int = status.size

    def read(self, start: int, stop: int) -> bytes:
        """The bytes from `start` to `stop`."""
        answer = self._file.read(start, stop - start, timeout=timeout_s())
        return bytes(_checked(answer, self._name, TransientError))

    def close(self) -> None:
        """Release the file, without waiting long for a server that has gone."""
        self._file.close(timeout=1)


class Target:
    """A file to be written on a server. `suffix` names a neighbour, with the same token."""

    def __init__(self, url: str, suffix: str = "") -> None:
        self._name = public_name(url)
        place, mark, query = url.partition("?")
        self._url = f"{place}{suffix}{mark}{query}"
        self._client = _client(url)
        parsed = self._client.URL(self._url)
        if not parsed.is_valid() or not parsed.path:
            raise SettingsError(f"{self._name}: not a usable URL; write root://HOST//PATH")
        self._path = parsed.path_with_params
        self._server = self._client.FileSystem(f"{parsed.protocol}://{parsed.hostid}")

    def exists(self) -> bool:
        """Whether the name is taken."""
        status, found = self._server.stat(self._path, timeout=timeout_s())
        if status.errno == _NOT_FOUND:
            return False
        self._checked((status, found))
        if found.flags & self._client.flags.StatInfoFlags.IS_DIR:
            raise SettingsError(f"{self._name}: cannot write: it is a folder")
        return True

    def create_empty(self) -> None:
        """Write a file without content."""
        self._checked(self._created().close(timeout=timeout_s()))

    def copy_from(self, local: Path) -> None:
        """Write the file, and compare its Adler-32 checksum with that of `local`."""
        file = self._created()
        sent = zlib.adler32(b"")
        try:
            with local.open("rb") as source:
                while block := source.read(BLOCK_BYTES):
                    offset = source.tell() - len(block)
                    self._checked(file.write(block, offset, 0, timeout_s()))
                    sent = zlib.adler32(block, sent)
        except BaseException:
            file.close(timeout=1)
            raise
        self._checked(file.close(timeout=timeout_s()))
        stored = self._adler32()
        if stored != sent:
            raise TransientError(
                f"{self._name}: the checksum on the server is {stored:08x}, not {sent:08x}"
            )

    def rename(self, new: "Target", *, overwrite: bool) -> None:
        """Give the file the name of `new`."""
        answer = self._server.mv(self._path, new._path, timeout=timeout_s())
        status, _ = answer
        if overwrite and status.code == _SERVER_SAYS_NO and self.exists() and new.exists():
            # Some storage systems do not rename onto an existing file.
            self._checked(self._server.rm(new._path, timeout=timeout_s()))
            answer = self._server.mv(self._path, new._path, timeout=timeout_s())
        self._checked(answer)

    def discard(self) -> None:
        """Remove the file, if the server still answers."""
        self._server.rm(self._path, timeout=2)

    def _created(self) -> Any:
        flags = self._client.flags.OpenFlags
        file = self._client.File()
        answer = file.open(self._url, flags.DELETE | flags.MAKEPATH, 0o644, timeout_s())
        _checked(answer, f"{self._name}: cannot write", SettingsError, _FILE_SYSTEM_ERROR)
        return file

    def _adler32(self) -> int:
        """The checksum of the file on the server."""
        question = _with_parameter(self._path, "cks.type=adler32")
        status, text = self._server.query(
            self._client.flags.QueryCode.CHECKSUM, question, timeout=timeout_s()
        )
        if status.ok:
            kind, _, value = text.strip(b"\0").partition(b" ")
            if kind == b"adler32":
                return int(value, 16)
        # This server cannot compute it, or not in time: read the file back.
        file = XRootDFile(self._url)
        checksum = zlib.adler32(b"")
        try:
            for start in range(0, file.size, BLOCK_BYTES):
                block = file.read(start, min(start + BLOCK_BYTES, file.size))
                checksum = zlib.adler32(block, checksum)
        finally:
            file.close()
        return checksum

    def _checked(self, answer: tuple[Any, Any]) -> Any:
        return _checked(answer, f"{self._name}: cannot write", SettingsError)
