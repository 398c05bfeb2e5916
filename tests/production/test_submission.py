"""What the batch systems are given. test_slurm.py runs a real Slurm."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from production_support import (
    FLAGS,
    assert_same_counts,
    environment,
    pulses,
    run,
    settings,
    write_input,
)

from sipmreco._errors import SettingsError
from sipmreco._production.execution import reconstruct_files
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


@pytest.mark.external
@pytest.mark.long
def test_htcondor_parses_the_description_and_its_job_runs_in_an_empty_folder(htcondor):
    source = write_input('it\'s $(a), "b".root', pulses(60))
    run("jobs", source, "-o", "job $s", "--batch", "htcondor", "--entries-per-job", 40, *FLAGS)
    folder = Path("job $s")
    description = htcondor.Submit((folder / "htcondor.sub").read_text())
    items = list(description.itemdata())
    assert len(items) == 2
    for number, item in enumerate(items):
        job = {key: text.replace("$(part)", item["part"]) for key, text in description.items()}
        sandbox = Path(f"sandbox{number}")
        sandbox.mkdir()
        for name in [job["executable"], *job["transfer_input_files"].split(",")]:
            shutil.copy(folder / name.strip(), sandbox)
        command = [f"./{job['executable']}", *job["arguments"].split()]
        subprocess.run(command, cwd=sandbox, check=True)
        made, kept = job["transfer_output_remaps"].strip('"').split(" = ")
        assert made == job["transfer_output_files"]
        shutil.copy(sandbox / made, folder / kept)
    run("merge", folder, "-o", "out.root")
    reconstruct_files(source, "plain.root", settings())
    assert_same_counts("out.root", "plain.root")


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
