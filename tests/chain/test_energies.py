"""`[energy]`: each count of photons times its channel's scale, wherever that scale is given."""

import tomllib
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

import sipmreco
from sipmreco import Flag, SettingsError
from sipmreco._io.reco_file import read_sections

PHOTONS = 1e5
KEV = {"energy": {"per_photon": 0.1, "unit": "keV"}}
STORED = Path(__file__).parents[1] / "compatibility"


@pytest.fixture(scope="module")
def events():
    return sipmreco.simulate(photons=PHOTONS, channels=3, events=4, samples=600)


def energies(events, *settings):
    return sipmreco.reconstruct(events, list(settings)).energy.to_numpy()


def true(per_photon):
    return pytest.approx(PHOTONS * np.broadcast_to(per_photon, (4, 3)), rel=0.02)


def test_waveforms_gates_and_pulses_get_the_scale_of_their_channel(events):
    parts = {"gates.whole": [0, 600], "output.pulses": True}
    counts = sipmreco.reconstruct(events, [KEV, parts, {"channels.1.energy.per_photon": 0.3}])
    scales = np.tile([0.1, 0.3, 0.1], 4)
    assert not ak.any(counts.flags)
    for part in ("", "whole_", "pulse_"):
        found = ak.ravel(counts[f"{part}energy"]).to_numpy()
        assert found == pytest.approx(PHOTONS * scales, rel=0.02)
        errors = ak.ravel(counts[f"{part}energy_err"] / counts[f"{part}n_photons_err"])
        assert errors.to_numpy() == pytest.approx(scales)


def test_without_a_scale_there_is_no_trace_of_energies(events):
    counts = sipmreco.reconstruct(events)
    assert not [name for name in (*counts.fields, *counts.attrs["settings"]) if "energy" in name]


@pytest.mark.parametrize("heading", ["per_photon", "energy.per_photon", "Per Photon"])
def test_a_table_of_channels_gives_scales(events, tmp_path, heading):
    (tmp_path / "scales.csv").write_text(f"channel,{heading},unit\n0,1,MeV\n1,2,MeV\n2,3,MeV\n")
    counts = sipmreco.reconstruct(events, {"channels.table": tmp_path / "scales.csv"})
    assert counts.energy.to_numpy() == true([1, 2, 3])
    assert counts.attrs["settings"]["channels"]["2"]["energy"] == {"per_photon": 3, "unit": "MeV"}


def test_conditions_give_scales_from_a_column_or_a_calibration(events, tmp_path):
    (tmp_path / "fit.toml").write_text(
        '[calibration]\nkind = "energy"\n[energy]\nunit = "keV"\n'
        "[channels.2.energy]\nper_photon = 0.5\n"
    )
    (tmp_path / "runs.csv").write_text("first,last,per_photon,settings\n1,1,0.2,\n2,2,,fit.toml\n")
    conditions = {"conditions": {"table": tmp_path / "runs.csv", "branch": "run"}}
    in_runs = ak.with_field(events, [1, 2, 1, 2], "run")
    assert energies(in_runs, KEV, conditions) == true([[0.2, 0.2, 0.2], [0.1, 0.1, 0.5]] * 2)
    with pytest.raises(SettingsError, match=r"is in 'MeV', but .* to 'keV'"):
        energies(in_runs, {"energy": {"per_photon": 1, "unit": "MeV"}}, conditions)


def test_a_channel_without_a_scale_is_flagged_and_keeps_its_count(events, caplog):
    settings = {"channels.0.energy.per_photon": 0.1, "channels.1.readout.gain": 1}
    settings |= {"gates.whole": [0, 600], "output.pulses": True}
    counts = sipmreco.reconstruct(events, settings)
    for flags in (counts.flags, counts.whole_flags, counts.pulse_flags):
        assert flags.to_list() == [[0, Flag.UNCOVERED, Flag.UNCOVERED]] * 4
    assert counts.energy.to_numpy() == true([0.1, 0, 0])
    assert counts.n_photons.to_numpy() == true(1)
    assert "no energy.per_photon" in caplog.text


def test_a_low_gain_has_the_scale_of_its_sensor(events):
    pair = {"input": {"low_gain_channel": 1, "dead": True}, "energy.per_photon": 0.3}
    counts = sipmreco.reconstruct(events, [KEV, {"channels.0": pair}])
    assert counts.low_gain.to_list() == [[True, False]] * 4
    assert counts.energy.to_numpy() == pytest.approx(np.tile([3e4, 1e4], (4, 1)), rel=0.02)


@pytest.mark.parametrize(
    ("layers", "cause"),
    [
        ([{"energy.unit": "keV"}], "needs a scale"),
        ([{"energy.per_photon": 0}], "energy.per_photon = 0"),
        ([{"channels.1.energy.per_photon": "0,1"}], "channels.1.energy.per_photon.*decimal point"),
        ([{"energy.perphoton": 1}], "did you mean 'per_photon'"),
        ([KEV, {"energy.unit": "MeV"}], "is in 'keV', but .* to 'MeV'"),
        ([KEV | {"channels.1.energy.unit": "MeV"}], "an output has one unit"),
        ([KEV, {"reco.stages": ["pedestal", "unfold"]}], "no stage gives 'n_photons'"),
        ([KEV, {"output.copy_branches": ["energy"]}], "has its own branch 'energy'"),
    ],
)
def test_unclear_scales_are_refused(events, layers, cause):
    with pytest.raises(SettingsError, match=cause):
        sipmreco.reconstruct(ak.with_field(events, 1.0, "energy"), layers)


def test_a_later_scale_may_bring_another_unit(events):
    assert energies(events, KEV, {"energy": {"per_photon": 1e-4, "unit": "MeV"}}) == true(1e-4)


def test_the_settings_of_an_old_output_take_a_scale_and_the_format_stays(tmp_path):
    old = STORED / "format_1"
    settings = tomllib.loads(read_sections(str(old / "counts.root"))[0].row.settings)
    sipmreco.reconstruct_files(old / "flashes.root", tmp_path / "out.root", [settings, KEV])
    (section,) = read_sections(str(tmp_path / "out.root"))
    assert section.row.format_version == 1
    assert {column.name: column.unit for column in section.row.layout}["energy_err"] == "keV"
    assert tomllib.loads(section.row.settings)["energy"] == KEV["energy"]
    with uproot.open(tmp_path / "out.root") as new, uproot.open(old / "counts.root") as stored:
        expected = 0.1 * stored["reco/n_photons"].array(library="np")
        assert new["reco/energy"].array(library="np") == pytest.approx(expected, rel=0.01)
