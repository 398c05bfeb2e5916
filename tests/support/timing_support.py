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


def crossing_ns(signal, levels, sample_ns, last=False):
    """When each row first rises through its level, or `last` before its top, by a straight line.

    For uneven samples, `sample_ns` is their times as [event, sample].
    """
    times_ns = sample_ns if np.ndim(sample_ns) else sample_ns * np.arange(signal.shape[1])
    times_ns = np.broadcast_to(times_ns[..., : signal.shape[1]], signal.shape)
    levels = np.broadcast_to(levels, len(signal))
    is_above = signal >= levels[:, None]
    above = np.argmax(is_above, axis=1)
    if last:
        is_below = ~is_above & (np.arange(signal.shape[1]) < np.argmax(signal, axis=1)[:, None])
        above = signal.shape[1] - np.argmax(is_below[:, ::-1], axis=1)
    above = np.clip(above, 1, signal.shape[1] - 1)
    rows = np.arange(len(signal))
    upper, lower = signal[rows, above], signal[rows, above - 1]
    step_ns = times_ns[rows, above] - times_ns[rows, above - 1]
    return times_ns[rows, above] - step_ns * (upper - levels) / np.maximum(upper - lower, 1e-9)


def best_plain_scatter_ns(waveforms, starts_ns, sample_ns, baseline=1000):
    """The least RMS of 60 thresholds and 40 constant fractions, chosen with the truth in hand.

    So are the baseline, which is the true one or the mean before the flash, and the crossing,
    which is the first one or the last before the top.
    """
    n_before = int(
        starts_ns.min() / np.mean(np.diff(sample_ns) if np.ndim(sample_ns) else sample_ns)
    )
    scatters_ns = []
    for level in (float(baseline), waveforms[:, : n_before - 2].mean(axis=1, keepdims=True)):
        signal = waveforms - level
        peaks = signal.max(axis=1)
        levels = [*np.geomspace(2, 0.9 * peaks.min(), 60)]
        levels += [fraction * peaks for fraction in np.geomspace(0.002, 0.9, 40)]
        signal = signal[:, : np.argmax(signal, axis=1).max() + 1]
        for last in (False, True):
            found_ns = [crossing_ns(signal, one, sample_ns, last) for one in levels]
            scatters_ns.append(np.std(found_ns - starts_ns, axis=1).min())
    return min(scatters_ns)
