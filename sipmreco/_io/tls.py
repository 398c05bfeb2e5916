"""HTTP sessions that trust the grid's authorities too, and show the user's proxy."""

import functools
import os
import ssl
from pathlib import Path
from typing import Any

from sipmreco._errors import AccessError
from sipmreco._io.credentials import authorities_folder, proxy_file


def grid_session(requests: Any) -> Any:
    """A session of the library `requests`, which by itself takes only one source of trust."""

    class GridAdapter(requests.adapters.HTTPAdapter):  # type: ignore[misc]
        def build_connection_pool_key_attributes(self, *arguments: Any) -> Any:
            host, pool = super().build_connection_pool_key_attributes(*arguments)
            return host, pool | {"ssl_context": context()}

    @functools.cache
    def context() -> ssl.SSLContext:
        return _context(authorities_folder(), proxy_file())

    session = requests.Session()
    session.mount("https://", GridAdapter())
    return session


def _context(authorities: Path | None, proxy: Path | None) -> ssl.SSLContext:
    context = ssl.create_default_context()
    # Python 3.13 refuses old authorities that lack optional fields; the grid has such.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.post_handshake_auth = True
    if authorities:
        context.load_verify_locations(capath=os.fspath(authorities))
    try:
        if proxy:
            context.load_cert_chain(proxy, password="")
    except OSError:
        raise AccessError(f"{proxy}: is no usable X.509 proxy; make a new one") from None
    return context
