"""Whether the band covers the true count, where the settings hold a datasheet's values alone.

python benchmarks/datasheet_bands.py

The true circuits are the paper's fitted sensor, and the corners of the working values of
Lab5015/Lab5015SiPMModel. Each row gives the band over the true count, for light in 100 ns.
"""

import itertools
import logging
import sys

import numpy as np

import sipmreco

PHOTONS = (1e3, 1e4, 1e5, 1e6)
PAPER_DATASHEET = {
    "cells": 57600,
    "gain": 7e5,
    "overvoltage_v": 5,
    "pde": 0.25,
    "terminal_pf": 1280,
}
# Rq in kohm, Cd and Cq in fF, and pairs of cells and Cg in pF.
RANGES = {
    "Hamamatsu 15 um": ((370, 566), 12.4, 3.2, ((8649, 30), (32204, 80))),
    "Hamamatsu 25 um": ((333, 392), 39.5, 8.6, ((11484, 70), (17516, 112))),
    "FBK 15 um": ((224, 557), 11.3, 5.8, ((32204, 20), (49082, 25))),
    "FBK 25 um": ((214,), 33.6, 10, ((14012, 20),)),
}


def sensors():
    """A name, the true sensor, and its datasheet."""
    yield "the paper's", {"type": "S13360-6025PE-fit"}, PAPER_DATASHEET
    for name, (resistances, cd_ff, cq_ff, sizes) in RANGES.items():
        for rq_kohm, (cells, cg_pf) in itertools.product(resistances, sizes):
            both = {"cells": cells, "overvoltage_v": 3.5, "pde": 0.3}
            circuit = {"rq_kohm": rq_kohm, "cd_ff": cd_ff, "cq_ff": cq_ff, "cg_pf": cg_pf}
            sheet = {"gain": (cd_ff + cq_ff) * 3.5 / 1.602e-4}
            sheet["terminal_pf"] = 1e-3 * cells * cd_ff + cg_pf
            yield (
                f"{name}, {cells} cells, {rq_kohm} kohm",
                both | circuit | {"crosstalk": 0.03},
                both | sheet,
            )


def band(truth, datasheet, photons):
    """The lower end, the count and the upper end over the truth, and whether there are flags."""
    events = sipmreco.simulate({"sipm": truth}, photons=photons, events=4, bits=0)
    scales = {"input": events.attrs["settings"]["input"], "reco.systematics": True}
    counts = sipmreco.reconstruct(events.waveform, [scales, {"sipm": datasheet}])
    names = ("n_photons_down", "n_photons", "n_photons_up")
    return *(np.mean(counts[name]) / photons for name in names), bool(np.any(counts.flags))


def main():
    missed = 0
    for name, truth, datasheet in sensors():
        bands = [band(truth, datasheet, photons) for photons in PHOTONS]
        missed += sum(not low <= 1 <= high for low, _, high, _ in bands)
        cells = (
            f"{low:5.2f} <{mid:5.2f} <{high:8.3g}{' F'[flag]}" for low, mid, high, flag in bands
        )
        print(f"{name:42}", *cells)
    print(f"F: flagged. The band misses {missed} times.")
    return bool(missed)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.exit(main())
