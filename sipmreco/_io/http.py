"""Byte ranges over HTTP and HTTPS."""

import itertools
import os
import ssl
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any
from urllib.parse import parse_qsl, urljoin, urlsplit

from sipmreco._errors import AbsentError, AccessError, SipmrecoError, TransientError
from sipmreco._io.credentials import bearer_token, expired_proxy_note, keeps_secrets
from sipmreco._io.tls import grid_session
from sipmreco._io.urls import BLOCK_BYTES, BusyError, client_library, public_name, scheme, timeout_s

PROTOCOLS = {"http": "http", "https": "https", "dav": "http", "davs": "https"}
_WHOLE_FILE = 200
_RANGE = 206
_BEYOND_THE_END = 416
_TOO_MANY_REQUESTS = 429
_TRY_LATER = (408, 425, _TOO_MANY_REQUESTS)
_NOT_ALLOWED = (401, 403)
_NOT_THERE = (404, 410)
_MOST_REDIRECTS = 20

# The latest file from a server without ranges, so that each thread need not fetch it again.
_downloads: dict[tuple[object, ...], IO[bytes]] = {}
_download_sizes: set[int] = set()
_download_lock = threading.Lock()
# A file is opened many times in one run, and what its server has said holds for all of them.
_redirected_to: dict[str, str] = {}
_servers_wanting_a_token: set[str] = set()
_servers_refusing_the_token: set[str] = set()


def servers_wanting_a_token() -> list[str]:
    """The servers that have demanded the user's token, for `expect_token_demands` elsewhere."""
    return sorted(_servers_wanting_a_token)


def expect_token_demands(servers: Iterable[str]) -> None:
    """Send these servers the token with the first request.

    dCache blocks a node after three refusals, so many jobs cannot each find out by asking.
    """
    _servers_wanting_a_token.update(servers)


def largest_download_bytes() -> int:
    """The largest file that this process had to fetch whole, since its server gives no ranges."""
    return max(_download_sizes, default=0)


class HttpFile:
    """One connection to one file. Passing faults are retried by the caller."""

    def __init__(self, url: str) -> None:
        self._name = public_name(url)
        self._url = f"{PROTOCOLS[scheme(url)]}://{url.partition('://')[2]}"
        has_credentials_in_url = url != self._name
        self._is_grid_storage = scheme(url) == "davs" and not has_credentials_in_url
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
        with self._errors_without_tokens(), self._from_last_known_place(headers) as response:
            yield response

    def _from_last_known_place(self, headers: dict[str, str]) -> Any:
        """The response from where the last redirect led or, if that fails, from the file's URL."""
        if known := _redirected_to.get(self._url):
            try:
                return self._following_redirects(known, headers)
            except (SipmrecoError, self._requests.RequestException):
                # Such addresses expire, and the redirector may know another copy of the file.
                _redirected_to.pop(self._url, None)
        return self._following_redirects(self._url, headers)

    def _following_redirects(self, url: str, headers: dict[str, str]) -> Any:
        for _ in range(_MOST_REDIRECTS):
            response = self._with_token_if_wanted(url, headers)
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

    def _with_token_if_wanted(self, url: str, headers: dict[str, str]) -> Any:
        """Request `url` with or without the user's token, and the other way if that is refused."""
        server = _server(url)
        if self._gets_token_first(url):
            response = self._request(url, headers, bearer_token())
            if response.status_code not in _NOT_ALLOWED:
                return response
            # An old token must not shut out a user whose proxy is good, or who needs neither.
            response.close()
            without_token = self._request(url, headers, None)
            if not without_token.ok:
                without_token.close()
                return response
            _servers_wanting_a_token.discard(server)
            _servers_refusing_the_token.add(server)
            return without_token

        response = self._request(url, headers, None)
        if response.status_code not in _NOT_ALLOWED or not self._may_get_token(url):
            return response
        response.close()
        # Noted before the answer: that refusal may have got us blocked, and must not be repeated.
        _servers_wanting_a_token.add(server)
        return self._request(url, headers, bearer_token())

    def _gets_token_first(self, url: str) -> bool:
        """Whether the first request to `url` carries the token, without being refused before."""
        server = _server(url)
        is_named_storage = self._is_grid_storage and server == _server(self._url)
        is_likely_to_want_it = is_named_storage and server not in _servers_refusing_the_token
        is_known_to_want_it = server in _servers_wanting_a_token
        return (is_likely_to_want_it or is_known_to_want_it) and self._may_get_token(url)

    def _may_get_token(self, url: str) -> bool:
        return keeps_secrets(url) and not self._is_signed(url) and bearer_token() is not None

    def _is_signed(self, url: str) -> bool:
        """Whether a redirect has added to the query, which is where signatures travel.

        Such an address needs no token, and often leads to another party, such as a cloud.
        """
        return not _query(url) <= _query(self._url)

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
        """The error that a response's status stands for; None if the status is good."""
        status = response.status_code
        message = f"{self._name}: the server answers {status} {response.reason}"
        if status in (_WHOLE_FILE, _RANGE, _BEYOND_THE_END):
            return None
        if status in _NOT_ALLOWED:
            return AccessError(f"{message}; {self._advice(url)}")
        if status >= 500 or status in _TRY_LATER:
            wait_s = self._seconds_to_wait(response)
            return TransientError(message) if wait_s is None else BusyError(message, wait_s)
        if status not in _NOT_THERE:
            return AccessError(message)
        went_without_token = "Authorization" not in response.request.headers
        if went_without_token and not self._is_grid_storage and self._may_get_token(url):
            message += "; if it shows this file only to your token, write davs://"
        return AbsentError(message)

    def _advice(self, url: str) -> str:
        """What to do about a refusal."""
        if self._is_signed(url):
            return "it does not accept the signed address from its redirect"
        if not bearer_token():
            advice = (
                "no bearer token was found; set BEARER_TOKEN_FILE, or X509_USER_PROXY for a proxy"
            )
        elif not keeps_secrets(url):
            advice = "your bearer token is never sent without TLS; use https:// or davs://"
        else:
            advice = "it has refused your bearer token, which may have expired"
        return advice + expired_proxy_note()

    def _seconds_to_wait(self, response: Any) -> float | None:
        """How long the server asks us to wait at least; None if it does not ask for patience."""
        urllib3 = client_library("urllib3", self._name)
        with suppress(urllib3.exceptions.InvalidHeader):
            asked_s = urllib3.Retry().get_retry_after(response)
            if asked_s is not None:
                return float(asked_s)
        return 0.0 if response.status_code == _TOO_MANY_REQUESTS else None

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
            # A server that misses a certificate may simply hang up.
            note = expired_proxy_note() if scheme(self._url) == "https" else ""
            raise TransientError(
                f"{self._name}: the connection was refused or lost{note}"
            ) from None

    def _fetch_whole(self, response: Any) -> IO[bytes]:
        """A local copy of the whole file, which is shared until the file changes."""
        blocks = response.iter_content(BLOCK_BYTES)
        first = next(blocks, b"")
        length = response.headers.get("Content-Length")
        modified = response.headers.get("Last-Modified")
        version = (self._url, first, length, modified)
        with _download_lock:
            if version not in _downloads:
                copy = tempfile.TemporaryFile()  # noqa: SIM115 - closed with its last user
                copy.writelines(itertools.chain([first], blocks))
                copy.flush()
                _download_sizes.add(copy.tell())
                _downloads.clear()
                _downloads[version] = copy
            return _downloads[version]


def _server(url: str) -> str:
    """Protocol, host and port."""
    host_and_port = urlsplit(url).netloc.rpartition("@")[2]
    return f"{scheme(url)}://{host_and_port}"


def _query(url: str) -> set[tuple[str, str]]:
    return set(parse_qsl(urlsplit(url).query, keep_blank_values=True))


def _next_url(url: str, location: str) -> str:
    """The URL that a redirect leads to.

    A user name and password go along only within one server.
    """
    new = urljoin(url, location)
    if _server(new) == _server(url):
        return urlsplit(new)._replace(netloc=urlsplit(url).netloc).geturl()
    return new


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
        advice = "if the server wants a certificate, set X509_USER_PROXY"
        return f"{error.reason}; {advice}{expired_proxy_note()}"
    return ""
