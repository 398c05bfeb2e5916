"""What a large table of conditions costs, in memory and in time.

    python benchmarks/conditions.py

The table has a row for each of 1000 channels in each of 1000 runs.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tomli_w
import uproot
from timing import SAMPLES, spread_waveforms

CHANNELS = RANGES = 1000


def write_table(path):
    overvoltages_v = np.random.default_rng(1).normal(5, 0.02, (RANGES, CHANNELS))
    with path.open("w") as file:
        file.write("first,last,channel,overvoltage_v\n")
        for (run, channel), value in np.ndenumerate(overvoltages_v):
            file.write(f"{run},{run},{channel},{value:.4f}\n")


def write_runs(path, waveforms, n_runs, entries_per_run):
    entry = np.resize(waveforms, (1, CHANNELS, waveforms.shape[1]))
    with uproot.recreate(path, compression=uproot.ZLIB(1)) as file:
        tree = file.mktree("events", {"waveform": (np.int16, entry.shape[1:]), "run": np.int32})
        for number, run in enumerate(np.repeat(np.arange(n_runs), entries_per_run)):
            tree.extend({"waveform": np.roll(entry, number, axis=1), "run": [np.int32(run)]})


def seconds_and_megabytes(folder, *arguments):
    command = [sys.executable, "-m", "sipmreco", "reco", "in.root", "-o", "out.root", "--jobs=1"]
    began = time.perf_counter()
    job = subprocess.Popen(
        [*command, "--overwrite", "--config=base.toml", *arguments],
        cwd=folder,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(job.pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def main(folder):
    waveforms, settings = spread_waveforms()
    settings["input"]["branch"] = "waveform"
    (folder / "base.toml").write_text(tomli_w.dumps(settings))
    write_table(folder / "runs.csv")
    print(f"{CHANNELS} channels of {SAMPLES} samples")
    print("runs  entries each  one set: s, MB  table: s, MB")
    seconds = {}
    for size in ((2, 20), (2, 220), (12, 20)):
        write_runs(folder / "in.root", waveforms, *size)
        plain = seconds_and_megabytes(folder)
        table = seconds_and_megabytes(
            folder, "--set=conditions.table=runs.csv", "--set=conditions.branch=run"
        )
        print("{:4} {:13} {:10.1f} {:4.0f} {:8.1f} {:4.0f}".format(*size, *plain, *table))
        seconds[size] = np.array([plain[0], table[0]])
    per_entry = (seconds[2, 220] - seconds[2, 20]) / 400
    per_run = np.diff((seconds[12, 20] - seconds[2, 20]) / 10)[0]
    print(f"each further waveform costs {per_entry[1] / per_entry[0]:.2f} times as much")
    print(f"each further run costs as much as {per_run / per_entry[0]:.0f} entries")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
