"""`correct_charge` against the Monte Carlo and against formulas."""

import awkward as ak
import numpy as np
import pytest
from integrated import charges_pe
from light_set_ups import SET_UPS

import sipmreco
from sipmreco import Flag, correct_charge

PAPER = {"sipm.type": "S13360-6025PE"}
SMALL = {"sipm.type": "S13360-3050CS", "sipm.exact": True}
SCINTILLATOR = PAPER | {"light.shape": "exponential:40"}
STATIC = SMALL | {
    "sipm.crosstalk": 0,
    "sipm.cq_ff": 0,
    "readout.load_ohm": 0.01,
    "light.shape": "box:0",
}
"""3600 cells that neither recover nor sag during the flash."""


def assert_right(counts, photons):
    assert not counts.flags.to_numpy().any()
    pulls = (counts.n_photons.to_numpy() - photons) / counts.n_photons_err.to_numpy()
    assert np.mean(counts.n_photons) == pytest.approx(photons, rel=0.01)
    assert 0.8 < pulls.std() < 1.2


@pytest.mark.parametrize(
    ("light", "gate_ns", "photons"),
    [("exponential:40", 120, 1e4), ("box:30", 40, 1e4), ("gaussian:0.05", 10, 6e3)],
)
def test_counts_and_errors_with_and_without_a_gate(light, gate_ns, photons):
    gates_ns = (None, gate_ns)
    charges = charges_pe(SMALL, light, photons, 200, gates_ns)
    assert charges[1].mean() < 0.9 * charges[0].mean()
    for n_pe, gate in zip(charges, gates_ns, strict=True):
        settings = SMALL | {"light.shape": light, "light.gate_ns": gate}
        assert_right(correct_charge(n_pe, settings), photons)


@pytest.mark.long
@pytest.mark.parametrize(
    ("keys", "photons"),
    [
        ({}, 1e6),
        ({"sipm.spot_sigma": 0.2}, 1e5),
        ({"sipm.crosstalk": 0.2, "sipm.afterpulse": 0.1}, 1e5),
        ({"readout.compression_v": 1.5}, 3e4),
        ({"readout.coupling_ns": 500, "readout.bandwidth_mhz": 20}, 1e5),
        ({"readout.cable_ns": 0.02}, 1e4),
        ({"sipm.type": "ideal"}, 1e4),
    ],
    ids=str,
)
def test_a_gated_scintillation_on_other_set_ups(keys, photons):
    (n_pe,) = charges_pe(PAPER | keys, "exponential:40", photons, 100, [200])
    if "readout.cable_ns" in keys:  # 1.6 us of the pulse make the unit
        keys = keys | {"light.pe_gate_ns": 1600}
    assert_right(correct_charge(n_pe, SCINTILLATOR | keys | {"light.gate_ns": 200}), photons)


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in SET_UPS if "NaI" not in name])
@pytest.mark.parametrize(("light", "gate_ns"), [(None, 80), ("box:30", 60), ("gaussian:0.05", 30)])
def test_scintillator_led_and_laser_on_other_sensors_and_readouts(name, light, gate_ns):
    set_up = SET_UPS[name]
    light = light or set_up.light()
    photons = 1.5 * set_up.cells
    charges = charges_pe(set_up.settings, light, photons, 200, (None, gate_ns))
    for n_pe, gate in zip(charges, (None, gate_ns), strict=True):
        settings = [set_up.settings, {"light.shape": light, "light.gate_ns": gate}]
        assert_right(correct_charge(n_pe, settings), photons)


@pytest.mark.external
@pytest.mark.long
def test_a_plugins_cell_model_gives_the_curve():
    pytest.importorskip("sipmreco_deadtime")
    keys = {"sipm.model": "dead_time", "sipm.dead_time": {"recovery_ns": 150, "dead_ns": 10}}
    (n_pe,) = charges_pe(SMALL | keys, "box:50", 1e4, 150)
    assert_right(correct_charge(n_pe, SMALL | keys | {"light.shape": "box:50"}), 1e4)
    of_circuit = correct_charge(n_pe, SMALL | {"light.shape": "box:50"})
    assert abs(np.mean(of_circuit.n_photons) / 1e4 - 1) > 0.05


def test_steady_light_lowers_the_charge_and_leaves_its_error():
    settings = SMALL | {"light.shape": "box:10"}
    dark = correct_charge(1000, settings)
    lit = correct_charge(1000, settings | {"sipm.background_ghz": 3})
    n_pe = sipmreco.response(
        SMALL | {"sipm.background_ghz": 3}, photons=lit.n_photons, light="box:10"
    )
    assert n_pe == pytest.approx(1000, rel=0.005)
    assert lit.n_photons > 1.05 * dark.n_photons
    assert dark.n_photons_err < lit.n_photons_err < 2 * dark.n_photons_err


def test_an_instant_flash_follows_the_static_formula():
    per_cell = np.array([0.001, 0.3, 1, 2, 3])
    counts = correct_charge(-3600 * np.expm1(-per_cell), STATIC)
    assert counts.n_photons.to_numpy() == pytest.approx(3600 * per_cell, rel=2e-3)
    hit_twice = 3600 * (np.expm1(per_cell) - per_cell)
    assert counts.n_photons_err[1:].to_numpy() == pytest.approx(np.sqrt(hit_twice[1:]), rel=0.03)


def test_a_flat_curve_gives_a_flag_and_a_lower_bound():
    counts = correct_charge([3400, 3550, 3600, 4000, 1e15], STATIC)
    assert counts.flags.tolist() == [0, *[Flag.UNRESOLVED] * 2, *[Flag.OVERRANGE] * 2]
    assert counts.n_photons[1] < -3600 * np.log1p(-3550 / 3600)
    assert (np.diff(counts.n_photons.to_numpy()) > 0).all()


def test_noise_does_not_pass_a_full_sensor_for_a_count():
    n_pe = np.random.default_rng(0).normal(3600, 100, 1000)
    counts = correct_charge(n_pe, STATIC | {"input.charge_noise": 100})
    assert set(counts.flags.tolist()) == {Flag.UNRESOLVED}


def test_a_scintillator_is_unflagged_to_a_million_photons():
    photons = np.geomspace(1, 1e6, 30)
    n_pe = sipmreco.response(PAPER, photons=photons, light="exponential:40")
    counts = correct_charge(n_pe, SCINTILLATOR)
    assert not counts.flags.to_numpy().any()
    assert counts.n_photons.to_numpy() == pytest.approx(photons, rel=0.005)


def test_a_unit_from_the_same_gate_cancels_its_loss_in_faint_light():
    settings = STATIC | {"light.gate_ns": 15}
    assert correct_charge(2, settings).n_photons > 3
    same = correct_charge(2, settings | {"light.pe_gate_ns": 15})
    assert same.n_photons == pytest.approx(2, rel=1e-3)


def test_odd_charges():
    counts = correct_charge([-3, 0, np.nan, np.inf, None, -30], STATIC | {"input.charge_noise": 2})
    assert counts.n_photons.tolist() == pytest.approx([-3, 0, 0, 0, 0, -30], rel=1e-3)
    assert counts.n_photons_err[1] == pytest.approx(2, rel=1e-3)
    assert counts.flags.tolist() == [0, 0, *[Flag.EMPTY | Flag.BAD_SAMPLES] * 3, Flag.NO_BASELINE]
    assert len(correct_charge([], STATIC)) == 0


def test_the_band_holds_the_errors_of_the_sensor_and_of_the_shape():
    settings = SCINTILLATOR | {"reco.systematics": True}

    def half_width(**tables):
        found = correct_charge(8e4, [settings, {"sipm.errors": {"pde": 0.01}}, tables])
        return (found.n_photons_up - found.n_photons_down) / 2

    def moved(keys):
        return correct_charge(8e4, SCINTILLATOR | keys).n_photons

    of_rq = (moved({"sipm.rq_kohm": 780}) - moved({"sipm.rq_kohm": 720})) / 2
    assert half_width(sipm={"errors": {"rq_kohm": 30}}) == pytest.approx(of_rq, rel=0.02)
    of_decay = (moved({"light.shape": "exp:39.6"}) - moved({"light.shape": "exp:40.4"})) / 2
    assert half_width(light={"stretch_err": 0.01}) == pytest.approx(of_decay, rel=0.05)


def test_a_count_that_estimates_move_by_a_tenth_is_unchecked():
    n_pe = np.geomspace(1e3, 1.1e5, 100)
    errors = {"rq_kohm": 300, "gain": 0, "crosstalk": 0, "overvoltage_v": 0}
    estimate = {"sipm.estimated": ["rq_kohm"], "sipm.errors": errors}
    counts = correct_charge(n_pe, SCINTILLATOR | estimate)
    first = np.argmax(counts.flags.to_numpy() == Flag.UNCHECKED)
    moved = correct_charge(n_pe[first], SCINTILLATOR | {"sipm.rq_kohm": 1050})
    assert moved.n_photons / counts.n_photons[first] == pytest.approx(1.1, abs=0.025)


def test_shapes_and_channels():
    settings = STATIC | {"channels.1.sipm.cells": 1000, "channels.2.input.dead": True}
    first, second = (-cells * np.log1p(-500 / cells) for cells in (3600, 1000))

    def assert_photons(n_pe, channel, expected):
        found = correct_charge(n_pe, settings, channel).n_photons
        assert ak.almost_equal(found, expected, rtol=1e-3, check_regular=False, dtype_exact=False)

    assert correct_charge(500, settings, 1).n_photons == pytest.approx(second, rel=1e-3)
    assert_photons([500, 500], None, [first, first])
    assert_photons(np.full(2, 500, np.int16), [1, 7], [second, first])
    for kind in (np.array, list):
        assert_photons(kind([[500] * 3] * 2), None, [[first, second, 0]] * 2)
        assert_photons(kind([[500] * 2] * 2), [1, 0], [[second, first]] * 2)
    assert_photons([[500], [], [500, 500]], [[1], [], [0, 1]], [[second], [], [first, second]])
    assert_photons([[[500], []], [[500, 500]]], 1, [[[second], []], [[second, second]]])
    assert correct_charge(500, settings, 2).flags == Flag.EMPTY


def test_the_settings_of_a_run_over_waveforms_serve():
    keys = {"light.shape": "box:100", "gates.all": [0, 900], "output.pulses": True}
    events = sipmreco.simulate(photons=1e5, events=3)
    counts = sipmreco.reconstruct(events, keys | {"energy.per_photon": 2})
    again = correct_charge(counts.n_pe, counts.attrs["settings"])
    assert again.energy.to_numpy() == pytest.approx(2e5, rel=0.015)


@pytest.mark.parametrize(
    ("n_pe", "settings", "channel", "message"),
    [
        (1, PAPER, None, "light.shape"),
        (1, SCINTILLATOR | {"ligth.gate_ns": 3}, None, "did you mean 'light'"),
        (1, PAPER | {"light.shape": "gaussian:50", "light.gate_ns": 1}, None, "almost nothing"),
        (["a"], SCINTILLATOR, None, "n_pe must hold numbers"),
        ([1, 2], SCINTILLATOR, [1, 2, 3], "channel does not match"),
        ([[1], [2, 3]], SCINTILLATOR, [[1], [2]], "channel does not match"),
        ([1, 2], SCINTILLATOR, 0.5, "whole numbers"),
        (1, {"channels.1": SCINTILLATOR}, 2, "channel 2 has no settings"),
    ],
)
def test_refusals(n_pe, settings, channel, message):
    with pytest.raises(sipmreco.SipmrecoError, match=message):
        correct_charge(n_pe, settings, channel)


SCALE = {"input.sample_ns": 1, "input.volts_per_count": 1e-3}
SPECTRUM = np.exp(np.random.default_rng(0).uniform(2, 11, 500))


@pytest.mark.parametrize(
    ("charges", "settings"),
    [
        ([5e3, 7e3], SCINTILLATOR),
        (np.full((100, 4), 7e3), SCINTILLATOR | SCALE),
        (SPECTRUM, PAPER | SCALE),
        (np.sort(SPECTRUM), SCINTILLATOR | SCALE),
        ({"adc": SPECTRUM}, SCINTILLATOR | {"input.charge_branch": "adc"}),
    ],
)
def test_reconstruct_points_charges_here(charges, settings):
    with pytest.raises(sipmreco.SipmrecoError, match=r"sipmreco\.correct_charge"):
        sipmreco.reconstruct(charges, settings)
