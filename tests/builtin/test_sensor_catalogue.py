"""The S13360 types, against their datasheet."""

import pytest

from sipmreco._settings.detectors import make_detector

# Cells, overvoltage, gain, PDE, crosstalk, terminal capacitance in pF.
DATASHEET = {
    "S13360-1325": (2668, 5, 7.0e5, 0.25, 0.01, 60),
    "S13360-3025": (14400, 5, 7.0e5, 0.25, 0.01, 320),
    "S13360-6025": (57600, 5, 7.0e5, 0.25, 0.01, 1280),
    "S13360-1350": (667, 3, 1.7e6, 0.40, 0.03, 60),
    "S13360-3050": (3600, 3, 1.7e6, 0.40, 0.03, 320),
    "S13360-6050": (14400, 3, 1.7e6, 0.40, 0.03, 1280),
}


@pytest.mark.parametrize("name", DATASHEET)
def test_the_circuit_gives_the_datasheet_back(name):
    cells, volts, gain, pde, crosstalk, terminal_pf = DATASHEET[name]
    sensor = make_detector({"sipm": {"type": name}})[0].sensor
    assert (sensor.cells, sensor.overvoltage_v) == (cells, volts)
    assert (sensor.pde, sensor.crosstalk) == (pde, crosstalk)
    assert (sensor.cd_ff + sensor.cq_ff) * volts / 1.602e-4 == pytest.approx(gain, rel=0.015)
    assert 1e-3 * cells * sensor.cd_ff + sensor.cg_pf == pytest.approx(terminal_pf, rel=0.06)
