"""Peak memory and time of `sipmreco report` against the length of the run.

python benchmarks/report_memory.py [ENTRIES ...]

Each entry has 32 waveforms. The default sizes need 1 GB of temporary disk space. Fails unless every
peak is within 20 % of the first.
"""

import sys
import tempfile
import time
from pathlib import Path

from memory import GROWTH, aside, peak_mb

SIZES = (10_000, 100_000, 1_000_000)
ENTRIES_AT_ONCE = 2000
N_COLUMNS = 8
N_ROWS = 4


def write_run(path, n_entries):
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))
    import numpy as np
    from output_support import branches_for, grid, placed, write_output

    x, y = grid(N_COLUMNS, N_ROWS)
    photons = np.tile(5000 * np.exp(-np.hypot(x, y)), (ENTRIES_AT_ONCE, 1))
    branches = branches_for(np.random.default_rng(0), photons)
    write_output(path, branches, placed(x, y), repeats=n_entries // ENTRIES_AT_ONCE)


def main(sizes):
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "counts.root")
        page = Path(folder, "page.html")
        for size in sizes:
            aside(write_run, output, size)
            start = time.perf_counter()
            peaks.append(peak_mb("report", output, "-o", page, "--overwrite"))
            seconds = time.perf_counter() - start
            print(
                f"{size * N_COLUMNS * N_ROWS:>10} waveforms: {peaks[-1]:4.0f} MB, "
                f"x {peaks[-1] / peaks[0]:.2f}; {seconds:.0f} s; "
                f"a page of {page.stat().st_size / 1e6:.2f} MB",
                flush=True,
            )
    if max(peaks) >= GROWTH * peaks[0]:
        sys.exit("too much memory")


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or SIZES)
