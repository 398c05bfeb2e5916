"""The table `[light]`."""

import numpy as np
import pytest

import sipmreco
from sipmreco._hooks.light import shape_of
from sipmreco._settings.config import Config
from sipmreco._settings.loading import load_tables
from sipmreco._simulation.light import parse_light
from sipmreco.plugin import Light

SENSOR = {"sipm.type": "S13360-6025PE"}
MEASURED = {"values": [1, 3], "bin_ns": 2, "start_ns": -1, "variations": [[0.1, -0.1]]}


def config(*layers):
    return Config(load_tables([SENSOR, *layers]))


@pytest.mark.parametrize(
    "formula",
    [
        "box:100",
        "exponential:20",
        "gaussian:5",
        "scintillator:3:40",
        "scintillator:7:7",
        "scintillator:0:10:100:0.3",
        "double:100:3:gaussian:2",
    ],
)
def test_a_formula_is_the_light_that_the_simulator_draws(formula):
    drawn_ns = parse_light(formula)(np.random.default_rng(1), 100_000)
    shares = np.linspace(0.02, 0.98, 13)
    light = Light(shape=formula)
    assert light.arrived(np.quantile(drawn_ns, shares)) == pytest.approx(shares, abs=0.006)
    assert light.arrived(shape_of(light).span_ns) == pytest.approx([0, 1], abs=1e-6)


def test_photon_times_become_a_shape_that_needs_no_file(tmp_path):
    np.savetxt(tmp_path / "times.txt", np.linspace(5, 15, 5001))
    (tmp_path / "light.toml").write_text('[light]\nshape = "times:times.txt"\n')
    resolved = config(tmp_path / "light.toml").tables
    (tmp_path / "times.txt").unlink()
    light = Config(resolved).default.light
    assert light.arrived([5, 7.5, 15.1]) == pytest.approx([0, 0.25, 1], abs=1e-3)


def test_channels_and_later_settings_replace_a_whole_shape():
    channels = {"channels.1.light.shape": "box:3", "channels.2.light.gate_ns": 9}
    found = config({"light.shape": "box:7"}, {"light": MEASURED}, channels)
    for one in (found, Config(found.tables)):
        assert one.channels[1].light == Light(shape="box:3")
        assert one.channels[2].light == Light(**MEASURED, gate_ns=9)
        assert one.default.light.arrived([-1, 1, 2]).tolist() == [0, 0.25, 0.625]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shape": "exponentail:4"}, "did you mean 'exponential'"),
        ({"shape": "box"}, "write box:WIDTH"),
        ({"shape": "box:1", **MEASURED}, "shape or values, not both"),
        ({"shape": []}, "the photons' times"),
        ({"values": [1, 2]}, "need bin_ns"),
        ({"values": [0, 0], "bin_ns": 1}, "no light"),
        ({"values": [1, -1], "bin_ns": 1}, "light.values"),
        (MEASURED | {"variations": [[1]]}, "one number for each"),
        ({"shape": "box:1", "bin_ns": 1}, "needs values"),
        ({"gate_ns": 0}, "light.gate_ns"),
    ],
)
def test_a_wrong_shape_is_refused(keys, message):
    with pytest.raises(sipmreco.SettingsError, match=message):
        config({"light": keys})
