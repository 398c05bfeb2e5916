"""Samples that are no signal are left out of the fit."""

import awkward as ak
import numpy as np
import pytest
from bench_support import assert_right, bench, dark, flash_times, record

import sipmreco
from sipmreco import Flag

SAMPLES = np.arange(512)


@pytest.fixture
def waveforms():
    random = np.random.default_rng(5)
    return record(random, flash_times(random, 300))[0]


def suppressed(waveforms, first, stop):
    return waveforms * ((first <= SAMPLES) & (stop > SAMPLES))


def test_samples_outside_the_range_do_not_matter_and_times_stay(waveforms):
    settings = [bench(), {"input.sample_range": [20, -4]}]
    spoilt = np.where((SAMPLES < 20) | (SAMPLES >= 508), np.roll(waveforms, 380) * 3, waveforms)
    counts = sipmreco.reconstruct(spoilt, settings)
    assert counts.n_photons.tolist() == sipmreco.reconstruct(waveforms, settings).n_photons.tolist()
    assert_right(counts, 300)
    assert np.median(counts.time_ns) == pytest.approx(120, abs=2)


def test_a_gate_beyond_the_range_is_flagged(waveforms):
    settings = {"input.sample_range": [0, 300], "gates": {"a": [100, 200], "b": [350, 450]}}
    counts = sipmreco.reconstruct(waveforms, [bench(), settings])
    assert not ak.any(counts.a_flags)
    assert ak.all(counts.b_flags & Flag.TRUNCATED)


def test_a_declared_suppressed_stretch_holds_no_light(waveforms):
    kept = np.vstack([suppressed(waveforms, 70, 330), np.zeros((1, 512), np.int16)])
    counts = sipmreco.reconstruct(
        kept, [bench(), {"input.missing_value": 0, "gates.b": [400, 500]}]
    )
    assert_right(counts[:-1], 300, least_trusted=0.98)
    assert not ak.any(counts.b_flags)
    assert (counts.n_photons[-1], counts.flags[-1]) == (0, 0)


@pytest.mark.parametrize("gap", [slice(0, 125), slice(110, 170), slice(125, 512)], ids=str)
def test_a_suppressed_stretch_that_cuts_a_pulse_is_flagged(waveforms, gap):
    waveforms[:, gap] = 0
    assert ak.all(sipmreco.reconstruct(waveforms, [bench(), {"input.missing_value": 0}]).flags)


def test_undeclared_zero_suppression_is_flagged_and_named(waveforms, caplog):
    counts = sipmreco.reconstruct(suppressed(waveforms, 70, 330), bench())
    assert np.mean(counts.flags & Flag.BAD_SAMPLES != 0) > 0.9
    assert "missing_value" in caplog.text


@pytest.mark.parametrize("sample", [0, 60, 124, 200, 511])
def test_a_flipped_bit_is_left_out_or_flagged(waveforms, sample):
    waveforms[::4, sample] ^= 1 << 11
    assert_right(sipmreco.reconstruct(waveforms, bench()), 300, least_trusted=0.7)


def test_dips_at_both_ends_are_no_light():
    waveforms = dark(np.random.default_rng(5))
    waveforms[::10, :2] -= 30
    waveforms[::10, -4:] -= 30
    assert_right(sipmreco.reconstruct(waveforms, bench()), 0, least_trusted=0.85)


def test_a_channel_that_jumps_between_the_rails_is_flagged():
    waveforms = np.random.default_rng(5).integers(0, 1024, (50, 64))
    assert ak.all(sipmreco.reconstruct(waveforms, bench()).flags & Flag.BAD_SAMPLES)
