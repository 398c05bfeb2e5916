"""What e871bd8 stored still opens and gives its counts. Never rewrite format_2/.

Its job folder lacks the scripts, and names its input by a relative path.
"""

import shutil
import tomllib
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

import sipmreco

STORED = Path(__file__).with_name("format_2")
RUNS = [STORED / "run1.root", STORED / "run2.root"]


def branch(path, name="n_photons"):
    with uproot.open(path) as file:
        return ak.ravel(file["reco"][name].array()).to_numpy()


def assert_same_counts(now, stored, column="n_photons"):
    """Within 1 %, but for dim counts whose own noise is more than that."""
    counts = branch(stored, column)
    errors = np.hypot(branch(stored, f"{column}_err"), branch(now, f"{column}_err"))
    assert np.all(np.abs(branch(now, column) - counts) < np.maximum(0.01 * counts, 3 * errors))
    assert branch(now, column)[counts > 2000] == pytest.approx(counts[counts > 2000], rel=0.01)
    assert np.mean(branch(now, column) / counts) == pytest.approx(1, abs=0.003)


def settings_in(path):
    with uproot.open(path) as file:
        return tomllib.loads(file["meta/settings"].array()[0])


@pytest.mark.parametrize("name", ["learnt.root", "conditions.root", "shared_settings.root"])
def test_a_stored_output_is_whole(cli, tmp_path, name):
    cli("merge", STORED / name, "-o", "copy.root")
    for column in ("n_photons", "first_n_photons", "pulse_n_photons", "flags"):
        copied = branch(tmp_path / "copy.root", column)
        assert copied.tolist() == branch(STORED / name, column).tolist()


@pytest.mark.parametrize(
    ("name", "inputs"),
    [("learnt.root", RUNS[:1]), ("conditions.root", RUNS), ("shared_settings.root", RUNS)],
)
def test_the_settings_of_a_stored_output_give_its_counts(tmp_path, name, inputs):
    sipmreco.reconstruct_files(inputs, tmp_path / "now.root", settings_in(STORED / name))
    assert not branch(tmp_path / "now.root", "flags").any()
    for column in ("n_photons", "first_n_photons"):
        assert_same_counts(tmp_path / "now.root", STORED / name, column)


def test_a_stored_job_folder_can_be_finished_and_merged(cli, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    (tmp_path / "jobs/parts/part-00001.root").unlink()
    cli("jobs", "run", "jobs", 1)
    cli("merge", "jobs", "-o", "merged.root")
    assert_same_counts(tmp_path / "merged.root", STORED / "learnt.root")


@pytest.mark.parametrize(
    ("name", "made_with", "photons", "tolerance"),
    [
        ("spe.toml", {"readout.gain": 100}, 5, 0.03),
        ("pulse.toml", {}, 400, 0.05),
        ("scan.toml", {}, 1e5, 0.02),
        ("double_pulse.toml", {"sipm.type": "S13360-6025PE-fit", "sipm.bias_v": 56.946}, 1e4, 0.05),
        ("pde.toml", {}, 1e4, 0.02),
    ],
)
def test_a_stored_calibration_counts_photons(name, made_with, photons, tolerance):
    made_with = made_with | {"input.volts_per_count": 2.5e-4}
    events = sipmreco.simulate(made_with, photons=photons, light="box:20", events=50)
    known = {"input": events.attrs["settings"]["input"], "sipm.type": "S13360-6025PE"}
    counts = sipmreco.reconstruct(events.waveform, [known, STORED / name])
    assert np.mean(counts.n_photons) == pytest.approx(photons, rel=tolerance)


def test_a_stored_table_of_calibrations_gives_each_run_its_own():
    same_scale = {"input.volts_per_count": 2.5e-4}
    amplified = sipmreco.simulate([same_scale, {"readout.gain": 100}], photons=100, events=20)
    direct = sipmreco.simulate(same_scale, photons=1000, events=20)
    waveforms = np.concatenate([amplified.waveform, direct.waveform])
    entries = ak.Array({"waveform": waveforms, "run": np.repeat([1, 2], 20)})
    conditions = {"table": STORED / "calibrated.csv", "branch": "run"}
    settings = [same_scale, {"input.sample_ns": 1, "conditions": conditions}]
    photons = sipmreco.reconstruct(entries, settings).n_photons.to_numpy()
    assert [photons[:20].mean(), photons[20:].mean()] == pytest.approx([100, 1000], rel=0.05)
