"""Layers of settings, sensor types, channels, and what is refused before any file is read."""

import tomllib

import pytest
import tomli_w

import sipmreco
from sipmreco._settings.config import Config
from sipmreco._settings.loading import load_tables, parse_assignment

PAPER = {"sipm.type": "S13360-6025PE"}
CUSTOM = {"cells": 900, "overvoltage_v": 3, "rq_kohm": 300, "cg_pf": 5, "pde": 0.4, "cd_ff": 50}


def config(*layers):
    return Config(load_tables(layers))


def sensor(*layers):
    return config(*layers).default.detector.sensor


def test_later_layers_win_key_by_key(tmp_path):
    (tmp_path / "a.toml").write_text('[sipm]\ntype = "S13360-6025PE"\nrq_kohm = 700\npde = 0.3')
    (tmp_path / "b.toml").write_text("[SiPM]\nRq_kOhm = 800\ncells = 1000")
    made = sensor(tmp_path / "a.toml", tmp_path / "b.toml", parse_assignment("sipm.cells=2e3"))
    assert (made.rq_kohm, made.pde, made.cells) == (800, 0.3, 2000)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("5", 5),
        ("[0, 7]", [0, 7]),
        ("ch#1", "ch#1"),
        ("1 # 2", "1 # 2"),
        ("1+1", "1+1"),
        ("a=b", "a=b"),
    ],
)
def test_an_assignment_is_toml_or_text(text, value):
    assert parse_assignment(f"input.key={text}") == {"input.key": value}


def test_a_types_values_follow_the_overvoltage_and_the_users_do_not():
    scaled = sensor(PAPER, {"sipm.overvoltage_v": 2.5})
    assert scaled.crosstalk == pytest.approx(0.005)
    assert scaled.pde == pytest.approx(0.25 * 0.6995 / 1.002, rel=1e-3)
    assert (scaled.cd_ff, scaled.cq_ff) == (20.6, 1.6)
    assert sensor(PAPER, {"sipm.overvoltage_v": 2.5, "sipm.crosstalk": 0.1}).crosstalk == 0.1


def test_gain_fixes_the_capacitance():
    assert sensor({"sipm.type": "S13360-6025PE-fit"}).cq_ff == pytest.approx(2.0, abs=0.01)
    assert sensor(PAPER, {"sipm.gain": 7.5e5}).cq_ff == pytest.approx(24.03 - 20.6, abs=0.01)
    assert sensor({"sipm": CUSTOM | {"gain": 1e6}}).cq_ff == pytest.approx(3.41, abs=0.01)


def test_bias_and_temperature():
    warm = {"bias_v": 57, "breakdown_v": 52, "temperature_c": 35, "rq_percent_per_k": -0.5}
    made = sensor(PAPER, {"sipm.overvoltage_v": 1}, {"sipm": warm | {"breakdown_mv_per_k": 50}})
    assert (made.overvoltage_v, made.rq_kohm) == pytest.approx((4.5, 712.5))


def test_a_pde_table_beside_its_settings(tmp_path):
    (tmp_path / "pde.csv").write_text("V;PDE\n2,5;0,2\n5,0;0,3\n")
    (tmp_path / "s.toml").write_text('sipm.pde_table = "pde.csv"\nsipm.overvoltage_v = 2.5')
    assert sensor(PAPER, tmp_path / "s.toml").pde == pytest.approx(0.25 * 0.2 / 0.3)


def test_estimates_are_noted_until_they_are_replaced():
    assert config(PAPER).notes == []
    assert "breakdown_v" in config(PAPER, {"sipm.bias_v": 57}).notes[0]
    assert "rq_kohm" in config({"sipm.type": "S13360-3050"}).notes[0]
    assert "rq_kohm" not in config({"sipm.type": "S13360-3050", "sipm.rq_kohm": 300}).notes[0]


def test_a_channel_table(tmp_path):
    (tmp_path / "c.csv").write_text("Channel,breakdown_v,readout.gain\n3,48,2\n7,47.5,\n")
    own = {"table": tmp_path / "c.csv", "7": {"sipm": {"rq_kohm": 600}}}
    made = config(PAPER, {"sipm.bias_v": 52, "channels": own})
    three, seven = (made.channels[number].detector for number in (3, 7))
    assert (three.sensor.overvoltage_v, three.readout.gain) == (4, 2)
    assert (seven.sensor.overvoltage_v, seven.sensor.rq_kohm, seven.readout.gain) == (4.5, 600, 1)
    assert made.default is None


def test_resolved_settings_give_the_same_run():
    own = {
        1: {"sipm": {"bias_v": 57, "gain": 6e5}, "pedestal": {"value": 3}},
        2: {
            "sipm": {"type": "S13360-3050"},
            "readout": {"type": "poles_zeros", "poles_per_ns": [-1]},
        },
        3: {"sipm": {"type": "ideal", "pde_scale_v": 2}, "input": {"polarity": "negative"}},
        4: {"input": {"dead": True}},
    }
    first = config(PAPER, {"input.source": "root", "channels": own, "readout.bandwidth_mhz": 200})
    again = config(tomllib.loads(tomli_w.dumps(first.tables)))
    assert again.tables == first.tables
    for row, same in zip(first.rows, again.rows, strict=True):
        assert (row.detector, row.input, row.stages) == (same.detector, same.input, same.stages)


def test_channels_with_their_own_pedestal_or_none_at_all():
    own = {0: {"pedestal.value": 100}, 1: {"pedestal.window": [0, 1]}, 2: {"input.dead": True}}
    events = sipmreco.simulate(channels=4, events=2, baseline_counts=110)
    counts = sipmreco.reconstruct(events, {"channels": own})
    assert counts.pedestal[:, 0].tolist() == pytest.approx([100, 100])
    assert counts.pedestal[:, 1].tolist() == pytest.approx(events.waveform[:, 1, 0].tolist())
    assert counts.flags[:, 2].tolist() == [sipmreco.Flag.EMPTY] * 2
    assert counts.n_photons[:, 3].tolist() == pytest.approx([1e4, 1e4], rel=0.01)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"sipm.cd_ff": -1}, "sipm.cd_ff = -1"),
        ({"sipm.cells": 10**12}, "sipm.cells"),
        ({"sipm.rq_kohm": float("nan")}, "sipm.rq_kohm"),
        ({"sipm.rq_kohm": True}, "sipm.rq_kohm"),
        ({"sipm.rq_kohm": "7,5"}, "decimal point"),
        ({"sipm.bias_v": 50, "sipm.breakdown_v": 53}, "bias_v = 50 must be above breakdown_v"),
        (PAPER | {"sipm.bias_v": 50}, "must be above breakdown_v = 53"),
        ({"sipm.crosstalk": 0.5}, "crosstalk = 0.5 never dies out"),
        (PAPER | {"sipm.gain": 1e5}, "contradicts cd_ff"),
        ({"sipm.type": "S13360-6052PE"}, "did you mean 'S13360-60"),
        ({"sipm.overvoltage": 5}, "did you mean 'overvoltage_v'"),
        ({"sipm.errors.rq": 5}, "sipm.errors.rq"),
        ({"sipm.covariance": {"names": ["pde"], "matrix": [[-1]]}}, "positive diagonal"),
        ({"simp.cells": 5}, "did you mean 'sipm'"),
        ({"sipm": 5}, "must be a table"),
        ({"readout": {"type": "poles_zeros", "poles_per_ns": [0.1]}}, "unstable"),
        ({"readout.load_ohm": 0}, "readout.load_ohm"),
        ({"readout.bandwith_mhz": 3}, "did you mean 'bandwidth_mhz'"),
        ({"readout": {"type": "template", "file": "none.txt"}}, "none.txt"),
        ({"channels.3.sipm.pde": 2}, "channels.3.sipm.pde"),
        ({"channels.x.sipm.pde": 0.2}, "channels.x"),
        ({"channels.1.input.tree": "t"}, "cannot set"),
        ({"input.adc_range": [5, 1]}, "adc_range"),
        ({"reco.stages": ["unfold", "pedestal"]}, "put 'pedestal' before it"),
        ({"reco.stages": "pedestal,unfld"}, "did you mean 'unfold'"),
        ({"reco.preset": "best"}, "reco.preset"),
        ({"format_version": 2}, "upgrade"),
    ],
)
def test_refused_before_any_file_is_read(tmp_path, settings, cause):
    with pytest.raises(sipmreco.SettingsError, match=cause):
        sipmreco.reconstruct_files(tmp_path / "absent.root", tmp_path / "out.root", settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("missing", ["sipm.type", "input.sample_ns", "input.volts_per_count"])
def test_nothing_is_guessed(missing):
    settings = PAPER | {"input.sample_ns": 1, "input.volts_per_count": 1e-3, missing: None}
    with pytest.raises(sipmreco.SettingsError, match=missing.replace("sipm.type", "sipm.type")):
        sipmreco.reconstruct([[0.0] * 20], settings)
