"""`calibrate double-pulse` against the cell-by-cell Monte Carlo."""

import tomllib

import numpy as np
import pytest
from double_pulse_support import (
    DIGITIZER,
    START,
    TRUTH,
    measured_rows,
    recorded_branches,
    true_settings,
    write_table,
)
from spe_support import write_run

import sipmreco
from sipmreco._calibration.double_pulse.calibrate_double_pulse import calibrate_double_pulse
from sipmreco._calibration.double_pulse.parameters import parse_requests
from sipmreco._calibration.double_pulse.ratio_model import r2_curve
from sipmreco._calibration.double_pulse.waveforms import Branches
from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.detector import cells_of
from sipmreco._settings.detectors import make_detector
from sipmreco._settings.merging import merge

BIASES_V = (55.15, 56.65, 58.15)
DELAYS_NS = (-40, 0, 10, 25, 50, 100, 200)


@pytest.fixture(scope="module")
def rows():
    return measured_rows(1, BIASES_V, DELAYS_NS, traces=10)


@pytest.fixture(scope="module")
def branches():
    return recorded_branches(1, BIASES_V, DELAYS_NS, traces=10, single_traces=20)


def fitted(path, constrain=(), fix=(), settings=START, **options):
    return calibrate_double_pulse([str(path)], settings, parse_requests(constrain, fix), **options)


def by_name(result):
    return {parameter.name: parameter for parameter in result.parameters}


def assert_recovers_truth(result):
    assert result.verdict == "good", (result.failures, result.warnings)
    for name, parameter in by_name(result).items():
        assert abs(parameter.value - TRUTH[name]) <= 3 * parameter.error + 1e-9 * TRUTH[name], name


def test_r2_matches_the_reference_values():
    cells = cells_of(make_detector({"sipm": {"type": "S13360-6025PE-fit"}})[0])
    r2 = r2_curve(cells, [5, 50, 100, 200, 5000], 40_000, 28_000)
    assert r2 == pytest.approx([0.455, 0.634, 0.80, 0.944, 1.0], abs=0.01)


def test_table_gives_the_truth_and_settings_for_bright_flashes(cli, tmp_path, rows):
    write_table(tmp_path / "r2.csv", rows)
    start = ("--sipm", "S13360-6025PE", "--set", "sipm.breakdown_v=52.15")
    done = cli(
        *("calibrate", "double-pulse", "r2.csv", "-o", "fit.toml", *start),
        *("--set", "sipm.bias_v=57.15"),
    )
    assert "verdict: good" in done.stdout
    assert (tmp_path / "fit.png").stat().st_size > 10_000
    written = tomllib.loads((tmp_path / "fit.toml").read_text())
    assert written["calibration"]["not_determined"] == ["cg_pf"]
    sipm, to_bias = written["sipm"], (57.15 - TRUTH["breakdown_v"]) / 5
    assert sipm["covariance"]["names"] == list(TRUTH)
    for name, value in TRUTH.items():
        truth = value * to_bias if name in ("gain", "crosstalk") else value
        assert abs(sipm[name] - truth) < 3 * sipm["errors"][name], name

    flashes = sipmreco.simulate(true_settings(57.15), photons=1e5, events=3).waveform
    scale = sipmreco.simulate(true_settings(57.15), events=0).attrs["settings"]["input"]
    settings = [tmp_path / "fit.toml", {"input": scale, "reco.systematics": True}]
    counted = sipmreco.reconstruct(flashes, settings)
    assert np.all((counted.n_photons_down < counted.n_photons) & (counted.n_photons_up < 1.3e5))
    assert abs(np.mean(counted.n_photons) - 1e5) < 3 * np.mean(
        counted.n_photons_up - counted.n_photons
    )


@pytest.mark.parametrize("form", ["pe", "vns", "no sizes", "no errors"])
def test_other_columns(tmp_path, rows, form):
    pc_per_pe = TRUTH["gain"] * 1.602177e-7 * (rows[:, 1:2] - TRUTH["breakdown_v"]) / 5
    header, columns = {
        "pe": ("delay,bias,r2,error,S1 (p.e.),S2 (p.e.)", [rows[:, :4], rows[:, 4:] / pc_per_pe]),
        "vns": (
            "Delay [ns],overvoltage_v,r2,r2_err,s1_vns,s2_vns",
            [rows[:, :4] - [0, 52.15, 0, 0], rows[:, 4:] * 0.05],
        ),
        "no sizes": ("delay_ns,bias_v,r2,r2_err", [rows[:, :4]]),
        "no errors": ("delay_ns,bias_v,r2,s1_pc,s2_pc", [rows[:, :3], rows[:, 4:]]),
    }[form]
    result = fitted(write_table(tmp_path / "r2.csv", np.hstack(columns), header))
    assert_recovers_truth(result)
    assert by_name(result)["rq_kohm"].error < 120


def test_constraints_and_fixed_constants(tmp_path, rows):
    path = write_table(tmp_path / "r2.csv", rows)
    result = fitted(path, ["rq=790.4+-6.4"], ["cg_pf", "gain=7.13e5"])
    assert_recovers_truth(result)
    found = by_name(result)
    assert (found["cg_pf"].error, found["gain"].error) == (0, 0)
    assert found["rq_kohm"].error <= 6.4
    assert result.record["determined"] == "cd_ff, crosstalk, breakdown_v"
    assert "gain" not in result.settings["sipm"]["covariance"]["names"]

    stated = merge(START, {"sipm": {"rq_kohm": 790.4, "errors": {"rq_kohm": 6.4}}})
    same = by_name(fitted(path, fix=["cg_pf,gain=7.13e5"], settings=stated))
    assert same["cd_ff"].value == pytest.approx(found["cd_ff"].value, abs=0.02)


def test_delays_beyond_the_recharge_write_nothing(cli, tmp_path, rows):
    late = rows + np.array([3000, 0, 0, 0, 0, 0])
    late[:, 2] = np.random.default_rng(0).normal(1, late[:, 3])
    write_table(tmp_path / "r2.csv", late)
    done = cli(
        "calibrate", "double-pulse", "r2.csv", "-o", "f.toml", "--sipm", "S13360-6025PE", code=3
    )
    assert "cannot constrain" in done.stderr
    assert not (tmp_path / "f.toml").exists()


def test_sizes_in_the_wrong_unit_fail(tmp_path, rows):
    path = write_table(tmp_path / "r2.csv", rows * [1, 1, 1, 1, 0.05, 0.05])
    assert list(fitted(path).failures) == ["misfit"]


def test_waveforms_in_any_order(tmp_path, branches):
    order = np.random.default_rng(0).permutation(len(branches["pulses"]))
    mixed = {name: values[order] for name, values in branches.items()}
    write_run(tmp_path / "run.root", mixed.pop("waveform"), **mixed)
    result = fitted(tmp_path / "run.root", settings=START | DIGITIZER)
    assert_recovers_truth(result)
    assert by_name(result)["breakdown_v"].error < 0.05


def test_waveforms_with_labels_of_their_own(tmp_path, branches):
    own = {"lit": branches["pulses"] % 3, "lag": branches["delay_ns"]}
    write_run(tmp_path / "run.root", -branches["waveform"], **own, u=branches["bias_v"] - 52.15)
    settings = START | DIGITIZER
    with pytest.raises(InputError, match="name it with --delay"):
        fitted(tmp_path / "run.root", settings=settings)
    named = Branches(delay="lag", pulses="lit", overvoltage="u")
    assert_recovers_truth(fitted(tmp_path / "run.root", settings=settings, branches=named))


def test_waveforms_without_the_second_flash_alone(tmp_path, branches):
    kept = {name: values[branches["pulses"] != 2] for name, values in branches.items()}
    write_run(tmp_path / "run.root", kept.pop("waveform"), **kept)
    with pytest.raises(InputError, match="three kinds"):
        fitted(tmp_path / "run.root", settings=START | DIGITIZER)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("delay_ns,bias_v\n5,57\n", "no column 'r2'"),
        ("delay_ns,r2\n5,45.5\n", "r2 is a ratio"),
        ("delay_ns,r2,r2_err\n5,0.4,0\n", "must be positive"),
        ("delay_ns,r2,s1_pe\n5,0.4,9\n", "not the other's"),
        ("delay_ns,delay,r2\n5,5,0.4\n", "mean the same"),
        ("delay_ns,supply,r2\n5,57,0.4\n", "unknown column 'supply'"),
    ],
)
def test_bad_tables(tmp_path, text, cause):
    (tmp_path / "r2.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        fitted(tmp_path / "r2.csv")


@pytest.mark.parametrize(
    ("constrain", "fix", "cause"),
    [
        (["rq_kohm=790"], [], "NAME=VALUE"),
        (["rq_kohm=790+-nan"], [], "NAME=VALUE"),
        (["rq_ohm=790+-3"], [], "rq_kohm"),
        (["rq=790+-3"], ["rq"], "twice"),
        ([], list(TRUTH), "nothing to fit"),
        ([], ["cd=30", "gain"], "below cd_ff"),
        ([], ["breakdown_v=56"], "do not suit"),
    ],
)
def test_bad_requests(tmp_path, rows, constrain, fix, cause):
    with pytest.raises(SettingsError, match=cause):
        fitted(write_table(tmp_path / "r2.csv", rows), constrain, fix)
