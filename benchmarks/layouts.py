"""The time of a whole reconstruction, by the layout and the length of the waveforms.

SIPMRECO_ROOT_PYTHON=PYTHON_WITH_ROOT python benchmarks/layouts.py

Real ROOT writes the same simulated samples in each layout. A long waveform is ten short ones end
to end, so that it holds as much light for each sample. Each figure is the least CPU time of
several runs on one thread, from opening the input to closing the output, without start-up.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SHORT, LONG, WAVEFORMS, REPEATS = 2_000, 20_000, 10_000, 3
FIXED = "fixed array"
LIMITS = {FIXED: 1.0, "TArrayS": 2.0, "nested vectors": None, "ten times as long": 1.3}


def write_with_root(folder):
    """Runs in the Python that has ROOT."""
    import numpy as np
    import ROOT

    os.chdir(folder)
    ROOT.gInterpreter.GenerateDictionary("vector<vector<short>>", "vector")
    samples = np.load("samples.npy")
    for name in LIMITS:
        with ROOT.TFile(f"{name}.root", "RECREATE", "", 101):
            tree = ROOT.TTree("events", "")
            wave = np.zeros(LONG if name == "ten times as long" else SHORT, np.int16)
            tarray, nested = ROOT.TArrayS(), ROOT.std.vector["std::vector<short>"](1)
            if name == "TArrayS":
                tree.Branch("waveform", tarray)
            elif name == "nested vectors":
                nested[0].resize(SHORT)
                wave = np.asarray(nested[0])
                tree.Branch("waveform", nested)
            else:
                tree.Branch("waveform", wave, f"waveform[{len(wave)}]/S")
            for row in samples.reshape(-1, len(wave)):
                wave[:] = row
                tarray.Set(len(wave), wave)
                tree.Fill()
            tree.Write()


def simulate(folder):
    """Saves the samples, and returns the settings that they were made with."""
    import numpy as np

    from sipmreco._settings.sources import open_source

    seed = folder / "seed.root"
    light = ["--photons=10000", "--light=box:100", "--events=500", f"--samples={SHORT}"]
    subprocess.run([sys.executable, "-m", "sipmreco", "simulate", "-o", seed, *light], check=True)
    with open_source(str(seed), {}) as source:
        samples = source.read(0, source.n_entries).samples.astype(np.int16)
        np.save(folder / "samples.npy", np.resize(samples, WAVEFORMS * SHORT))
        return source.stored_settings()


def cpu_seconds(path, settings):
    from sipmreco._production.execution import reconstruct_files

    began = time.process_time()
    reconstruct_files(
        [str(path)], str(path.with_name("out.root")), settings, jobs=1, overwrite=True
    )
    return time.process_time() - began


def main():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        settings = simulate(folder)
        root_python = os.environ.get("SIPMRECO_ROOT_PYTHON", sys.executable)
        subprocess.run([root_python, "-W", "ignore", __file__, folder], check=True)
        rounds = [
            {layout: cpu_seconds(folder / f"{layout}.root", settings) for layout in LIMITS}
            for _ in range(1 + REPEATS)  # the first compiles
        ]
    best = {layout: min(seconds[layout] for seconds in rounds) for layout in LIMITS}
    for layout, seconds in best.items():
        per_sample_ns = 1e9 * seconds / (WAVEFORMS * SHORT)
        print(f"{layout:18} {per_sample_ns:6.1f} ns a sample, x {seconds / best[FIXED]:.2f}")
    if slow := [
        name for name, limit in LIMITS.items() if limit and best[name] > limit * best[FIXED]
    ]:
        sys.exit(f"too slow: {', '.join(slow)}")


if __name__ == "__main__":
    write_with_root(sys.argv[1]) if sys.argv[1:] else main()
