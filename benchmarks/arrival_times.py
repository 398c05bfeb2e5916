"""`arrival_ns` against the cell-by-cell Monte Carlo: scatter, pulls and walk.

    python benchmarks/arrival_times.py [EVENTS] [NAME...]

Each set-up gets so many events at each of three brightnesses over a factor of 30, which are
reconstructed as one run. The scatter is set beside that of the best threshold or constant fraction
for that brightness, which is chosen by the truth.
"""

import logging
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))
from timing_set_ups import SET_UPS, figures


def measure(name, events):
    set_up = SET_UPS[name]
    found = figures(set_up.settings, set_up.flashes(events, seed=1))
    columns = [1e3 * found.scatter_ns, found.over_best, found.pull_width, 1e3 * found.bias_ns]
    cells = [
        " ".join(f"{value:{form}}" for value in column)
        for column, form in zip(columns, ("4.0f", ".2f", ".2f", "5.0f"), strict=True)
    ]
    print(f"{name:22} {set_up.dimmest:5}  {'  '.join(cells)}  {found.walk:.2f}", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # they concern the counts
    print(f"{'':22} least  scatter / ps    over the best   pull width      bias / ps          walk")
    for chosen in sys.argv[2:] or SET_UPS:
        measure(chosen, int(sys.argv[1]) if sys.argv[1:] else 1000)
