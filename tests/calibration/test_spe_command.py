"""`calibrate spe`, and `reco` with what it writes."""

import tomllib

import numpy as np
import pytest
import uproot
from spe_support import low_light_run, true_area, write_run

import sipmreco
from sipmreco._calibration.spe.calibrate_spe import calibrate_spe
from sipmreco._errors import SettingsError

SCALES = {"sample_ns": 2.0, "volts_per_count": 1e-3}
SET_SCALES = ("--set", "input.sample_ns=2", "--set", "input.volts_per_count=1e-3")


def assert_counts_like_the_gated_sum(n_pe, waveforms):
    gated = np.rint((-waveforms[:, :50].sum(axis=1) - 4) / 129.3)
    assert np.mean(np.rint(n_pe) == gated) >= 0.9
    for pe in range(4):
        counts, edges = np.histogram(n_pe, 25, (pe - 0.5, pe + 0.5))
        assert abs(edges[np.argmax(counts)] + 0.02 - pe) < 0.1


def real_waveforms(path, count=None):
    return uproot.open(path)["DataTree/waveforms"].array(entry_stop=count).to_numpy().astype(int)


@pytest.mark.long
def test_the_real_run(cli, real_data, tmp_path):
    path = real_data("umd_low_light.root")
    scales = ("--set", "input.sample_ns=2", "--set", "input.volts_per_count=0.7874e-3")
    layout = ("--tree", "DataTree", "--branch", "waveforms")
    done = cli("calibrate", "spe", path, *layout, *scales, "-o", "spe.toml")
    assert "verdict: good" in done.stdout
    assert (tmp_path / "spe.png").read_bytes().startswith(b"\x89PNG")
    written = tomllib.loads((tmp_path / "spe.toml").read_text())
    assert written["sipm"] == {"type": "ideal"}
    assert written["calibration"]["mean_photons"] == pytest.approx(-np.log(0.063), abs=0.07)
    cli("reco", path, "--config", "spe.toml", "-o", "reco.root")
    n_pe = uproot.open(tmp_path / "reco.root")["reco/n_pe"].array(library="np")
    assert_counts_like_the_gated_sum(n_pe, real_waveforms(path))


@pytest.mark.parametrize(
    "change",
    [lambda w: 500 - w[:, 3:], lambda w: np.rint(1.7 * w) + 11, lambda w: np.roll(w, 30, axis=1)],
    ids=["positive from sample 3", "other gain", "later"],
)
def test_the_real_run_changed(change, real_data, tmp_path):
    original = real_waveforms(real_data("umd_low_light.root"), 8000)
    waveforms = change(original).astype(np.int16)
    found = calibrate_spe([str(write_run(tmp_path / "run.root", waveforms))], {"input": SCALES})
    n_pe = sipmreco.reconstruct(waveforms, found.settings).n_pe.to_numpy()
    assert_counts_like_the_gated_sum(n_pe, original)


@pytest.mark.long
def test_each_channel_has_its_own_gain_and_an_unlit_one_is_flagged(cli, tmp_path):
    runs = [low_light_run(1500), low_light_run(1500, 0), low_light_run(1500, height=17, sign=-1)]
    broken = np.full(runs[0][0].shape, np.nan)
    write_run(tmp_path / "run.root", np.stack([*(w for w, _ in runs), broken], axis=1))
    done = cli("calibrate", "spe", "run.root", *SET_SCALES, "-o", "spe.toml")
    assert "channel 1: the mean trace shows no pulse" in done.stderr
    written = tomllib.loads((tmp_path / "spe.toml").read_text())
    assert written["channels"]["3"] == {"input": {"dead": True}}
    assert written["channels"]["1"]["sipm"]["checked_photons"] == 0
    gain_v_ns = written["calibration"]["channels"]["2"]["gain_v_ns"]
    assert gain_v_ns == pytest.approx(2e-3 * true_area(17), rel=0.015)
    cli("reco", "run.root", "--config", "spe.toml", "-o", "reco.root")
    reco = uproot.open(tmp_path / "reco.root")["reco"].arrays()
    for channel in (0, 2):
        assert np.mean(np.rint(reco.n_pe[:, channel]) == runs[channel][1]) > 0.98
    assert np.all(reco.flags[:, 1] & int(sipmreco.Flag.UNCHECKED))
    assert np.all(reco.flags[:, 3] != 0)


def test_a_named_sensor_keeps_its_constants_and_gets_its_crosstalk(tmp_path):
    truth = {"sipm.type": "S13360-6025PE", "sipm.crosstalk": 0.12, "readout.load_ohm": 25}
    truth |= {"readout.gain": 200, "readout.bandwidth_mhz": 100, "input.volts_per_count": 2.5e-4}
    dim = {"photons": 2, "poisson": True, "light": "exp:3.44", "jitter_ns": 2, "samples": 512}
    path = write_run(
        tmp_path / "run.root", sipmreco.simulate(truth, events=3000, **dim).waveform.to_numpy()
    )
    given = {"input": {"sample_ns": 1, "volts_per_count": 2.5e-4, "entry_stop": 2900}}
    given |= {"sipm": {"type": "S13360-6025PE"}, "readout": {"load_ohm": 25, "gain": 3}}
    settings = calibrate_spe([str(path)], given).settings
    assert abs(settings["sipm"]["crosstalk"] - 0.12) < 3 * settings["sipm"]["errors"]["crosstalk"]
    assert "entry_stop" not in settings["input"]
    bright = sipmreco.simulate(truth, photons=1e5, events=5, bits=0).waveform.to_numpy()
    assert np.mean(sipmreco.reconstruct(bright, settings).n_photons) == pytest.approx(1e5, rel=0.05)


def test_noise_is_refused_and_only_drawn(cli, tmp_path):
    write_run(tmp_path / "run.root", low_light_run(500, 0)[0])
    done = cli("calibrate", "spe", "run.root", *SET_SCALES, "-o", "spe.toml", code=3)
    assert "verdict: failed" in done.stdout
    assert "no constants were written" in done.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"run.root", "spe.png"}


def test_a_wrong_polarity_is_refused(tmp_path):
    path = write_run(tmp_path / "run.root", low_light_run(500)[0])
    found = calibrate_spe([str(path)], {"input": SCALES | {"polarity": "negative"}})
    assert list(found.failures) == ["wrong_polarity"]


@pytest.mark.parametrize("missing", SCALES)
def test_no_scale_is_guessed(missing, tmp_path):
    path = write_run(tmp_path / "run.root", low_light_run(200)[0])
    with pytest.raises(SettingsError, match=missing):
        calibrate_spe([str(path)], {"input": {k: v for k, v in SCALES.items() if k != missing}})
