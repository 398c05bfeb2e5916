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
