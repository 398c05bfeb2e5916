"""What a release offered stays, and what it stored still opens. Never rewrite format_1/."""

import shutil
import tomllib
from pathlib import Path

import pytest
import uproot
from public_surface import PINNED, public_surface

import sipmreco

STORED = Path(__file__).with_name("format_1")


def counts(path):
    with uproot.open(path) as file:
        return file["reco/n_photons"].array(library="np")


def test_nothing_public_is_gone():
    assert set(PINNED.read_text().splitlines()) - public_surface() == set()


def test_nothing_becomes_public_unnoticed():
    assert public_surface() - set(PINNED.read_text().splitlines()) == set()


def test_a_stored_simulation_gives_its_stored_counts(tmp_path):
    sipmreco.reconstruct_files(STORED / "flashes.root", tmp_path / "now.root")
    assert counts(tmp_path / "now.root") == pytest.approx(counts(STORED / "counts.root"), rel=0.01)


def test_a_stored_output_is_whole_and_its_settings_work(cli, tmp_path):
    cli("merge", STORED / "counts.root", "-o", "copy.root")
    assert counts(tmp_path / "copy.root").tolist() == counts(STORED / "counts.root").tolist()
    with uproot.open(STORED / "counts.root") as file:
        settings = tomllib.loads(file["meta/settings"].array()[0])
    with uproot.open(STORED / "flashes.root") as file:
        again = sipmreco.reconstruct(file["events/waveform"].array(), settings)
    assert again.n_photons.tolist() == pytest.approx(counts(STORED / "counts.root"), rel=0.01)


def test_a_stored_job_folder_merges(cli, tmp_path):
    shutil.copytree(STORED / "jobs", tmp_path / "jobs")
    cli("merge", "jobs", "-o", "merged.root")
    assert counts(tmp_path / "merged.root").tolist() == counts(STORED / "counts.root").tolist()


def test_an_unfinished_job_folder_can_be_finished(cli, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    (tmp_path / "jobs/parts/part-00001.root").unlink()
    cli("jobs", "run", "jobs", 1)
    cli("merge", "jobs", "-o", "merged.root")
    assert counts(tmp_path / "merged.root") == pytest.approx(
        counts(STORED / "counts.root"), rel=0.01
    )


def test_a_stored_spe_calibration_counts_photons():
    made_with = {"readout.gain": 100, "input.volts_per_count": 2.5e-4}
    events = sipmreco.simulate(made_with, photons=5, light="box:2", events=200)
    settings = [{"input": events.attrs["settings"]["input"]}, STORED / "spe.toml"]
    n_pe = sipmreco.reconstruct(events.waveform, settings).n_pe.to_numpy()
    assert n_pe.mean() == pytest.approx(events.n_pe_true.to_numpy().mean(), rel=0.02)


def test_a_stored_scan_calibration_corrects_with_a_band():
    events = sipmreco.simulate(photons=1e6, events=2)
    result = sipmreco.reconstruct(events, [STORED / "scan.toml", {"reco.systematics": True}])
    assert result.n_photons.tolist() == pytest.approx([1e6, 1e6], rel=0.02)
    assert all(result.n_photons_down < result.n_photons_up)
