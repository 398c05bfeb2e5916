"""Flashes of the Monte Carlo, recorded by a digitizer with any rail."""

import functools

import numpy as np

import sipmreco

PAPER = {"sipm.type": "S13360-6025PE"}
TOP = 2**14 - 1
BASELINE = 100


@functools.cache
def _simulated(light, photons, events, keys):
    settings = [PAPER, {"input.sample_ns": 1.0, "input.volts_per_count": 1.0}, dict(keys)]
    exact = {"bits": 0, "noise_counts": 0, "baseline_counts": 0, "jitter_ns": 3, "seed": 1}
    found = sipmreco.simulate(settings, light=light, photons=photons, events=events, **exact)
    return found.waveform.to_numpy().astype(float), found.n_photons_true.to_numpy()


def flashes(light, photons, events, keys=()):
    """The volts of each flash, and its photons. `keys` are settings over the paper's sensor."""
    return _simulated(light, photons, events, tuple(dict(keys).items()))


def recorded(volts, rail_v, baseline=BASELINE):
    """14-bit waveforms with two counts of noise that clip at `rail_v`, and their settings."""
    volts_per_count = rail_v / (TOP - baseline)
    counts = np.random.default_rng(0).normal(baseline + volts / volts_per_count, 2)
    digitizer = {"sample_ns": 1.0, "volts_per_count": volts_per_count, "adc_range": [0, TOP]}
    return np.rint(counts).clip(0, TOP).astype(np.int16), PAPER | {"input": digitizer}


def measured_pulse(tilt, stated_err):
    """The settings of a template whose tail is too high by `tilt` for each of its 76.7 ns."""
    volts = sipmreco.detector(PAPER).single_pe_v(0.5, 2000)
    volts *= 1 + tilt * 0.5 * np.arange(2000) / 76.7
    pulse = {"type": "template", "values": volts, "sample_ns": 0.5, "volts_per_unit": 1.0}
    return {"readout": pulse | {"tail_err": stated_err}}


def wrong_share(counts, photons):
    """The share of the flashes that have no flag and are over a tenth off."""
    is_off = np.abs(counts.n_photons.to_numpy() / photons - 1) > 0.1
    return np.mean(is_off & (counts.flags.to_numpy() == 0))
