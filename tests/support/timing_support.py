"""Flashes with known start times from the cell-by-cell Monte Carlo, and the best plain times."""

import numpy as np

import sipmreco

LYSO = "scintillator:0.3:40"
PLASTIC = "scintillator:0.9:2.1"


def set_up(sample_ns, bandwidth_mhz, gain=1.0, sensor="S13360-3050PE", volts_per_count=1e-4):
    readout = {"gain": gain, "bandwidth_mhz": bandwidth_mhz}
    digitizer = {"sample_ns": sample_ns, "volts_per_count": volts_per_count}
    return {"sipm": {"type": sensor}, "readout": readout, "input": digitizer}


def timed_flashes(settings, photons, light, events, start_ns=60.0, seed=0, **keys):
    """[event, sample] and the true starts. Those lie anywhere within a sample."""
    keys = {"bits": 20, "baseline_counts": 1000} | keys
    jitter_ns = max(1.0, settings["input"]["sample_ns"])
    keys |= {"start_ns": start_ns, "jitter_ns": jitter_ns, "seed": seed, "events": events}
    simulated = sipmreco.simulate(settings, photons=photons, light=light, **keys)
    # The start is the first number that the simulator draws for an entry.
    randoms = (np.random.default_rng([seed, entry, 0]) for entry in range(events))
    starts_ns = np.array([random.normal(start_ns, jitter_ns) for random in randoms])
    return simulated.waveform.to_numpy(), starts_ns


def crossing_ns(signal, levels, sample_ns):
    """When each row first rises through its level, by a straight line between two samples.

    For uneven samples, `sample_ns` is their times as [event, sample].
    """
    times_ns = sample_ns if np.ndim(sample_ns) else sample_ns * np.arange(signal.shape[1])
    times_ns = np.broadcast_to(times_ns, signal.shape)
    levels = np.broadcast_to(levels, len(signal))
    above = np.maximum(np.argmax(signal >= levels[:, None], axis=1), 1)
    rows = np.arange(len(signal))
    upper, lower = signal[rows, above], signal[rows, above - 1]
    step_ns = times_ns[rows, above] - times_ns[rows, above - 1]
    return times_ns[rows, above] - step_ns * (upper - levels) / np.maximum(upper - lower, 1e-9)


def best_plain_scatter_ns(waveforms, starts_ns, sample_ns, baseline=1000):
    """The least RMS of 60 thresholds and 40 constant fractions, chosen with the truth in hand."""
    signal = waveforms - float(baseline)
    peaks = signal.max(axis=1)
    levels = [*np.geomspace(2, 0.9 * peaks.min(), 60)]
    levels += [fraction * peaks for fraction in np.geomspace(0.002, 0.9, 40)]
    return min(np.std(crossing_ns(signal, level, sample_ns) - starts_ns) for level in levels)
