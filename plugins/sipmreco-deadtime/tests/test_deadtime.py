"""The model against a cell-by-cell Monte Carlo that shares no code with it."""

import functools

import numpy as np
import pytest

import sipmreco
from sipmreco import calibrate
from sipmreco.testing import check_cell_model

CELLS, RECOVERY_NS, DEAD_NS, CROSSTALK = 14400, 30.0, 4.3, 0.05
SAMPLES, FINE = 700, 4
SETTINGS = {
    "sipm": {"type": "S13360-6025PE", "cells": CELLS, "crosstalk": CROSSTALK, "model": "dead_time"},
    "sipm.dead_time": {"recovery_ns": RECOVERY_NS, "dead_ns": DEAD_NS},
    "input": {"sample_ns": 1.0, "volts_per_count": 1e-4, "polarity": "positive"},
}
LIGHTS = {
    "box:100": lambda random, count: 100 * random.random(count),
    "exponential:40": lambda random, count: random.exponential(40, count),
    "gaussian:10": lambda random, count: random.normal(40, 10, count),
    "box:0.05": lambda random, count: 0.05 * random.random(count),
}


def avalanches(times_ns, random):
    """The time and the charge of each avalanche, for photons that hit cells at random."""
    last_ns = np.full(CELLS, -np.inf)
    times, charges = [], []
    times_ns = np.sort(times_ns)
    for waiting_ns in np.split(times_ns, np.flatnonzero(np.diff(times_ns // 1)) + 1):
        waiting_cells = random.integers(CELLS, size=len(waiting_ns))
        while len(waiting_ns):  # each cell takes its earliest photon; crosstalk joins the rest
            cells, first = np.unique(waiting_cells, return_index=True)
            age_ns = waiting_ns[first] - last_ns[cells]
            fires = age_ns > DEAD_NS
            fired_ns = waiting_ns[first][fires]
            charge = -np.expm1(-age_ns[fires] / RECOVERY_NS)
            last_ns[cells[fires]] = fired_ns
            times.append(fired_ns)
            charges.append(charge)
            more_ns = np.repeat(fired_ns, random.poisson(charge * CROSSTALK / (1 - CROSSTALK)))
            more_cells = random.integers(CELLS, size=len(more_ns))
            waiting_ns = np.append(np.delete(waiting_ns, first), more_ns)
            waiting_cells = np.append(np.delete(waiting_cells, first), more_cells)
    return np.concatenate(times), np.concatenate(charges)


@functools.cache
def flashes(light, photons, events):
    """Waveforms with noise, and the p.e. that each flash has released."""
    random = np.random.default_rng([photons, events])
    pulse_v = sipmreco.detector(SETTINGS).single_pe_v(1 / FINE, FINE * SAMPLES)
    waveforms, released = [], []
    for _ in range(events):
        start_ns = random.uniform(100, 104)
        times_ns, charges = avalanches(start_ns + LIGHTS[light](random, photons), random)
        charge_pe = np.bincount((FINE * times_ns).astype(int), charges)
        volts = np.convolve(charge_pe, pulse_v)[: FINE * SAMPLES : FINE]
        waveforms.append(volts / 1e-4 + random.normal(200, 2, SAMPLES))
        released.append(charges.sum())
    return np.rint(waveforms), np.array(released)


def counted(waveforms, *settings):
    return sipmreco.reconstruct(waveforms, [SETTINGS, *settings])


def test_contract():
    check_cell_model("dead_time", SETTINGS)


@pytest.mark.parametrize("light", ["box:100", "exponential:40", "gaussian:10"])
@pytest.mark.parametrize("per_cell", [0.1, 1, 3, 10])
def test_counts_are_within_two_percent(light, per_cell):
    photons = round(per_cell * CELLS)
    waveforms, released_pe = flashes(light, photons, 8)
    counts = counted(waveforms)
    assert counts.n_photons.to_numpy().mean() == pytest.approx(photons, rel=0.02)
    assert not any(counts.flags)
    expected_pe = sipmreco.response(SETTINGS, photons=photons, light=light)
    assert expected_pe == pytest.approx(released_pe.mean(), rel=0.01)


def test_the_circuit_would_be_wrong():
    waveforms, _ = flashes("box:100", 10 * CELLS, 8)
    counts = counted(waveforms, {"sipm.model": "circuit"})
    assert abs(counts.n_photons.to_numpy().mean() / (10 * CELLS) - 1) > 0.1


@pytest.mark.parametrize("per_cell", [1, 5])
def test_the_error_is_the_scatter(per_cell):
    counts = counted(flashes("box:100", per_cell * CELLS, 60)[0])
    scatter = counts.n_photons.to_numpy().std(ddof=1)
    assert counts.n_photons_err.to_numpy().mean() == pytest.approx(scatter, rel=0.3)


@pytest.mark.parametrize("per_cell", [3, 10])
def test_a_flash_within_one_sample_is_flagged_and_not_overcounted(per_cell):
    counts = counted(flashes("box:0.05", per_cell * CELLS, 8)[0])
    assert all(counts.flags & sipmreco.Flag.UNRESOLVED)
    assert all(counts.n_photons > CELLS) and all(counts.n_photons < per_cell * CELLS)


@pytest.mark.parametrize("start_ns", [20.0, 45.0])
def test_a_scan_finds_the_recovery_time(start_ns):
    levels = {2000: 30, CELLS: 20, 4 * CELLS: 10, 10 * CELLS: 8}
    waveforms = np.concatenate([flashes("box:100", *level)[0] for level in levels.items()])
    result = calibrate.scan(waveforms, [SETTINGS, {"sipm.dead_time.recovery_ns": start_ns}])
    assert result.verdict == "good"
    assert result.values["dead_time.recovery_ns"] == pytest.approx(RECOVERY_NS, rel=0.02)
    brightest = counted(waveforms[-8:], result, {"reco.systematics": True})
    count = brightest.n_photons.to_numpy().mean()
    band = (brightest.n_photons_up - brightest.n_photons_down).to_numpy().mean() / 2
    assert band < 0.025 * count
    assert count == pytest.approx(10 * CELLS, abs=2 * band)
