"""Waveforms of a sensor that never saturates, made photon by photon without the simulator."""

import numpy as np
import scipy.signal

TIMES = np.arange(600.0)
PULSE = 0.4 * (np.exp(-TIMES / 40) - np.exp(-TIMES / 2))
"""Of one p.e., in counts. The white noise is 1.5 counts."""


def bench(gain=1, polarity="positive"):
    values = (gain * PULSE).tolist()
    return {
        "input": {"sample_ns": 1, "volts_per_count": 1e-3, "polarity": polarity},
        "sipm": {"type": "ideal"},
        "readout": {"type": "template", "values": values, "sample_ns": 1, "volts_per_unit": 1e-3},
    }


def record(random, times, samples=512, gain=1, added=0.0):
    """The waveforms for each event's arrival times, and the photons within their windows."""
    arrivals = np.array([np.histogram(one, samples, (0, samples))[0] for one in times])
    light = scipy.signal.fftconvolve(arrivals, gain * PULSE[None], axes=1)[:, :samples]
    waveforms = np.rint(light + added + random.normal(700, 1.5, light.shape))
    return waveforms.astype(np.int16), arrivals.sum(axis=1)


def dark(random, events=300, samples=512, added=0.0):
    return record(random, [[]] * events, samples, added=added)[0]


def flash_times(random, photons, events=200, start=120):
    return [start + random.uniform(0, 10, photons) for _ in range(events)]


def hum(random, height, period, events=200, samples=512):
    """Pickup with a random phase."""
    phases = random.uniform(0, 2 * np.pi, (events, 1))
    return height * np.sin(2 * np.pi * np.arange(samples) / period + phases)


def assert_counted(photons, errors, flags, true, least_trusted=0.9):
    """Most are unflagged, these sum to the truth within 2 %, and hardly any is far off."""
    photons, errors, is_trusted = np.asarray(photons), np.asarray(errors), np.asarray(flags) == 0
    true = np.broadcast_to(true, photons.shape)
    assert is_trusted.mean() >= least_trusted
    misses = (photons - true)[is_trusted]
    assert abs(misses.sum()) <= 0.02 * true[is_trusted].sum() + 3 * np.linalg.norm(misses)
    limits = np.maximum(0.1 * true, 4 * errors)[is_trusted]
    assert np.sum(np.abs(misses) > limits) <= 0.02 * len(photons)


def assert_right(counts, true, least_trusted=0.9):
    assert_counted(counts.n_photons, counts.n_photons_err, counts.flags, true, least_trusted)
