"""What the batch systems are given. test_slurm.py and test_htcondor.py run real ones."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from production_support import environment, pulses, settings, write_input

import sipmreco
from sipmreco._errors import SettingsError
from sipmreco._production import disk_request
from sipmreco._production.submission import (
    Requests,
    memory_in_mb,
    write_for_htcondor,
    write_for_slurm,
)


@pytest.fixture
def htcondor(monkeypatch):
    monkeypatch.setenv("CONDOR_CONFIG", "/dev/null")
    return pytest.importorskip("htcondor2", reason="needs PyPI's htcondor")


@pytest.mark.parametrize("numbers", [range(2500), [3, 1000, 1001, 1002, 2499], [2002]])
def test_arrays_hold_each_part_once_and_stay_below_the_usual_limit(numbers):
    for name, text in {"sbatch": 'echo "$1" "$3"', "scontrol": "echo MaxArraySize = 1001"}.items():
        Path(name).write_text(f"#!/bin/sh\n{text}\n")
        Path(name).chmod(0o755)
    command = write_for_slurm(Path(), "id", list(numbers), Requests())
    mocked = environment(PATH=f"{Path.cwd()}:{os.environ['PATH']}")
    parts = []
    for line in subprocess.check_output(command, shell=True, env=mocked, text=True).splitlines():
        tasks, first = line.removeprefix("--array=").split()
        for low, high in (map(int, one.split("-")) for one in tasks.split(",")):
            assert high <= 1000
            parts += range(int(first) + low, int(first) + high + 1)
    assert parts == list(numbers)


def test_memory_requests():
    assert list(map(memory_in_mb, ["2G", "1.5 GiB", "900mb", "3000"])) == [2048, 1536, 900, 3000]
    for text in ("2", "lots", "2G\nexit"):
        with pytest.raises(SettingsError, match="--memory"):
            memory_in_mb(text)


@pytest.fixture
def sent_token(monkeypatch):
    """Gives the file from which newly described jobs get their token."""
    for name in ("BEARER_TOKEN", "BEARER_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)
    for variable, name in {"XDG_RUNTIME_DIR": "session", "XDG_STATE_HOME": "state"}.items():
        Path(name).mkdir()
        monkeypatch.setenv(variable, str(Path(name).absolute()))
    Path("jobs").mkdir()

    def describe():
        command = write_for_htcondor(Path("jobs"), [0], Requests(), has_urls=True)
        return Path(re.search(r"BEARER_TOKEN_FILE=(\S+)", command)[1])

    return describe


def test_jobs_get_the_token_that_is_in_use_from_a_file_that_lasts(sent_token, monkeypatch):
    Path(f"session/bt_u{os.geteuid()}").write_text("of-this-login")
    copy = sent_token()
    assert copy.is_relative_to(Path("state").absolute())
    assert (copy.read_text(), copy.stat().st_mode & 0o777) == ("of-this-login", 0o600)

    for name, is_copied in {"my.token": False, "a,b's": True}.items():
        Path(name).write_text("old")
        monkeypatch.setenv("BEARER_TOKEN_FILE", name)
        assert sent_token() == (copy if is_copied else Path(name).absolute())
    monkeypatch.setenv("BEARER_TOKEN_FILE", "my.token")
    monkeypatch.setenv("BEARER_TOKEN", "new")
    assert sent_token().read_text() == "new"
    assert Path("my.token").read_text() == "old"


def test_a_token_that_cannot_be_copied_is_told(sent_token, monkeypatch, caplog):
    Path("state/sipmreco").touch()
    Path(f"session/bt_u{os.geteuid()}").write_text("s3cret")
    assert sent_token().parent.name == "session"
    assert "no lasting token" in caplog.text


@pytest.mark.parametrize("output", [{}, {"profile": True}])
def test_the_disk_request_covers_the_chunks_and_the_part(output, monkeypatch):
    monkeypatch.setattr(disk_request, "_KERNELS_AND_LOGS_MB", 0)
    monkeypatch.setattr(disk_request, "largest_download_bytes", lambda: 0)
    write_input("in.root", pulses(1500))
    tables = settings(output=output)
    folder = sipmreco.jobs("in.root", "jobs", tables, batch="htcondor", kernels=False)
    chunks = []

    def measure(*_):
        chunks.append(sum(path.stat().st_size for path in Path("jobs").glob("parts/*.resume/*")))

    folder.run(0, jobs=1, progress=measure)
    used_mb = (max(chunks) + Path("jobs/parts/part-00000.root").stat().st_size) / 2**20
    sipmreco.JobFolder("jobs").submission()
    asked = re.search(r"request_disk = (\d+)MB", Path("jobs/htcondor.sub").read_text())
    assert used_mb < int(asked[1]) < 4 * used_mb + 1


@pytest.mark.external
def test_htcondor_passes_credentials_as_files_and_repeats_only_what_may_pass(htcondor, monkeypatch):
    import classad2

    for variable, name in {"BEARER_TOKEN_FILE": "my.token", "X509_USER_PROXY": "proxy"}.items():
        Path(name).write_text("s3cret")
        monkeypatch.setenv(variable, str(Path(name).absolute()))
    command = write_for_htcondor(Path(), [0], Requests(50, 2048), has_urls=True)
    text = Path("htcondor.sub").read_text()
    job = htcondor.Submit(text)
    assert "s3cret" not in text + command + Path("htcondor.sh").read_text()
    assert job.expand("transfer_input_files").endswith(f", {Path('my.token').absolute()}")
    assert job.expand("environment") == "\"BEARER_TOKEN_FILE='my.token'\""
    assert job["getenv"].startswith("SIPMRECO_*")
    assert job["use_x509userproxy"] == "true"
    assert (job["max_materialize"], job["request_memory"]) == ("50", "2048MB")
    gives_up = classad2.ExprTree(job["retry_until"])
    ends = [gives_up.eval(classad2.ClassAd({"ExitCode": code})) for code in (2, 3, 4)]
    assert ends == [True, True, False]

    write_for_htcondor(Path(), [0], Requests(), has_urls=False)
    assert "token" not in Path("htcondor.sub").read_text()


def test_a_folder_of_the_first_release_is_described_anew():
    shutil.copytree(Path(__file__).parents[1] / "compatibility" / "format_1" / "jobs", "jobs")
    manifest = Path("jobs/manifest.json")
    manifest.write_text(manifest.read_text().replace('"slurm"', '"htcondor"'))
    assert sipmreco.JobFolder("jobs").submission([1]).endswith("condor_submit htcondor.sub")
    assert "request_disk = 2048MB" in Path("jobs/htcondor.sub").read_text()
