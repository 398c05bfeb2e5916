"""Uneven light, cables, amplifiers, steady light, ganged sensors and integrating ADCs."""

import logging

import numpy as np
import pytest
import scipy.special
from counting_support import PLAIN, counted, flashes, traces

import sipmreco
from sipmreco import Flag, SettingsError
from sipmreco._hooks.detector import response_of
from sipmreco._physics.sensor.light_pattern import cell_light
from sipmreco._physics.sensor.response import sampled
from sipmreco._settings.detectors import make_detector
from sipmreco._settings.loading import load_tables

DOWN, ACROSS = np.mgrid[:12, :12]
OFF_CENTRE = (np.exp(-((ACROSS - 8) ** 2 + (DOWN - 3) ** 2) / 12) + 0.02).tolist()
BIAS_LINE = {"readout.series_ohm": 1e4, "readout.decoupling_nf": 100}
EFFECTS = {
    "narrow spot": {"sipm.spot_sigma": 0.1},
    "wide spot": {"sipm.spot_sigma": 0.5},
    "map": {"sipm.light_map": OFF_CENTRE},
    "cable": {"readout.cable_ns": 0.3},
    "compression": {"readout.compression_v": 3},
    "steady light": {"sipm.background_ghz": 30},
    "steady light, AC": {"sipm.background_ghz": 30, "readout.coupling_ns": 500},
    "steady light and a spot": {"sipm.background_ghz": 30, "sipm.spot_sigma": 0.25},
    "parallel": {"sipm.in_parallel": 4},
    "series": {"sipm.in_series": 2},
}


@pytest.mark.parametrize("photons", [1e4, 1e6])
@pytest.mark.parametrize("name", EFFECTS)
def test_a_declared_effect_is_undone(name, photons):
    counts = counted(flashes(photons, settings=EFFECTS[name], events=20 if photons < 1e5 else 6))
    assert not counts.flags.any()
    assert counts.n_photons.mean() == pytest.approx(photons, rel=0.01)


@pytest.mark.parametrize("name", ["narrow spot", "cable", "compression", "steady light", "series"])
def test_the_paper_preset_knows_the_effect(name):
    counts = counted(flashes(2e5, settings=EFFECTS[name], events=2), {"reco.preset": "paper"})
    assert counts.n_photons.mean() == pytest.approx(2e5, rel=0.02)


def test_a_spot_follows_the_static_formula_cell_by_cell():
    lone = {"sipm.spot_sigma": 0.15, "sipm.crosstalk": 0, "sipm.cq_ff": 0, "readout.load_ohm": 0.01}
    places = (np.arange(240) + 0.5) / 240 - 0.5
    light = np.exp(-(places**2 + places[:, None] ** 2) / (2 * 0.15**2))
    expected = -np.expm1(-1e5 * light / light.sum()).sum()
    assert np.mean(flashes(1e5, "box:0", lone).n_pe_true) == pytest.approx(expected, rel=0.005)


def test_a_map_finer_than_the_cells_loses_no_light():
    one_tile = tuple(map(tuple, np.eye(1, 900, 31).reshape(30, 30)))
    assert cell_light(one_tile, 9) == pytest.approx([9] + [0] * 8, abs=1e-9)


def pulse(**readout):
    shape, scale = response_of(make_detector(load_tables([PLAIN, {"readout": readout}]))[0], 25.0)
    return lambda step_ns, count: scale * sampled(shape, step_ns, count)


def test_a_cable_turns_a_step_into_an_error_function():
    step = scipy.special.erfc(np.sqrt(0.3 / ((np.arange(20_000) + 0.5) * 0.01)))
    expected = np.convolve(pulse()(0.01, 20_000), np.diff(step, prepend=0))[:20_000]
    expected = expected.reshape(200, 100).mean(axis=1)
    assert pulse(cable_ns=0.3)(1.0, 200) == pytest.approx(expected, abs=2e-3 * expected.max())


def test_an_integrating_sample_is_the_mean_over_its_step():
    means = np.convolve(pulse()(0.01, 40_000), np.full(2500, 1 / 2500))[:40_000]
    expected = means.reshape(16, -1).mean(axis=1)
    assert pulse(integrating=True)(25.0, 16) == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("light", ["box:100", "exponential:10", "box:1"])
@pytest.mark.parametrize("photons", [1e3, 1e4, 1e5, 1e6])
def test_ten_slices_are_right_within_their_errors_or_flagged(light, photons):
    slices = {"readout.integrating": True, "input.sample_ns": 25}
    counts = counted(
        flashes(photons, light, slices, samples=10, start_ns=55, jitter_ns=5, events=20)
    )
    trusted = counts.flags == 0
    assert trusted.all() or photons > 1e4
    assert np.all(np.abs(counts.n_photons - photons)[trusted] < 4 * counts.n_photons_err[trusted])


def compressed(photons, curve):
    return np.rint(300 + curve((traces(photons, events=6) - 300) * 2.5e-4) / 2.5e-4)


def test_a_measured_table_undoes_an_amplifier_with_gain(tmp_path):
    def curve(volts):
        return 2 * volts / np.sqrt(1 + (volts / 3) ** 2)

    volts = np.linspace(0, 5, 41)
    np.savetxt(tmp_path / "amp.csv", np.c_[volts, curve(volts)], delimiter=",", header="in,out")
    counts = counted(
        compressed(3e5, curve), PLAIN, {"readout.linearity_table": tmp_path / "amp.csv"}
    )
    assert not counts.flags.any()
    assert counts.n_photons.mean() == pytest.approx(3e5, rel=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "0.5,0.4\n2,1\n",
        "volts out,volts in\n0.4,0.5\n1,2\n",
        "Measured in May\nInput (mV);Output (V)\n500;0.4\n2000;1\n",
    ],
)
def test_a_linearity_table_follows_its_headings(tmp_path, text):
    (tmp_path / "amp.csv").write_text(text)
    tables = load_tables([{"readout.linearity_table": tmp_path / "amp.csv"}])
    assert tables["readout"]["linearity_table"] == [[0.5, 0.4], [2, 1]]


def test_a_map_with_an_index_is_refused(tmp_path):
    (tmp_path / "map.csv").write_text("0,1,2\n5,9,4\n3,8,2\n")
    with pytest.raises(SettingsError, match="first row counts up"):
        load_tables([{"sipm.light_map": tmp_path / "map.csv"}])


def test_the_error_grows_with_compression_and_a_flat_amplifier_clips():
    def counts(limit_v):
        samples = compressed(1e4, lambda volts: limit_v * np.tanh(volts / limit_v))
        return counted(samples, PLAIN, {"readout.compression_v": limit_v, "gates.all": [0, 400]})

    mild, strong, flat = counts(100), counts(0.28), counts(0.15)
    assert strong.n_photons == pytest.approx(mild.n_photons, rel=0.005)
    assert np.all(strong.n_photons_err > mild.n_photons_err)
    assert not strong.flags.any()
    assert np.all(flat.flags & flat.all_flags & Flag.CLIPPED)


def test_steady_light_behind_a_bias_resistor_in_a_short_window():
    settings = BIAS_LINE | {"sipm.background_ghz": 1, "input.sample_ns": 4}
    counts = counted(flashes(1e3, "box:20", settings, samples=50, start_ns=50))
    assert not counts.flags.any()
    assert counts.n_photons.mean() == pytest.approx(1e3, rel=0.01)


def test_the_working_point_is_that_which_plain_dark_counts_reach():
    """These start from a rested sensor, and know nothing of the renewal process."""
    line = {"readout.series_ohm": 1000, "input.volts_per_count": 2.5e-4, "input.sample_ns": 4}
    dark = flashes(1e4, settings=line | {"sipm.dark_rate_khz": 1e7}, events=20, samples=512)
    counts = counted(dark, {"sipm.background_ghz": 10})
    assert counts.n_photons.mean() == pytest.approx(1e4, rel=0.02)
    assert counted(dark).n_photons.mean() < 8.5e3


@pytest.mark.parametrize(("photons", "events"), [(1e5, 50), (1e6, 6)])
def test_the_dent_in_steady_light_is_not_learnt_as_noise(photons, events):
    simulated = flashes(photons, settings={"sipm.background_ghz": 30}, events=events, jitter_ns=2)
    assert counted(simulated).n_photons.mean() == pytest.approx(photons, rel=0.005)


def test_steady_light_is_measured_by_its_noise():
    events = flashes(1e5, settings={"sipm.background_ghz": 30}, events=60)
    counts = counted(events, {"sipm.background_ghz": "measured"})
    assert counts.settings["sipm"]["background_ghz"] == pytest.approx(30, rel=0.1)
    assert counts.n_photons.mean() == pytest.approx(1e5, rel=0.02)
    assert not counts.flags.any()


@pytest.mark.parametrize(
    ("ghz", "samples", "is_harmful"), [(100, 1024, 1), (100, 64, 1), (1, 1024, 0)]
)
def test_undeclared_steady_light_flags_the_counts_that_it_moves(caplog, ghz, samples, is_harmful):
    settings = {"sipm.background_ghz": ghz}
    events = flashes(1e4, "box:10", settings, events=200, samples=samples, start_ns=20)
    with caplog.at_level(logging.WARNING, "sipmreco"):
        counts = counted(events, {"sipm.background_ghz": 0})
    assert np.mean(counts.flags & Flag.NO_BASELINE != 0) == is_harmful
    assert "steady light" in caplog.text or not is_harmful


@pytest.mark.parametrize(
    ("table", "key", "value", "error"),
    [
        ("sipm", "spot_sigma", 0.25, 0.02),
        ("sipm", "background_ghz", 30, 5),
        ("readout", "cable_ns", 0.05, 0.02),
        ("readout", "compression_v", 4, 0.2),
    ],
)
def test_the_band_follows_each_effect(table, key, value, error):
    events = flashes(3e5, settings={table: {key: value}})
    band = counted(events, {table: {"errors": {key: error}}, "reco.systematics": True})
    ends = sorted(
        counted(events, {table: {key: value + s * error}}).n_photons.mean() for s in (1, -1)
    )
    assert [band.n_photons_down.mean(), band.n_photons_up.mean()] == pytest.approx(ends, rel=0.004)
    assert ends[1] > 1.01 * ends[0]


def test_channels_have_effects_of_their_own():
    own = {
        "0": {"sipm.spot_sigma": 0.2},
        "1": {"readout.compression_v": 3},
        "2": {"readout.cable_ns": 0.1},
    }
    counts = sipmreco.reconstruct(flashes(3e5, settings={"channels": own}, channels=4))
    assert counts.n_photons.to_numpy().mean(axis=0) == pytest.approx([3e5] * 4, rel=0.01)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sipm.light_map": [[1, 2], [3]]}, "light_map needs rows of one length"),
        ({"sipm.light_map": [[1, -2]]}, "light_map has negative light"),
        ({"sipm.light_map": [[0, 0]]}, "light_map has no light"),
        ({"sipm.light_map": [[1]], "sipm.spot_sigma": 1}, "spot_sigma or light_map"),
        ({"readout.linearity_table": [[1, 1], [2, 1.5], [3, 1.4]]}, "linearity_table is not mono"),
        ({"readout.linearity_table": [[0, 0.1], [1, 1]]}, "linearity_table must pass through zero"),
        (BIAS_LINE | {"sipm.background_ghz": 100}, "background_ghz = 100 pulls the sensor down"),
        ({"sipm.in_parallel": 1000}, "in_parallel"),
    ],
)
def test_impossible_set_ups_are_refused_by_name(settings, words):
    with pytest.raises(SettingsError, match=words):
        sipmreco.reconstruct(traces(1e3), [PLAIN, settings])


@pytest.mark.parametrize("name", ["map", "series"])
def test_the_response_is_the_monte_carlos_mean(name):
    expected = sipmreco.response(EFFECTS[name], photons=[[1e4, 3e5]], light="exponential:20")
    means = [np.mean(flashes(n, "exponential:20", EFFECTS[name]).n_pe_true) for n in (1e4, 3e5)]
    assert expected == pytest.approx(np.array([means]), rel=0.006)


def test_the_summary_counts_large_corrections_that_no_scan_has_checked(tmp_path):
    sipmreco.simulate_file(tmp_path / "a.root", photons=(1e3, 1e6), events=30)
    summary = sipmreco.reconstruct_files(tmp_path / "a.root", tmp_path / "b.root")
    counts = counted(flashes((1e3, 1e6), events=30))
    assert summary.n_unchecked == np.sum(counts.n_photons > 2 * counts.n_pe) > 0
    assert f"{summary.n_unchecked} waveforms were corrected by more than" in str(summary)
    limit = {"sipm.checked_photons": 2e5}
    checked = sipmreco.reconstruct_files(tmp_path / "a.root", tmp_path / "c.root", limit)
    assert checked.n_unchecked == 0
    assert checked.flags["UNCHECKED"] == np.sum(counts.n_photons > 2e5)
