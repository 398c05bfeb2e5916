"""Writes the runs of docs/calorimeter.md into the working directory, as a digitizer would.

The files hold no settings. The 16 sensors differ from their datasheet and from each other. Tower 3
is noisy, and tower 12 has lost half of its light.
"""

from pathlib import Path

import numpy as np
import uproot

import sipmreco

random = np.random.default_rng(1)
N_TOWERS = 16
X_MM = 20.0 * (np.arange(N_TOWERS) % 4) - 30
Y_MM = 20.0 * (np.arange(N_TOWERS) // 4) - 30
OVERVOLTAGES_V = random.normal(2.9, 0.06, N_TOWERS)
RQ_KOHM = random.normal(340, 6, N_TOWERS)
PHOTONS_PER_GEV = random.normal(1000, 60, N_TOWERS)
PHOTONS_PER_GEV[12] /= 2
NOISE_COUNTS = np.full(N_TOWERS, 1.5)
NOISE_COUNTS[3] = 8.0
SET_UP = {
    "sipm": {"type": "S13360-3050PE", "crosstalk": 0.05},
    "readout": {"gain": 2, "bandwidth_mhz": 100},
    "input": {"sample_ns": 2, "volts_per_count": 2.5e-4, "polarity": "positive"},
    "simulate": {"samples": 192, "start_ns": 90, "jitter_ns": 1, "light": "scintillator:1:8"},
}


def record(name, deposits_gev, beam_gev=0.0):
    """Write a run whose deposits are given as [event, tower]."""
    photons = random.poisson(deposits_gev * PHOTONS_PER_GEV)
    waveforms = []
    for tower in range(N_TOWERS):
        sensor = {"overvoltage_v": OVERVOLTAGES_V[tower], "rq_kohm": RQ_KOHM[tower]}
        events = sipmreco.simulate(
            [SET_UP, {"sipm": sensor}],
            photons=photons[:, tower],
            noise_counts=NOISE_COUNTS[tower],
            baseline_counts=400,
            bits=15,
            seed=int(random.integers(2**32)),
        )
        waveforms.append(events.waveform.to_numpy())
    branches = {
        "waveform": np.stack(waveforms, axis=1),
        "beam_gev": np.full(len(photons), beam_gev),
    }
    with uproot.recreate(name) as file:
        file.mktree("events", branches)
    print(f"wrote {name}")


def muons(events):
    """Deposits that follow Landau's distribution, with its peak at 0.05 GeV."""
    angle = random.uniform(0, np.pi, (events, N_TOWERS))
    weight = random.standard_exponential(angle.shape)
    above_peak = 0.2228 - angle / np.tan(angle) - np.log(weight * np.sin(angle) / angle)
    return np.minimum(0.05 + 0.0035 * above_peak, 1.0)


def showers(beam_gev, events):
    """The deposits of electrons that hit the middle, with a sampling term of 8 %."""
    hit_x_mm, hit_y_mm = random.normal(0, 2, (2, events, 1))
    profile = np.exp(-np.hypot(X_MM - hit_x_mm, Y_MM - hit_y_mm) / 10)
    mean_gev = beam_gev * profile / profile.sum(axis=1, keepdims=True)
    return random.gamma(mean_gev / 0.08**2, 0.08**2)


rows = [f"{tower},{X_MM[tower]:g},{Y_MM[tower]:g}\n" for tower in range(N_TOWERS)]
Path("towers.csv").write_text("channel,x,y\n" + "".join(rows))
record("dark.root", np.zeros((300, N_TOWERS)))
record("muons.root", muons(1000))
for energy_gev in (2.0, 5.0, 10.0, 20.0, 50.0):
    record(f"beam{energy_gev:02.0f}.root", showers(energy_gev, 200), energy_gev)
