"""The examples for uproot.iterate, coffea and Snakemake run, and give the right counts."""

import os
import re
import subprocess
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot

import sipmreco

pytestmark = pytest.mark.long

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
SENSOR = {"input.sample_ns": 1, "input.volts_per_count": 2.5e-4, "sipm.type": "S13360-6025PE"}
GAINS = {3: 1.0, 8: 2.5, 21: 0.5}
ENTRIES = 250
PHOTONS = 2000


@pytest.fixture
def workflow_python():
    python = os.environ.get("SIPMRECO_WORKFLOW_PYTHON")
    if not python:
        pytest.skip("SIPMRECO_WORKFLOW_PYTHON does not name a Python with the extra 'workflows'")
    return Path(python).absolute()


def run(python, folder, *arguments):
    """Runs `python` with its own `sipmreco` command on the path, and returns all that it prints."""
    path = f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [python, *map(str, arguments)],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def hits(tmp_path_factory):
    """A folder with two files of zero-suppressed hits, and the true mean of an entry's photons."""
    folder = tmp_path_factory.mktemp("hits")
    keys = {"photons": PHOTONS, "events": 2 * ENTRIES, "samples": 400}
    flashes = [
        sipmreco.simulate([SENSOR, {"readout.gain": gain}], seed=number, **keys).waveform.to_numpy()
        for number, gain in GAINS.items()
    ]
    is_hit = np.random.default_rng(1).random((2 * ENTRIES, len(GAINS))) < 0.5
    n_hits = is_hit.sum(axis=1)
    samples = ak.unflatten(np.stack(flashes, axis=1)[is_hit].ravel(), keys["samples"] * n_hits)
    channels = ak.unflatten(np.tile(list(GAINS), (2 * ENTRIES, 1))[is_hit], n_hits)
    for name, part in (("a.root", slice(ENTRIES)), ("b.root", slice(ENTRIES, None))):
        with uproot.recreate(folder / name) as file:
            file.mktree("events", {"adc": samples[part], "id": channels[part]})
    settings = SENSOR | {f"channels.{number}.readout.gain": gain for number, gain in GAINS.items()}
    lines = [f"{key} = {value!r}\n" for key, value in settings.items()]
    (folder / "settings.toml").write_text("".join(lines))
    return folder, PHOTONS * n_hits.mean()


def mean_from(example, folder, python=sys.executable):
    printed = run(python, folder, EXAMPLES / example, "settings.toml", "a.root", "b.root")
    n_trusted, mean = re.search(r"(\d+) trusted events, mean ([\d.]+)", printed).groups()
    assert int(n_trusted) == 2 * ENTRIES
    return float(mean)


def test_uproot_iterate(hits):
    folder, true_mean = hits
    assert mean_from("uproot_iterate.py", folder) == pytest.approx(true_mean, rel=0.005)


@pytest.mark.external
def test_a_coffea_processor_agrees_with_it(hits, workflow_python):
    folder, _ = hits
    in_one_process = mean_from("uproot_iterate.py", folder, workflow_python)
    assert mean_from("coffea_processor.py", folder, workflow_python) == in_one_process


@pytest.mark.external
def test_snakemake_goes_from_calibration_to_merge(tmp_path, workflow_python):
    run(sys.executable, tmp_path, EXAMPLES / "tutorial_runs.py")
    tutorial = (ROOT / "docs" / "tutorial.md").read_text()
    (tmp_path / "lab.toml").write_text(re.search(r"```toml\n(.*?)```", tutorial, re.S)[1])
    (tmp_path / "physics.root").rename(tmp_path / "physics run.root")
    snakemake = ["-m", "snakemake", "--snakefile", EXAMPLES / "Snakefile", "--cores", 2]
    run(workflow_python, tmp_path, *snakemake)
    with uproot.open(tmp_path / "physics run.root") as file:
        truth = 1000 * file["events/monitor"].array(library="np")
    with uproot.open(tmp_path / "counts.root") as file:
        counts = file["reco"].arrays(library="np")
    assert not counts["flags"].any()
    assert counts["n_photons"] == pytest.approx(truth, rel=0.05)
    assert "Nothing to be done" in run(workflow_python, tmp_path, *snakemake)

    run(workflow_python, tmp_path, *snakemake, "--forcerun", "pedestal", "--config", "parts=3")
    with uproot.open(tmp_path / "counts.root") as file:
        assert file["reco/n_photons"].array(library="np").tobytes() == counts["n_photons"].tobytes()
