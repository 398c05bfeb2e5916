"""`calibrate pedestal`, and what its file does for `reco`."""

import awkward as ak
import numpy as np
import pytest
import scipy.signal
import uproot
from bench_support import assert_right, bench, dark, flash_times, hum, record

import sipmreco
from sipmreco import Flag
from sipmreco.plugin import Noise

PATTERN = 2 * np.sin(np.arange(512) / 9)


@pytest.fixture
def random():
    return np.random.default_rng(2)


@pytest.fixture(scope="module")
def quiet():
    return sipmreco.calibrate.pedestal(dark(np.random.default_rng(1)), bench())


def model_in(result):
    return Noise(**result.settings["noise_models"]["0"])


@pytest.mark.parametrize("settings", [bench(30), {"input.sample_ns": 1}], ids=["pulse", "no pulse"])
def test_noise_level_and_pattern_are_measured_under_dark_counts(random, settings):
    slow = scipy.signal.lfilter([0.6], [1, -0.8], random.normal(size=(400, 600)))[:, -512:]
    times = [random.uniform(0, 512, random.poisson(0.7)) for _ in range(400)]
    waveforms, _ = record(random, times, gain=30, added=slow + PATTERN)
    noise = model_in(sipmreco.calibrate.pedestal(waveforms, settings))
    expected = 0.8 ** np.arange(4) + (np.arange(4) == 0) * (1.5**2 + 1 / 12)
    assert noise.autocovariance(4) == pytest.approx(expected, abs=0.25)
    assert noise.level[0] == pytest.approx(700, abs=0.25)
    assert np.std(noise.pattern - PATTERN) < 0.2


def test_false_seeds_do_not_lower_the_level():
    waveforms = np.rint(np.random.default_rng(0).normal(200, 2, (400, 100, 32))).astype(np.int16)
    found = sipmreco.calibrate.pedestal(waveforms, {"input.sample_ns": 4}).values
    assert list(found["level"].values()) == pytest.approx(waveforms.mean(axis=(0, 2)), abs=0.05)
    assert max(found["level_spread"].values()) < 0.25


def test_white_noise_has_no_pattern(quiet):
    assert quiet.verdict == "good"
    assert (model_in(quiet).pattern, model_in(quiet).reflections) == ((), ())
    assert quiet.values["noise_rms"] == pytest.approx(1.53, rel=0.02)


@pytest.mark.parametrize(("photons", "spread"), [(2, 0), (300, 0), (300, 400)])
def test_a_run_with_flashes_is_refused(random, photons, spread):
    times = [one + random.uniform(0, spread) for one in flash_times(random, photons, 400, 50)]
    result = sipmreco.calibrate.pedestal(record(random, times)[0], bench())
    assert list(result.failures) == ["flashes"]


def test_the_command_chooses_triggers_and_enters_a_table(random, cli, tmp_path):
    trigger = np.arange(400) % 2
    times = [120 + random.uniform(0, 10, 100 * kind) for kind in trigger]
    waveforms, true = record(random, times, added=PATTERN)
    with uproot.recreate(tmp_path / "run.root") as file:
        file.mktree("events", {"waveform": waveforms, "trigger": trigger, "run": 7 + 0 * trigger})
    command = "calibrate", "pedestal", "run.root", "-o", "pedestal.toml", "--set=input.sample_ns=1"
    assert "--where" in cli(*command, code=3).stderr
    cli(*command, "--where", "trigger=0", "--conditions", "runs.csv", "--runs", "1:9")
    entries = ak.Array({"waveform": waveforms, "run": 7 + 0 * trigger})
    conditions = {"conditions": {"table": tmp_path / "runs.csv", "branch": "run"}}
    by_table = sipmreco.reconstruct(entries, [bench(), conditions])
    by_file = sipmreco.reconstruct(waveforms, [bench(), tmp_path / "pedestal.toml"])
    assert by_table.n_photons.tolist() == by_file.n_photons.tolist()
    assert_right(by_file, true)


def test_a_waveform_gives_the_same_bits_in_any_company(random, quiet):
    lit, _ = record(random, [100 + random.exponential(90, 300) for _ in range(20)])
    among = sipmreco.reconstruct(np.vstack([dark(random, 100), lit[::-1]]), [bench(), quiet])
    alone = [sipmreco.reconstruct(one[None], [bench(), quiet])[0].tolist() for one in lit[:5]]
    assert among[::-1][:5].tolist() == alone


@pytest.mark.parametrize("drift", [-20, 0.5, 3])
def test_a_drift_since_the_calibration_is_followed(random, quiet, drift):
    waveforms, true = record(random, flash_times(random, 100), added=drift)
    counts = sipmreco.reconstruct(waveforms, [bench(), quiet])
    assert_right(counts, true)
    assert np.mean(counts.pedestal) == pytest.approx(700 + drift, abs=0.1)


def test_noise_that_the_model_lacks_flags_counts_gates_and_pulses(random, quiet):
    waveforms, true = record(random, flash_times(random, 100), added=hum(random, 4.5, 50))
    spans = {"gates.g": [100, 200], "output.pulses": True}
    counts = sipmreco.reconstruct(waveforms, [bench(), quiet, spans])
    for flags in (counts.flags, counts.g_flags, ak.flatten(counts.pulse_flags)):
        assert np.mean(flags & Flag.NOISY != 0) > 0.9
    assert not np.any((counts.flags == 0) & (np.abs(counts.n_photons / true - 1) > 0.2))


def test_a_channel_that_the_model_has_never_seen_is_noisy(random, quiet, caplog):
    counts = sipmreco.reconstruct(dark(random, 40).reshape(20, 2, 512), [bench(), quiet])
    assert counts.flags.tolist() == [[0, Flag.NOISY]] * 20
    assert "lack the channels [1]" in caplog.text


def test_the_summary_names_the_window_that_recovers_lost_light(random, quiet, caplog):
    waveforms, _ = record(random, flash_times(random, 2, 1000))
    assert np.mean(sipmreco.reconstruct(waveforms, [bench(), quiet]).n_photons) < 1
    window = caplog.text.rpartition("[")[2].partition("]")[0]
    counts = sipmreco.reconstruct(waveforms, [bench(), quiet, {"pedestal.light_window_ns": window}])
    assert np.mean(counts.n_photons) == pytest.approx(2, rel=0.1)
