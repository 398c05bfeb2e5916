"""Writes the four runs of docs/tutorial.md into the working directory, as a digitizer would.

The files hold no settings. The true set-up below differs from the datasheet, as a real one does.
"""

import numpy as np
import uproot

import sipmreco

SET_UP = {
    "sipm": {"type": "S13360-6025PE-fit", "overvoltage_v": 4.8},
    "readout": {"gain": 0.4, "bandwidth_mhz": 250},
    "input": {"sample_ns": 1, "polarity": "negative"},
    "simulate": {"samples": 800, "jitter_ns": 1, "poisson": True},
}


def record(name, volts_per_count, **light):
    events = sipmreco.simulate([SET_UP, {"input.volts_per_count": volts_per_count}], **light)
    monitor = events.n_photons_true.to_numpy() / 1000
    with uproot.recreate(name) as file:
        file.mktree("events", {"waveform": events.waveform.to_numpy(), "monitor": monitor})
    print(f"wrote {name}")


record("dark.root", 1.25e-4, photons=0, events=400, seed=4)
record("laser.root", 1e-5, photons=400, light="gaussian:0.05", events=6000, seed=1)
record("scan.root", 1.25e-4, photons=np.geomspace(2e3, 1e6, 8), events=400, seed=2)
record("physics.root", 1.25e-4, photons=(1e3, 8e5), light="scintillator:5:60", events=300, seed=3)
