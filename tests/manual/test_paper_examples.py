"""The examples run, draw, and come near the measurements."""

import runpy
from pathlib import Path

import kirchhoff_support as kirchhoff
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.constants import elementary_charge

import sipmreco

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
    recharge_ns, fast_ns, slow_ns, gain, lowest_ns = example("voltage_recovery").values()
    assert [fast_ns, recharge_ns, slow_ns] == pytest.approx(kirchhoff.decays_ns(), rel=1e-5)
    charge_c = 5.0 * (kirchhoff.CD_NF + kirchhoff.CQ_NF) * 1e-9
    assert gain == pytest.approx(charge_c / elementary_charge, rel=1e-5)
    half_a_step_ns = 0.05
    assert lowest_ns == pytest.approx(kirchhoff.untriggered_cells_lowest_ns(), abs=half_a_step_ns)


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


def electrons(sipm, **keys):
    """The mean charge of flashes, from the cell-by-cell Monte Carlo."""
    flashes = sipmreco.simulate({"sipm": sipm}, **keys)
    return np.mean(flashes.n_pe_true) * sipmreco.detector({"sipm": sipm}).avalanche([0.0]).electrons


def assert_count_is_10_percent_high(true, assumed, photons, light):
    """Beyond what it needs in dim light, `assumed` needs 8 to 12 % more photons for one charge.

    Only the light's shape in time comes from the reconstruction: a wrong pulse distorts it.
    """
    dim = {"photons": 1000, "light": light, "events": 200}
    dim_ratio = electrons(true, **dim) / electrons(assumed, **dim)

    bright = {"photons": round(photons), "light": light, "events": 1}
    flash = sipmreco.simulate({"sipm": true}, **bright)
    settings = {"input": flash.attrs["settings"]["input"], "sipm": assumed, "output.profile": True}
    arrived = np.cumsum(sipmreco.reconstruct(flash.waveform, settings).profile[0].to_numpy())

    charges = []
    for excess in (0.08, 0.12):
        quantiles = np.linspace(0, arrived[-1], round(photons * dim_ratio * (1 + excess)) + 2)[1:-1]
        times_ns = np.interp(quantiles, arrived, np.arange(len(arrived)))
        charges.append(electrons(assumed, light=(times_ns - times_ns[0]).tolist(), events=1))
    assert charges[0] < electrons(true, **bright) < charges[1]


def test_linearity(example):
    script = runpy.run_path(str(EXAMPLES / "linearity.py"))
    name = "manufacturer's constants"
    for width_ns, limits in example("linearity").items():
        assert limits["raw"] == pytest.approx(1e4, rel=0.3)
        assert limits["fitted constants"] > 2e6
        sensors = script["FITTED"], script["CONSTANTS"][name]
        assert_count_is_10_percent_high(*sensors, limits[name], f"box:{width_ns}")


def test_systematic_bands(example):
    bands = example("systematic_bands")
    paper = {(100, 1e5): 3, (100, 1e6): 12, (100, 2e6): 20, (40, 1e5): 4, (40, 1e6): 25}
    for key, percent in paper.items():
        assert bands[key][0] == pytest.approx(percent, rel=0.2, abs=1.2)
    assert bands[100, 1e6][1] == ["breakdown_v", "rq_kohm"]
