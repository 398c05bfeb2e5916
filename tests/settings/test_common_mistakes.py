"""What people type first, and what they are told."""

import logging
import tomllib

import pytest
import uproot

import sipmreco
from sipmreco._production.summary import Summary
from sipmreco._settings.config import Config
from sipmreco._settings.loading import load_tables, parse_assignment
from sipmreco._settings.remarks import describe_detectors

PAPER = {"sipm.type": "S13360-6025PE"}
OWN = {"cells": 900, "overvoltage_v": 3, "rq_kohm": 300, "cg_pf": 5, "pde": 0.4, "cd_ff": 50}
SPE_WITHOUT_SENSOR = {"sipm": {"type": "ideal"}, "calibration": {"kind": "spe"}}


def config(*layers):
    return Config(load_tables(layers))


def sensor(*layers):
    return config(*layers).default.detector.sensor


@pytest.mark.parametrize("named", [PAPER, {"sipm": OWN | {"cq_ff": 2}}], ids=["type", "own"])
@pytest.mark.parametrize("order", [1, -1])
def test_any_sensor_beats_the_stand_in_of_calibrate_spe(named, order):
    assert sensor(*[SPE_WITHOUT_SENSOR, named][::order]) == sensor(named)


def test_the_stand_in_serves_alone_and_a_chosen_ideal_sensor_stays():
    assert not sensor(SPE_WITHOUT_SENSOR).saturates
    assert not sensor(PAPER, {"sipm.type": "ideal"}).saturates
    assert not sensor(SPE_WITHOUT_SENSOR, {"sipm.type": "ideal", "sipm.cells": 100}).saturates


def test_another_type_over_resolved_settings_is_not_only_a_name(caplog):
    resolved, other = config(PAPER, {"channels.1.sipm.pde": 0.2}).tables, "S13360-3050PE"
    for row in config(resolved, {"sipm.type": other}).rows:
        assert row.detector.sensor == sensor({"sipm.type": other})
    assert "replaces all values" in caplog.text
    assert config(resolved, PAPER).tables == resolved
    assert sensor(PAPER, {"sipm.rq_kohm": 700}, {"sipm.type": other}).rq_kohm == 700


def test_inspect_gives_the_settings_that_repeat_a_run(cli, tmp_path):
    sipmreco.simulate_file(tmp_path / "run.root", events=3)
    sipmreco.reconstruct_files(tmp_path / "run.root", tmp_path / "a.root", {"sipm.rq_kohm": 700})
    report = cli("inspect", "a.root").stdout
    assert "run.root: 3 entries" in report
    stored = uproot.open(tmp_path / "a.root")["meta/settings"].array()[0]
    assert tomllib.loads(report) == tomllib.loads(stored)


@pytest.mark.parametrize(
    ("assignment", "told"),
    [
        ("sample_ns=2", r"belongs in \[input\]"),
        ("input.overvoltage_v=3", r"belongs in \[sipm\]"),
        ("sipm.load_ohm=3", r"belongs in \[readout\]"),
        ("channels.1.bias_v=55", r"as channels.1.sipm.bias_v"),
        ("readout.feedback_ohm=1e3", "needs readout.type = 'transimpedance'"),
        ("sipm.rq=3", "did you mean 'rq_kohm'"),
        ("input.sample_ns=2ns", "the number alone"),
        ("sipm.pde=25%", "not a percentage"),
        ("input.sample_ns=2,sipm.pde=0.3", "a --set of its own"),
        ("channels=channels.csv", "channels.table"),
    ],
)
def test_a_wrong_setting_is_told_its_fix(assignment, told):
    with pytest.raises(sipmreco.SettingsError, match=told):
        config(PAPER, {"readout.type": "shunt"}, parse_assignment(assignment))


def test_an_unfinished_sensor_or_file(tmp_path):
    with pytest.raises(sipmreco.SettingsError, match="two of cd_ff, cq_ff and gain"):
        config({"sipm": OWN})
    with pytest.raises(sipmreco.SettingsError, match="your own needs no type"):
        config({"sipm": OWN | {"type": "Mine"}})
    (tmp_path / "half.toml").write_text("[input]\nsample_ns =   # the time step\n")
    with pytest.raises(sipmreco.SettingsError, match="write a value after the ="):
        config(tmp_path / "half.toml")


@pytest.mark.parametrize(
    ("stray", "output", "told"),
    [
        ("b.toml", "out.root", "in the argument settings"),
        ("sipm.pde=0.3", "out.root", "in the argument settings"),
        ("b.root", "out.csv", "cannot be .csv"),
    ],
)
def test_arguments_in_the_wrong_role(tmp_path, stray, output, told):
    with pytest.raises(sipmreco.SettingsError, match=told):
        sipmreco.reconstruct_files(["a.root", stray], tmp_path / output, PAPER)


def test_a_calibration_never_replaces_a_root_file(cli):
    done = cli("calibrate", "spe", "a.root", "-o", "b.root", "--overwrite", code=2)
    assert "is a .toml file" in done.stderr


def test_a_spreadsheets_headings(tmp_path):
    (tmp_path / "c.csv").write_text("Ch,Breakdown (V),Rq [kOhm],Note: serial\n3,48,600,A17\n")
    made = config(PAPER, {"sipm.bias_v": 52, "channels.table": tmp_path / "c.csv"})
    own = made.channels[3].detector.sensor
    assert (own.overvoltage_v, own.rq_kohm) == (4, 600)


def test_voltages_that_are_possible_but_hardly_meant():
    breakdowns = {"channels.0.sipm.breakdown_v": 52, "channels.1.sipm.breakdown_v": 52.5}
    assert "no effect without sipm.bias_v" in config(PAPER, breakdowns).notes[0]
    assert "no effect" not in str(config(PAPER, breakdowns, {"sipm.bias_v": 57}).notes)
    assert "unusually high" in config(PAPER, {"sipm.overvoltage_v": 57}).notes[0]


def test_a_run_names_its_sensors():
    rows = config(PAPER, {"channels": {0: {"sipm.bias_v": 57}, 1: {"sipm.type": "ideal"}}}).rows
    assert describe_detectors([row.tables for row in rows]) == (
        "sensor: S13360-6025PE at 4 to 5 V above breakdown, ideal (saturation is not corrected); "
        "readout: shunt"
    )


def test_light_after_the_window(caplog):
    with caplog.at_level(logging.WARNING):
        sipmreco.simulate(samples=50, events=1)
    assert "after the window of 50 ns" in caplog.text


def test_a_message_goes_above_the_progress_bar(capsys):
    from rich.console import Console
    from rich.progress import Progress

    from sipmreco._cli.app import _Messages

    handler = _Messages()
    with Progress("events", console=Console(stderr=True, force_terminal=True)) as bar:
        bar.add_task("")
        bar.refresh()
        handler.emit(logging.makeLogRecord({"msg": "kept [bold]"}))
    assert "\x1b[2Kkept [bold]\n" in capsys.readouterr().err


def test_many_misfits_point_to_the_calibration():
    def summary(misfits):
        return str(Summary("out.root", 10, 10, misfits, {"MISFIT": misfits}))

    assert "calibrate spe" in summary(5)
    assert "calibrate spe" not in summary(1)


@pytest.mark.parametrize(
    ("text", "told"),
    [("0.1,1.5\n0.2,5\n", "then PDE"), ("about 1.5,0.1\n3,0.15\n5,0.2\n", "line 1")],
)
def test_a_pde_table_that_would_be_misread(tmp_path, text, told):
    (tmp_path / "pde.csv").write_text(text)
    with pytest.raises(sipmreco.SettingsError, match=told):
        config(PAPER, {"sipm.pde_table": tmp_path / "pde.csv"})


def test_a_pde_table_against_the_bias():
    assert "53 to 58 V" in config(PAPER, {"sipm.pde_table": [[53, 0.1], [58, 0.25]]}).notes[0]
    assert config(PAPER, {"sipm.pde_table": [[1, 0.1], [5, 0.25]]}).notes == []


def test_short_help_lists_the_commands_of_jobs(cli):
    assert "retry" in cli("jobs", "-h").stdout


def test_a_calibration_that_replaces_the_scale_is_named(caplog):
    own = {"input.volts_per_count": 1e-4}
    calibration = {"input.volts_per_count": 1e-5, "calibration.kind": "pulse"}
    load_tables([calibration, own])
    assert not caplog.text
    load_tables([own, calibration])
    assert "1e-05 from a calibration replaces your 0.0001" in caplog.text


def test_samples_in_volts_with_a_digitizers_step_are_warned_of(caplog):
    events = sipmreco.simulate({"input.volts_per_count": 1e-4}, events=5)
    scales = {"sipm.type": "ideal", "input.sample_ns": 1, "input.volts_per_count": 1}
    sipmreco.reconstruct(events.waveform * 1e-4, scales)
    assert "as volts are" not in caplog.text
    sipmreco.reconstruct(events.waveform * 1e-4, scales | {"input.volts_per_count": 1e-4})
    assert "as volts are" in caplog.text
