"""What the benchmarks share."""

import time
from pathlib import Path

import numpy as np
import uproot

import sipmreco

SAMPLES = 1024
LASER_RUN = Path(__file__).resolve().parents[2] / "shared" / "data" / "umd_laser.root"
UNDERSHOOT = {
    "type": "template",
    "values": [
        (1 - np.exp(-t / 2)) * np.exp(-t / 130) * np.cos(t / 130 + 0.6) for t in np.arange(900.0)
    ],
    "sample_ns": 1.0,
    "peak_v": 7e-5,
}
"""A pulse with a third of its height as undershoot, and little net area."""


def least_seconds(*actions, repeats=5, clock=time.perf_counter):
    """The least time of each action. They take turns, so that a busy moment hits all alike."""
    times = np.zeros((repeats, len(actions)))
    for repeat, index in np.ndindex(times.shape):
        began = clock()
        actions[index]()
        times[repeat, index] = clock() - began
    return times.min(axis=0)


def spread_waveforms(settings=None, samples=SAMPLES, brightest=2e6):
    """Flashes of 100 ns from 100 photons up, even in the logarithm, and their settings."""
    count = max(500, 2**16 // samples)  # so that ZLIB, which looks back 32 kB, sees no repetition
    events = sipmreco.simulate(
        settings, photons=(1e2, brightest), events=count, samples=samples, seed=1
    )
    return events.waveform.to_numpy(), events.attrs["settings"]


def laser_waveforms():
    """A real run of 150 samples, with the settings that `calibrate spe` finds for it."""
    given = {"input": {"sample_ns": 2.0, "volts_per_count": 7.874e-4}, "sipm": {"type": "ideal"}}
    with uproot.open(LASER_RUN) as file:
        waveforms = file["events"]["waveform"].array().to_numpy()
    return waveforms, [given, sipmreco.calibrate.spe(LASER_RUN, given).settings]


def write_repeated(path, waveforms, count, channels=1):
    """`count` waveforms with ZLIB, in baskets of about a million samples."""
    length = waveforms.shape[1]
    shape, per_basket = (
        (channels, length) if channels > 1 else (length,),
        1000 * (SAMPLES // length),
    )
    with uproot.recreate(path, compression=uproot.ZLIB(1)) as file:
        tree = file.mktree("events", {"waveform": np.dtype((waveforms.dtype, shape))})
        for start in range(0, count, per_basket):
            rows = np.arange(start, min(count, start + per_basket))
            basket = waveforms.take(rows, axis=0, mode="wrap")
            tree.extend({"waveform": basket.reshape(-1, *shape)})
    return path
