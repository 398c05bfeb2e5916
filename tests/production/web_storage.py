"""A web server on loopback that behaves as the grid's storage does, and certificates for it."""

import contextlib
import http.server
import ssl
import subprocess
import threading
import time
from pathlib import Path


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        storage, authorization = self.server, self.headers["Authorization"]
        storage.seen.append(authorization)
        if storage.token and authorization != f"Bearer {storage.token}":
            return self._answer(401, {})
        if answer := storage.answers():
            return self._answer(*answer)
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        part = storage.content[first : last + 1]
        where = f"bytes {first}-{first + len(part) - 1}/{len(storage.content)}"
        return self._answer(206, {"Content-Range": where}, part)

    def _answer(self, status, headers, body=b""):
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


class _Server(http.server.ThreadingHTTPServer):
    request_queue_size = 64


@contextlib.contextmanager
def _serving(handler, tls):
    with _Server(("127.0.0.1", 0), handler) as server:
        server.url = f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}/in.root"
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextlib.contextmanager
def storage(file, *, token=None, tls=None, answers=lambda: None):
    """`answers` may give a status and headers in place of the file. `seen` has each credential."""
    with _serving(_Handler, tls) as server:
        server.content, server.seen = Path(file).read_bytes(), []
        server.token, server.answers = token, answers
        yield server


class _Door(_Handler):
    def do_GET(self):
        door = self.server
        with door.lock:
            blocked_s = door.blocked_until - time.monotonic()
            if blocked_s > 0:
                status, headers = 429, {"Retry-After": int(blocked_s)}
            elif self.headers["Authorization"] != f"Bearer {door.token}":
                status, headers = 401, {}
            else:
                status, headers = 302, {"Location": f"{door.pool.url}?dcache-http-uuid=1f0c"}
            door.statuses.append(status)
            if status == 401 and door.statuses.count(401) % 3 == 0:
                door.blocked_until = time.monotonic() + door.block_s
        self._answer(status, headers)


@contextlib.contextmanager
def dcache(file, *, token, tls=None, block_s=10):
    """A door with dCache's limits, which sends its readers to a pool with a signed address.

    After three refusals it answers 429 for `block_s`, with the seconds left rounded down.
    """
    with storage(file) as pool, _serving(_Door, tls) as door:
        door.pool, door.token, door.block_s = pool, token, block_s
        door.lock, door.statuses, door.blocked_until = threading.Lock(), [], 0
        yield door


def make_certificates(folder):
    """A folder of authorities, a host's certificate, and a user's proxy as in RFC 3820."""

    def issue(name, subject, issuer, *extensions):
        command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2"]
        command += ["-subj", subject, "-keyout", f"{name}.key", "-out", f"{name}.pem"]
        command += ["-CA", f"{issuer}.pem", "-CAkey", f"{issuer}.key"] if issuer else []
        command += [word for extension in extensions for word in ("-addext", extension)]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    leaf = "basicConstraints=critical,CA:FALSE"
    issue("authority", "/CN=Test authority", None)
    issue("host", "/CN=storage", "authority", leaf, "subjectAltName=IP:127.0.0.1")
    issue("user", "/CN=user", "authority", leaf)
    issue("proxy", "/CN=user/CN=1", "user", leaf, "proxyCertInfo=language:id-ppl-inheritAll")
    # `openssl req` takes no date in the past.
    for step in (
        "-x509toreq -in proxy.pem -key proxy.key -out proxy.csr",
        "-req -in proxy.csr -CA user.pem -CAkey user.key -days -1 -out expired.pem",
    ):
        command = ["openssl", "x509", "-copy_extensions", "copy", *step.split()]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    for proxy, certificate in {"x509up": "proxy.pem", "x509up_expired": "expired.pem"}.items():
        chain = (certificate, "proxy.key", "user.pem")
        (folder / proxy).touch(0o600)
        (folder / proxy).write_text("".join((folder / name).read_text() for name in chain))
    (folder / "certificates").mkdir()
    (folder / "certificates" / "authority.pem").write_text((folder / "authority.pem").read_text())
    subprocess.run(["openssl", "rehash", folder / "certificates"], check=True)
    return folder


def tls_of_host(folder, *, wants_certificate=False):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "host.pem", folder / "host.key")
    if wants_certificate:
        context.load_verify_locations(folder / "authority.pem")
        context.verify_mode = ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_ALLOW_PROXY_CERTS
    return context
