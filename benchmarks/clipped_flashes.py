"""Counts through the clipping against the cell-by-cell Monte Carlo, and what the fit costs.

python benchmarks/clipped_flashes.py [own] [other] [absorbed] [cost]

Each shape is learnt by `calibrate light`. "Wrong" is unflagged and over a tenth off.
"""

import functools
import logging
import sys
import time
from pathlib import Path

import numpy as np

import sipmreco

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from light_set_ups import OVER_RAIL, PER_CELL, SET_UPS

EVENTS = 60
CABLE = {"readout.cable_ns": 0.05}
BRIGHTNESSES_PER_CELL = (0.3, 2, 8)
FOR_FAULTS = {name: one for name, one in SET_UPS.items() if 1 <= one.sample_ns <= 4}
"""Four of the set-ups, since each takes some minutes."""


@functools.cache
def learnt(name):
    return SET_UPS[name].learnt()


def own():
    """The unflagged share, and its mean count over the truth with its scatter."""
    columns = [(per_cell, over) for per_cell in BRIGHTNESSES_PER_CELL for over in OVER_RAIL]
    print("\n| Photons for each cell, peak over rail |", *(f"{n}, {x} |" for n, x in columns))
    for name, set_up in SET_UPS.items():
        entries = []
        for per_cell in BRIGHTNESSES_PER_CELL:
            volts, photons = set_up.flashes(per_cell, EVENTS)
            for over in OVER_RAIL:
                counts = set_up.count(volts, np.median(volts.max(axis=1)) / over, learnt(name))
                ratios = (counts.n_photons.to_numpy() / photons)[counts.flags.to_numpy() == 0]
                found = f": {ratios.mean():.3f} ± {ratios.std():.3f}" if len(ratios) > 9 else ""
                entries.append(f"{100 * len(ratios) / EVENTS:.0f} %{found} |")
        print(f"| {name} |", *entries, flush=True)


def described(totals):
    wrong, clipped = np.sum(totals, axis=0)
    return f"{wrong} of {clipped} |"


def other():
    """Runs of other light, and runs in which every tenth flash is piled up."""
    print("\n| Wrong, of the clipped | Other shapes | Pile-up | Pile-up in a tenth | A new cable |")
    for name, set_up in FOR_FAULTS.items():
        flashes = functools.partial(set_up.flashes, PER_CELL, EVENTS)
        piled_up = [flashes(light) for light in set_up.piled_up_lights()]
        parts = [set_up.flashes(PER_CELL, 216), *((v[:6], n[:6]) for v, n in piled_up)]
        groups = [
            [flashes(light) for light in set_up.other_lights()],
            piled_up,
            [[np.concatenate(part) for part in zip(*parts, strict=True)]],
            [flashes(keys={"readout.cable_ns": cable_ns}) for cable_ns in (0.01, 0.1)],
        ]
        totals = [[set_up.wrong_of_clipped(run, learnt(name)) for run in runs] for runs in groups]
        print(f"| {name} |", *map(described, totals), flush=True)


def absorbed():
    """Faults that were there when the shape was learnt, and have passed for light."""
    print("\n| Wrong, of the clipped | A cable | A tail that is off |")
    for name, set_up in FOR_FAULTS.items():
        light = set_up.learnt(CABLE)
        flashes = set_up.flashes(PER_CELL, EVENTS, keys=CABLE)
        of_cable = (
            "refused |" if light.failures else described([set_up.wrong_of_clipped(flashes, light)])
        )
        if "feedback_ohm" in set_up.readout:  # a template's load is a resistor, and this is none
            print(f"| {name} |", of_cable, "|", flush=True)
            continue
        of_tails = []
        flashes = set_up.flashes(PER_CELL, EVENTS)
        for pulse in map(set_up.template, (0.01, -0.03)):
            of_tails.append(set_up.wrong_of_clipped(flashes, pulse, set_up.learnt(stated=pulse)))
        print(f"| {name} |", of_cable, described(of_tails), flush=True)


def cost():
    set_up = next(iter(SET_UPS.values()))
    waveforms, settings = set_up.recorded(np.tile(set_up.flashes(2, 200)[0], (10, 1)), 0.4)
    for name, light in (("without [light]", {}), ("with it", {"light.shape": set_up.light()})):
        settled = sipmreco.reconstruct(waveforms[:200], [*settings, light]).attrs["settings"]
        reconstructor = sipmreco.Reconstructor(settled)
        seconds = []
        for _ in range(4):
            began = time.process_time()
            reconstructor(waveforms)
            seconds.append(time.process_time() - began)
        each_us = 1e6 * min(seconds) / len(waveforms)
        print(f"{name}: {each_us:.0f} us each, after {seconds[0] - min(seconds):.2f} s of set-up")


if __name__ == "__main__":
    logging.getLogger("sipmreco").setLevel(logging.ERROR)
    parts = {part.__name__: part for part in (own, other, absorbed, cost)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
