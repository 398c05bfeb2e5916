"""Simulated flashes, and their counts as numpy arrays."""

import functools
from types import SimpleNamespace

import numpy as np

import sipmreco

PLAIN = {"sipm.type": "S13360-6025PE", "input.sample_ns": 1, "input.volts_per_count": 2.5e-4}


def counted(waveforms, *settings):
    result = sipmreco.reconstruct(waveforms, list(settings))
    columns = {name: result[name].to_numpy() for name in result.fields}
    return SimpleNamespace(**columns, settings=result.attrs["settings"])


def flashes(photons, light="box:100", settings=None, **keys):
    """Enough of them that the mean is good to about 0.2 %."""
    keys.setdefault("events", int(np.clip(1e5 / max(np.max(photons), 1), 4, 400)))
    return sipmreco.simulate(settings, photons=photons, light=light, **keys)


@functools.cache
def traces(photons, light="box:100", events=40):
    """Bare samples for `PLAIN`, on a baseline of 300 and with room above."""
    simulated = flashes(photons, light, PLAIN, events=events, baseline_counts=300, bits=15)
    samples = simulated.waveform.to_numpy()
    samples.flags.writeable = False
    return samples


def wrong_but_trusted(counts, truth):
    off = np.abs(counts.n_photons - truth)
    return (counts.flags == 0) & (off > 0.1 * truth) & (off > 3 * counts.n_photons_err)
