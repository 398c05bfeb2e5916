"""`sipmreco export`, read by correctionlib."""

import os
import subprocess
from pathlib import Path

import awkward as ak
import correctionlib
import correctionlib.schemav2
import numpy as np
import pytest
import uproot

import sipmreco
from sipmreco import Flag

SETTINGS = {
    "sipm.type": "S13360-3050CS",
    "light": {"shape": "exponential:15", "gate_ns": 90},
    "input": {"charge_per_pe": 4, "charge_pedestal": 100, "charge_noise": 6},
    "energy.per_photon": 0.3,
    "channels.3": {"light.shape": "box:1", "input.charge_per_pe": 5},
    "channels.4.input.dead": True,
}
N_PE = np.concatenate([[0.0], *(sign * np.geomspace(1e-3, 1e7, 3000) for sign in (1, -1))])


def assert_agree(corrections, counts, *inputs):
    for name in counts.fields:
        exported = corrections[name].evaluate(*inputs)
        np.testing.assert_allclose(exported, counts[name], rtol=1e-3 * (name != "flags"), atol=1e-9)


def test_correctionlib_gives_what_correct_charge_does():
    sipmreco.export("curves.json", SETTINGS)
    correctionlib.schemav2.CorrectionSet.model_validate_json(Path("curves.json").read_text())
    corrections = correctionlib.CorrectionSet.from_file("curves.json")
    inputs = [(one.name, one.type) for one in corrections["n_photons"].inputs]
    assert inputs == [("channel", "int"), ("n_pe", "real")]
    seen = 0
    for channel in (0, 3, 4, 99):
        counts = sipmreco.correct_charge(N_PE, SETTINGS | {"reco.systematics": True}, channel)
        assert_agree(corrections, counts, channel, N_PE)
        seen |= np.bitwise_or.reduce(counts.flags.to_numpy())
    assert {"n_photons_up", "n_photons_down", "n_photons_err", "energy"} < set(counts.fields)
    assert Flag.UNRESOLVED | Flag.OVERRANGE | Flag.UNCHECKED | Flag.EMPTY in Flag(seen)
    assert [corrections["n_pe"].evaluate(channel, 120.0) for channel in (0, 3)] == [5, 4]


@pytest.mark.parametrize("uncovered", ["flag", "refuse"])
def test_conditions_give_curves_by_run(uncovered):
    Path("runs.csv").write_text("first,last,channel,cells\n1,5,0,1000\n1,9,1,2000\n7,,0,3000\n")
    conditions = {"table": "runs.csv", "branch": "run", "uncovered": uncovered}
    settings = {"sipm.type": "S13360-6025PE", "light.shape": "box:5", "conditions": conditions}
    sipmreco.export("curves.json.gz", settings)
    corrections = correctionlib.CorrectionSet.from_file("curves.json.gz")
    photons = set()
    for run, channel in ((1, 0), (5, 0), (6, 1), (9, 1), (7, 0), (10**9, 0)):
        counts = sipmreco.correct_charge(N_PE, settings, channel, branches={"run": run})
        assert_agree(corrections, counts, float(run), channel, N_PE)
        photons.add(corrections["n_photons"].evaluate(float(run), channel, 800.0))
    assert len(photons) == 3
    for run, channel in ((0.0, 0), (6.0, 0), (10.0, 1)):
        if uncovered == "flag":
            assert corrections["flags"].evaluate(run, channel, 5.0) == Flag.UNCOVERED | Flag.EMPTY
        else:
            with pytest.raises((IndexError, RuntimeError)):
                corrections["n_photons"].evaluate(run, channel, 5.0)
    with pytest.raises(sipmreco.SettingsError, match="branches="):
        sipmreco.correct_charge(5, settings)


def test_refusals():
    with pytest.raises(sipmreco.SettingsError, match=r"a \.json file"):
        sipmreco.export("curves.root", SETTINGS)
    with pytest.raises(sipmreco.SettingsError, match=r"for each run in conditions\.table"):
        sipmreco.export("curves.json", SETTINGS | {"conditions.temperature_branch": "t"})
    assert not list(Path().iterdir())


@pytest.mark.external
@pytest.mark.long
def test_the_example_reads_the_file_from_cpp(cli):
    if not (python := os.environ.get("SIPMRECO_ROOT_PYTHON")):
        pytest.skip("SIPMRECO_ROOT_PYTHON does not name a Python that has ROOT")
    Path("light.toml").write_text(
        '[sipm]\ntype = "S13360-6025PE"\n[light]\nshape = "exponential:40"\n'
        "[input]\ncharge_per_pe = 0.5\ncharge_pedestal = 100\n[channels.1.sipm]\ncells = 9000\n"
    )
    cli("export", "--config", "light.toml", "-o", "curves.json")
    adc = np.random.default_rng(0).uniform(0, 6e4, (500, 2)).astype(np.float32)
    with uproot.recreate("charges.root") as file:
        file.mktree("events", {"adc": ("f4", (2,))}).extend({"adc": adc})
    script = """
import sys, ROOT
ROOT.gInterpreter.AddIncludePath(sys.argv[1] + "/include")
assert ROOT.gSystem.Load(sys.argv[1] + "/lib/libcorrectionlib.so") == 0
ROOT.gROOT.LoadMacro(sys.argv[2])
ROOT.count_charges("curves.json", "charges.root", "photons.root")
"""
    example = Path(__file__).parents[2] / "examples" / "count_charges.C"
    library = Path(correctionlib.__file__).parent
    done = subprocess.run([python, "-c", script, library, example], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rows = uproot.open("photons.root")["counts"].arrays()
    counts = sipmreco.correct_charge((adc.astype(float) - 100) / 0.5, "light.toml")
    assert rows.flags.tolist() == counts.flags.tolist()
    assert 0 < ak.count_nonzero(rows.flags) < adc.size
    for name in ("n_photons", "n_photons_err"):
        np.testing.assert_allclose(rows[name].to_numpy(), counts[name].to_numpy(), rtol=1e-3)
