"""docs/plugins.md works as typed."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import uproot

pytestmark = pytest.mark.long

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "plugins.md").read_text()


def blocks(language, text=PAGE):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def test_a_new_type_takes_under_30_lines():
    section = PAGE.partition("## A new SiPM type")[2].partition("\n## ")[0]
    assert 10 < sum(block.count("\n") for block in blocks(r"\w+", section)) < 30


def test_the_code_and_the_commands(install, cli, tmp_path):
    *module, tests = blocks("python")
    install(tomllib.loads(blocks("toml")[0])["project"]["name"], "\n".join(module))
    for line in "".join(blocks("sh")).splitlines():
        if line.startswith("sipmreco"):
            cli(*line.split()[1:])
    with uproot.open(tmp_path / "counts.root") as file:
        assert file["reco/n_photons"].array(library="np").mean() == pytest.approx(5e4, rel=0.02)
    with uproot.open(tmp_path / "heights.root") as file:
        assert file["reco/height_v"].array(library="np").min() > 0.1
    with uproot.open(tmp_path / "lists.root") as file:
        assert 100 < file["reco/crossing_ns"].array()[0, 0] < 150
    with uproot.open(tmp_path / "band.root") as file:
        assert file["reco/n_photons"].array(library="np").mean() == pytest.approx(3e5, rel=0.01)
        assert file["reco/n_photons_up"].array(library="np").mean() > 1.01 * 3e5
    exec(tests, names := {})
    names["test_contracts"]()


@pytest.mark.external
def test_pip_installs_the_two_files(cli, tmp_path, monkeypatch):
    folder, site = tmp_path / "my-sipm", tmp_path / "site"
    folder.mkdir()
    (folder / "pyproject.toml").write_text(blocks("toml")[0])
    (folder / "my_sipm.py").write_text(blocks("python")[0])
    pip = [sys.executable, "-m", "pip", "install", "--retries=0", "--target", site, folder]
    done = subprocess.run(pip, capture_output=True, text=True)
    if "No module named pip" in done.stderr or "found for setuptools" in done.stderr:
        pytest.skip("pip cannot fetch its build tools")
    assert done.returncode == 0, done.stderr
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    assert "a sensor from my-sipm 1.0" in cli("plugins", "MY-3030").stdout
