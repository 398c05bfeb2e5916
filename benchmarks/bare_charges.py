"""Counts from bare charges against the cell-by-cell Monte Carlo, and how long they take.

python benchmarks/bare_charges.py

Each entry is the mean count over the truth, and the width of the pulls, of the unflagged events.
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np

import sipmreco

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from integrated import charges_pe

PAPER = {"sipm.type": "S13360-6025PE"}
SMALL = {"sipm.type": "S13360-3050CS", "sipm.afterpulse": 0.05, "sipm.gain_spread": 0.1}
SMALL["sipm.exact"] = True
SENSORS = {
    "57,600 cells": (PAPER, (1e3, 1e4, 1e5, 2e5, 1e6, 1e7)),
    "3600 cells, with afterpulses": (SMALL, (1e2, 1e3, 5e3, 1e4, 1e5, 1e6)),
}
LIGHTS = {
    "exponential:40": (None, 200, 60),
    "scintillator:1:10:100:0.3": (None, 150),
    "box:100": (None, 150),
    "gaussian:3": (None, 50),
    "gaussian:0.05": (None, 20),
}
MOST_SIMULATED_PHOTONS = 5e7
FEWEST_FOR_PULLS = 50


def described(counts, photons):
    trusted = counts[counts.flags == 0]
    if 2 * len(trusted) < len(counts):
        return "flagged"
    ratio = f"{np.mean(trusted.n_photons) / photons:.4f}"
    if len(trusted) < FEWEST_FOR_PULLS:
        return ratio
    return f"{ratio}, {np.std((trusted.n_photons - photons) / trusted.n_photons_err):.2f}"


def accuracy(name, sensor, brightnesses):
    print(f"\n| {name} | Gate | {' | '.join(f'{n:.0e}' for n in brightnesses)} |")
    for light, gates_ns in LIGHTS.items():
        charges = [
            charges_pe(sensor, light, n, int(min(400, MOST_SIMULATED_PHOTONS / n)), gates_ns)
            for n in brightnesses
        ]
        for index, gate_ns in enumerate(gates_ns):
            settings = [sensor, {"light.shape": light, "light.gate_ns": gate_ns}]
            entries = [
                described(sipmreco.correct_charge(n_pe[index], settings), photons)
                for n_pe, photons in zip(charges, brightnesses, strict=True)
            ]
            print(f"| `{light}` | {gate_ns or ''} | {' | '.join(entries)} |", flush=True)


def speed():
    n_pe = np.random.default_rng(0).uniform(0, 1e5, (15_625, 64))
    voltages = {f"channels.{n}.sipm.overvoltage_v": 4.7 + 0.01 * n for n in range(64)}
    for name, charges, channels in (("1 channel", n_pe.ravel(), {}), ("64", n_pe, voltages)):
        seconds = []
        for _ in range(6):
            began = time.process_time()
            sipmreco.correct_charge(charges, [PAPER, {"light.shape": "exponential:41"}, channels])
            seconds.append(time.process_time() - began)
        print(f"{name}: {seconds[0]:.2f} s at first, then {min(seconds):.3f} s for a million")


if __name__ == "__main__":
    logging.getLogger("sipmreco").setLevel(logging.ERROR)
    for name, (sensor, brightnesses) in SENSORS.items():
        accuracy(name, sensor, brightnesses)
    speed()
