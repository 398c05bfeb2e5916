"""What a `Reconstructor` costs on small chunks, in CPU time.

    python benchmarks/chunks.py

Each entry has 500 channels, each with a gain and a noise of its own. A lit channel has a flash of
100 to 10,000 photons. The sum of all channels is written too.
"""

import functools
import time

import awkward as ak
import numpy as np
from timing import least_seconds

import sipmreco

CHANNELS = 500
ENTRIES = 40
SENSOR = {"sipm.type": "S13360-6025PE", "input.sample_ns": 4, "input.volts_per_count": 2.5e-4}
SAMPLES_AND_LIT_SHARES = [(24, 0.05), (24, 1.0), (256, 1.0)]


def recorded(samples, lit_share):
    """Hits with their channel numbers, and the settings for them."""
    rng = np.random.default_rng(1)
    photons = 10 ** rng.uniform(2, 4, ENTRIES * CHANNELS)
    photons *= rng.random(len(photons)) < lit_share
    keys = {"samples": samples, "light": "box:8", "start_ns": samples}
    flashes = sipmreco.simulate(SENSOR, photons=photons.round(), **keys)
    waveforms = flashes.waveform.to_numpy().reshape(ENTRIES, CHANNELS, samples)
    hits = ak.Array({"adc": waveforms, "id": np.tile(np.arange(CHANNELS), (ENTRIES, 1))})
    gains = {f"channels.{n}.readout.gain": 1 + 1e-5 * n for n in range(CHANNELS)}
    layout = {"input.branch": "adc", "input.channel_branch": "id", "sums.total": "all"}
    return hits, SENSOR | gains | layout


def main():
    print("| Samples | Lit | One hit | One entry | For each of 40 entries | `reconstruct` |")
    print("| --- | --- | --- | --- | --- | --- |")
    for samples, lit_share in SAMPLES_AND_LIT_SHARES:
        hits, settings = recorded(samples, lit_share)
        settled = sipmreco.reconstruct(hits, settings).attrs["settings"]
        count = sipmreco.Reconstructor(settled)
        hit_s, entry_s = least_seconds(
            functools.partial(count, hits[:1, :1]),
            functools.partial(count, hits[:1]),
            repeats=200,
            clock=time.process_time,
        )
        all_s, unprepared_s = least_seconds(
            functools.partial(count, hits),
            functools.partial(sipmreco.reconstruct, hits[:1], settled),
            clock=time.process_time,
        )
        times_s = hit_s, entry_s, all_s / ENTRIES, unprepared_s
        cells = " | ".join(f"{1e3 * seconds:.1f} ms" for seconds in times_s)
        print(f"| {samples} | {100 * lit_share:.0f} % | {cells} |", flush=True)


if __name__ == "__main__":
    main()
