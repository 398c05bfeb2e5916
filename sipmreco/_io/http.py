"""Byte ranges over HTTP and HTTPS."""

import itertools
import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from sipmreco._errors import AccessError, InputError, TransientError
from sipmreco._io.urls import BLOCK_BYTES, client_library, public_name, timeout_s

_WHOLE_FILE, _RANGE, _BEYOND_THE_END = 200, 206, 416
_TRY_LATER, _NOT_ALLOWED = (408, 425, 429), (401, 403, 407)

# The latest file from a server without ranges, so that each thread need not fetch it again.
_downloads: dict[tuple[object, ...], IO[bytes]] = {}
_download_lock = threading.Lock()


class HttpFile:
    """One connection to one file. Nothing is retried here."""

    def __init__(self, url: str) -> None:
        self._url, self._name = url, public_name(url)
        self._requests = client_library("requests", url)
        self._session = self._requests.Session()
        self._download: IO[bytes] | None = None
        with self._get(0, 1) as response:
            if response.status_code == _WHOLE_FILE:
                self._download = self._fetch_whole(response)
                self.size = os.fstat(self._download.fileno()).st_size
            elif response.status_code == _BEYOND_THE_END:
                self.size = 0
            else:
                total = response.headers.get("Content-Range", "").rpartition("/")[2]
                if not total.isdigit():
                    raise InputError(f"{self._name}: the server does not tell the file's size")
                self.size = int(total)

    def read(self, start: int, stop: int) -> bytes:
        """The bytes from `start` to `stop`."""
        if self._download is not None:
            return os.pread(self._download.fileno(), stop - start, start)
        with self._get(start, stop) as response:
            if not response.headers.get("Content-Range", "").startswith(f"bytes {start}-"):
                raise TransientError(f"{self._name}: the server sent other bytes than asked for")
            return bytes(response.content)

    def close(self) -> None:
        """Drop the connection."""
        self._session.close()

    @contextmanager
    def _get(self, start: int, stop: int) -> Iterator[Any]:
        headers = {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
        errors = self._requests.exceptions
        # The library's own messages quote the URL, token and all.
        try:
            with self._session.get(
                self._url, headers=headers, timeout=timeout_s(), stream=True
            ) as response:
                status = response.status_code
                if status in _NOT_ALLOWED:
                    raise AccessError(
                        f"{self._name}: the server answers {status} {response.reason}"
                    )
                if status not in (_WHOLE_FILE, _RANGE, _BEYOND_THE_END):
                    kind = TransientError if status >= 500 or status in _TRY_LATER else InputError
                    raise kind(f"{self._name}: the server answers {status} {response.reason}")
                yield response
        except errors.SSLError:
            raise AccessError(
                f"{self._name}: no secure connection; is the server's certificate authority"
                " in REQUESTS_CA_BUNDLE?"
            ) from None
        except errors.Timeout:
            raise TransientError(f"{self._name}: the server does not answer") from None
        except (errors.InvalidURL, errors.TooManyRedirects) as error:
            raise InputError(f"{self._name}: not a usable URL ({type(error).__name__})") from None
        except errors.RequestException:
            raise TransientError(f"{self._name}: the connection was refused or lost") from None

    def _fetch_whole(self, response: Any) -> IO[bytes]:
        blocks = response.iter_content(BLOCK_BYTES)
        first = next(blocks, b"")
        version = (
            self._url,
            first,
            *map(response.headers.get, ("Content-Length", "Last-Modified")),
        )
        with _download_lock:
            if version not in _downloads:
                copy = tempfile.TemporaryFile()  # noqa: SIM115 - closed with its last user
                copy.writelines(itertools.chain([first], blocks))
                copy.flush()
                _downloads.clear()
                _downloads[version] = copy
            return _downloads[version]
