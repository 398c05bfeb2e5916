import contextlib
import functools
import http.server
import shutil
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from production_servers import open_folder, xrootd_server
from production_support import (
    FLAGS,
    assert_same_counts,
    environment,
    read,
    run,
    settings,
    wait_for_finished_work,
)
from web_storage import make_certificates

from sipmreco._errors import InputError, SettingsError, TransientError
from sipmreco._io.remote import RemoteFile
from sipmreco._production.execution import reconstruct_files

pytestmark = [pytest.mark.external, pytest.mark.long]

TOKEN = "?authz=Bearer%20s3cret"


@pytest.fixture
def server(long_run):
    with xrootd_server() as running:
        shutil.copy(long_run[0], running.data / "in.root")
        yield running


@contextlib.contextmanager
def http_server(handler):
    pytest.importorskip("requests", reason="needs the extra 'remote'")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{running.server_port}"
        finally:
            running.shutdown()


@pytest.mark.parametrize("scheme", ["root", "http"])
def test_from_a_server_to_a_server_without_the_token(server, long_run, scheme):
    source, target = server.url("in.root", scheme), server.url("new/out.root")
    command = ("reco", source + TOKEN, "-o", target + TOKEN, *FLAGS)
    done = run(*command, prefix=server.inside)
    [written] = (server.data / "new").iterdir()
    assert_same_counts(written, long_run[1])
    assert read(written, "meta").input.to_list() == [source]
    refused = run(*command, prefix=server.inside, code=2)
    assert "exists already" in refused.stderr
    assert "s3cret" not in done.stderr + refused.stderr + str(read(written, "meta").to_list())
    assert not list(Path().iterdir())


def test_missing_files_are_bad_inputs_and_an_input_is_no_output(server):
    absent = [server.url("absent.root", scheme) + TOKEN for scheme in ("root", "http")]
    shutil.copy(server.data / "in.root", server.data / "web.root")
    present = [server.url("in.root"), server.url("web.root", "http")]
    command = ("reco", *absent, *present, *FLAGS, "-o")
    unmounted = (server.url("disk2/in.root"), *present, "--set=input.skip_bad_inputs=true")
    run("reco", *unmounted, *FLAGS, "-o", "out.root", prefix=server.inside, code=3)
    refused = run(*command, "out.root", prefix=server.inside, code=3)
    skipped = run(*command, "out.root", "--set=input.skip_bad_inputs=true", prefix=server.inside)
    meta = read("out.root", "meta")
    assert meta.skipped.to_list() == [True, True, False, False]
    assert "s3cret" not in refused.stderr + skipped.stderr + str(meta.to_list())
    same = run(*command, server.url("in.root"), "--overwrite", prefix=server.inside, code=2)
    assert "also an input" in same.stderr


@pytest.mark.parametrize("scheme", ["root", "http"])
def test_a_restart_in_mid_read_is_bridged(server, long_run, scheme):
    command = ("reco", server.url("in.root", scheme), "-o", "out.root", "--chunk=1", *FLAGS)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run, *command, prefix=server.inside)
        wait_for_finished_work("out.root")
        server.kill()
        assert not Path("out.root").exists()
        server.start()
        running.result()
    assert_same_counts("out.root", long_run[1])


def test_a_stalled_server_gives_code_4_within_a_minute_and_the_run_resumes(server, long_run):
    command = ("reco", server.url("in.root") + TOKEN, "-o", "out.root", *FLAGS)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run, *command, "--chunk=1", prefix=server.inside, code=4)
        wait_for_finished_work("out.root")
        server.process.send_signal(signal.SIGSTOP)
        failed = running.result(timeout=60)
    assert server.url("in.root") in failed.stderr
    assert "s3cret" not in failed.stderr
    server.process.send_signal(signal.SIGCONT)
    assert "events resumed" in run(*command, "--resume", prefix=server.inside).stderr
    assert_same_counts("out.root", long_run[1])


def test_a_dead_server_is_not_skipped_as_a_bad_input(server, long_run):
    server.kill()
    impatient = {
        "prefix": server.inside,
        "code": 4,
        "env": environment(SIPMRECO_REMOTE_TIMEOUT_S=1),
    }
    skipping = ("--set=input.skip_bad_inputs=true", *FLAGS)
    run("reco", long_run[0], server.url("in.root"), "-o", "out.root", *skipping, **impatient)
    run("reco", long_run[0], "-o", server.url("out.root"), *FLAGS, **impatient)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("checksums", [True, False], ids=["by the server", "read back"])
def test_an_upload_gets_its_name_only_with_the_right_checksum(checksums):
    script = """
import sys
from XRootD.client import File
from sipmreco._io.output import whole_file

if sys.argv[2] == "garbled":
    write = File.write
    File.write = lambda self, block, *rest: write(self, block.upper(), *rest)
with whole_file(sys.argv[1], overwrite=True) as path:
    path.write_text(sys.argv[2])
"""
    with xrootd_server(checksums) as server:
        for text in ("first", "second", "garbled"):
            done = subprocess.run(
                [*server.inside, sys.executable, "-c", script, server.url("out"), text],
                env=environment(SIPMRECO_REMOTE_TIMEOUT_S=2),
                capture_output=True,
                text=True,
            )
        assert "the checksum on the server" in done.stderr
        assert {path.name: path.read_text() for path in server.data.glob("out*")} == {
            "out": "second"
        }


def test_a_slow_checksum_falls_back_to_reading_back(long_run):
    with xrootd_server(False, "xrootd.chksum max 2 adler32 /usr/bin/perl -esleep(20)\n") as server:
        command = ("reco", long_run[0], "-o", server.url("out.root"), *FLAGS)
        run(*command, prefix=server.inside, env=environment(SIPMRECO_REMOTE_TIMEOUT_S=2))
        assert_same_counts(server.data / "out.root", long_run[1])


def test_a_read_only_target_is_refused_before_any_input_is_opened():
    with xrootd_server(more="all.export /archive r/o\n") as server:
        command = ("reco", "absent.root", "-o", server.url("archive/out.root"), *FLAGS)
        assert "out.root: cannot write" in run(*command, prefix=server.inside, code=2).stderr


def test_a_tls_fault_is_not_worth_retrying(server, long_run):
    def reco(on, host, authorities, code):
        url = f"roots://{host}:{on.PORT}//in.root"
        trusting = environment(X509_CERT_DIR=authorities)
        command = ("reco", url, "-o", "out.root", *FLAGS)
        return run(*command, prefix=on.inside, env=trusting, code=code).stderr

    with open_folder() as folder:
        make_certificates(folder)
        shutil.chown(folder / "host.key", "xrootd")
        known = folder / "certificates"
        assert "not configured to support encryption" in reco(server, "127.0.0.1", known, 3)
        tls = f"xrd.tls {folder}/host.pem {folder}/host.key\nxrd.tlsca noverify\n"
        with xrootd_server(more=tls) as secure:
            shutil.copy(long_run[0], secure.data / "in.root")
            assert "authority in X509_CERT_DIR" in reco(secure, "127.0.0.1", Path.cwd(), 3)
            assert "hostname not in SAN" in reco(secure, "127.0.0.2", known, 3)
            reco(secure, "127.0.0.1", known, 0)
    assert_same_counts("out.root", long_run[1])


def test_thousands_of_files_can_be_opened_in_one_process(server):
    script = """
import sys
from sipmreco._io.xrootd import XRootDFile

for _ in range(3000):
    file = XRootDFile(sys.argv[1])
    assert file._file.get_property("ReadRecovery") == "false"
    file.close()
"""
    command = [*server.inside, sys.executable, "-c", script, server.url("in.root")]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_plain_web_server_without_ranges(long_run):
    source, plain = long_run
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=source.parent)
    with http_server(handler) as site:
        with_password = site.replace("//", "//me:s3cret@")
        reconstruct_files(f"{with_password}/{source.name}{TOKEN}", "out.root", settings(), jobs=2)
    assert_same_counts("out.root", plain)
    assert read("out.root", "meta").input.to_list() == [f"{site}/{source.name}"]


@pytest.mark.parametrize(("status", "error"), [(403, InputError), (503, TransientError)])
def test_only_passing_faults_are_retried(status, error, monkeypatch):
    monkeypatch.setenv("SIPMRECO_REMOTE_TIMEOUT_S", "1")
    requests = []

    class Refusing(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_error(status)

    with http_server(Refusing) as site, pytest.raises(error, match=f"{site}/in.root: .*{status}"):
        RemoteFile(f"{site}/in.root{TOKEN}")
    assert set(requests) == {f"/in.root{TOKEN}"}
    assert (len(requests) > 1) == (error is TransientError)


def test_a_silent_web_server_times_out(monkeypatch):
    pytest.importorskip("requests", reason="needs the extra 'remote'")
    monkeypatch.setenv("SIPMRECO_REMOTE_TIMEOUT_S", "1")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}/in.root"
        with pytest.raises(TransientError, match="does not answer"):
            RemoteFile(url)
        with pytest.raises(SettingsError, match="outputs go to a path or to root://"):
            reconstruct_files("in.root", url, settings())
