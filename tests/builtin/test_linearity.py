"""Counts and errors against the cell-by-cell simulation, through digitizer and noise."""

import numpy as np
import pytest
from counting_support import counted, flashes

PAIR = "double:60:0.7:scintillator:1:40"
TIMES = np.arange(900.0)
UNDERSHOOT = (1 - np.exp(-TIMES / 2)) * np.exp(-TIMES / 130) * np.cos(TIMES / 130 + 0.6)
TEMPLATE = {"type": "template", "values": UNDERSHOOT, "sample_ns": 1, "peak_v": 7e-5}
READOUTS = {
    "250 MS/s": {"input.sample_ns": 4, "readout.bandwidth_mhz": 125},
    "4 GS/s": {"input.sample_ns": 0.25, "readout.bandwidth_mhz": 350},
    "AC coupling": {"readout.coupling_ns": 500},
    "5 ohm": {"readout.load_ohm": 5},
    "bias line": {"readout": {"series_ohm": 1000, "decoupling_nf": 100, "gain": 10}},
    "amplifier": {
        "readout": {"type": "transimpedance", "feedback_ohm": 99, "feedback_pf": 20, "gbw_mhz": 999}
    },
    "shaper": {"readout": {"type": "poles_zeros", "poles_per_ns": [-0.1] * 3, "zeros_per_ns": [0]}},
    "template": {"readout": TEMPLATE},
}


def assert_linear(events, tolerance, *settings, trusted=True):
    counts = counted(events, *settings)
    assert counts.n_photons.mean() == pytest.approx(np.mean(events.n_photons_true), rel=tolerance)
    assert not trusted or np.mean(counts.flags != 0) < 0.05


@pytest.mark.parametrize(
    ("light", "photons"),
    [
        *(("box:100", n) for n in (1e3, 1e4, 1e5, 1e6, 5e6)),
        *(("box:40", n) for n in (1e3, 1e5, 1e6, 2e6)),
        *((PAIR, n) for n in (1e3, 1e5, 1e6)),
        ("gaussian:20", 1e6),
    ],
)
def test_within_one_percent(light, photons):
    assert_linear(flashes(photons, light, jitter_ns=1), 0.01, trusted=photons <= 1e6)


def test_a_hundred_photons():
    assert_linear(flashes(100), 0.01)


def test_empty_traces_are_compatible_with_zero():
    counts = counted(flashes(0, events=3000))
    assert abs(counts.n_photons.mean()) < 3 * counts.n_photons.std() / 3000**0.5
    assert not counts.flags.any()


def test_light_below_the_noise_of_one_trace_is_not_taken_for_baseline():
    assert_linear(flashes(10, events=1500), 0.05)


@pytest.mark.parametrize(
    "sipm",
    [
        {"rq_kohm": 400},
        {"rq_kohm": 1100, "cd_ff": 30},
        {"overvoltage_v": 2.5},
        {"overvoltage_v": 7, "crosstalk": 0.2},
        {"pde_scale_v": 2.0},
        {"afterpulse": 0.08, "gain_spread": 0.1},
    ],
    ids=str,
)
@pytest.mark.parametrize("photons", [1e4, 1e6])
def test_other_sensors(sipm, photons):
    assert_linear(flashes(photons, settings={"sipm": sipm}), 0.01)


@pytest.mark.parametrize("photons", [1e3, 1e5])
@pytest.mark.parametrize("sipm", [{"type": "S13360-3050"}, {"illuminated_fraction": 0.1}], ids=str)
def test_few_cells(sipm, photons):
    assert_linear(flashes(photons, settings={"sipm": sipm}, events=20), 0.02)


@pytest.mark.parametrize("name", READOUTS)
@pytest.mark.parametrize("photons", [1e4, 1e6])
def test_readouts(name, photons):
    events = flashes(photons, settings=READOUTS[name], jitter_ns=4)
    assert_linear(events, 0.02)
    assert counted(events).n_photons == pytest.approx(photons, rel=0.02)


@pytest.mark.parametrize(("start_ns", "samples"), [(10, 512), (100, 256), (700, 1024), (900, 8000)])
def test_a_measured_template_with_almost_no_area(real_data, start_ns, samples):
    readout = TEMPLATE | {"values": None, "file": real_data("dune_single_pe.txt")}
    for photons in (1e4, 1e6):
        events = flashes(photons, settings={"readout": readout}, start_ns=start_ns, samples=samples)
        assert_linear(events, 0.02)


@pytest.mark.parametrize("photons", [100, 1e5, 1e6])
def test_the_paper_preset(photons):
    events = flashes(photons, events=2 if photons > 100 else 100)
    assert_linear(events, 0.02, {"reco.preset": "paper"})


def test_the_paper_preset_is_seeded_by_entry():
    same = flashes(1e4, events=1)[[0, 0]]
    first, again = (counted(same, {"reco.preset": "paper"}).n_photons for _ in range(2))
    assert list(first) == list(again)
    assert first[0] != first[1]
    assert counted(same, {"reco.preset": "paper", "reco.seed": 1}).n_photons[0] != first[0]


@pytest.mark.parametrize(("photons", "events"), [(1e3, 400), (1e4, 400), (1e5, 300), (1e6, 150)])
@pytest.mark.long
def test_pulls_have_unit_width(photons, events):
    counts = counted(flashes(photons, events=events, jitter_ns=1))
    assert 0.8 < np.std((counts.n_photons - photons) / counts.n_photons_err) < 1.2


def test_the_other_branches():
    events = flashes(1e5, start_ns=250.5, baseline_counts=500, noise_counts=3, events=20)
    counts = counted(events, {"output.profile": True})
    assert counts.n_pe == pytest.approx(events.n_pe_true.to_numpy(), rel=1e-3)
    assert counts.n_incident == pytest.approx(counts.n_photons / 0.25)
    assert counts.time_ns == pytest.approx(250.5, abs=1)
    assert counts.pedestal == pytest.approx(500, abs=0.6)
    assert counts.noise.mean() == pytest.approx(3, rel=0.05)
    assert 0.3 < counts.chi2_ndf.mean() < 1.3
    assert counts.profile.sum(axis=1) == pytest.approx(counts.n_photons, rel=1e-5)
    assert counts.profile[:, 255:345].mean(axis=0) == pytest.approx(1000, rel=0.08)
