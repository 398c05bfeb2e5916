"""`sipmreco demo`."""

import re

import numpy as np
import pytest
import uproot
from matplotlib.image import imread

pytestmark = pytest.mark.long


def test_it_is_linear_and_replaces_only_its_own_files(cli, tmp_path):
    folder = tmp_path / "sipmreco-demo"
    first = cli("demo").stdout
    rows = re.findall(r"^ +([\d.]+) +([\d.]+) +([\d.]+) ", first, re.MULTILINE)
    true, raw, counted = np.array(rows, float).T
    assert (true[0], true[-1]) == (100, 5e6)
    assert counted == pytest.approx(true, rel=0.01)
    assert raw[true == 1e6] == pytest.approx(104_681, rel=0.005)
    assert "flagged" not in first
    assert imread(folder / "linearity.png").std() > 0.05
    with uproot.open(folder / "reco.root") as file:
        stored = file["reco"].arrays(library="np")
    assert stored["n_photons"][stored["n_photons_true"] == 5e6].mean().round() == counted[-1]

    (folder / "notes.txt").write_text("mine")
    assert cli("demo").stdout == first
    assert (folder / "notes.txt").read_text() == "mine"

    (folder / "reco.root").write_text("mine")
    assert "reco.root: is not the demo's own" in cli("demo", code=2).stderr
    assert (folder / "reco.root").read_text() == "mine"
    assert (folder / "simulated.root").exists()


def test_a_folder_that_it_cannot_use(cli, tmp_path):
    (tmp_path / "linearity.png").write_text("mine")
    assert "linearity.png" in cli("demo", "-o", ".", code=2).stderr
    assert "cannot write" in cli("demo", "-o", "linearity.png", code=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["linearity.png"]
