"""Work that 0.1.0 began is finished by this release, and `meta` tells their counts apart."""

import json
import shutil
import tomllib
from pathlib import Path

import awkward as ak
import pytest
import uproot

import sipmreco
from sipmreco._io.reco_file import read_sections
from sipmreco._production import journal

HERE = Path(__file__).parent
SECOND_PART = Path("jobs/parts/part-00001.root")
NOW = sipmreco.__version__


@pytest.fixture(params=["format_1", "format_2"])
def stored(request, tmp_path, monkeypatch):
    """Works in a copy of what 77fd385 or e871bd8 stored."""
    shutil.copytree(HERE / request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return HERE / request.param


def counts(path):
    with uproot.open(path) as file:
        return ak.ravel(file["reco/n_photons"].array()).to_list()


def stretches(path):
    """The release and the entries of each row of `meta`."""
    rows = [section.row for section in read_sections(str(path))]
    return [(tomllib.loads(r.versions)["sipmreco"], r.entry_start, r.entry_stop) for r in rows]


def run_part(number):
    return sipmreco.JobFolder("jobs").run(number, jobs=1)


def merge(*parts, output="merged.root"):
    return sipmreco.merge(parts, output)


def interrupt(output):
    """Replace an output of 0.1.0 by the journal that it had just before it was written."""
    (section,) = read_sections(str(output))
    row = section.row
    (rows,) = section.entries()
    folder = Path(f"{output}.resume")
    folder.mkdir()
    prefix = f"{row.run_id}-{row.part}-"
    state = {"format_version": 1, "prefix": prefix, "settings": row.settings}
    (folder / "run.json").write_text(json.dumps(state | {"packages": {"sipmreco": "0.1.0"}}))
    (folder / "sipmreco.lock").touch()
    with (folder / f"{prefix}0").open("wb") as file:
        in_order = {column.name: rows[column.name] for column in row.layout}
        journal.append(file, row.input_index, row.entry_start, row.entry_stop, in_order)
    assert journal.recover(folder / f"{prefix}0").stop == row.entry_stop
    Path(output).unlink()


def test_the_citation_names_this_release():
    assert NOW != "0.1.0"
    assert f"\nversion: {NOW}\n" in (HERE.parents[1] / "CITATION.cff").read_text()


def test_finished_parts_are_left_alone_and_keep_their_release(stored):
    assert sipmreco.JobFolder("jobs").unfinished() == {}
    run_part(1)
    assert SECOND_PART.read_bytes() == (stored / SECOND_PART).read_bytes()
    assert merge("jobs").remarks == []
    assert [release for release, _, _ in stretches("merged.root")] == ["0.1.0"]


def test_meta_says_which_release_computed_which_entries(stored):
    ((_, middle, end),) = stretches(SECOND_PART)
    SECOND_PART.unlink()
    run_part(1)
    assert f"0.1.0 and {NOW}" in str(merge("jobs"))
    assert counts("merged.root") == counts("jobs/parts/part-00000.root") + counts(SECOND_PART)
    merge("merged.root", output="copy.root")
    merge("copy.root", output="second_copy.root")
    for name in ("merged.root", "second_copy.root"):
        assert stretches(name) == [("0.1.0", 0, middle), (NOW, middle, end)]
    title = sipmreco.plot.event("merged.root", entry=end - 1).axes[0].get_title(loc="left")
    assert f"entry {end - 1}" in title


def test_older_parts_can_be_computed_again(stored):
    shutil.rmtree("jobs/parts")
    run_part(0)
    run_part(1)
    assert merge("jobs").remarks == []
    assert [release for release, _, _ in stretches("merged.root")] == [NOW]


def test_a_part_takes_no_counts_from_an_older_journal(stored):
    interrupt(SECOND_PART)
    assert run_part(1).n_resumed == 0
    resumed = counts(SECOND_PART)
    SECOND_PART.unlink()
    run_part(1)
    assert resumed == counts(SECOND_PART)


def test_reco_does_not_resume_an_older_journal(tmp_path):
    output = shutil.copy(HERE / "format_1/counts.root", tmp_path)
    interrupt(output)
    flashes = HERE / "format_1/flashes.root"
    with pytest.raises(sipmreco.SettingsError, match=r"cannot resume.*versions.*0\.1\.0"):
        sipmreco.reconstruct_files(flashes, output, resume=True)
    sipmreco.reconstruct_files(flashes, output)
    assert stretches(output)[0][0] == NOW


def test_separate_runs_of_two_releases_are_not_merged(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sipmreco.simulate_file("in.root", events=4)
    sipmreco.reconstruct_files("in.root", "new.root", {"input.entry_stop": 2})
    monkeypatch.setattr("sipmreco._production.plan.versions", lambda: {"sipmreco": "0.1.0"})
    sipmreco.reconstruct_files("in.root", "old.root", {"input.entry_start": 2})
    with pytest.raises(sipmreco.SettingsError, match="different versions of sipmreco"):
        merge("new.root", "old.root")


def test_a_plugin_that_a_folder_does_not_use_may_change_between_its_jobs(tmp_path, monkeypatch):
    def install(version):
        installed = {"sipmreco": NOW, "lab-reader": version}
        monkeypatch.setattr("sipmreco._production.plan.versions", lambda: installed)

    monkeypatch.chdir(tmp_path)
    sipmreco.simulate_file("in.root", events=4)
    sipmreco.jobs("in.root", "jobs", parts=2, kernels=False)
    for part, key in enumerate(["input.entry_stop", "input.entry_start"]):
        install(f"{part}.0")
        run_part(part)
        sipmreco.reconstruct_files("in.root", f"separate{part}.root", {key: 2})
    merge("jobs")
    assert counts("merged.root") == counts("separate0.root") + counts("separate1.root")
    # Nothing says whether separate runs have used it.
    with pytest.raises(sipmreco.SettingsError, match="different versions of lab-reader"):
        merge("separate0.root", "separate1.root", output="refused.root")


def test_a_folder_of_an_unknown_release_is_refused(tmp_path, monkeypatch):
    shutil.copytree(HERE / "format_1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sipmreco._production.jobs._EARLIER_RELEASES", ())
    with pytest.raises(sipmreco.SettingsError, match=r"needs sipmreco 0\.1\.0"):
        run_part(0)
