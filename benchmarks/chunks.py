"""What a `Reconstructor` costs on small chunks.

    python benchmarks/chunks.py

Each entry has 500 channels, each with a gain and a noise of its own, and a flash of 100 to
10,000 photons. The sum of all channels is written too.
"""

import functools
import pickle

import awkward as ak
import numpy as np
from timing import least_seconds

import sipmreco

CHANNELS = 500
ENTRIES = 40
SENSOR = {"sipm.type": "S13360-6025PE", "input.sample_ns": 4, "input.volts_per_count": 2.5e-4}


def recorded(samples):
    """Hits with their channel numbers, and the settings for them."""
    keys = {"events": ENTRIES * CHANNELS, "samples": samples, "light": "box:8"}
    flashes = sipmreco.simulate(SENSOR, photons=(1e2, 1e4), start_ns=samples, **keys)
    waveforms = flashes.waveform.to_numpy().reshape(ENTRIES, CHANNELS, samples)
    hits = ak.Array({"adc": waveforms, "id": np.tile(np.arange(CHANNELS), (ENTRIES, 1))})
    gains = {f"channels.{n}.readout.gain": 1 + 1e-5 * n for n in range(CHANNELS)}
    layout = {"input.branch": "adc", "input.channel_branch": "id", "sums.total": "all"}
    return hits, SENSOR | gains | layout


def main():
    print("| Samples | One entry | For each of 40 entries | `reconstruct` | Unpickling again |")
    print("| --- | --- | --- | --- | --- |")
    for samples in (16, 64, 256, 1024):
        hits, settings = recorded(samples)
        settled = sipmreco.reconstruct(hits, settings).attrs["settings"]
        count = sipmreco.Reconstructor(settled)
        one_s, unpickling_s = least_seconds(
            functools.partial(count, hits[:1]),
            functools.partial(pickle.loads, pickle.dumps(count)),
            repeats=200,
        )
        all_s, unprepared_s = least_seconds(
            functools.partial(count, hits),
            functools.partial(sipmreco.reconstruct, hits[:1], settled),
        )
        times_ms = 1e3 * np.array([one_s, all_s / ENTRIES, unprepared_s, unpickling_s])
        print(f"| {samples} | " + " | ".join(f"{ms:.1f} ms" for ms in times_ms) + " |", flush=True)


if __name__ == "__main__":
    main()
