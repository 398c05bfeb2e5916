"""The manual's tables are the code's, its links lead somewhere and its commands work as typed."""

import importlib.util
import itertools
import re
import runpy
import shlex
import tomllib
from pathlib import Path

import pytest
import typer
import uproot

import sipmreco
from sipmreco._cli.app import build_app
from sipmreco._settings.config import Config
from sipmreco._settings.loading import load_tables

pytestmark = pytest.mark.long

ROOT = Path(__file__).resolve().parents[2]
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
PROGRAM = typer.main.get_command(build_app())
LOW_LIGHT = {"readout.gain": 300, "input.sample_ns": 2, "input.volts_per_count": 7.9e-4}


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text(), re.M | re.S)


def commands(name):
    for line in "".join(blocks(name, "sh")).replace("\\\n", "").splitlines():
        words = shlex.split(line.partition(" > ")[0], comments=True)
        if words[:1] == ["sipmreco"]:
            yield words[1:]
        elif "sbatch" in words:
            yield from (["jobs", "run", "jobs", str(part)] for part in range(4))


def can_run(words):
    """Some commands are about the reader's own files or cluster."""
    written = {after for before, after in itertools.pairwise(words) if before == "-o"}
    read = [word for word in words if re.search(r"\.(root|csv|toml|txt|dat)$", word)]
    has_engine = "--scheduler" not in words or importlib.util.find_spec("distributed")
    return has_engine and all(Path(name).exists() for name in read if name not in written)


def check_flags(words):
    command = PROGRAM
    for word in words:
        below = getattr(command, "commands", {})
        command = below.get(word) or below.get("prepare") or command
        if word.startswith("-"):
            assert word.partition("=")[0] in {flag for p in command.params for flag in p.opts}


@pytest.mark.parametrize(
    "name", [name for name in PAGES if name not in ("plugins.md", "tutorial.md", "calorimeter.md")]
)
def test_commands(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name in ("README.md", "your-data.md"):
        keys = {"photons": 2, "poisson": True, "light": "box:2", "samples": 400}
        sipmreco.simulate_file("run.root", LOW_LIGHT, events=2000, **keys)
    for words in commands(name):
        check_flags(words)
        if can_run(words):
            assert not PROGRAM.main(words, standalone_mode=False), words


def test_the_tutorial(tmp_path):
    tutorial = runpy.run_path(ROOT / "docs" / "tutorial.py")
    printed = tutorial["follow"]("tutorial", tmp_path)
    assert printed.count("verdict: good") == 4
    truth = 1000 * uproot.open(tmp_path / "physics.root")["events/monitor"].array(library="np")
    counts = uproot.open(tmp_path / "counts.root")["reco"].arrays(library="np")
    assert not counts["flags"].any()
    assert counts["n_photons"] == pytest.approx(truth, rel=0.05)
    assert all((tmp_path / f"{name}.png").exists() for name in tutorial["PICTURES"]["tutorial"])


def test_the_tutorial_of_the_calorimeter(tmp_path):
    runpy.run_path(ROOT / "docs" / "tutorial.py")["follow"]("calorimeter", tmp_path)
    counts = uproot.open(tmp_path / "counts.root")["reco"].arrays(library="np")
    responses = counts["total_energy"].reshape(5, -1).mean(axis=1) / [2, 5, 10, 20, 50]
    assert responses == pytest.approx(responses[0], rel=0.02)
    assert responses == pytest.approx(1, abs=0.05)
    assert (counts["total_flags"] == 0).mean() > 0.95
    assert (tmp_path / "report.html").exists()


def test_the_python_reference(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("".join(blocks("python.md", "python")), {})
    assert "verdict: good" in capsys.readouterr().out
    functions = [*sipmreco.__all__, *sipmreco.calibrate.__all__, *sipmreco.plot.__all__]
    text = PAGES["python.md"].read_text()
    assert [name for name in functions if name.lower() not in text.lower()] == []


def test_the_examples_of_settings_and_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys = ["channels.table", "readout.file", "sipm.pde_table", "readout.linearity_table"]
    for key, text in zip([*keys, "sipm.light_map"], blocks("tables.md", "csv"), strict=False):
        Path("table.csv").write_text(text)
        layers = [tomllib.loads(blocks("settings.md", "toml")[0]), {key: "table.csv"}]
        if key == "readout.file":
            layers[1]["readout.type"] = "template"
            del layers[0]["readout"]
        config = Config(load_tables(layers))
        assert list(config.channels) == ([0, 1, 3] if key == "channels.table" else [3])
    Path("times.csv").write_text(blocks("tables.md", "csv")[-1])
    assert sipmreco.simulate(light="times:times.csv", events=1).n_photons_true[0] == 3


def test_the_example_of_conditions(tmp_path):
    (tmp_path / "runs.csv").write_text(blocks("conditions.md", "csv")[0])
    (tmp_path / "runs.toml").write_text(blocks("conditions.md", "toml")[0])
    events = sipmreco.simulate(events=3, channels=8)
    events["run"] = [100, 134, 135]
    counts = sipmreco.reconstruct(events, tmp_path / "runs.toml")
    assert counts.flags[:, 7].to_list() == [0, sipmreco.Flag.EMPTY, 0]


@pytest.mark.parametrize("name", ["settings.md", "output.md", "conditions.md"])
def test_tables_are_up_to_date(name):
    text = PAGES[name].read_text()
    assert runpy.run_path(ROOT / "docs" / "tables.py")["updated"](text) == text


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name].read_text()):
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
