"""Every built-in keeps the contracts, and each broken contract is noticed."""

import numpy as np
import pytest

import sipmreco
from sipmreco._builtin import plugin as builtin
from sipmreco.testing import check_readout, check_sensor, check_source, check_stage

CUSTOM = {"cells": 4000, "overvoltage_v": 3, "rq_kohm": 300, "cd_ff": 60, "cq_ff": 5, "cg_pf": 9}
CUSTOM |= {"pde": 0.3}
PULSE = np.exp(-np.arange(700) / 70) - np.exp(-np.arange(700) / 2)
READOUT_KEYS = {
    "shunt": {"bandwidth_mhz": 350},
    "transimpedance": {"feedback_ohm": 500, "feedback_pf": 10, "gbw_mhz": 1000},
    "poles_zeros": {"poles_per_ns": [-0.2, -0.2]},
    "template": {"values": PULSE, "sample_ns": 1, "peak_v": 1e-4},
}


@pytest.mark.parametrize("name", builtin.sipmreco_sensors())
def test_built_in_sensors(name):
    check_sensor(name, {"sipm": CUSTOM} if name == "custom" else None)


@pytest.mark.parametrize("name", builtin.sipmreco_readouts())
def test_built_in_readouts(name):
    check_readout(name, {"readout": READOUT_KEYS[name]})


@pytest.mark.parametrize("name", ["pedestal", "unfold", "correct"])
def test_built_in_stages(name):
    check_stage(name)


@pytest.mark.parametrize("channels", [1, 3])
def test_built_in_source(tmp_path, channels):
    sipmreco.simulate_file(tmp_path / "in.root", events=7, samples=200, channels=channels)
    check_source("root", tmp_path / "in.root", branches=["n_pe_true"])


SENSOR = f"""
values = {{key: Sourced(value, "measured") for key, value in {CUSTOM}.items()}}
curve = None
CHANGE
@hookimpl
def sipmreco_sensors():
    return {{"tried": SensorType("A sensor", values, pde_curve=curve)}}
"""
READOUT = '''
class Tried(Readout):
    """A readout."""
    def load(self):
        return Transfer(50.0)
    def electronics(self):
        return Transfer(50.0)
    CHANGE
@hookimpl
def sipmreco_readouts():
    return {"tried": Tried}
'''
STAGE = '''
class Tried(Stage):
    """A stage."""
    needs = ("n_pe", "signal_v")
    gives = (Field("x", "", "A number"), Field("y", "", "A trace", per_sample=True))
    def process(self, batch):
        x, y = 2 * batch["n_pe"], 2 * batch["signal_v"]
        CHANGE
        return {"x": x, "y": y}
@hookimpl
def sipmreco_stages():
    return {"tried": Tried}
'''
SOURCE = '''
class Tried(Source):
    """Records of ten bytes."""
    def __init__(self, path, settings):
        self.content = self.load(path)
        self.n_entries, self.uuid = len(self.content) // 10, str(len(self.content))
        self.buffer = np.zeros(1000, np.uint8)
    def load(self, path):
        try:
            return np.fromfile(path, np.uint8)
        except OSError as error:
            raise InputError(f"{path}: {error}")
    def read(self, start, stop, branches=()):
        samples, offsets = self.content[10 * start : 10 * stop], 10 * np.arange(stop - start + 1)
        CHANGE
        return Waveforms(samples=samples, offsets=offsets)
@hookimpl
def sipmreco_sources():
    return {"tried": Tried}
'''
CODE = {"sensor": SENSOR, "readout": READOUT, "stage": STAGE, "source": SOURCE}
FAULTS = [
    ("sensor", "values['pde'] = 0.3", "pde must be Sourced"),
    ("sensor", "values['pde'] = Estimated(0.3, ' ')", "pde must be Sourced"),
    ("sensor", "del values['cg_pf']", "needs cg_pf"),
    ("sensor", "values['rq_kohm'] = Sourced(300e3, 'in ohm')", "is Rq in kohm"),
    ("sensor", "values['cd_ff'] = Sourced(6e4, 'in aF')", "are the capacitances in fF"),
    ("sensor", "curve = lambda volts: 1 + volts", "must vanish"),
    ("sensor", "curve = lambda volts: volts / (1 + volts.max())", "depends on the others"),
    ("readout", "tau_ns: float = 1.0", "'tau_ns' has no description"),
    ("readout", "load = lambda self: 50.0", "must return a Transfer"),
    ("readout", "load = lambda self: Transfer(-1.0)", "negative resistance"),
    ("readout", "electronics = lambda self: Transfer(-50.0)", "must be positive"),
    ("readout", "electronics = lambda self: Transfer(1.0, (), (-1 + 1j,))", "conjugate pairs"),
    ("readout", "electronics = lambda self: Transfer(1.0, (), (0.1,))", "unstable"),
    ("readout", "electronics = lambda self: Transfer(1e-12, (), (-1e-4,) * 3)", "photons are"),
    ("stage", "batch['signal_v'][:] *= 2", "changed 'signal_v'"),
    ("stage", "x = x - x.mean()", "'x' depends on the others"),
    ("stage", "x = x + batch['signal_v'].shape[1]", "'x' depends on the others"),
    ("stage", "x = np.where(batch.lengths > 0, x, np.nan)", "'x' is not finite"),
    ("stage", "x = [row[:n].max() for row, n in zip(y, batch.lengths)]", "failed: ValueError"),
    ("stage", "x = batch['n_photons']", "KeyError: 'n_photons'"),
    ("stage", "x = x[:1]", "did not give 'x'"),
    ("stage", "y = y + 1", "not zero beyond"),
    ("source", "samples = self.content[: len(samples)]", "differs from those entries"),
    ("source", "offsets = offsets + 10 * start", "offsets must ascend"),
    ("source", "n = len(samples); self.buffer[:n] = samples; samples = self.buffer[:n]", "differs"),
    ("source", "samples = samples if stop > start else np.zeros(0)", "types depend on the range"),
    ("source", "samples = samples + np.uint8(len(self.content) % 10)", "gives a wrong entry"),
    ("source", "Tried.load = lambda self, path: np.fromfile(path, 'u1')", "must raise InputError"),
]


def check(kind, folder):
    if kind == "source":
        (folder / "records.bin").write_bytes(bytes(range(80)))
        return check_source("tried", folder / "records.bin")
    return {"sensor": check_sensor, "readout": check_readout, "stage": check_stage}[kind]("tried")


@pytest.mark.parametrize("kind", CODE)
def test_the_plugins_pass_until_they_are_broken(install, tmp_path, kind):
    install("tried-plugin", CODE[kind].replace("CHANGE", "pass"))
    check(kind, tmp_path)


@pytest.mark.parametrize(("kind", "change", "message"), FAULTS)
def test_a_broken_contract_is_noticed(install, tmp_path, kind, change, message):
    install("tried-plugin", CODE[kind].replace("CHANGE", change))
    with pytest.raises(AssertionError, match=f"the {kind} 'tried': .*{message}"):
        check(kind, tmp_path)


def test_a_uuid_that_ignores_the_content_is_noticed(install, tmp_path):
    install("tried-plugin", SOURCE.replace("CHANGE", "").replace("str(len(self.content))", "'a'"))
    with pytest.raises(AssertionError, match="uuid must change"):
        check("source", tmp_path)


def test_a_plugins_estimate_flags_bright_counts_and_still_keeps_the_contract(install):
    guess = 'values["rq_kohm"] = Estimated(300, "a guess")'
    install("tried", SENSOR.replace("CHANGE", guess))
    check_sensor("tried")
    events = sipmreco.simulate({"sipm.type": "tried"}, photons=[100, 200, 3e4], light="box:100")
    assert sipmreco.reconstruct(events).flags.tolist() == [0, 0, 0]
    as_measured = sipmreco.reconstruct(events, {"sipm.exact": False})
    assert as_measured.flags.tolist() == [0, 0, sipmreco.Flag.UNCHECKED]
