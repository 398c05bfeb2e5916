"""Storage that demands a token or a certificate, redirects, or is busy."""

import os
import time
from pathlib import Path

import pytest
from production_support import FLAGS, assert_same_counts, pulses, read, run, settings, write_input
from web_storage import make_certificates, storage, tls_of_host

from sipmreco import InputError, SipmrecoError, TransientError, reconstruct_files
from sipmreco._io import credentials, http
from sipmreco._io.remote import RemoteFile

pytestmark = pytest.mark.external
SKIPPING = settings(input={"skip_bad_inputs": True})


@pytest.fixture(autouse=True)
def without_credentials(monkeypatch, in_own_folder):
    pytest.importorskip("requests", reason="needs the extra 'remote'")
    for name in ("BEARER_TOKEN", "BEARER_TOKEN_FILE", "XDG_RUNTIME_DIR", "X509_USER_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SIPMRECO_REMOTE_TIMEOUT_S", "1")
    monkeypatch.setattr(http, "_servers_wanting_a_token", set())
    monkeypatch.setattr(http, "_redirected_to", {})
    write_input("local.root", pulses(20, seed=1))
    write_input("in.root", pulses(300), basket=20)


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


def assert_is_read(url):
    reconstruct_files(["local.root", url], "out.root", SKIPPING, chunk=20)
    reconstruct_files(["local.root", "in.root"], "plain.root", SKIPPING)
    assert_same_counts("out.root", "plain.root")


def assert_is_refused(url, cause):
    with pytest.raises(SipmrecoError, match=cause):
        reconstruct_files(["local.root", url], "out.root", SKIPPING)
    assert not Path("out.root").exists()


def test_tokens_are_discovered_in_the_order_of_the_standard(monkeypatch):
    for name, token in {f"bt_u{os.geteuid()}": "third\n", "named": " second\n"}.items():
        Path(name).write_text(token)
    places = {"XDG_RUNTIME_DIR": ".", "BEARER_TOKEN_FILE": "named", "BEARER_TOKEN": "first"}
    found = [monkeypatch.setenv(*one) or credentials.bearer_token() for one in places.items()]
    assert found == ["third", "second", "first"]
    monkeypatch.setenv("BEARER_TOKEN", "s3cret\nX-Other: 1")
    with pytest.raises(InputError, match=r"^BEARER_TOKEN holds no valid bearer token$"):
        credentials.bearer_token()


def test_a_token_needs_tls_or_loopback():
    safe = ["https://storage.example/f", "http://127.0.0.1:80/f", "http://[::1]/f"]
    unsafe = [
        "http://storage.example/f",
        "http://127.0.0.1.example/f",
        "http://localhost@x.example",
    ]
    assert all(map(credentials.keeps_secrets, safe))
    assert not any(map(credentials.keeps_secrets, unsafe))


def test_a_token_is_withheld_where_it_could_be_read(monkeypatch):
    monkeypatch.setenv("BEARER_TOKEN", "s3cret")
    monkeypatch.setattr(http, "keeps_secrets", lambda url: False)
    with storage("in.root", token="s3cret") as server:
        assert_is_refused(server.url, "never sent without TLS")
    assert set(server.seen) == {None}


def test_davs_with_a_token_and_the_grids_authorities(certificates, monkeypatch, caplog):
    with storage("in.root", token="s3cret", tls=tls_of_host(certificates)) as server:
        url = server.url.replace("https", "davs")
        assert_is_refused(url, "authority in X509_CERT_DIR")
        monkeypatch.setenv("X509_CERT_DIR", str(certificates / "certificates"))
        assert_is_refused(url, "401.*no bearer token was found")
        monkeypatch.setenv("BEARER_TOKEN", "old")
        assert_is_refused(url, "401.*may have expired")
        monkeypatch.setenv("BEARER_TOKEN", "s3cret")
        assert_is_read(url)
    assert "s3cret" not in caplog.text + str(read("out.root", "meta").to_list())


def test_a_server_that_demands_a_proxy_certificate(certificates, monkeypatch):
    monkeypatch.setenv("X509_CERT_DIR", str(certificates / "certificates"))
    with storage("in.root", tls=tls_of_host(certificates, wants_certificate=True)) as server:
        assert_is_refused(server.url, "X509_USER_PROXY|connection was refused or lost")
        monkeypatch.setenv("X509_USER_PROXY", str(certificates / "user.pem"))
        assert_is_refused(server.url, "no usable X.509 proxy")
        monkeypatch.setenv("X509_USER_PROXY", str(certificates / "x509up"))
        assert_is_read(server.url)


@pytest.mark.long
def test_a_job_without_its_token_leaves_nothing_to_merge(monkeypatch):
    with storage("in.root", token="s3cret") as server:
        monkeypatch.setenv("BEARER_TOKEN", "s3cret")
        run("jobs", "local.root", server.url, "-o", "jobs", "--set=input.skip_bad_inputs=1", *FLAGS)
        monkeypatch.delenv("BEARER_TOKEN")
        run("jobs", "run", "jobs", 0)
        run("jobs", "run", "jobs", 1, code=3)
        run("merge", "jobs", "-o", "out.root", code=3)
    assert not any(b"s3cret" in path.read_bytes() for path in Path("jobs").rglob("*.*"))


def test_a_redirect_is_followed_once_and_again_when_its_target_fails(monkeypatch):
    monkeypatch.setenv("BEARER_TOKEN", "s3cret")
    with storage("in.root", token="s3cret") as first, storage("in.root") as second:
        target = {"Location": first.url}
        with storage("in.root", answers=lambda: (302, target)) as redirector:
            assert_is_read(redirector.url)
            assert (redirector.seen, len(first.seen) > 15) == ([None], True)
            file = RemoteFile(redirector.url)
            first.token, target["Location"] = "another", second.url
            assert file.read(0, 4) == b"root"
    assert set(second.seen) == {None}


def test_retry_after_is_honoured():
    began = time.monotonic()
    asked = {"Retry-After": 3}
    with storage("in.root", answers=lambda: time.monotonic() < began + 3 and (503, asked)) as busy:
        RemoteFile(busy.url)
        assert len(busy.seen) == 2
        began, asked["Retry-After"] = time.monotonic(), 3600
        with pytest.raises(TransientError, match="503"):
            RemoteFile(busy.url)
        assert len(busy.seen) == 3


def test_a_login_page_is_no_damaged_file():
    Path("page").write_text("<!DOCTYPE html><p>Sign in")
    with storage("page") as server:
        assert_is_refused(server.url, "sends a web page")
