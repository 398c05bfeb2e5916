"""A sensor from its datasheet alone. benchmarks/datasheet_bands.py tries many circuits."""

import numpy as np
import pytest

import sipmreco
from sipmreco._settings.sensors import complete_sensor

SHEET = {"cells": 57600, "gain": 7e5, "overvoltage_v": 5, "pde": 0.25, "terminal_pf": 1280}


def test_the_circuit_gives_back_the_datasheet():
    sipm = complete_sensor(SHEET | {"recovery_ns": 15})
    assert sipm["cg_pf"] + 1e-3 * sipm["cells"] * sipm["cd_ff"] == pytest.approx(1280)
    assert 1e-3 * sipm["rq_kohm"] * 7e5 * 1.602e-4 / 5 == pytest.approx(15, rel=1e-3)
    assert sipm["errors"]["rq_kohm"] < complete_sensor(SHEET)["errors"]["rq_kohm"]


def test_the_band_covers_the_papers_sensor():
    events = sipmreco.simulate({"sipm.type": "S13360-6025PE-fit"}, photons=[1e4, 1e5, 1e6])
    settings = {"input": events.attrs["settings"]["input"], "sipm": SHEET, "reco.systematics": True}
    counts = sipmreco.reconstruct(events.waveform, settings)
    assert np.all(counts.n_photons_down < events.n_photons_true)
    assert np.all(events.n_photons_true < counts.n_photons_up)


@pytest.mark.parametrize(
    ("wrong", "told"), [({"ct_pf": 1280}, "terminal_pf"), ({"terminal_pf": 41}, "does not fit")]
)
def test_mistakes_with_the_terminal_capacitance(wrong, told):
    with pytest.raises(sipmreco.SettingsError, match=told):
        complete_sensor(SHEET | wrong)
