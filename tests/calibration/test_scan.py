"""`calibrate scan` against the cell-by-cell Monte Carlo."""

import functools
import tomllib

import numpy as np
import pytest
import uproot
from spe_support import write_run

import sipmreco
from sipmreco._calibration.scan.calibrate_scan import calibrate_scan
from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import response_of
from sipmreco._physics.sensor.response import sampled
from sipmreco._settings.detectors import make_detector
from sipmreco._settings.loading import load_tables

TRUTH = {"sipm.type": "S13360-6025PE", "input.sample_ns": 1.0, "input.volts_per_count": 3e-4}
START = {"sipm.overvoltage_v": 4.7, "sipm.rq_kohm": 825}
LEVELS = {3e3: 40, 3e4: 30, 2e5: 10, 1e6: 6}


@functools.cache
def level(light, photons, jitter_ns=4.0):
    events, seed = LEVELS.get(photons, 20), int(photons)
    made = sipmreco.simulate(
        TRUTH, photons=photons, light=light, events=events, jitter_ns=jitter_ns, seed=seed
    )
    return made.waveform.to_numpy(), made.n_photons_true.to_numpy()


def flashes(lights, levels=LEVELS, **options):
    lights = [lights] * len(levels) if isinstance(lights, str) else lights
    parts = [level(light, n, **options) for light, n in zip(lights, levels, strict=True)]
    waveforms, photons = map(np.concatenate, zip(*parts, strict=True))
    order = np.random.default_rng(0).permutation(len(photons))
    return waveforms[order], photons[order]


def scanned(folder, waveforms, start=START, channel=None, **monitor):
    write_run(folder / "scan.root", waveforms, **monitor)
    tables = load_tables([TRUTH, start])
    return calibrate_scan([str(folder / "scan.root")], tables, next(iter(monitor), None), channel)


def worst_bias(waveforms, photons, *settings):
    ratios = sipmreco.reconstruct(waveforms, [TRUTH, *settings]).n_photons.to_numpy() / photons
    return max(abs(ratios[photons == n].mean() - 1) for n in np.unique(photons))


@pytest.mark.parametrize(
    ("light", "jitter_ns", "overvoltage_v", "rq_kohm"),
    [
        ("box:100", 0.0, 4.7, 825),
        ("box:100", 4.0, 5.3, 675),
        ("scintillator:2:40", 4.0, 4.7, 675),
        ("gaussian:25", 4.0, 5.3, 825),
    ],
)
def test_shape_alone_brings_the_count_within_two_percent(
    tmp_path, light, jitter_ns, overvoltage_v, rq_kohm
):
    waveforms, photons = flashes(light, jitter_ns=jitter_ns)
    start = {"sipm.overvoltage_v": overvoltage_v, "sipm.rq_kohm": rq_kohm}
    result = scanned(tmp_path, waveforms, start)
    assert result.verdict == "good"
    assert worst_bias(waveforms, photons, start) > 0.1
    assert worst_bias(waveforms, photons, start, result.settings) < 0.02
    for parameter, truth in zip(result.parameters, (5.0, 750.0), strict=True):
        assert abs(parameter.value - truth) < 3 * parameter.error < 0.04 * truth


@pytest.mark.long
def test_one_file_for_each_level_on_the_command_line(cli, tmp_path):
    for index, photons in enumerate(LEVELS):
        write_run(tmp_path / f"level{index}.root", level("box:100", photons)[0])
    (tmp_path / "start.toml").write_text(
        "".join(f"{k} = {v!r}\n" for k, v in (TRUTH | START).items())
    )
    done = cli("calibrate", "scan", "level*.root", "--config", "start.toml", "-o", "scan.toml")
    assert "verdict: good" in done.stdout
    assert "warning" not in done.stderr
    assert (tmp_path / "scan.png").stat().st_size > 10_000
    sipm = tomllib.loads((tmp_path / "scan.toml").read_text())["sipm"]
    assert sipm["covariance"]["names"] == ["overvoltage_v", "rq_kohm"]

    both = ("--config", "start.toml", "--config", "scan.toml")
    cli("reco", "level3.root", "-o", "reco.root", *both, "--systematics")
    with uproot.open(tmp_path / "reco.root") as file:
        counted = file["reco"].arrays(library="np")
    assert not counted["flags"].any()
    assert counted["n_photons"] == pytest.approx(1e6, rel=0.02)
    assert np.all(np.abs(counted["n_photons_up"] / counted["n_photons"] - 1.0105) < 0.01)


@pytest.mark.parametrize(
    "start",
    [
        {"sipm.bias_v": 57.0, "sipm.breakdown_v": 52.3},
        {"sipm.overvoltage_v": 5.3, "sipm.gain": 692_808 * 5.3 / 5},
        {"sipm.bias_v": 57.0, "sipm.breakdown_v": 52.8, "sipm.temperature_c": 15},
    ],
)
def test_output_overrides_every_way_to_give_the_start(tmp_path, start):
    waveforms, photons = flashes("box:100")
    result = scanned(tmp_path, waveforms, start)
    sensor = make_detector(load_tables([TRUTH, start, result.settings]))[0].sensor
    assert (sensor.overvoltage_v, sensor.rq_kohm) == pytest.approx((5.0, 750.0), rel=0.01)
    assert worst_bias(waveforms, photons, start, result.settings, {"reco.systematics": True}) < 0.02


def test_template_keeps_the_charge_of_a_pe(tmp_path):
    shape, scale = response_of(make_detector(load_tables([TRUTH]))[0])
    template = {"type": "template", "sample_ns": 1.0, "volts_per_unit": scale}
    template["values"] = sampled(shape, 1.0, 1000)
    start = {"sipm.rq_kohm": 825, "readout": template}
    waveforms, photons = flashes("box:100")
    result = scanned(tmp_path, waveforms, start)
    assert result.verdict == "good"
    assert worst_bias(waveforms, photons, start, result.settings) < 0.02


WIDENING = ["box:100", "box:103", "box:106", "box:110"]


@pytest.mark.long
def test_changing_shape_warns(tmp_path):
    result = scanned(tmp_path, flashes(WIDENING)[0])
    assert result.verdict == "doubtful"
    assert "shape changes with brightness" in result.warnings[0]


def test_very_different_shapes_write_nothing(tmp_path):
    result = scanned(tmp_path, flashes(["box:30", "box:50", "box:106", "box:110"])[0])
    assert "shape changes with brightness" in result.failures["shapes_differ"]


@pytest.mark.long
def test_monitor_needs_no_constant_shape(tmp_path):
    waveforms, photons = flashes(WIDENING)
    monitor = -3e-4 * photons * np.random.default_rng(1).normal(1, 0.01, len(photons))
    result = scanned(tmp_path, waveforms, diode=monitor)
    assert (result.verdict, result.record["evidence"]) == ("good", "monitor")
    assert worst_bias(waveforms, photons, result.settings) < 0.02


@pytest.mark.long
def test_monitor_is_checked(tmp_path):
    waveforms, photons = flashes("box:100")
    result = scanned(tmp_path, waveforms, diode=7 * photons)
    assert (result.verdict, result.record["evidence"]) == ("good", "pulse shape and monitor")
    assert scanned(tmp_path, waveforms, diode=photons + 2000).verdict != "good"
    assert list(scanned(tmp_path, waveforms, diode=0 * photons + 1).failures) == ["bad_monitor"]


@pytest.mark.parametrize(
    ("light", "levels", "failure"),
    [
        ("box:100", [3e4], "one_brightness"),
        ("box:100", [1e3, 3e3], "too_dim"),
        ("box:100", [0, 30], "too_few"),
        ("gaussian:0.05", [3e3, 3e4], "too_short"),
    ],
)
def test_scans_that_cannot_constrain(tmp_path, light, levels, failure):
    assert list(scanned(tmp_path, flashes(light, levels)[0]).failures) == [failure]


def test_one_channel_of_several(tmp_path):
    waveforms = flashes("box:100")[0]
    both = np.stack([np.broadcast_to(waveforms[:1], waveforms.shape), waveforms], axis=1)
    with pytest.raises(SettingsError, match="--channel"):
        scanned(tmp_path, both, channel=2)
    settings = scanned(tmp_path, both, channel=1).settings
    assert list(settings) == ["channels"]
    assert settings["channels"]["1"]["sipm"]["overvoltage_v"] == pytest.approx(5.0, abs=0.03)
