"""`inspect` describes what is there, and its settings work."""

import re
import tomllib

import numpy as np
import pytest
from reading_support import FIXTURES, WAVES, read_all, write_trees

from sipmreco._inspection.inputs import inspect_input

ONE = WAVES[:, 0]


def report_on(tmp_path, **branches):
    return inspect_input(str(write_trees(tmp_path / "a.root", t=branches)), {})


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
