"""`inspect` describes what is there, and its settings work."""

import re
import tomllib

import numpy as np
import pytest
from reading_support import FIXTURES, WAVES, read_all, write_trees

import sipmreco
from sipmreco._inspection.inputs import inspect_input

ONE = WAVES[:, 0]


def report_on(tmp_path, **branches):
    return inspect_input(str(write_trees(tmp_path / "a.root", t=branches)), {})


@pytest.mark.long
def test_the_report_is_a_settings_file_that_lacks_only_the_units(cli, tmp_path):
    report = cli("inspect", FIXTURES / "cycles.root").stdout
    expected = {"tree": "run/board/events", "branch": "wave", "polarity": "positive"}
    assert tomllib.loads(report) == {"input": expected}
    assert re.search(r"time .*time axis.*\n.*average .*same in every entry", report)
    filled = report.replace("# sample_ns =", "sample_ns = 2")
    (tmp_path / "s.toml").write_text(
        filled.replace("# volts_per_count =", "volts_per_count = 1e-4")
    )
    cli(
        "reco",
        FIXTURES / "cycles.root",
        "-o",
        "out.root",
        "--config=s.toml",
        "--sipm=S13360-6025PE",
    )


@pytest.mark.parametrize("name", ["layouts.root", "compass.root", "rntuple.root"])
def test_the_suggested_settings_read_the_file(name):
    settings = tomllib.loads(inspect_input(str(FIXTURES / name), {}))["input"]
    assert read_all(name, **settings).samples[:256].tolist() == ONE[0].tolist()


def test_length_polarity_baseline_noise_and_clipping(tmp_path):
    noise = np.random.default_rng(1).normal(0, 5, (60, 256))
    waves = np.rint(np.maximum(9000 - np.tile(ONE, (10, 1)) + noise, 6850)).astype(np.uint16)
    report = " ".join(report_on(tmp_path, w=waves).replace("#", "").split())
    found = re.search(
        r"length 256 samples, polarity negative, baseline (\S+), noise (\S+),", report
    )
    assert float(found[1]) == pytest.approx(8000, abs=1)
    assert float(found[2]) == pytest.approx(np.hypot(5, 2), rel=0.1)
    assert "clipping at 6850 in 20 of 60" in report


def test_dead_channels_and_logic_pulses_are_named_and_not_suggested(tmp_path):
    gate = np.tile(np.repeat([0, 4000, 0, 0], 64), (6, 1)) + np.eye(6, 256, dtype=int)
    report = report_on(tmp_path, ch0=gate, ch1=ONE * 0, ch2=ONE, ch3=WAVES[:, 1])
    assert "logic pulse" in report
    assert "dead" in report
    assert tomllib.loads(report)["input"]["branch"] == ["ch2", "ch3"]


def test_wrapped_samples_and_nan_are_counted(tmp_path):
    with_nan = np.where(np.eye(6, 256), np.nan, ONE)
    report = report_on(tmp_path, a=(ONE - 1000).astype(np.uint16), b=with_nan)
    words = " ".join(report.replace("#", "").split())
    assert "6 of 6 wrap below zero" in words
    assert "6 of 6 hold NaN" in words
    assert "polarity negative" not in words


def test_names_from_the_file_cannot_become_settings(tmp_path):
    name = 'w"\nsample_ns = 1'
    assert tomllib.loads(report_on(tmp_path, **{name: ONE}))["input"].keys() == {
        "tree",
        "branch",
        "polarity",
    }


def test_files_without_waveforms_or_entries(tmp_path):
    assert "Nothing here looks like waveforms" in report_on(tmp_path, n=np.ones(3))
    assert "0 entries" in report_on(tmp_path, w=ONE[:0])


def test_real_waveforms(real_data):
    report = inspect_input(str(real_data("umd_low_light.root")), {})
    expected = {"tree": "DataTree", "branch": "waveforms", "polarity": "negative"}
    assert tomllib.loads(report)["input"] == expected
    assert "length 150 samples" in report


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "kind", "has_scale", "n_entries"),
    [
        ("umd_low_light.root", "spe", True, 10_000),
        ("umd_laser.root", "spe", True, 10_000),
        ("drs4_pickup.root", "pulse", False, 400),
        ("wavedump_module.dat", "pulse", False, 293),
        ("wavedump_bgo.dat", "pulse", False, 15),
    ],
)
def test_the_calibration_that_is_advised_for_a_real_run_works(
    real_data, tmp_path, name, kind, has_scale, n_entries
):
    if name.endswith(".dat"):
        pytest.importorskip("sipmreco_wavedump")
    path = real_data(name)
    found = sipmreco.inspect(path)
    words = " ".join(str(found).replace("#", "").split())
    assert f"suits `calibrate {kind}`" in words
    assert ("a scale needs" not in words) == has_scale
    known = {"input.sample_ns": 2, "input.volts_per_count": 1e-3}
    first_entries = {"input.entry_stop": n_entries}
    result = getattr(sipmreco.calibrate, kind)(path, [found, known, first_entries])
    assert result.verdict != "failed"
    assert ("relative" not in str(result)) == has_scale
    summary = sipmreco.reconstruct_files(path, tmp_path / "out.root", [result, first_entries])
    assert summary.n_flagged < 0.2 * summary.n_waveforms


def test_a_template_is_not_taken_for_a_run(real_data):
    with pytest.raises(sipmreco.InputError, match=r"needs no calibration.*readout\.file"):
        sipmreco.inspect(real_data("dune_single_pe.txt"))


@pytest.fixture(scope="module")
def flashes():
    rng, since = np.random.default_rng(2), np.maximum(np.arange(120) - 30, 0)
    pulse = np.exp(-since / 15) - np.exp(-since / 1.5)
    return lambda sizes: np.rint(sizes[:, None] * pulse + rng.normal(500, 1, (len(sizes), 120)))


def test_a_clipped_logic_pulse_with_slow_edges_is_not_preferred(tmp_path, flashes):
    signal = flashes(np.linspace(50, 300, 40))
    report = report_on(tmp_path, ch0=np.minimum(flashes(np.full(40, 9e3)), 4095), ch1=signal)
    assert tomllib.loads(report)["input"]["branch"] == "ch1"


@pytest.mark.parametrize(
    ("sizes", "kind"),
    [
        (30.0 * np.random.default_rng(1).poisson(2, 2000), "spe"),
        (np.random.default_rng(1).normal(400, 20, 500), "pulse"),
        (np.geomspace(30, 3e3, 500), "scan"),
    ],
)
def test_the_calibration_that_suits(tmp_path, flashes, sizes, kind):
    words = " ".join(report_on(tmp_path, w=flashes(sizes)).replace("#", "").split())
    assert f"suits `calibrate {kind}`" in words


@pytest.mark.parametrize("levels", [(2, 3), (1, 2), (511, 1274.5)])
def test_gamma_lines_and_levels_of_an_led_are_not_called_pe_peaks(tmp_path, flashes, levels):
    random = np.random.default_rng(1)
    sizes = random.choice(levels, 2000, p=[0.75, 0.25]) * random.normal(1, 0.03, 2000)
    words = report_on(tmp_path, w=flashes(600 / levels[0] * sizes)).replace("#", "").split()
    assert "suits `calibrate spe`" not in " ".join(words)


@pytest.mark.long
@pytest.mark.parametrize(("height", "mean_pe"), [(4, 2), (30, 0.3), (10, 6)])
def test_pe_peaks_are_seen_when_low_rare_or_many(tmp_path, flashes, height, mean_pe):
    sizes = 1.0 * height * np.random.default_rng(1).poisson(mean_pe, 2000)
    words = report_on(tmp_path, w=flashes(sizes)).replace("#", "").split()
    assert "suits `calibrate spe`" in " ".join(words)


def test_no_scale_is_promised_for_flashes_that_photon_statistics_would_refuse(tmp_path, flashes):
    sizes = np.random.default_rng(1).uniform(300, 500, 1000)
    words = " ".join(report_on(tmp_path, w=flashes(sizes)).replace("#", "").split())
    assert "a scale needs a steady source" in words


def test_a_time_branch_and_its_likely_unit_are_suggested_but_not_set(tmp_path):
    report = report_on(tmp_path, w=ONE, timestamp=np.arange(6.0), dt=np.full(6, 4e-10))
    assert '# time_branch = "dt"' in report
    assert '"s" makes the step 0.4 ns' in report


@pytest.mark.parametrize("marker", ["event", "sample", "clock"])
@pytest.mark.parametrize("n_channels", [1, 2])
def test_a_tree_with_one_row_for_each_sample(tmp_path, flashes, marker, n_channels):
    waves = flashes(np.linspace(50, 300, 5 * n_channels)).reshape(5, n_channels, 120)
    event, channel, sample = np.indices(waves.shape).reshape(3, -1)
    columns = {"event": event, "sample": sample, "clock": 1e4 * event + sample}
    rows = {"adc": waves.ravel(), marker: columns[marker]}
    if n_channels > 1:
        rows |= {"event": event, "channel": channel + 3}
        rows = {name: values[np.lexsort((sample, event))] for name, values in rows.items()}
    settings = tomllib.loads(report_on(tmp_path, **rows))["input"]
    found = read_all(tmp_path / "a.root", **settings)
    assert found.n_entries == 5
    assert found.samples.tolist() == waves.ravel().tolist()
    assert n_channels == 1 or found.channel.tolist() == [3, 4] * 5


def test_a_common_value_below_the_top_is_no_clipping(tmp_path, flashes):
    waves = flashes(np.random.default_rng(1).uniform(0, 3000, 300)) - 244
    assert "clipping at" not in report_on(tmp_path, w=waves.astype(np.uint16))


def test_a_branch_in_which_all_events_clip_is_preferred_to_one_with_one_entry(tmp_path, flashes):
    clipped = np.minimum(flashes(np.linspace(6e3, 9e3, 40)), 4095)
    trees = {"events": {"w": clipped}, "info": {"template": flashes(np.array([500.0]))}}
    report = inspect_input(str(write_trees(tmp_path / "a.root", **trees)), {})
    assert tomllib.loads(report)["input"]["branch"] == "w"
