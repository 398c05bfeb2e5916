"""Job folders on a real HTCondor pool."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from production_servers import htcondor_pool
from production_support import (
    FLAGS,
    assert_same_counts,
    damage,
    pulses,
    read,
    run,
    settings,
    started,
    wait_until,
    write_input,
)
from web_storage import make_certificates

import sipmreco
from sipmreco._production.submission import Requests, write_for_htcondor

pytestmark = [pytest.mark.external, pytest.mark.long]

DOOR = """
import sys
from web_storage import dcache

with dcache(sys.argv[1], token="s3cret") as door:
    print(door.url, flush=True)
    sys.stdin.read()
    print(door.statuses.count(401))
"""


@pytest.fixture(scope="module")
def pool():
    with htcondor_pool() as running:
        yield running


@pytest.fixture
def inputs():
    """Two inputs, whose counts are in plain.root."""
    paths = [write_input(Path(f"run{n}.root"), pulses(n, seed=n), basket=20) for n in (300, 200)]
    sipmreco.reconstruct_files(paths, "plain.root", settings())
    return paths


def prepare(*arguments, folder="jobs", **options):
    return run("jobs", *arguments, "-o", folder, "--batch=htcondor", *FLAGS, **options).stdout


def test_the_docs_name_the_version(pool):
    version = pool.shell("condor_version").split()[1]
    series = version.rpartition(".")[0]
    assert f"HTCondor {series}" in (Path(__file__).parents[2] / "docs" / "batch.md").read_text()


def test_a_plain_run_changes_no_bit(pool, inputs):
    folder = 'it\'s a "job", $HOME'
    pool.shell(prepare(*inputs, "--parts=3", "--memory=1500M", folder=folder))
    pool.wait()
    run("merge", folder, "-o", "out.root")
    assert_same_counts("out.root", "plain.root")
    assert "on 1 thread\n" in Path(folder, "logs", "part-00002.err").read_text()
    jobs = pool.history("RequestMemory", "RequestDisk", "DiskUsage")
    assert len(jobs) == 3
    for _, memory_mb, asked_kb, used_kb in jobs:
        assert memory_mb == "1500"
        assert int(used_kb) < int(asked_kb) < 300 * 1024


def test_a_failed_part_says_why_and_is_retried(pool, inputs):
    submit = prepare(*inputs)
    inputs[1].rename("elsewhere")
    pool.shell(submit)
    pool.wait()
    assert pool.history("ExitCode", "NumJobStarts") == [("00000", "0", "1"), ("00001", "3", "1")]
    status = run("jobs", "status", "jobs").stdout
    assert f"is missing; its job said: {inputs[1].absolute()}" in status
    assert "1 of 2 parts" in status

    # The first attempt dies as on a bad node, and HTCondor makes another by itself.
    Path("elsewhere").rename(inputs[1])
    once = Path("once").absolute()
    Path("python").write_text(f'#!/bin/sh\nmkdir {once} && kill -9 $$\nexec {sys.executable} "$@"')
    Path("python").chmod(0o755)
    retry = run("jobs", "retry", "jobs").stdout
    pool.shell(f"export SIPMRECO_PYTHON={Path('python').absolute()}; {retry}")
    pool.wait()
    assert ("00001", "0", "2") in pool.history("ExitCode", "NumJobStarts")

    # A job that fails takes nothing from a part that is finished.
    pool.shell(f"export SIPMRECO_PYTHON=false; {retry}")
    pool.wait()
    assert ("00001", "1", "4") in pool.history("ExitCode", "NumJobStarts")
    run("merge", "jobs", "-o", "out.root")
    assert_same_counts("out.root", "plain.root")


def test_a_damaged_input_comes_back_and_can_be_left_out(pool, inputs):
    submit = prepare(*inputs, "--set=input.skip_bad_inputs=true")
    damage(inputs[1], "waveform", 7)
    pool.shell(submit)
    pool.wait()
    assert "--skip-damaged" in Path("jobs/logs/part-00001.err").read_text()
    assert "run200.root" in run("merge", "jobs", "-o", "out.root", code=3).stderr
    run("merge", "jobs", "-o", "out.root", "--skip-damaged")
    assert read("out.root").n_photons.tolist() == read("plain.root").n_photons[:300].tolist()
    assert read("out.root", "meta").skipped.tolist() == [False, True]


def test_a_token_outlasts_the_login_and_an_expired_proxy_is_no_obstacle(pool, inputs, monkeypatch):
    for name in ("session", "grid"):
        Path(name).mkdir()
    Path("session/bt_u0").write_text("s3cret")
    make_certificates(Path("grid").absolute())
    monkeypatch.delenv("BEARER_TOKEN", raising=False)
    monkeypatch.delenv("BEARER_TOKEN_FILE", raising=False)
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(Path("session").absolute()))
    monkeypatch.setenv("XDG_STATE_HOME", str(Path("state").absolute()))
    monkeypatch.setenv("X509_USER_PROXY", str(Path("grid/x509up_expired").absolute()))
    serve = (*pool.inside, sys.executable, "-c", DOOR, inputs[0].absolute())
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with started(*serve, cwd=Path(__file__).parent, **pipes) as door:
        url = door.stdout.readline().strip()
        pool.shell(prepare(url, "--parts=2", "--max-running=1", prefix=pool.inside))
        shutil.rmtree("session")
        pool.wait()
        n_refusals = int(door.communicate()[0])
    assert n_refusals == 1  # when the folder was prepared
    assert "s3cret" not in pool.shell("condor_history -long")
    assert not any(b"s3cret" in path.read_bytes() for path in Path("jobs").rglob("*.*"))
    run("merge", "jobs", "-o", "out.root")
    assert not list(Path("state").rglob("token*"))
    sipmreco.reconstruct_files(inputs[0], "first.root", settings())
    assert_same_counts("out.root", "first.root")


def test_a_valid_proxy_reaches_the_job(pool, monkeypatch):
    make_certificates(Path.cwd())
    monkeypatch.setenv("X509_USER_PROXY", str(Path("x509up").absolute()))
    pool.shell(stand_in_jobs([0], 'cp "$X509_USER_PROXY" parts/proxy', has_urls=True))
    pool.wait()
    assert Path("jobs/parts/proxy").read_text() == Path("x509up").read_text()


def test_the_largest_folder_can_be_submitted(pool):
    submit = stand_in_jobs(list(range(100_000)), 'touch "parts/$1"')
    try:
        pool.shell(submit)
        wait_until(Path("jobs/parts/00001").exists, "the first jobs")
        factory = pool.shell("condor_q -factory -autoformat TotalSubmitProcs")
        assert factory.split() == ["100000"]
    finally:
        pool.shell("condor_rm -all || true")
        pool.wait()


def stand_in_jobs(numbers, command, has_urls=False):
    """The real description, for jobs that run `command` in place of sipmreco."""
    Path("jobs/parts").mkdir(parents=True)
    for name in ("manifest.json", "settings.toml"):
        Path("jobs", name).touch()
    submit = write_for_htcondor(Path("jobs"), numbers, Requests(), has_urls)
    Path("jobs/htcondor.sh").write_text(f"#!/bin/sh\nmkdir parts\n{command}\n")
    return submit
