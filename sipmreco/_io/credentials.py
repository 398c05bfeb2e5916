"""The grid's credentials, found where its other tools look for them."""

import functools
import ipaddress
import logging
import os
import re
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import urlsplit

from sipmreco._errors import AccessError

_GRID_AUTHORITIES = Path("/etc/grid-security/certificates")
_TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*")
"""As RFC 6750 allows."""


def token_file() -> Path | None:
    """The first file of WLCG's bearer token discovery (doi:10.5281/zenodo.3937438) with content."""
    name = f"bt_u{os.geteuid()}"
    folder = os.environ.get("XDG_RUNTIME_DIR")
    named = os.environ.get("BEARER_TOKEN_FILE")
    places = [
        named and Path(named),
        folder and _if_users_file(Path(folder, name)),
        _if_users_file(Path("/tmp", name)),
    ]
    return next((path for path in places if path and _content(path)), None)


def bearer_token() -> str | None:
    """The user's token, if any. It is read anew each time, since an agent may renew it."""
    token = os.environ.get("BEARER_TOKEN", "").strip()
    origin = "BEARER_TOKEN"
    path = None if token else token_file()
    if path:
        token = _content(path)
        origin = str(path)
    if token and not _TOKEN.fullmatch(token):
        raise AccessError(f"{origin} holds no valid bearer token")
    return token or None


def proxy_file() -> Path | None:
    """The X.509 proxy: a certificate, its key and its chain in one file.

    An expired one is left out, since it spoils even connections that need none.
    """
    proxy = _find_proxy()
    expired = proxy and _expiry_message(proxy)
    if expired:
        _warn_once(f"{expired}, and is not used")
        return None
    return proxy


def expired_proxy_note() -> str:
    """The end of a message about a refusal; empty unless the user's proxy has expired."""
    proxy = _find_proxy()
    expired = proxy and _expiry_message(proxy)
    return f"; {expired}" if expired else ""


def authorities_folder() -> Path | None:
    """The grid's certificate authorities, which systems do not trust by default."""
    folder = Path(os.environ.get("X509_CERT_DIR") or _GRID_AUTHORITIES)
    return folder if os.access(folder, os.X_OK) and folder.is_dir() else None


def keeps_secrets(url: str) -> bool:
    """Whether a request travels over TLS, or does not leave this machine."""
    parts = urlsplit(url)
    try:
        return parts.scheme == "https" or ipaddress.ip_address(parts.hostname or "").is_loopback
    except ValueError:
        return parts.hostname == "localhost"


def _find_proxy() -> Path | None:
    if named := os.environ.get("X509_USER_PROXY"):
        return Path(named) if _content(Path(named)) else None
    return _if_users_file(Path(f"/tmp/x509up_u{os.geteuid()}"))


def _expiry_message(proxy: Path) -> str:
    """Says when the proxy expired; empty if it has not, or if that cannot be told."""
    try:
        # An installation that was upgraded without naming the extra `remote` lacks this package.
        from cryptography import x509

        chain = x509.load_pem_x509_certificates(proxy.read_bytes())
    except (ImportError, OSError, ValueError):
        return ""
    end = min(certificate.not_valid_after_utc for certificate in chain)
    if end > datetime.now(UTC):
        return ""
    return f"the X.509 proxy {proxy} expired on {end:%Y-%m-%d at %H:%M} UTC"


@functools.cache
def _warn_once(message: str) -> None:
    logging.getLogger("sipmreco").warning("warning: %s", message)


def _if_users_file(path: Path) -> Path | None:
    """The path, if this user owns the file: anybody may put one into a shared folder."""
    try:
        return path if path.stat().st_uid == os.geteuid() else None
    except OSError:
        return None


def _content(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
