"""Waveforms with their own bias and temperature, against a run with those constants fixed."""

import awkward as ak
import numpy as np
import pytest

import sipmreco
from sipmreco import Flag, SettingsError
from sipmreco._chain import monitored

CHANNELS = 3
SAMPLES = 400
BASE = {
    "input": {
        "branch": "waveform",
        "sample_ns": 1.0,
        "volts_per_count": 2.5e-4,
        "polarity": "positive",
    },
    "sipm": {"type": "S13360-6025PE", "breakdown_v": 52.0, "bias_v": 57.0},
    "channels": {"1": {"sipm": {"breakdown_v": 52.4}}, "2": {"readout": {"gain": 1.1}}},
}
BOTH = {"conditions": {"bias_branch": "hv", "temperature_branch": "t"}}
TEMPLATE = [(1 - np.exp(-t / 2)) * np.exp(-t / 40) for t in np.arange(400.0)]
VARIANTS = {
    "plain": {},
    "gates": {"gates": {"early": [90, 140], "late": [250, 390]}, "output.pulses": True},
    "own values": {"sipm": {"crosstalk": 0.1, "pde": 0.3, "afterpulse": 0.05, "spot_sigma": 0.4}},
    "own circuits": {"channels.0.sipm.rq_kohm": 300, "channels.1.readout.bandwidth_mhz": 30},
    "estimates": {"sipm": {"type": "S13360-3050PE", "rq_percent_per_k": -0.3}},
    "template": {
        "readout": {"type": "template", "values": TEMPLATE, "sample_ns": 1.0, "peak_v": 7e-5},
        "channels.2.readout.peak_v": 8e-5,
    },
    "cable": {"readout": {"cable_ns": 0.2, "integrating": True, "compression_v": 3.0}},
    "sums": {"sums.all": [0, 1, 2], "energy.per_photon": 0.1, "energy.unit": "MeV"},
    "fixed gain": {"sipm.gain": 1e6},
    "steady light": {"sipm.background_ghz": 0.1},
}


@pytest.fixture(scope="module")
def entries():
    flashes = sipmreco.simulate(photons=(3, 3e5), events=6 * CHANNELS, samples=SAMPLES, seed=3)
    random = np.random.default_rng(1)
    shape = (6, CHANNELS)
    return ak.Array(
        {
            "waveform": flashes.waveform.to_numpy().reshape(*shape, SAMPLES),
            "hv": random.choice([56.0, 57.005, 57.9], shape),
            "t": random.choice([4.3, 25.0, 31.1], shape),
        }
    )


@pytest.fixture(scope="module")
def pedestal():
    dark = sipmreco.simulate(photons=0, events=100 * CHANNELS, samples=SAMPLES).waveform.to_numpy()
    return sipmreco.calibrate.pedestal(dark.reshape(-1, CHANNELS, SAMPLES), BASE)


def settings_of(variant):
    is_template = variant == "template"
    base = BASE | {"channels": {"1": BASE["channels"]["1"]}} if is_template else BASE
    return [base, VARIANTS[variant]]


def column(counts, name):
    return ak.to_numpy(ak.ravel(counts[name]))


@pytest.mark.parametrize(
    "variant",
    [name if name == "plain" else pytest.param(name, marks=pytest.mark.long) for name in VARIANTS],
)
def test_each_waveform_is_counted_as_with_its_constants_fixed(entries, pedestal, variant):
    settings = [*settings_of(variant), pedestal]
    counts = sipmreco.reconstruct(entries, [*settings, BOTH])
    readings = np.column_stack([column(entries, "hv"), column(entries, "t")])
    for bias_v, temperature_c in np.unique(readings, axis=0):
        fixed = {"sipm.bias_v": bias_v, "sipm.temperature_c": temperature_c}
        expected = sipmreco.reconstruct(entries, [*settings, fixed])
        chosen = (readings == (bias_v, temperature_c)).all(axis=1)
        for name in ("n_photons", "n_photons_err", "n_incident", "n_pe", "time_ns", "flags"):
            assert column(counts, name)[chosen] == pytest.approx(
                column(expected, name)[chosen], rel=1e-6
            )
        for gate in VARIANTS[variant].get("gates", ()):
            moves = column(counts, f"{gate}_n_photons") - column(expected, f"{gate}_n_photons")
            assert (abs(moves) < 0.01 * column(expected, f"{gate}_n_photons_err"))[chosen].all()


@pytest.mark.parametrize("variant", ["plain", pytest.param("own circuits", marks=pytest.mark.long)])
def test_the_bits_do_not_depend_on_the_company(entries, pedestal, variant):
    whole = sipmreco.reconstruct(entries, [*settings_of(variant), pedestal, BOTH])
    count = sipmreco.Reconstructor(whole.attrs["settings"])
    for entry, channel in np.ndindex(len(entries), CHANNELS):
        alone = count(entries[entry : entry + 1, channel : channel + 1], channel=channel)
        assert alone[0, 0].to_list() == whole[entry, channel].to_list()


def test_one_chain_serves_for_all_readings(entries, pedestal, monkeypatch):
    counted = []
    reconstructed = monitored.MonitoredChain.reconstructed

    def counting(self, waveforms, first_entry, among, readings):
        batches, left = reconstructed(self, waveforms, first_entry, among, readings)
        counted.append(len(among) - len(left))
        return batches, left

    monkeypatch.setattr(monitored.MonitoredChain, "reconstructed", counting)
    sipmreco.reconstruct(entries, [BASE, pedestal, BOTH])
    assert counted == [len(entries) * CHANNELS]


@pytest.mark.parametrize(
    ("branch", "value"), [("hv", np.nan), ("hv", -57), ("hv", 51), ("hv", 400), ("t", 250)]
)
def test_an_impossible_reading_costs_only_its_own_waveform(entries, pedestal, branch, value):
    settled = sipmreco.reconstruct(entries, [BASE, pedestal, BOTH]).attrs["settings"]
    values = entries[branch].to_numpy().copy()
    values[2, 1] = value
    faulty = ak.with_field(entries, values, branch)
    with pytest.raises(SettingsError, match="at hv = "):
        sipmreco.reconstruct(faulty, settled)
    counts = sipmreco.reconstruct(faulty, [settled, {"conditions.uncovered": "flag"}])
    assert np.argwhere(counts.flags.to_numpy() & Flag.UNCOVERED).tolist() == [[2, 1]]


def test_readings_beside_a_table_with_dead_and_uncovered_channels(entries, pedestal, tmp_path):
    rows = "1,1,0,53,\n1,1,1,52.4,true\n2,2,0,52,\n2,2,1,52.4,\n2,2,2,52,\n"
    (tmp_path / "runs.csv").write_text(f"first,last,channel,breakdown_v,dead\n{rows}")
    table = {"table": str(tmp_path / "runs.csv"), "branch": "run", "uncovered": "flag"}
    in_runs = ak.with_field(entries, [1, 2] * 3, "run")
    counts = sipmreco.reconstruct(in_runs, [BASE, pedestal, BOTH, {"conditions": table}])
    as_in_second = sipmreco.reconstruct(entries, [BASE, pedestal, BOTH])
    as_in_first = sipmreco.reconstruct(
        entries, [BASE, pedestal, BOTH, {"channels.0.sipm.breakdown_v": 53}]
    )
    assert counts[1::2].to_list() == as_in_second[1::2].to_list()
    assert counts[::2, 0].to_list() == as_in_first[::2, 0].to_list()
    assert counts.flags[::2, 1:].to_list() == [[Flag.EMPTY, Flag.EMPTY | Flag.UNCOVERED]] * 3
