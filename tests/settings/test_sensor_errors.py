"""How errors and estimates merge, and how constants are moved."""

import dataclasses

import numpy as np
import pytest

import sipmreco
from sipmreco._settings.config import Config
from sipmreco._settings.detectors import make_detector
from sipmreco._settings.loading import load_tables
from sipmreco._settings.merging import merge
from sipmreco._settings.sensor_errors import correlation, errors_of, moved_detector, moved_tables

TYPE = {"type": "S13360-3025PE"}
SHEET = {"cells": 57600, "gain": 7e5, "overvoltage_v": 5, "pde": 0.25, "terminal_pf": 1280}
BIASED = {"type": "S12572-025", "bias_v": 69, "breakdown_v": 65.2}
SENSORS = [TYPE, SHEET, SHEET | {"recovery_ns": 15}, BIASED]
CIRCUIT = {"rq_kohm": 700, "cd_ff": 20, "cq_ff": 2, "cg_pf": 10}


def covariance(rho, **errors):
    sigmas = np.array(list(errors.values()), float)
    rhos = rho + (1 - rho) * np.eye(len(sigmas))
    return {"covariance": {"names": list(errors), "matrix": np.outer(sigmas, sigmas) * rhos}}


def completed(*sipms):
    return make_detector(load_tables({"sipm": sipm} for sipm in sipms))[1]


@pytest.mark.parametrize("sensor", SENSORS)
def test_an_error_leaves_the_others_in_place(sensor):
    measured = {"crosstalk": 0.02, "errors": {"crosstalk": 0.004}}
    before = errors_of(completed(sensor))
    assert before.keys() == {"rq_kohm", "cd_ff", "cg_pf", "gain", "crosstalk", "overvoltage_v"}
    assert errors_of(completed(sensor, measured)) == before | measured["errors"]


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("given", [{"rq_kohm": 750}, {"crosstalk": 0.1}, {"gain": 7.2e5}])
def test_a_given_constant_is_no_estimate(given, is_stored):
    earlier = completed(TYPE)["sipm"] if is_stored else TYPE
    tables = completed(earlier, given)
    assert errors_of(tables).keys() == errors_of(completed(TYPE)).keys() - given.keys()
    assert not given.keys() & set(tables["sipm"]["estimated"])


def test_a_typical_breakdown_voltage_is_rough():
    assert errors_of(completed({"type": "S13360-6025PE", "bias_v": 58})) == {"breakdown_v": 1.06}
    assert not errors_of(completed({"type": "S13360-6025PE", "bias_v": 58, "breakdown_v": 53}))


def test_an_unknown_estimate_is_refused():
    with pytest.raises(sipmreco.SettingsError, match=r"estimated.*'rq'"):
        completed(TYPE, {"estimated": ["rq"]})


def test_a_later_covariance_replaces_only_what_it_names():
    first = covariance(0.5, breakdown_v=0.1, cd_ff=0.2, cg_pf=2) | {"errors": {"rq_kohm": 90}}
    tables = completed(TYPE, first, covariance(0.9, overvoltage_v=0.01, rq_kohm=3))
    keys = ["cd_ff", "cg_pf", "overvoltage_v", "rq_kohm"]
    errors = errors_of(tables)
    assert errors.keys() == {*keys, "gain", "crosstalk"}
    assert [errors[key] for key in keys] == pytest.approx([0.2, 2, 0.01, 3])
    expected = [[1, 0.5, 0, 0], [0.5, 1, 0, 0], [0, 0, 1, 0.9], [0, 0, 0.9, 1]]
    assert correlation(tables["sipm"], keys) == pytest.approx(np.array(expected))


@pytest.mark.parametrize(("table", "key"), [("sipm", "cg_pf"), ("readout", "cable_ns")])
@pytest.mark.parametrize(("error", "rho"), [(0.5, 0), (2, 0.9)])
def test_a_new_error_takes_its_key_out_of_a_covariance(table, key, error, rho):
    first = {"sipm": TYPE | covariance(0.9, rq_kohm=3, cd_ff=0.1, **{key: 2})}
    tables = make_detector(load_tables([first, {table: {"errors": {key: error}}}]))[1]
    assert errors_of(tables)[key] == error
    rhos = correlation(tables["sipm"], ["rq_kohm", "cd_ff", key])
    assert rhos[0] == pytest.approx([1, 0.9, rho])


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("shared", [{}, covariance(0.7, rq_kohm=30, crosstalk=0.01, gain=1e4)])
def test_stored_settings_give_each_channel_the_same_errors(sensor, shared):
    channels = [
        {"crosstalk": 0.02, "errors": {"crosstalk": 0.004}},
        {"rq_kohm": 750},
        {"overvoltage_v": 4},
        {"errors": {"breakdown_v": 0.02}},
        CIRCUIT | {"crosstalk": 0.03},
        covariance(-0.9, overvoltage_v=0.01, rq_kohm=3),
    ]
    of_channels = {f"channels.{number}.sipm": sipm for number, sipm in enumerate(channels)}
    config = Config(load_tables([{"sipm": sensor | shared, "input.sample_ns": 1}, of_channels]))
    again = Config(load_tables([config.tables]))
    for row, stored in zip(config.rows, again.rows, strict=True):
        errors = errors_of(row.tables)
        assert stored.detector == row.detector
        assert errors_of(stored.tables) == errors
        assert stored.tables["sipm"].get("estimated") == row.tables["sipm"].get("estimated")
        rhos = [correlation(one.tables["sipm"], list(errors)) for one in (row, stored)]
        assert rhos[0].tolist() == rhos[1].tolist()


@pytest.mark.parametrize("sensor", SENSORS)
def test_moved_tables_move_the_named_constants_and_no_others(sensor):
    given = load_tables([{"sipm": sensor, "readout.cable_ns": 0.1}])
    detector, tables = make_detector(given)
    before = detector.sensor
    shifts = {"overvoltage_v": 0.2, "gain": 2e4, "cd_ff": -0.5, "cable_ns": 0.05}
    moved, moved_completed = make_detector(merge(given, moved_tables(tables, shifts)))
    more_ff = 2e4 * 1.602177e-4 / before.overvoltage_v
    expected = {
        "overvoltage_v": before.overvoltage_v + 0.2,
        "cd_ff": before.cd_ff - 0.5,
        "cq_ff": before.cq_ff + 0.5 + more_ff,
    }
    found = {key: getattr(moved.sensor, key) for key in expected}
    assert found == pytest.approx(expected)
    assert moved.sensor == dataclasses.replace(before, **found)
    assert moved.readout.cable_ns == pytest.approx(0.15)
    assert moved == moved_detector(detector, tables, shifts)
    assert errors_of(moved_completed)["rq_kohm"] == errors_of(tables)["rq_kohm"]
    assert "cd_ff" not in moved_completed["sipm"]["estimated"]
