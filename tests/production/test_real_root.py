import json
import os
import subprocess
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from production_support import EXAMPLES, bits, pulses, read, settings, write_input

import sipmreco
from sipmreco._production.execution import reconstruct_files

pytestmark = [pytest.mark.external, pytest.mark.long]


@pytest.fixture
def root_python():
    if not (python := os.environ.get("SIPMRECO_ROOT_PYTHON")):
        pytest.skip("SIPMRECO_ROOT_PYTHON does not name a Python that has ROOT")

    def run_script(script, *arguments):
        command = [
            python,
            "-W",
            "ignore",
            "-c",
            f"import sys, ROOT\n{script}",
            *map(str, arguments),
        ]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "Error" not in done.stderr
        return done.stdout

    return run_script


@pytest.mark.parametrize("shape", [(300, 256), (100, 3, 256)], ids=["scalars", "lists"])
def test_the_macro_reads_the_output_as_a_friend(root_python, shape):
    waveforms = pulses(300)
    waveforms[::7] = 0
    write_input("in.root", waveforms.reshape(shape), event=np.arange(shape[0]))
    reconstruct_files("in.root", "out.root", settings(output={"copy_branches": ["event"]}))
    printed = root_python(
        """
ROOT.gROOT.LoadMacro(sys.argv[1])
ROOT.read_output("in.root", "out.root")
file = ROOT.TFile("in.root")
events = file.Get("events")
events.AddFriend("reco", "out.root")
sys.stdout.flush()
print(events.GetEntries("event == reco.event"), "in step")
""",
        EXAMPLES / "read_output.C",
    )
    rows = read("out.root")
    trusted = ak.ravel(rows.n_photons[rows.flags == 0])
    assert 0 < len(trusted) < 300
    assert set(printed.splitlines()) == {
        f"{len(trusted)} trusted waveforms, mean {ak.mean(trusted):.1f} photons",
        f"in.root: entries 0 to {shape[0]}",
        f"{shape[0]} in step",
    }


@pytest.mark.parametrize("option", ["-f", "-f505"], ids=["fast", "recompressing"])
def test_hadd_keeps_all_entries_and_both_meta_rows(root_python, option):
    # The second has longer texts and lists, for which the first must have left room.
    long_name = "a_much_longer_name" * 10 + ".root"
    reconstruct_files(write_input("a.root", pulses(40).reshape(20, 2, -1)), "1.root", settings())
    longer = settings(sipm={"errors": {"rq_kohm": 31.123456789}, "crosstalk": 0.0123456789})
    reconstruct_files(write_input(long_name, pulses(90).reshape(10, 9, -1)), "2.root", longer)
    printed = root_python(
        """
import json, pathlib, subprocess
hadd = pathlib.Path(ROOT.__file__).parent / "bin" / "hadd"
subprocess.run([hadd, "-v", "0", sys.argv[1], "all.root", "1.root", "2.root"], check=True)
file = ROOT.TFile("all.root")
meta = file.Get("meta")
texts = [[str(meta.GetLeaf(name).GetValueString()) for name in ("input", "settings")] for _ in meta]
print(json.dumps([texts, ROOT.RDataFrame("reco", "all.root").Sum("n_photons").GetValue()]))
""",
        option,
    )
    texts, total = json.loads(printed)
    rows = [read(name, "meta")[0].to_list() for name in ("1.root", "2.root")]
    expected = ak.concatenate([read("1.root"), read("2.root")])
    assert texts == [[row["input"], row["settings"]] for row in rows]
    assert total == pytest.approx(ak.sum(expected.n_photons))
    assert read("all.root", "meta").to_list() == rows
    assert bits(read(Path("all.root"))) == bits(expected)


def test_root_reads_gates_and_lists_of_pulses(root_python):
    sipmreco.simulate_file("in.root", photons=900, light="double:300", events=20, channels=2)
    sipmreco.reconstruct_files("in.root", "out.root", {"output.pulses": True, "gates.a": [0, 300]})
    printed = root_python(
        """
frame = ROOT.RDataFrame("reco", "out.root")
for expression in sys.argv[1:]:
    print(frame.Define("x", f"(double) Sum({expression})").Sum("x").GetValue())
""",
        "pulse_n_photons[pulse_channel == 1 && pulse_flags == 0]",
        "pulse_time_ns",
        "a_n_photons",
    )
    rows = read("out.root")
    expected = rows.pulse_n_photons[rows.pulse_channel == 1], rows.pulse_time_ns, rows.a_n_photons
    assert ak.num(rows.pulse_time_ns).tolist() == [4] * 20
    assert list(map(float, printed.split())) == pytest.approx(list(map(ak.sum, expected)), rel=1e-5)
