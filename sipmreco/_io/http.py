"""Byte ranges over HTTP and HTTPS."""

import itertools
import os
import ssl
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any
from urllib.parse import urljoin, urlsplit

from sipmreco._errors import AbsentError, AccessError, SipmrecoError, TransientError
from sipmreco._io.credentials import bearer_token, keeps_secrets
from sipmreco._io.tls import grid_session
from sipmreco._io.urls import BLOCK_BYTES, BusyError, client_library, public_name, scheme, timeout_s

PROTOCOLS = {"http": "http", "https": "https", "dav": "http", "davs": "https"}
_WHOLE_FILE, _RANGE, _BEYOND_THE_END = 200, 206, 416
_TRY_LATER = (408, 425, 429)
_NOT_ALLOWED = (401, 403)
_NOT_THERE = (404, 410)
_MOST_REDIRECTS = 20

# The latest file from a server without ranges, so that each thread need not fetch it again.
_downloads: dict[tuple[object, ...], IO[bytes]] = {}
_download_lock = threading.Lock()
# A file is opened many times in one run, and what its server has said holds for all of them.
_redirected_to: dict[str, str] = {}
_servers_wanting_a_token: set[tuple[str, str]] = set()


class HttpFile:
    """One connection to one file. Passing faults are retried by the caller."""

    def __init__(self, url: str) -> None:
        self._name = public_name(url)
        self._url = f"{PROTOCOLS[scheme(url)]}://{url.partition('://')[2]}"
        self._requests = client_library("requests", url)
        self._session = grid_session(self._requests)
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
                    raise AccessError(f"{self._name}: the server does not tell the file's size")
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
        with self._errors_without_tokens(), self._from_its_place(headers) as response:
            yield response

    def _from_its_place(self, headers: dict[str, str]) -> Any:
        if known := _redirected_to.get(self._url):
            try:
                return self._following_redirects(known, headers)
            except (SipmrecoError, self._requests.RequestException):
                # Such addresses expire, and the redirector may know another copy of the file.
                _redirected_to.pop(self._url, None)
        return self._following_redirects(self._url, headers)

    def _following_redirects(self, url: str, headers: dict[str, str]) -> Any:
        for _ in range(_MOST_REDIRECTS):
            response = self._with_token_on_demand(url, headers)
            if not response.is_redirect:
                if fault := self._fault(response, url):
                    response.close()
                    raise fault
                if url != self._url:
                    _redirected_to[self._url] = url
                return response
            response.close()
            url = _next_url(url, self._session.get_redirect_target(response))
        raise AccessError(f"{self._name}: the server redirects without end")

    def _with_token_on_demand(self, url: str, headers: dict[str, str]) -> Any:
        """Request `url`, with the user's token if the server has refused a request without one."""
        if _server(url) not in _servers_wanting_a_token:
            response = self._request(url, headers, None)
            is_refused = response.status_code in (*_NOT_ALLOWED, *_NOT_THERE)
            if not (is_refused and keeps_secrets(url) and bearer_token()):
                return response
            response.close()
        response = self._request(url, headers, bearer_token())
        if response.ok:
            _servers_wanting_a_token.add(_server(url))
        return response

    def _request(self, url: str, headers: dict[str, str], token: str | None) -> Any:
        def authorized(request: Any) -> Any:
            request.headers["Authorization"] = f"Bearer {token}"
            return request

        # A web proxy could read a token that travels without TLS.
        direct = dict.fromkeys(["http", "all"]) if token and scheme(url) == "http" else {}
        return self._session.get(
            url,
            headers=headers,
            auth=authorized if token else None,
            proxies=direct,
            timeout=timeout_s(),
            stream=True,
            allow_redirects=False,
        )

    def _fault(self, response: Any, url: str) -> SipmrecoError | None:
        status = response.status_code
        message = f"{self._name}: the server answers {status} {response.reason}"
        if status in (_WHOLE_FILE, _RANGE, _BEYOND_THE_END):
            return None
        if status in _NOT_ALLOWED:
            return AccessError(f"{message}; {_advice(url)}")
        if status >= 500 or status in _TRY_LATER:
            return BusyError(message, self._seconds_to_wait(response))
        return AbsentError(message) if status in _NOT_THERE else AccessError(message)

    def _seconds_to_wait(self, response: Any) -> float:
        urllib3 = client_library("urllib3", self._name)
        with suppress(urllib3.exceptions.InvalidHeader):
            return float(urllib3.Retry().get_retry_after(response) or 0)
        return 0.0

    @contextmanager
    def _errors_without_tokens(self) -> Iterator[None]:
        """Replace the library's errors, whose messages quote the URL with its token."""
        errors = self._requests.exceptions
        try:
            yield
        except errors.Timeout:
            raise TransientError(f"{self._name}: the server does not answer") from None
        except (OSError, ValueError) as error:
            if fault := _tls_fault(error):
                raise AccessError(f"{self._name}: no secure connection: {fault}") from None
            if isinstance(error, ValueError):
                raise AccessError(
                    f"{self._name}: not a usable URL ({type(error).__name__})"
                ) from None
            if not isinstance(error, errors.RequestException):
                raise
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


def _server(url: str) -> tuple[str, str]:
    return scheme(url), urlsplit(url).netloc.rpartition("@")[2]


def _next_url(url: str, location: str) -> str:
    """The URL that a redirect leads to.

    A user name and password go along only within one server.
    """
    new = urljoin(url, location)
    if _server(new) == _server(url):
        return urlsplit(new)._replace(netloc=urlsplit(url).netloc).geturl()
    return new


def _advice(url: str) -> str:
    if not bearer_token():
        return "no bearer token was found; set BEARER_TOKEN_FILE, or X509_USER_PROXY for a proxy"
    if not keeps_secrets(url):
        return "your bearer token is never sent without TLS; use https:// or davs://"
    return "it has refused your bearer token, which may have expired"


def _tls_fault(error: BaseException | None) -> str:
    """What is wrong with the certificates; empty if the connection merely broke."""
    while error is not None and not isinstance(error, ssl.SSLError):
        error = error.__cause__ or error.__context__
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"{error.verify_message}; is the server's certificate authority in X509_CERT_DIR "
            "or REQUESTS_CA_BUNDLE?"
        )
    if type(error) is ssl.SSLError:
        return f"{error.reason}; if the server wants a certificate, set X509_USER_PROXY"
    return ""
