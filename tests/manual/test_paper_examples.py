"""The examples run, draw, and come near the measurements."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")

    def run(name):
        figures = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]()
        assert plt.imread(f"{name}.png").std() > 0.05
        return figures

    yield run
    plt.close("all")


def test_steady_light(example):
    series_ohm, percent = example("steady_light")
    assert percent.shape == (3, 7)
    assert np.abs(percent).max() < 6
    assert series_ohm == pytest.approx(29, abs=2)


def test_pulsed_light(example):
    deviations = example("pulsed_light")
    assert deviations["CALICE"] < 0.03
    assert deviations["CMS"] < 0.015


def test_voltage_recovery(example):
    found = list(example("voltage_recovery").values())
    assert found == pytest.approx([16.65, 1.37506, 76.6579, 692_808, 31.4], rel=1e-5)


def test_double_pulse(example):
    reductions, delays_ns = zip(*example("double_pulse").values(), strict=True)
    assert list(reductions) == sorted(reductions)
    assert reductions[-1] == pytest.approx(0.5, abs=0.08)
    assert delays_ns == pytest.approx([10] * 3, abs=5)


def test_response_curves(example):
    curves = example("response_curves")
    assert curves["static formula"] == pytest.approx((12_500, 57_600), rel=0.02)
    assert curves["in 100 ns"][0] == pytest.approx(1e4, rel=0.3)
    assert curves["at once"][1] < 57_600 < curves["in 40 ns"][1] < curves["in 100 ns"][1]


def test_linearity(example):
    for limits in example("linearity").values():
        assert limits["raw"] == pytest.approx(1e4, rel=0.3)
        assert 1e5 < limits["manufacturer's constants"] < 1e6
        assert limits["fitted constants"] > 2e6


def test_systematic_bands(example):
    bands = example("systematic_bands")
    paper = {(100, 1e5): 3, (100, 1e6): 12, (100, 2e6): 20, (40, 1e5): 4, (40, 1e6): 25}
    for key, percent in paper.items():
        assert bands[key][0] == pytest.approx(percent, rel=0.2, abs=1.2)
    assert bands[100, 1e6][1] == ["breakdown_v", "rq_kohm"]
