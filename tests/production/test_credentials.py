"""Storage that demands a token or a certificate, redirects, or is busy."""

import os
import shutil
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
from production_support import FLAGS, assert_same_counts, pulses, read, run, settings, write_input
from web_storage import dcache, make_certificates, storage, tls_of_host

from sipmreco import InputError, SipmrecoError, TransientError, reconstruct_files
from sipmreco._io import credentials, http, urls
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
    monkeypatch.setattr(http, "_servers_refusing_the_token", set())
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


@pytest.mark.parametrize("headers", [{"Retry-After": 0}, {}], ids=["0 s", "no time"])
def test_a_block_is_waited_out_whatever_time_the_server_names(headers, monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(urls, "time", clock)
    hiccups = [(500, {})]

    def answers():
        return (429, headers) if clock.now < 10 else hiccups and hiccups.pop()

    monkeypatch.setenv("SIPMRECO_REMOTE_TIMEOUT_S", "3")
    with storage("in.root", answers=answers) as blocked:
        assert RemoteFile(blocked.url).read(0, 4) == b"root"
    assert len(blocked.seen) < 12
    with storage("in.root", answers=lambda: (429, headers)) as for_ever:
        with pytest.raises(TransientError, match="429"):
            RemoteFile(for_ever.url)
        assert 60 < clock.now < 80


@pytest.fixture
def trusted(certificates, monkeypatch):
    """The TLS of a server whose authority the user trusts."""
    monkeypatch.setenv("X509_CERT_DIR", str(certificates / "certificates"))
    return tls_of_host(certificates)


def test_only_davs_gets_the_token_unasked(trusted, monkeypatch):
    monkeypatch.setenv("BEARER_TOKEN", "s3cret")
    with storage("in.root", tls=trusted) as server:
        davs = server.url.replace("https", "davs")
        for url in (server.url, davs, f"{davs}?authz=other"):
            RemoteFile(url)
    assert server.seen == [None, "Bearer s3cret", None]


def test_an_old_token_does_not_shut_a_public_file(trusted, monkeypatch):
    monkeypatch.setenv("BEARER_TOKEN", "old")
    with storage("in.root", tls=trusted, answers=lambda: server.seen[-1] and (401, {})) as server:
        assert RemoteFile(server.url.replace("https", "davs")).read(0, 4) == b"root"
    assert server.seen == ["Bearer old", None, None]


def test_a_404_gets_no_token(monkeypatch):
    monkeypatch.setenv("BEARER_TOKEN", "s3cret")
    with (
        storage("in.root", answers=lambda: (404, {})) as server,
        pytest.raises(InputError, match=r"404.*write davs://"),
    ):
        RemoteFile(server.url)
    assert server.seen == [None]


def test_a_signed_address_gets_no_token_even_when_it_has_expired(monkeypatch):
    monkeypatch.setenv("BEARER_TOKEN", "s3cret")
    with dcache("in.root", token="s3cret") as door:
        file = RemoteFile(door.url)
        expired = [(403, {})]
        door.pool.answers = lambda: expired and expired.pop()
        assert file.read(0, 4) == b"root"
        door.pool.answers = lambda: (403, {})
        with pytest.raises(InputError, match=r"403.*signed address"):
            file.read(0, 4)
    assert door.statuses == [401, 302, 302, 302]
    assert set(door.pool.seen) == {None}


@pytest.mark.long
@pytest.mark.parametrize("protocol", ["davs", "https"])
def test_16_jobs_on_one_node_all_get_through_dcache(trusted, monkeypatch, protocol):
    monkeypatch.setenv("BEARER_TOKEN", "s3cret")
    monkeypatch.delenv("SIPMRECO_REMOTE_TIMEOUT_S")
    with dcache("in.root", token="s3cret", tls=trusted) as door:
        url = door.url.replace("https", "davs") if protocol == "davs" else door.url
        run("jobs", url, "-o", "jobs", "--parts", 16, *FLAGS)
        assert door.statuses.count(401) == (protocol != "davs")
        door.statuses.clear()
        with ThreadPoolExecutor(16) as node:
            list(node.map(lambda part: run("jobs", "run", "jobs", part), range(16)))
    assert set(door.statuses) == {302}
    assert set(door.pool.seen) == {None}
    run("merge", "jobs", "-o", "out.root")
    reconstruct_files("in.root", "plain.root", settings())
    assert_same_counts("out.root", "plain.root")


def test_a_reader_that_was_not_forewarned_earns_only_one_refusal(monkeypatch):
    """As a job of an earlier release's folder, whose neighbours on the node were refused too."""
    monkeypatch.setenv("BEARER_TOKEN", "s3cret")
    with dcache("in.root", token="s3cret", block_s=0.5) as door:
        door.statuses += [401, 401]
        assert RemoteFile(door.url).read(0, 4) == b"root"
    assert door.statuses[2:4] == [401, 429]
    assert door.statuses.count(401) == 3


@pytest.mark.long
def test_dask_workers_earn_no_refusal(monkeypatch):
    pytest.importorskip("distributed", reason="needs the extra 'dask'")
    monkeypatch.setenv("BEARER_TOKEN", "s3cret")
    monkeypatch.delenv("SIPMRECO_REMOTE_TIMEOUT_S")
    with dcache("in.root", token="s3cret") as door:
        run("reco", door.url, "-o", "out.root", "--scheduler=local", "--jobs=2", *FLAGS)
    assert door.statuses[:3] == [401, 302, 302]
    assert door.statuses.count(401) == 1


def test_an_expired_proxy_is_left_out_and_named(certificates, trusted, monkeypatch, caplog):
    proxy = shutil.copy(certificates / "x509up_expired", Path("proxy").absolute())
    monkeypatch.setenv("X509_USER_PROXY", str(proxy))
    named = f"proxy {proxy} expired on 20"
    asking = tls_of_host(certificates, wants_certificate=True)
    with storage("in.root", tls=asking) as server, pytest.raises(SipmrecoError, match=named):
        RemoteFile(server.url)
    asking.verify_mode = ssl.CERT_OPTIONAL
    with storage("in.root", tls=asking, token="s3cret") as server:
        assert_is_refused(server.url, f"401.*{named}")
        monkeypatch.setenv("BEARER_TOKEN", "s3cret")
        assert RemoteFile(server.url).read(0, 4) == b"root"
    assert caplog.text.count(named) == 1


def test_a_login_page_is_no_damaged_file():
    Path("page").write_text("<!DOCTYPE html><p>Sign in")
    with storage("page") as server:
        assert_is_refused(server.url, "sends a web page")
