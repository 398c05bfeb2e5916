"""`calibrate pde` against scans of cells drawn one by one."""

import tomllib

import numpy as np
import pytest
from pde_support import paper_pde, saturating_pde, true_signal, write_scan
from spe_support import pulse_shape, write_run

import sipmreco
from sipmreco._calibration.pde.breakdown_spread import deconvolved
from sipmreco._calibration.pde.calibrate_pde import calibrate_pde
from sipmreco._calibration.pde.curve_fit import minos_error_v
from sipmreco._errors import InputError, SettingsError
from sipmreco._physics.sensor.pde import paper_curve

BIAS = np.arange(50.8, 58, 0.1)


def fit(path, tables=None, bias=None, channel=None):
    return calibrate_pde([str(path)], tables or {}, bias, channel)


def assert_recovers(sipm, pde=paper_pde, breakdown=51.9):
    assert abs(sipm["breakdown_v"] - breakdown) < 3 * sipm["errors"]["breakdown_v"] < 0.25
    volts = np.linspace(1, 5, 9)
    curve = paper_curve(volts, sipm["pde_coefficients"])
    assert curve == pytest.approx(pde(volts) / pde(5.0), abs=0.03)


@pytest.mark.parametrize(
    "scan", [{}, {"pde": saturating_pde}, {"errors": False}, {"spread": 0.05}, {"offset": 3.0}]
)
def test_curve_and_breakdown(scan, tmp_path):
    found = fit(write_scan(tmp_path / "scan.csv", BIAS, seed=1, **scan))
    assert found.verdict == "good"
    assert_recovers(found.settings["sipm"], scan.get("pde", paper_pde))


def test_a_named_sensors_crosstalk_and_temperature_are_taken_out(tmp_path):
    path = write_scan(tmp_path / "scan.csv", BIAS, seed=1, crosstalk_per_v=0.04)
    sipm = {"type": "S13360-6025PE", "crosstalk": 0.2, "temperature_c": 15}
    assert_recovers(fit(path, {"sipm": sipm}).settings["sipm"], breakdown=51.9 + 0.54)


def test_the_breakdowns_error_comes_from_the_longer_side_of_its_profile():
    best = np.array([52, 0.2, 0, 1, 1, 1, 0, 0.5])

    def chi2(values):
        shift_v, *others = values - best
        others[3] -= 5 * shift_v  # a valley, which only a profile follows
        return (shift_v / (0.02 if shift_v < 0 else 0.06)) ** 2 + np.sum(np.square(others)) / 1e-4

    assert minos_error_v(chi2, best, np.full(8, 0.01)) == pytest.approx(0.06, rel=0.02)


def test_an_error_without_minos_is_doubtful(tmp_path, monkeypatch):
    monkeypatch.setattr("sipmreco._calibration.pde.curve_fit._MOST_MINOS_CALLS", 10)
    found = fit(write_scan(tmp_path / "scan.csv", BIAS, seed=1))
    assert found.verdict == "doubtful"
    assert "may be too small" in found.warnings[0]


def test_the_deconvolution_sharpens_the_foot():
    measured, sharp = true_signal(BIAS), true_signal(BIAS, spread=0)
    found, foot = deconvolved(BIAS, measured, np.full(len(BIAS), 2e-4), 0.17), BIAS < 52.5
    assert np.abs(found - sharp)[foot].max() < 0.4 * np.abs(measured - sharp)[foot].max()
    assert found[~foot] == pytest.approx(sharp[~foot], rel=0.02)


def test_the_command_writes_what_reco_takes(cli, tmp_path):
    rows = np.loadtxt(write_scan(tmp_path / "scan.csv", BIAS, seed=1), delimiter=",", skiprows=1)
    rows = np.random.default_rng(0).permutation(rows) * [-1, -1, 1]
    np.savetxt(tmp_path / "scan.txt", rows, delimiter="\t", header="Bias (V)\tCharge\tError")
    assert "breakdown_v" in cli("calibrate", "pde", "scan.txt", "-o", "pde.toml").stdout
    assert_recovers(tomllib.loads((tmp_path / "pde.toml").read_text())["sipm"])
    flashes = sipmreco.simulate({"sipm.type": "S13360-6025PE"}, photons=1e5, events=5)
    counts = sipmreco.reconstruct(flashes, [tmp_path / "pde.toml", {"sipm.bias_v": 56.9}])
    assert np.mean(counts.n_photons) == pytest.approx(1e5, rel=0.02)


def test_waveforms_with_a_bias_branch(tmp_path):
    rng, bias = np.random.default_rng(0), np.repeat(np.arange(50.8, 59, 0.1), 40)
    heights = np.repeat(true_signal(bias[::40]), 40) * rng.normal(1, 0.02, len(bias))
    scan = 4000 - 1000 * heights[:, None] * pulse_shape(np.arange(128) - 20.0)
    scan = np.clip(np.rint(rng.normal(scan, 2)), -2500, None).astype(np.int16)
    readback = bias + rng.normal(0, 1e-3, len(bias))
    path = write_run(tmp_path / "scan.root", np.stack([0 * scan, scan], axis=1), supply=readback)
    found = fit(path, bias="supply", channel=1)
    assert_recovers(found.settings["channels"]["1"]["sipm"])
    assert "clipped" in found.warnings[0]
    with pytest.raises(SettingsError, match="--channel"):
        fit(path, bias="supply")
    with pytest.raises(SettingsError, match="--bias"):
        fit(path, channel=1)


@pytest.mark.parametrize(
    ("bias", "reason"),
    [(BIAS[::12], "few_points"), (BIAS[45:], "no_threshold"), (BIAS[:20], "short_scan")],
)
def test_scans_that_cannot_constrain_the_curve(bias, reason, tmp_path):
    assert reason in fit(write_scan(tmp_path / "scan.csv", bias)).failures


def test_noise_and_a_jump_of_the_light_are_refused(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.01, len(BIAS))
    jumping = true_signal(BIAS) * np.where(BIAS > 55, 0.7, 1) + noise
    for signal, reason in ((noise, "no_signal"), (jumping, "misfit")):
        rows = np.column_stack([BIAS, signal, np.full(len(BIAS), 0.01)])
        np.savetxt(tmp_path / "scan.txt", rows, header="bias_v signal signal_err")
        assert reason in fit(tmp_path / "scan.txt").failures


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("bias_v,light\n52,1\n", "no column 'signal'"),
        ("bias_v,signal\n52,one\n", "not a number"),
        ("bias_v,signal,signal_err\n52,1,-1\n", "must be positive"),
        ("bias_v,signal,charge\n52,1,1\n", "mean the same"),
    ],
)
def test_bad_tables(text, cause, tmp_path):
    (tmp_path / "scan.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        fit(tmp_path / "scan.csv")
