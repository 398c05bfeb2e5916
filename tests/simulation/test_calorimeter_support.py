"""The simulated calorimeter is what the tests that use it take it for."""

import numpy as np
import pytest
from calorimeter import MIP_GEV, Calorimeter

import sipmreco


def test_central_towers_lose_half_their_charge_and_do_not_clip():
    run = Calorimeter().beam_run(50, events=4)
    central = [11, 12, 19, 20]
    assert run.n_pe_true[:, central].sum() < 0.5 * run.n_photons_true[:, central].sum()
    assert run.waveform.max() < 2**14 - 1
    assert run.deposit_gev.sum(axis=1).mean() == pytest.approx(50, rel=0.02)


def test_muons_follow_landau():
    """Landau's median is at a lambda of 1.3558, and his mode at -0.2228."""
    mips = Calorimeter(channels=1).muon_run(events=1000).deposit_gev / MIP_GEV
    assert np.median(mips) == pytest.approx(1 + 0.07 * (1.3558 + 0.2228), abs=0.025)


def test_positions_reach_the_resolved_settings(tmp_path):
    calorimeter = Calorimeter(channels=2)
    run = calorimeter.muon_run(events=20)
    counts = sipmreco.reconstruct(run.waveform, calorimeter.datasheet(tmp_path))
    assert counts.attrs["settings"]["channels"]["1"]["input"] == {"x_mm": 10, "y_mm": 0}
