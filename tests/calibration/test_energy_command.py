"""`calibrate energy` from waveforms of the cell-by-cell Monte Carlo to the energies of `reco`."""

import tomllib

import awkward as ak
import numpy as np
import pytest
import tomli_w
import uproot
from calorimeter import MIP_GEV, PLANTED, Calorimeter
from pet import DATASHEET, Pet

import sipmreco
from sipmreco import Flag, calibrate
from sipmreco._api.arguments import tables_of
from sipmreco._calibration.energy import counting


@pytest.fixture(scope="module")
def towers():
    """Two towers, of which the second is dead."""
    calorimeter = Calorimeter(channels=2, seed=1, faults={1: "dead"})
    run = calorimeter.muon_run(events=1000, occupancy=0.8)
    settings = calorimeter.true_settings()
    found = calibrate.energy(run.waveform, settings, mip=True, mip_energy=MIP_GEV, unit="GeV")
    return calorimeter, run, found


def test_a_dead_channel_gets_no_energy_and_stops_no_other(towers):
    calorimeter, run, found = towers
    assert found.verdict == "doubtful"
    assert found.warnings[0].startswith("channel 1: no scale")
    assert found.settings["calibration"]["without_scale"] == [1]
    counts = sipmreco.reconstruct(run.waveform[:300], [*calorimeter.true_settings(), found])
    assert ak.sum(counts.energy[:, 0]) == pytest.approx(run.deposit_gev[:300, 0].sum(), rel=0.03)
    assert ak.all(counts.energy[:, 1] == 0)
    assert ak.all(counts.flags[:, 1] & Flag.UNCOVERED)
    assert len(found.plot().axes) == 2


def test_threads_merges_and_earlier_scales_change_nothing(towers, monkeypatch):
    calorimeter, run, found = towers
    monkeypatch.setattr(counting, "_MOST_WAITING", 50)
    earlier = {"channels": {"1": {"energy": {"per_photon": 1.0}}}}
    again = calibrate.energy(
        run.waveform, [*calorimeter.true_settings(), earlier], mip=True, jobs=3
    )
    assert again.values["mip_photons"] == found.values["mip_photons"]
    assert again.settings["energy"] == {"unit": "MIP"}
    assert any("hold an earlier one" in warning for warning in again.warnings)


def test_a_run_without_channels_gets_the_shared_scale(towers):
    calorimeter, run, found = towers
    alone = calibrate.energy(run.waveform[:, 0], calorimeter.true_settings(), mip=True)
    assert alone.verdict == "good"
    per_photon = alone.settings["energy"]["per_photon"]
    assert per_photon == pytest.approx(1 / found.values["mip_photons"], rel=0.005)


def test_muons_are_no_lines(towers):
    calorimeter, run, _ = towers
    found = calibrate.energy(run.waveform[:300], calorimeter.true_settings(), lines=[511, 1274.5])
    assert found.verdict == "failed"
    with pytest.raises(sipmreco.InputError, match="photopeak"):
        _ = found.settings


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "give either"),
        ({"lines": 511, "mip": True}, "give either"),
        ({"lines": [0.511, 1.2745]}, "give the unit"),
        ({"lines": 511, "unit": " "}, "must be a name"),
        ({"lines": 511, "near": -1}, "above zero"),
        ({"mip": True, "near": 50}, "goes with"),
        ({"mip": True, "unit": "MeV"}, "together"),
        ({"mip": True, "mip_energy": 2}, "together"),
        ({"mip": True, "mip_energy": float("nan"), "unit": "MeV"}, "above zero"),
        ({"mip": True, "jobs": 0}, "at least 1"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, words):
    with pytest.raises(sipmreco.SettingsError, match=words):
        calibrate.energy(np.zeros((10, 100)), DATASHEET, **options)


@pytest.mark.long
def test_a_sodium_run_gives_the_energies_of_other_deposits(cli, tmp_path):
    pet = Pet(channels=2, seed=2)
    pet.source_run(2000).write(tmp_path / "na22.root")
    deposit_kev = np.repeat([100.0, 500.0, 1275.0], [600, 200, 100])[:, None] * [1, 1]
    pet.record(deposit_kev, np.random.default_rng(0)).write(tmp_path / "data.root")
    (tmp_path / "true.toml").write_text(tomli_w.dumps(tables_of(pet.true_settings())))
    (tmp_path / "sheet.toml").write_text(tomli_w.dumps(tables_of(DATASHEET)))
    command = ("calibrate", "energy", "na22.root", "--lines", "511,1274.5", "--unit", "keV")

    assert "verdict: good" in cli(*command, "-o", "energy.toml", "--config", "true.toml").stdout
    assert (tmp_path / "energy.png").exists()
    cli("reco", "data.root", "-o", "out.root", "--config", "true.toml", "--config", "energy.toml")
    energy_kev = uproot.open(tmp_path / "out.root")["reco"]["energy"].array().to_numpy()
    for level_kev in np.unique(deposit_kev):
        means = energy_kev[deposit_kev[:, 0] == level_kev].mean(axis=0)
        assert means == pytest.approx(level_kev, rel=0.01)

    assert "not proportional" in cli(*command, "-o", "bent.toml", "--config", "sheet.toml").stderr
    assert tomllib.loads((tmp_path / "bent.toml").read_text())["calibration"]["warnings"]
    wrong = (*command[:3], "--lines", "661.7", "-o", "wrong.toml", "--config", "true.toml")
    assert "--near" in cli(*wrong, code=3).stderr
    assert not (tmp_path / "wrong.toml").exists()


@pytest.mark.long
def test_every_live_tower_of_a_calorimeter_gets_its_scale():
    calorimeter = Calorimeter(seed=1, faults=PLANTED)
    run = calorimeter.muon_run()
    found = calibrate.energy(run.waveform, calorimeter.true_settings(), mip=True)
    assert found.settings["calibration"]["without_scale"] == [3]
    ratios = [
        photons / (MIP_GEV * calorimeter.towers[number].photons_per_gev)
        for number, photons in found.values["mip_photons"].items()
        if PLANTED.get(number) != "hot"
    ]
    assert np.mean(ratios) == pytest.approx(1, abs=0.01)
    assert np.std(ratios) < 0.02
