"""A readout may declare a key again that all readouts have."""

import numpy as np
import pytest

import sipmreco

SENSOR = {"sipm.type": "S13360-6025PE"}
READOUT = """
class Mine(Readout):
    {declaration}
    def load(self): return Transfer(50.0)
    def electronics(self): return {electronics}

@hookimpl
def sipmreco_readouts(): return {{"mine": Mine}}
"""


def pulse(settings):
    return sipmreco.detector([SENSOR, settings]).single_pe_v(1.0, 200)


@pytest.mark.parametrize(
    "default", ["1.5", "pydantic.Field(1.5, description='Where the amplifier gives up')"]
)
def test_a_default_compression_is_undone(install, default):
    declaration = f"compression_v: float = {default}"
    install("mine", READOUT.format(declaration=declaration, electronics="Transfer(50.0)"))
    events = sipmreco.simulate({"readout.compression_v": 1.5}, photons=5e4, events=8)
    settings = [SENSOR, {"input": events.attrs["settings"]["input"]}]

    def share(readout):
        counts = sipmreco.reconstruct(events.waveform, [*settings, {"readout.type": readout}])
        return counts.n_photons.to_numpy().mean() / 5e4

    assert share("mine") == pytest.approx(1, abs=0.01)
    assert share("shunt") < 0.9


@pytest.mark.parametrize(
    ("key", "kind", "value"), [("cable_ns", "float", 0.3), ("integrating", "bool", True)]
)
def test_a_default_shapes_the_pulse_as_a_setting_does(install, key, kind, value):
    declaration = f"{key}: {kind} = {value}"
    install("mine", READOUT.format(declaration=declaration, electronics="Transfer(50.0)"))
    assert pulse({"readout.type": "mine"}) == pytest.approx(pulse({f"readout.{key}": value}))
    assert not np.allclose(pulse({"readout.type": "mine"}), pulse({}), rtol=0.01, atol=0)


def test_a_key_that_the_readout_applies_itself_is_not_applied_twice(install):
    low_pass = "Transfer.from_polynomials([50.0], [self.cable_ns, 1.0])"
    install("mine", READOUT.format(declaration="cable_ns: float = 4.0", electronics=low_pass))
    same = {"readout": {"type": "poles_zeros", "poles_per_ns": [-0.25]}}
    assert pulse({"readout.type": "mine"}) == pytest.approx(pulse(same))


def test_a_key_of_another_type_keeps_its_meaning(install):
    declaration = "linearity_table: str = 'see the log book'"
    install("mine", READOUT.format(declaration=declaration, electronics="Transfer(50.0)"))
    assert pulse({"readout.type": "mine"}) == pytest.approx(pulse({}))
