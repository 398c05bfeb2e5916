"""`inspect`, `jobs` and `merge` as functions."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import uproot

import sipmreco


@pytest.fixture(autouse=True)
def flashes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sipmreco.simulate_file("in.root", photons=1e4, events=30, samples=400)
    return Path("in.root")


def counts(path):
    with uproot.open(path) as file:
        return file["reco/n_photons"].array(library="np").tolist()


def test_an_inspection_is_the_commands_report_and_serves_as_settings(flashes, cli):
    found = sipmreco.inspect(flashes)
    assert str(found) == cli("inspect", flashes).stdout
    assert found.settings == tomllib.loads(str(found))
    sipmreco.reconstruct_files(flashes, "out.root", found)
    assert np.mean(counts("out.root")) == pytest.approx(1e4, rel=0.01)
    sipmreco.reconstruct_files(flashes, "again.root", sipmreco.inspect("out.root"))
    assert counts("again.root") == counts("out.root")


def test_inspect_takes_no_array():
    with pytest.raises(sipmreco.SettingsError, match="name of a file, not a ndarray"):
        sipmreco.inspect(np.zeros((3, 99)))


def test_jobs_are_prepared_run_retried_and_merged(flashes):
    folder = sipmreco.jobs(flashes, "jobs", parts=np.int64(3), memory="2G", kernels=False)
    script = Path("jobs/slurm.sbatch")
    assert "--array=0-2\n" in script.read_text()
    assert folder.command.endswith("sbatch slurm.sbatch")
    assert folder.run(1).n_entries == 10

    reopened = sipmreco.JobFolder("jobs")
    assert reopened.n_parts == 3
    assert "sbatch" in reopened.submission(reopened.unfinished(), max_running=5)
    assert "--array=0,2%5\n" in script.read_text()
    assert "--mem=2048M\n" in script.read_text()
    with pytest.raises(sipmreco.InputError, match=r"part-00000\.root"):
        sipmreco.merge(folder, "merged.root")

    for part in reopened.unfinished():
        reopened.run(part)
    assert sipmreco.merge(folder, "merged.root").n_entries == 30
    sipmreco.reconstruct_files(flashes, "plain.root")
    assert counts("merged.root") == counts("plain.root")
    with pytest.raises(sipmreco.SettingsError, match="overwrite=True"):
        sipmreco.merge(folder, "merged.root")
    sipmreco.merge(Path("jobs/parts").iterdir(), "merged.root", overwrite=True)
    assert counts("merged.root") == counts("plain.root")


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"batch": "pbs"}, "batch='pbs': choose slurm or htcondor"),
        ({"parts": 0}, "parts=0: give a whole number"),
        ({"entries_per_job": 2.5}, "entries_per_job=2.5: give a whole number"),
        ({"max_running": -1}, "max_running=-1"),
        ({"memory": "lots"}, "memory='lots'"),
        ({"parts": 2, "entries_per_job": 9}, "argument entries_per_job or the argument parts"),
    ],
)
def test_wrong_arguments_write_no_folder(flashes, keywords, cause):
    with pytest.raises(sipmreco.SettingsError, match=cause):
        sipmreco.jobs(flashes, "jobs", **keywords)
    assert not Path("jobs").exists()


def test_parts_that_do_not_exist_are_refused(flashes):
    folder = sipmreco.jobs(flashes, "jobs", batch="htcondor", kernels=False)
    with pytest.raises(sipmreco.SettingsError, match="has the parts 0 to 0, not -1"):
        folder.run(-1)
    with pytest.raises(sipmreco.SettingsError, match="has the parts 0 to 0, not 1"):
        folder.submission([0, 1])
    with pytest.raises(sipmreco.SettingsError, match="no part is named"):
        folder.submission([])
    with pytest.raises(sipmreco.SettingsError, match="no input"):
        sipmreco.merge([], "merged.root")


def test_the_commands_word_these_functions_errors_with_flags(flashes, cli):
    done = cli("jobs", flashes, "-o", "jobs", "--parts", 2, "--entries-per-job", 9, code=2)
    assert "give --entries-per-job or --parts, not both" in done.stderr
