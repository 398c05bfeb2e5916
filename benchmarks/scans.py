"""`calibrate scan` on whole detectors, and whether its limits and its band are honest.

python benchmarks/scans.py [pet] [calorimeter] [limits] [more_limits] [bands]
"""

import functools
import logging
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))
import detector_scans
import scans


def pet(folder):
    for channels in (4, 16):
        found = detector_scans.pet_after_one_run(folder, channels, events=2000)
        print(
            f"{channels} channels: the worst is off by {np.abs(found.errors).max():.1%} from 100 "
            f"to 1275 keV, {found.unflagged:.1%} are unflagged; the calibrations took "
            f"{found.wall_s:.0f} s, and {found.cpu_s:.0f} s of CPU"
        )


def calorimeter(folder):
    for seed in (1, 2, 3):
        found = detector_scans.calorimeter_after_its_runs(folder, seed)
        responses = found.responses / found.responses.mean()
        print(
            f"seed {seed}: linear within {np.abs(responses - 1).max():.1%}, scale "
            f"{found.responses.mean():.3f}; at the top energy the centre keeps "
            f"{found.kept_charge:.0%} of its charge, {found.unflagged:.0%} of its counts are "
            f"unflagged, and its worst channel is {found.worst_channel:.1%} off its dim counts"
        )


def limits(folder, seeds=range(30)):
    worst = []
    ratios = []
    for seed in seeds:
        began = time.process_time()
        effect, set_up = scans.with_undescribed_effect(seed)
        result, counts = set_up.scanned()
        worst.append(scans.worst_unflagged(counts))
        ratios.append(result.settings["sipm"]["checked_photons"] / scans.true_limit(set_up, counts))
        print(
            f"{seed:2d} {effect:15s} {result.verdict:9s} worst unflagged {worst[-1]:5.1%}, limit "
            f"{ratios[-1]:4.2f} of the true one, {time.process_time() - began:3.0f} s",
            flush=True,
        )
    print(f"worst unflagged {max(worst):.1%}; median limit {np.median(ratios):.2f} of the true one")


def bands(folder):
    """The band of the dimmest level, and of the brightest that is unflagged."""
    covers = []
    widths = []
    for seed in range(100, 150):
        _, counts = scans.within_the_estimates(seed).scanned()
        levels = [0, np.flatnonzero((counts["flags"] == 0).any(axis=1))[-1]]
        low = counts["n_photons_down"][levels].mean(axis=1)
        high = counts["n_photons_up"][levels].mean(axis=1)
        covers.append((low <= 1) & (high >= 1))
        widths.append((high - low) / 2)
        print(seed, levels[1], np.round([low, high], 3).T.tolist(), flush=True)
    shares = zip(np.mean(covers, axis=0), np.median(widths, axis=0), strict=True)
    for name, (covered, width) in zip(("dimmest", "brightest"), shares, strict=True):
        print(f"{name} level: covered in {covered:.0%}, median half width {width:.1%}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {"pet": pet, "calorimeter": calorimeter, "limits": limits, "bands": bands}
    parts["more_limits"] = functools.partial(limits, seeds=range(30, 60))
    with tempfile.TemporaryDirectory() as temporary:
        for part in sys.argv[1:] or parts:
            print(f"== {part}", flush=True)
            parts[part](Path(temporary))
