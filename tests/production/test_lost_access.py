"""An input that cannot be reached is not a bad input, so it is never skipped."""

import http.server
import threading
from pathlib import Path

import pytest

import sipmreco

SKIPPING = {"input.skip_bad_inputs": True}


@pytest.mark.external
@pytest.mark.parametrize("status", [401, 403])
def test_a_refused_credential_ends_the_run(tmp_path, status):
    pytest.importorskip("requests")

    class Refusing(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(status)

    sipmreco.simulate_file(tmp_path / "a.root", events=3)
    with http.server.HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        inputs = [tmp_path / "a.root", f"http://127.0.0.1:{server.server_port}/b.root"]
        with pytest.raises(sipmreco.InputError, match=str(status)):
            sipmreco.reconstruct_files(inputs, tmp_path / "out.root", SKIPPING)
        server.shutdown()
    assert not (tmp_path / "out.root").exists()


@pytest.mark.long
def test_a_part_whose_input_has_gone_is_not_finished(cli, tmp_path):
    sipmreco.simulate_file(tmp_path / "a.root", events=3)
    cli("jobs", "prepare", "a.root", "-o", "jobs", "--set=input.skip_bad_inputs=true")
    Path(tmp_path / "a.root").unlink()
    assert "a.root" in cli("jobs", "run", "jobs", 0, code=3).stderr
    assert not list((tmp_path / "jobs").rglob("part-*.root"))


@pytest.mark.parametrize("lost", ["mount/b.root", "mount/2026/b.root", "link.root"])
def test_a_missing_mount_ends_the_run(tmp_path, lost):
    sipmreco.simulate_file(tmp_path / "a.root", events=3)
    (tmp_path / "mount").mkdir()
    (tmp_path / "link.root").symlink_to("mount/b.root")
    with pytest.raises(sipmreco.InputError, match=lost):
        sipmreco.reconstruct_files(["a.root", lost], "out.root", SKIPPING)
