"""The band from the errors of the sensor's constants."""

import numpy as np
import pytest
from counting_support import counted, flashes

import sipmreco

FITTED = {"sipm.type": "S13360-6025PE-fit", "sipm.bias_v": 57.15}


@pytest.mark.parametrize(("photons", "paper_percent"), [(1e5, 3), (1e6, 12), (2e6, 20)])
def test_the_papers_errors_give_the_papers_band(photons, paper_percent):
    counts = counted(flashes(photons, settings=FITTED), {"reco.shares": True})
    percent = 100 * np.mean((counts.n_photons_up - counts.n_photons_down) / 2 / counts.n_photons)
    assert percent == pytest.approx(paper_percent, rel=0.15, abs=1)
    shifts = {name: abs(shift.mean()) for name, shift in vars(counts).items() if "_shift_" in name}
    if photons >= 1e6:
        leading = sorted(shifts, key=shifts.get)[-2:]
        assert leading == ["n_photons_shift_rq_kohm", "n_photons_shift_breakdown_v"]


def test_one_error_gives_the_counts_of_the_shifted_sensor():
    events = flashes(1e6)
    counts = counted(events, {"reco.systematics": True, "sipm.errors.rq_kohm": 31})
    for end, rq_kohm in ((counts.n_photons_up, 781), (counts.n_photons_down, 719)):
        same_noise = {"noise_models": counts.settings["noise_models"]}
        shifted = counted(events, same_noise, {"sipm.rq_kohm": rq_kohm})
        assert end == pytest.approx(shifted.n_photons, rel=1e-3)


@pytest.mark.parametrize("correlation", [-0.9, 0.0, 0.9])
def test_a_covariance_is_used(correlation):
    matrix = np.outer([0.01, 3], [0.01, 3]) * [[1, correlation], [correlation, 1]]
    covariance = {"names": ["overvoltage_v", "rq_kohm"], "matrix": matrix}
    counts = counted(flashes(1e6), {"reco.shares": True, "sipm.covariance": covariance})
    a, b = counts.n_photons_shift_overvoltage_v, counts.n_photons_shift_rq_kohm
    expected = np.sqrt(a**2 + b**2 + 2 * correlation * a * b)
    assert (counts.n_photons_up - counts.n_photons_down) / 2 == pytest.approx(expected, rel=0.02)


def test_no_errors_no_band():
    with pytest.raises(sipmreco.SettingsError, match=r"sipm\.errors"):
        counted(flashes(1e3, events=2), {"reco.systematics": True})


def valley(rq_error):
    """A covariance in which the overvoltage makes up for Rq at 1e6 photons, as after a scan."""
    events = flashes(1e6)
    errors = {"overvoltage_v": 0.01, "rq_kohm": 2}
    slopes = counted(events, {"reco.shares": True, "sipm.errors": errors})
    per_volt = slopes.n_photons_shift_overvoltage_v.mean() / errors["overvoltage_v"]
    per_kohm = slopes.n_photons_shift_rq_kohm.mean() / errors["rq_kohm"]
    sigmas = np.array([-rq_error * per_kohm / per_volt, rq_error])
    matrix = np.outer(sigmas, sigmas) * [[1, 0.9999], [0.9999, 1]]
    half_width = np.sqrt([per_volt, per_kohm] @ matrix @ [per_volt, per_kohm])
    return events, {"sipm.covariance": {"names": list(errors), "matrix": matrix}}, half_width


@pytest.mark.parametrize("rq_error", [30, 400])
def test_constants_that_make_up_for_each_other_give_a_narrow_band(rq_error):
    events, covariance, half_width = valley(rq_error)
    counts = counted(events, covariance, {"reco.systematics": True})
    assert np.mean(counts.n_photons_up - counts.n_photons) == pytest.approx(half_width, rel=0.3)
    assert np.mean(counts.n_photons - counts.n_photons_down) == pytest.approx(half_width, rel=0.3)


def test_a_share_is_that_of_its_constant_alone_whatever_the_correlations():
    events, covariance, _ = valley(400)
    both = counted(events, covariance, {"reco.shares": True})
    alone = counted(events, {"reco.shares": True, "sipm.errors.rq_kohm": 400})
    assert both.n_photons_shift_rq_kohm == pytest.approx(alone.n_photons_shift_rq_kohm)
    band = counted(events, covariance, {"reco.systematics": True})
    assert both.n_photons_up.tolist() == band.n_photons_up.tolist()


def test_a_constant_at_its_limit_keeps_its_whole_slope():
    matrix = np.outer([0.02, 1], [0.02, 1]) * [[1, 0.5], [0.5, 1]]
    covariance = {"names": ["crosstalk", "rq_kohm"], "matrix": matrix}
    events = flashes(1e3, settings={"sipm.crosstalk": 0.0})
    counts = counted(events, {"reco.systematics": True, "sipm.covariance": covariance})
    assert np.mean(counts.n_photons_up / counts.n_photons) == pytest.approx(1.02, abs=0.002)
