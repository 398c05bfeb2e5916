"""`arrival_ns` against the cell-by-cell Monte Carlo: scatter, pulls and walk.

    python benchmarks/arrival_times.py [EVENTS] [NAME...]

Each set-up gets three brightnesses over a factor of 30. They are reconstructed as one run, and as
three runs that each learn their light alone. The scatter is set beside that of the best threshold
or constant fraction for that brightness, which knows the true baseline and is chosen by the truth.
"""

import sys
from pathlib import Path

import numpy as np

import sipmreco

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))
from timing_support import LYSO, PLASTIC, best_plain_scatter_ns, set_up, timed_flashes

LARGE = "S13360-6025PE"
DARK = {"sipm": {"type": "S13360-3050PE", "dark_rate_khz": 500}}
RAIL = {"bits": 12}
SET_UPS = {
    "lyso": (set_up(0.2, 500), LYSO, 1000, {"samples": 1024}),
    "lyso-quiet": (set_up(0.2, 1000, 20) | DARK, "scintillator:0.07:40", 400, {"samples": 1024}),
    "lyso-noisy": (set_up(0.2, 300, 1, LARGE), LYSO, 2000, {"samples": 700}),
    "lyso-clipped": (set_up(0.2, 500, 3), LYSO, 400, {"samples": 1500} | RAIL),
    "plastic-1ns": (set_up(1, 250), PLASTIC, 300, {"samples": 400}),
    "plastic-1ns-dim": (set_up(1, 350, 10), PLASTIC, 30, {"samples": 400}),
    "plastic-4ns": (set_up(4, 100), PLASTIC, 300, {"samples": 128}),
    "plastic-4ns-large": (set_up(4, 60, 2, LARGE), PLASTIC, 1000, {"samples": 200}),
}


def deviations(settings, waveforms, starts_ns):
    result = sipmreco.reconstruct(waveforms, [settings, {"output.timing": True}])
    return np.array([result.arrival_ns.to_numpy() - starts_ns, result.arrival_ns_err.to_numpy()])


def measure(name, events):
    settings, light, dimmest, keys = SET_UPS[name]
    sample_ns = settings["input"]["sample_ns"]
    ladder = [dimmest, round(5.5 * dimmest), 30 * dimmest]
    runs = [timed_flashes(settings, n, light, events, seed=n, **keys) for n in ladder]
    best_ns = [best_plain_scatter_ns(*run, sample_ns) for run in runs]
    joined = [np.concatenate(parts) for parts in zip(*runs, strict=True)]
    ways = {
        "one run": np.split(deviations(settings, *joined), len(ladder), axis=1),
        "three runs": [deviations(settings, *run) for run in runs],
    }
    for way, parts in ways.items():
        scatter_ns = np.array([np.std(off) for off, _ in parts])
        pulls = [np.std((off - off.mean()) / error) for off, error in parts]
        means_ns = [off.mean() for off, _ in parts]
        columns = [1e3 * scatter_ns, scatter_ns / best_ns, pulls, 1e3 * np.array(means_ns)]
        cells = [
            " ".join(f"{value:{form}}" for value in column)
            for column, form in zip(columns, ("4.0f", ".2f", ".2f", "5.0f"), strict=True)
        ]
        walk = np.ptp(means_ns) / scatter_ns[0]
        print(f"{name:18} {way:11} {dimmest:5}  {'  '.join(cells)}  {walk:.2f}", flush=True)


if __name__ == "__main__":
    print(f"{'':30} least  scatter / ps    over the best   pull width      bias / ps          walk")
    for chosen in sys.argv[2:] or SET_UPS:
        measure(chosen, int(sys.argv[1]) if sys.argv[1:] else 1000)
