"""The arrival profile against the photons that made each waveform."""

import numpy as np
import pytest
from bench_support import bench, record
from counting_support import counted, flashes

from sipmreco._builtin import unfold

PROFILE = {"output.profile": True}
LIGHTS = {
    "scintillator": lambda random, count: random.exponential(60, count),
    "LED": lambda random, count: random.uniform(0, 40, count),
    "two flashes": lambda random, count: random.normal(0, 2, count) + 25 * (np.arange(count) % 2),
}


def distances(waveforms, settings, true, monkeypatch):
    """Of the profile from the true one, with Bayes' iteration and without it."""
    with_bayes = counted(waveforms, settings, PROFILE)
    monkeypatch.setattr(unfold, "_arrivals", lambda unfolded: unfolded.charge_pe)
    without = counted(waveforms, settings, PROFILE)
    assert with_bayes.n_photons.tolist() == without.n_photons.tolist()
    assert with_bayes.profile.sum(axis=1) == pytest.approx(with_bayes.n_photons, rel=1e-5)
    assert with_bayes.profile.min() >= 0
    return [np.abs(counts.profile - true).sum() for counts in (with_bayes, without)]


@pytest.mark.parametrize("photons", [300, 3000])
@pytest.mark.parametrize("light", LIGHTS)
def test_bayes_iteration_brings_the_profile_closer_to_the_truth(light, photons, monkeypatch):
    random = np.random.default_rng(8)
    times = [100 + LIGHTS[light](random, photons) for _ in range(30)]
    true = np.array([np.histogram(one, 512, (0, 512))[0] for one in times])
    true = (true + np.roll(true, 1, axis=1)) / 2  # these photons lie between two steps
    with_bayes, without = distances(record(random, times)[0], bench(), true, monkeypatch)
    assert with_bayes < 0.8 * without


def test_it_does_so_in_saturation_behind_a_slow_amplifier(monkeypatch):
    settings = {"readout": {"gain": 0.4, "bandwidth_mhz": 250}, "input.volts_per_count": 1.25e-4}
    events = flashes(5e5, "exponential:60", settings)
    true = np.diff(-5e5 * np.exp(-(np.arange(-1, 1024) - 100).clip(0) / 60))
    with_bayes, without = distances(events, {}, true, monkeypatch)
    assert with_bayes < 0.8 * without
