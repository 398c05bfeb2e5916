"""Tables as people save them: units in headings, synonyms, and columns that have no effect."""

import numpy as np
import pytest

import sipmreco
from sipmreco._calibration.pde.points import read_tables
from sipmreco._settings.detectors import make_readout
from sipmreco._settings.loading import load_tables

PULSE = [0, 4, 3, 2, 1, 0.5, 0.2, 0, 0, 0]


def template(tmp_path, heading, step, **keys):
    rows = "".join(f"{step * i:g},{value}\n" for i, value in enumerate(PULSE))
    (tmp_path / "t.csv").write_text(f"{heading}\n{rows}")
    return make_readout({"type": "template", "file": str(tmp_path / "t.csv"), **keys})[1]


@pytest.mark.parametrize(
    ("heading", "step"),
    [
        ("time_us,amplitude_mv", 0.002),
        ("Time (s),Voltage (mV)", 2e-9),
        ("t [ps],U [mV]", 2000),
        ("Time,Ampl\nns,mV", 2),
        ("time / \u00b5s,signal / mV", 0.002),
    ],
)
def test_a_template_is_read_in_its_own_units(tmp_path, heading, step):
    found = template(tmp_path, heading, step)
    assert (found["sample_ns"], found["volts_per_unit"], list(found["values"])) == (2, 1e-3, PULSE)


@pytest.mark.parametrize(
    ("heading", "step", "cause"),
    [
        ("sample,adc", 1, "counts samples"),
        ("time,adc", 2e-9, "in seconds"),
        ("time (V),adc", 1, "not in s"),
        ("foo,bar", 1, "times or sample numbers"),
    ],
)
def test_an_unclear_time_axis_is_refused(tmp_path, heading, step, cause):
    with pytest.raises(sipmreco.SettingsError, match=cause):
        template(tmp_path, heading, step, peak_v=1e-3)


@pytest.mark.parametrize(("heading", "error"), [("Charge error [fC]", 200), ("std", 0.2)])
def test_a_scan_from_pandas(tmp_path, caplog, heading, error):
    rows = "".join(f"{i},{50 + i},{i + 1},{error},21\n" for i in range(12))
    (tmp_path / "s.csv").write_text(f",Bias (V),Charge [pC],{heading},T\n{rows}")
    points = read_tables([str(tmp_path / "s.csv")], {}, None)
    assert points.volts.tolist() == list(range(50, 62))
    assert points.errors / points.signal == pytest.approx(0.2 / np.arange(1, 13))
    assert "the row numbers" in caplog.text
    assert "'t'" in caplog.text


def test_units_in_a_table_of_channels_and_of_pde(tmp_path):
    (tmp_path / "c.csv").write_text("Ch;Breakdown (mV);Rq [MOhm];PDE (%)\n4;51900;0,8;25\n")
    (tmp_path / "p.csv").write_text("PDE [%],Vov [V]\n10,1.5\n20,5\n")
    tables = load_tables(
        [{"channels.table": tmp_path / "c.csv", "sipm.pde_table": tmp_path / "p.csv"}]
    )
    assert tables["channels"]["4"]["sipm"] == {"breakdown_v": 51.9, "rq_kohm": 800, "pde": 0.25}
    assert tables["sipm"]["pde_table"] == [[1.5, 0.1], [5, 0.2]]


def test_units_in_wide_brackets(tmp_path):
    (tmp_path / "a.csv").write_text("in\uff08mV\uff09,out\uff08mV\uff09\n100,1000\n200,1900\n")
    tables = load_tables([{"readout.linearity_table": tmp_path / "a.csv"}])
    assert tables["readout"]["linearity_table"][0] == [0.1, 1.0]
