"""The mean count, its error and its flags against the cell-by-cell simulation.

python benchmarks/accuracy.py
"""

import itertools

import numpy as np
from timing import UNDERSHOOT

import sipmreco

BOX, PAIR = "box:100", "double:60:0.7:scintillator:1:40"
AMPLIFIER = {"type": "transimpedance", "feedback_ohm": 100, "feedback_pf": 20, "gbw_mhz": 1000}
OTHER_SENSOR = {"rq_kohm": 1000, "cd_ff": 25, "overvoltage_v": 3.5, "crosstalk": 0.15}
CASES = {
    "100 ns": (BOX, {}),
    "40 ns": ("box:40", {}),
    "Two scintillation pulses": (PAIR, {}),
    "Other Rq, Cd, overvoltage; 15 % crosstalk": (BOX, {"sipm": OTHER_SENSOR}),
    "10 % afterpulses": (BOX, {"sipm.afterpulse": 0.1}),
    "3600 cells": (BOX, {"sipm.type": "S13360-3050PE"}),
    "250 MS/s, 125 MHz": (BOX, {"input.sample_ns": 4, "readout.bandwidth_mhz": 125}),
    "4 GS/s, 350 MHz": (BOX, {"input.sample_ns": 0.25, "readout.bandwidth_mhz": 350}),
    "500 ns AC coupling": (BOX, {"readout.coupling_ns": 500}),
    "5 ohm load": (BOX, {"readout.load_ohm": 5}),
    "Transimpedance amplifier": (BOX, {"readout": AMPLIFIER}),
    "Template with undershoot": (BOX, {"readout": UNDERSHOOT}),
}
DOWN, ACROSS = np.mgrid[:12, :12]
OFF_CENTRE = np.exp(-((ACROSS - 8) ** 2 + (DOWN - 3) ** 2) / 12) + 0.02
BIAS_LINE = {"readout.series_ohm": 1e4, "readout.decoupling_nf": 100}
EFFECTS = {
    "Spot, sigma 0.1": (BOX, {"sipm.spot_sigma": 0.1}),
    "Spot, sigma 0.5": (BOX, {"sipm.spot_sigma": 0.5}),
    "Off-centre map": (BOX, {"sipm.light_map": OFF_CENTRE}),
    "Cable of 0.3 ns": (BOX, {"readout.cable_ns": 0.3}),
    "Compression at 3 V": (BOX, {"readout.compression_v": 3}),
    "30 GHz of steady light": (BOX, {"sipm.background_ghz": 30}),
    "1 GHz behind 10 kohm": (BOX, {"sipm.background_ghz": 1} | BIAS_LINE),
    "Four in parallel": (BOX, {"sipm.in_parallel": 4}),
    "Two in series": (BOX, {"sipm.in_series": 2}),
}
PHOTONS = (1e2, 1e3, 1e4, 1e5, 1e6, 2e6, 5e6)


def measure(light, settings, photons, budget):
    events = int(np.clip(budget / max(photons, 1), 6, 2000))
    flashes = sipmreco.simulate(settings, photons=photons, light=light, events=events, jitter_ns=2)
    counts = sipmreco.reconstruct(flashes)
    return (counts[name].to_numpy() for name in ("n_photons", "n_photons_err", "flags"))


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def print_head(first, photons):
    print_row(first, *(f"{n:.0e}".replace("e+0", "e") for n in photons))
    print_row(*["---"] * (1 + len(photons)))


def bias_table(cases, brightnesses, budget):
    print_head("Mean count over the truth, less 1 (%)", brightnesses)
    for name, (light, settings) in cases.items():
        cells = []
        for photons in brightnesses:
            count, _, flags = measure(light, settings, photons, budget)
            flagged = np.mean(flags != 0) >= 0.05
            cells.append("flagged" if flagged else f"{100 * (count.mean() / photons - 1):+.2f}")
        print_row(name, *cells)


def error_table():
    print_head("Photons in 100 ns", PHOTONS[:5])
    results = [tuple(measure(BOX, {}, photons, 2e8)) for photons in PHOTONS[:5]]
    pairs = list(zip(PHOTONS, results, strict=False))
    print_row("`n_photons_err` (%)", *(f"{100 * r[1].mean() / n:.2f}" for n, r in pairs))
    print_row("Width of the pulls", *(f"{np.std((r[0] - n) / r[1]):.2f}" for n, r in pairs))
    print_row("Flagged (%)", *(f"{100 * np.mean(r[2] != 0):.1f}" for _, r in pairs))


def flash_table():
    print_row("Light", "Sampling", "Flagged from", "Always from", "Worst unflagged (%)")
    print_row(*["---"] * 5)
    for light, sample_ns in itertools.product(("box:0.05", "exponential:3.44"), (1, 4)):
        flashes = sipmreco.simulate(
            {"input.sample_ns": sample_ns}, photons=(1e4, 1e6), light=light, events=400, jitter_ns=4
        )
        counts, truth = sipmreco.reconstruct(flashes), flashes.n_photons_true.to_numpy()
        trusted = counts.flags.to_numpy() == 0
        worst = 100 * np.abs(counts.n_photons.to_numpy() / truth - 1)[trusted].max()
        edges = (
            f"{n:.1e}".replace("e+0", "e") for n in (truth[~trusted].min(), truth[trusted].max())
        )
        print_row(f"`{light}`", f"{sample_ns} ns", *edges, f"{worst:.1f}")


def three_flashes():
    """Of 40 ns each, in one window."""
    photons, onsets_ns = np.array([2000, 200_000, 10_000]), np.array([100, 300, 460])
    random, runs = np.random.default_rng(1), []
    for seed in range(50):
        times = np.repeat(onsets_ns - 100, photons) + random.uniform(0, 40, photons.sum())
        runs.append(sipmreco.simulate(light=times, events=3, seed=seed))
    settings = [runs[0].attrs["settings"], {"output.pulses": True}]
    counts = sipmreco.reconstruct(np.concatenate([run.waveform for run in runs]), settings)
    off = counts.pulse_n_photons.to_numpy() - photons
    print(
        f"\nThree flashes: within {np.abs(off / photons).max():.1%} and "
        f"{np.abs(counts.pulse_time_ns.to_numpy() - onsets_ns).max():.1f} ns; pulls of width",
        (off / counts.pulse_n_photons_err.to_numpy()).std(axis=0).round(2),
    )


if __name__ == "__main__":
    bias_table(CASES, PHOTONS, 1e7)
    print()
    bias_table(EFFECTS, (1e4, 1e5, 1e6), 5e6)
    print()
    error_table()
    print()
    flash_table()
    three_flashes()
    count, _, _ = measure(BOX, {}, 0, 1e4)
    print(f"\nEmpty traces: {count.mean():.3f} +- {count.std() / len(count) ** 0.5:.3f} photons")
