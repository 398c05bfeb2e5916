import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from production_support import (
    FLAGS,
    assert_same_counts,
    damage,
    environment,
    fake_distribution,
    pulses,
    read,
    run,
    settings,
    write_input,
)

from sipmreco._errors import InputError, SettingsError
from sipmreco._io import reco_file
from sipmreco._production.execution import Execution, reconstruct_files
from sipmreco._production.jobs import JobFolder, prepare_jobs
from sipmreco._production.merge import merge_parts


def finished_jobs(inputs, tables, folder="jobs", **cut):
    jobs = prepare_jobs(list(map(str, inputs)), Path(folder), tables, system="slurm", **cut)
    for plan in jobs.plans:
        jobs.run_part(plan.part, None, Execution(jobs=1))
    return [str(jobs.part_path(plan.part)) for plan in jobs.plans]


@pytest.fixture
def parts():
    return finished_jobs([write_input("in.root", pulses(300))], settings(), n_parts=3)


@pytest.mark.parametrize("cut", [{}, {"n_parts": 5}], ids=["by input", "in five"])
def test_merged_parts_equal_a_plain_run(data_set, cut):
    inputs, tables, plain = data_set
    parts = finished_jobs(inputs, tables, **cut)
    assert len(parts) == cut.get("n_parts", 2)
    merge_parts(["jobs"], "out.root")
    merge_parts(parts[::-1], "by_name.root")
    assert_same_counts("out.root", plain)
    assert_same_counts("by_name.root", plain)
    for name in ("settings", "input", "uuid", "entry_start", "entry_stop"):
        assert read("out.root", "meta")[name].to_list() == read(plain, "meta")[name].to_list()


@pytest.mark.long
def test_empty_skipped_and_damaged_inputs_are_as_in_a_plain_run():
    sizes = {"empty.root": 0, "a.root": 30, "broken.root": 6000, "b.root": 20, "last.root": 0}
    for name, size in sizes.items():
        write_input(name, pulses(2 * size).reshape(size, 2, 256), 200, event=np.arange(size))
    damage(Path("broken.root"), "waveform", 27)  # the survey does not read this basket
    inputs = ["absent.root", *sizes]
    tables = settings(input={"skip_bad_inputs": True}, output={"copy_branches": ["event"]})
    with pytest.raises(InputError, match=r"part-00002.root: is not finished: .*broken.root"):
        finished_jobs(inputs, tables, entries_per_job=2500)
    assert list(JobFolder(Path("jobs")).unfinished()) == [2]
    assert "--skip-damaged" in run("merge", "jobs", "-o", "out.root", code=3).stderr
    run("merge", "jobs", "-o", "out.root", "--skip-damaged")
    reconstruct_files(inputs, "plain.root", tables)
    assert_same_counts("out.root", "plain.root")
    meta = read("out.root", "meta")
    assert meta.input.to_list() == inputs
    assert meta.entry_stop.to_list() == [0, 0, 30, 0, 20, 0]


@pytest.mark.parametrize("lost", [0, 1, 2])
def test_a_gap_is_refused(parts, lost):
    Path(parts.pop(lost)).unlink()
    with pytest.raises(InputError, match=f"part-0000{lost}.root"):
        merge_parts(["jobs"], "out.root")
    with pytest.raises(InputError, match=f"a gap.*missing: {lost}"):
        merge_parts(parts, "out.root")
    assert not Path("out.root").exists()


def test_an_overlap_is_refused(parts):
    shutil.copy(parts[1], "copy.root")
    with pytest.raises(InputError, match=r"part-00001.root and copy.root overlap"):
        merge_parts([*parts, "copy.root"], "out.root")
    merge_parts(parts, "all.root")
    with pytest.raises(InputError, match="overlap"):
        merge_parts(["all.root", *parts], "out.root")


@pytest.mark.parametrize(
    "where", [("n_photons", 0, "reco"), ("flags", 0, "reco"), ("entry_stop", 0, "meta"), None]
)
def test_a_damaged_part_is_named_and_done_again(parts, where):
    merge_parts(["jobs"], "expected.root")
    part = Path(parts[1])
    damage(part, *where) if where else part.write_bytes(part.read_bytes()[:-500])
    with pytest.raises(InputError, match=r"part-00001\.root"):
        merge_parts(["jobs"], "out.root")
    jobs = JobFolder(Path("jobs"))
    assert list(jobs.unfinished()) == [1]
    jobs.run_part(1, None, Execution())
    merge_parts(["jobs"], "out.root")
    assert_same_counts("out.root", "expected.root")


def test_parts_of_other_settings_or_cuts_are_refused(parts):
    other = finished_jobs(["in.root"], settings(sipm={"overvoltage_v": 3}), "other", n_parts=3)
    with pytest.raises(SettingsError, match=r"other/parts/part-00002.root.*sipm\.overvoltage_v"):
        merge_parts([*parts[:2], other[2]], "out.root")
    recut = finished_jobs(["in.root"], settings(), "recut", entries_per_job=110)
    shutil.copy(recut[2], parts[2])
    with pytest.raises(InputError, match=r"part-00002.root belong to different sets"):
        merge_parts(["jobs"], "out.root")
    assert list(JobFolder(Path("jobs")).unfinished()) == [2]


def test_outputs_of_entry_ranges_must_cover_the_input_once():
    reconstruct_files(write_input("in.root", pulses(90)), "plain.root", settings())
    for name, (start, stop) in {"a": (0, 30), "b": (30, 60), "c": (60, 90), "d": (50, 90)}.items():
        reconstruct_files(
            "in.root", name, settings(input={"entry_start": start, "entry_stop": stop})
        )
    for names, cause in {
        "ac": "gap between a and c.* 30 to 60 of in.root",
        "bc": "gap before b",
        "ab": "gap after b",
        "abd": "b and d overlap.* 50 to 60",
    }.items():
        with pytest.raises(InputError, match=cause):
            merge_parts(list(names), "out.root")
    merge_parts(list("cab"), "out.root")
    assert_same_counts("out.root", "plain.root")
    assert read("out.root", "meta").entry_stop.to_list() == [90]


def test_foreign_and_newer_files_are_refused(parts, monkeypatch):
    with pytest.raises(InputError, match=r"in.root: is not an output"):
        merge_parts(["in.root"], "out.root")
    with pytest.raises(InputError, match="is not a job folder"):
        merge_parts(["."], "out.root")
    monkeypatch.setattr(reco_file, "FORMAT_VERSION", 0)
    with pytest.raises(InputError, match="needs a newer sipmreco"):
        merge_parts(parts, "out.root")
    manifest = Path("jobs/manifest.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 2}))
    with pytest.raises(InputError, match="needs a newer sipmreco"):
        JobFolder(Path("jobs"))


def test_a_job_refuses_what_has_changed_since_it_was_prepared(parts, tmp_path):
    Path(parts[0]).unlink()
    newer = environment(PYTHONPATH=fake_distribution(tmp_path / "site", "sipmreco", "99.0"))
    assert "has sipmreco 99.0" in run("jobs", "run", "jobs", 0, code=2, env=newer).stderr
    write_input("in.root", pulses(300))
    with pytest.raises(InputError, match=r"in.root: the file has changed"):
        JobFolder(Path("jobs")).run_part(0, None, Execution())
    with pytest.raises(SettingsError, match="exists already"):
        prepare_jobs(["in.root"], Path("jobs"), settings(), system="slurm")
    text = Path("jobs/settings.toml").read_text()
    Path("jobs/settings.toml").write_text(text.replace("sample_ns = 1.0", "sample_ns = 2.0"))
    with pytest.raises(SettingsError, match="was edited"):
        JobFolder(Path("jobs"))


@pytest.mark.long
def test_awkward_names_stay_text_and_only_missing_parts_are_prepared_again():
    name = "a b'\"$(touch hit)`touch hit`;%a{x}\nEOF"
    write_input(f"{name}.root", pulses(60))
    run("jobs", f"{name}.root", "-o", name, "--parts", 4, *FLAGS)
    script = Path(name, "slurm.sbatch").absolute()
    assert "#SBATCH --array=0-3\n" in script.read_text()
    subprocess.run([script], env=environment(SLURM_ARRAY_TASK_ID=2), check=True)
    assert "1 of 4 parts are finished" in run("jobs", "status", name).stdout
    run("jobs", "retry", name)
    assert "#SBATCH --array=0-1,3\n" in script.read_text()
    assert not list(Path().rglob("hit"))
