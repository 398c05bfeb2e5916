"""How often `calibrate spe` is right, on runs that are drawn without sipmreco's simulator.

python benchmarks/spe_runs.py [FIRST_SEED [COUNT]]

Runs with even seeds have p.e. peaks. The others have none that can be resolved: muons, gamma
lines, bright flashes, or p.e. in too much noise. No verdict `good` may have a gain 3 % off.
"""

import logging
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import sipmreco

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "calibration"))
from spe_support import low_light_run, pulse_shape, true_area

SCALES = {"input.sample_ns": 1, "input.volts_per_count": 1e-3}


def draw(seed):
    """The waveforms, and the area of one p.e. in them."""
    rng = np.random.default_rng(seed)
    decay, events = rng.uniform(5, 25), int(rng.choice([500, 1500, 5000]))
    shape = {"rise": rng.uniform(0.5, 3), "decay": decay}
    shape["coupling"] = rng.choice([None, None, rng.uniform(4, 40) * decay])
    start = rng.choice([3, 10, 50])
    keys = shape | {"start": start, "length": int(start + rng.uniform(5, 14) * decay)}
    keys |= {"seed": seed, "sign": rng.choice([-1, 1]), "jitter": rng.choice([0.3, 0.3, 2])}
    keys |= {"crosstalk": rng.uniform(0, 0.25), "afterpulse": rng.choice([0, 0.03, 0.1])}
    keys |= {"dark": rng.choice([0, 0.01, 0.1]) / decay, "drift": rng.choice([0, 0, 2])}
    kind = "peaks" if seed % 2 == 0 else rng.choice(["muons", "line", "bright", "noisy"])
    if kind == "peaks":
        light, noise = np.exp(rng.uniform(np.log(0.3), np.log(8))), rng.uniform(0.4, 3)
        waveforms, pe = low_light_run(events, light, noise=noise, **keys)
        return waveforms[pe >= (rng.random() < 0.25)], true_area(**shape), kind
    if kind == "noisy":
        run = low_light_run(events, rng.uniform(0.5, 8), noise=rng.uniform(12, 40), **keys)
        return run[0], true_area(**shape), kind
    if kind == "bright":
        run = low_light_run(events, rng.uniform(15, 200), height=0.5, noise=2, **keys)
        return run[0], true_area(0.5, **shape), kind
    if kind == "muons":
        pe = rng.uniform(30, 300) * (1 + rng.uniform(0.08, 0.6) * rng.gumbel(size=events))
    else:
        pe = 200 * np.where(
            rng.random(events) < 0.5, rng.normal(1, 0.05, events), rng.random(events)
        )
    pe *= rng.random(events) > rng.choice([0, 0.03, 0.3])
    pulse = 0.5 * pulse_shape(np.arange(keys["length"]) - start, **shape)
    noise = rng.normal(100, 1.5, (events, len(pulse)))
    return np.rint(np.maximum(pe, 0)[:, None] * pulse + noise), true_area(0.5, **shape), kind


def calibrated(seed):
    waveforms, truth, kind = draw(seed)
    result = sipmreco.calibrate.spe(waveforms, SCALES)
    gain, error = (table.get("gain_counts", np.nan) for table in (result.values, result.errors))
    return seed, kind, result.verdict, gain / truth - 1, (gain - truth) / error


def main(first=0, count=200):
    with ProcessPoolExecutor(2) as pool:
        rows = list(pool.map(calibrated, range(first, first + count)))
    for (kind, verdict), number in sorted(Counter(row[1:3] for row in rows).items()):
        off, pulls = np.array([row[3:] for row in rows if row[1:3] == (kind, verdict)]).T
        figures = (
            f"; gain off by {np.sqrt(np.mean(off**2)):.1%} RMS, at worst {np.abs(off).max():.1%}; "
            f"pulls {np.sqrt(np.mean(pulls**2)):.2f}"
        )
        print(f"{kind}: {number} {verdict}{figures * (verdict != 'failed')}")
    wrong = [seed for seed, _, verdict, off, _ in rows if verdict == "good" and abs(off) > 0.03]
    print(f"good, and over 3 % off: {wrong or 'none'}")
    return bool(wrong)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.exit(main(*map(int, sys.argv[1:])))
