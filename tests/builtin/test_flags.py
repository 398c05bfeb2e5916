"""What is wrong with a waveform is either mended or flagged."""

import awkward as ak
import numpy as np
import pytest
import scipy.signal
from counting_support import PLAIN, counted, flashes, traces, wrong_but_trusted

import sipmreco
from sipmreco import Flag

SAMPLES = np.arange(1024)


def has(counts, flag):
    return counts.flags & flag != 0


@pytest.mark.parametrize("sample_ns", [1, 4])
@pytest.mark.parametrize("light", ["box:0.05", "exponential:3.44"])
@pytest.mark.long
def test_no_short_flash_is_wrong_and_trusted(light, sample_ns):
    settings = {"input.sample_ns": sample_ns}
    dim = counted(flashes(1e4, light, settings, events=40, jitter_ns=3))
    assert not dim.flags.any()
    for photons, events in (((1e4, 1e6), 80), ((1e6, 1e7), 4)):
        simulated = sipmreco.simulate(
            settings, photons=photons, light=light, events=events, jitter_ns=3
        )
        truth, samples = simulated.n_photons_true.to_numpy(), simulated.waveform.to_numpy()
        counts = counted(simulated)
        assert not wrong_but_trusted(counts, truth).any()
        assert has(counts, Flag.UNRESOLVED)[truth > 6e5].all()
        assert (counts.n_photons > 0.98 * counts.n_pe).all()
        assert (counts.n_photons < 1.15 * truth).all()

        plain, edge = PLAIN | settings, 100 // sample_ns
        cuts = [samples[:, : edge + n] for n in (1, 2, 4, 8, 20)]
        cuts += [samples[:, edge + n :] for n in (-2, 0, 1, 3, 30)]
        for cut in (*cuts, np.minimum(samples, 3000), np.minimum(samples, 11000)):
            shows_light = np.ptp(cut, axis=1) > 30
            assert not wrong_but_trusted(counted(cut, plain), truth)[shows_light].any()


@pytest.mark.parametrize("rails", [{}, {"input.adc_range": [0, 2000]}], ids=["found", "given"])
@pytest.mark.parametrize(("light", "photons"), [("box:100", 1.3e4), ("exponential:3.44", 2e4)])
def test_counts_through_clipping(light, photons, rails):
    counts = counted(np.minimum(traces(photons, light), 2000), PLAIN, rails)
    assert (counts.flags == Flag.CLIPPED).all()
    assert counts.n_photons.mean() == pytest.approx(photons, rel=0.03)


def test_heavy_clipping_gives_a_lower_bound():
    counts = counted(np.minimum(traces(1e6, events=4), 4000), PLAIN)
    assert has(counts, Flag.CLIPPED).all()
    assert ((counts.n_photons > 1e5) & (counts.n_photons < 1e6)).all()


@pytest.mark.parametrize("dtype", [np.int16, np.uint16])
def test_a_baseline_at_the_other_rail(dtype):
    counts = counted(np.maximum(traces(1e3) - 301, 0).astype(dtype), PLAIN)
    assert has(counts, Flag.CLIPPED).all()


def test_an_undershoot_at_the_other_rail():
    coupled = {"readout.coupling_ns": 500, "input.volts_per_count": 2.5e-4}
    samples = flashes(1e5, settings=coupled, baseline_counts=500).waveform
    assert has(counted(samples, PLAIN, coupled), Flag.CLIPPED).all()


@pytest.mark.parametrize("window", [slice(97, 225), slice(0, 150), slice(140, None)], ids=str)
@pytest.mark.parametrize("polarity", ["positive", "negative"])
def test_polarity_of_light_that_fills_the_window(window, polarity):
    samples = traces(1e6, events=4)[:, window] * (1 if polarity == "positive" else -1)
    assert counted(samples, PLAIN).settings["input"]["polarity"] == polarity


@pytest.mark.parametrize("window", [slice(0, 150), slice(130, None), slice(260, None)], ids=str)
def test_cut_light(window):
    counts = counted(traces(1e4)[:, window], PLAIN, {"input.polarity": "positive"})
    assert has(counts, Flag.TRUNCATED).all()


def test_a_cut_tail_is_no_loss():
    counts = counted(traces(1e4)[:, :300], PLAIN)
    assert not counts.flags.any()
    assert counts.n_photons.mean() == pytest.approx(1e4, rel=0.003)


def test_a_wrong_scale_is_more_than_the_sensor_can_give():
    counts = counted(traces(1e6, events=4), PLAIN, {"input.volts_per_count": 5e-4})
    assert has(counts, Flag.OVERRANGE).all()


def test_a_logic_pulse_does_not_fit():
    square = 2000 * ((SAMPLES > 100) & (SAMPLES < 200))
    assert has(counted(traces(0) + square, PLAIN), Flag.MISFIT).all()


@pytest.mark.parametrize("photons", [100, 1e5])
def test_a_wrong_polarity_is_flagged(photons):
    assert counted(traces(photons), PLAIN, {"input.polarity": "negative"}).flags.all()


def with_spikes(samples):
    spiked = samples.copy()
    spiked[:, 40] += 900
    spiked[:, 600] -= 200
    return spiked


def with_gaps(samples):
    return np.where(SAMPLES == 150, np.nan, np.where(SAMPLES == 700, np.inf, samples))


def with_bad_ends(samples):
    spiked = samples.copy()
    spiked[:, [0, -1]] = 9000, 20
    return spiked


def with_wrapped_samples(samples):
    return np.where(abs(SAMPLES - 800) <= 1, 65530, samples + 9000).astype(np.uint16)


@pytest.mark.parametrize("spoil", [with_spikes, with_gaps, with_bad_ends, with_wrapped_samples])
def test_a_mended_glitch_that_cannot_move_the_count_sets_no_flag(spoil):
    counts, clean = counted(spoil(traces(1e3)), PLAIN), counted(traces(1e3), PLAIN)
    assert not counts.flags.any()
    assert counts.n_photons == pytest.approx(clean.n_photons, rel=0.003)


@pytest.mark.parametrize("gap", [slice(95, 190), slice(600, 700)], ids=["in the pulse", "after it"])
def test_a_gap_that_may_hide_light_is_flagged(gap):
    samples = traces(1e3).astype(float)
    samples[:, gap] = np.nan
    assert has(counted(samples, PLAIN), Flag.BAD_SAMPLES).all()


def test_waveforms_without_information_keep_their_rows():
    good = traces(1e4)[0].tolist()
    rows = [good, [], [7.0] * 1024, [np.nan] * 1024, [0.0] * 1024, [1.0, 2.0], None, good]
    counts = counted(ak.Array(rows), PLAIN)
    assert has(counts, Flag.EMPTY).tolist() == [False, *[True] * 6, False]
    assert not counts.n_photons[1:-1].any()
    assert counts.n_photons[0] == counts.n_photons[-1] == pytest.approx(1e4, rel=0.01)
    assert counts.n_photons[0] == counted([good], counts.settings).n_photons[0]


def random_phase(count):
    return 2 * np.pi * np.random.default_rng(1).random((count, 1))


HARMLESS = {
    "pulse at sample 3": lambda y: y[:, 97:],
    "negative, far from zero": lambda y: (60000 - y.astype(int)).astype(np.uint16),
    "moving baseline": lambda y: y + 37 * np.arange(len(y))[:, None],
    "unsigned wrap, as floats": lambda y: (y - 302).astype(np.uint16).astype(np.float32),
    "unsigned wrap": lambda y: (y - 302).astype(np.uint16),
    "counts as floats": lambda y: y.astype(np.float32),
    "big-endian": lambda y: y.astype(">i4"),
    "fast pickup": lambda y: y + 10 * np.sin(SAMPLES / 0.7 + random_phase(len(y))),
    "20 MHz pickup": lambda y: y + 5 * np.sin(SAMPLES / 8 + random_phase(len(y))),
    "10 MHz pickup": lambda y: y + 10 * np.sin(SAMPLES / 16 + random_phase(len(y))),
    "coloured noise": lambda y: (
        y + scipy.signal.lfilter([1], [1, -0.9], np.random.default_rng(1).normal(size=y.shape))
    ),
    "runs of zeros first": lambda y: np.concatenate([np.zeros((3000, 1024), y.dtype), y]),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_what_real_files_have_does_no_harm(name):
    counts = counted(HARMLESS[name](traces(1e3, events=100)), PLAIN)
    assert np.mean(counts.flags[-100:] != 0) < 0.03
    assert counts.n_photons[-100:].mean() == pytest.approx(1e3, rel=0.006)
    assert np.std((counts.n_photons[-100:] - 1e3) / counts.n_photons_err[-100:]) < 1.3


def test_pickup_in_step_with_the_trigger_leaves_the_count():
    """It does not average out over the events. The same traces without it give the truth."""
    counts, clean = (counted(traces(1e3) + a * np.sin(SAMPLES / 8), PLAIN) for a in (20, 0))
    assert not counts.flags.any()
    assert counts.n_photons == pytest.approx(clean.n_photons, rel=0.01)


def test_a_dark_count_in_the_baseline_is_counted_and_leaves_the_pedestal():
    settings = {"readout.gain": 100, "input.volts_per_count": 2.5e-4}
    counts = counted(flashes(6, [-80.0, 0, 0, 0, 0, 0], settings, events=100, baseline_counts=300))
    assert counts.pedestal.mean() == pytest.approx(300, abs=0.05)
    assert np.median(counts.n_pe) == pytest.approx(6, abs=0.05)


@pytest.mark.parametrize("light", ["box:40", "double:60:0.7:scintillator:2:40"])
@pytest.mark.parametrize("samples", [400, 600, 1024])
def test_light_of_mixed_brightness_is_not_learnt_as_noise(light, samples):
    for seed in range(10):
        events = flashes((10, 1e5), light, events=16, samples=samples, seed=seed)
        assert not has(counted(events), Flag.NO_BASELINE).any()


def test_steady_pile_up_has_no_baseline():
    counts = counted(flashes(1e3, settings={"sipm.dark_rate_khz": 3e6}, events=50))
    assert has(counts, Flag.NO_BASELINE).all()


@pytest.mark.parametrize("pedestal", [{"value": 300}, {"window": [0, 90]}], ids=str)
def test_the_users_own_pedestal(pedestal):
    samples = traces(1e3)
    counts = counted(samples, PLAIN, {"pedestal": pedestal})
    assert counts.pedestal == pytest.approx(pedestal.get("value", samples[:, :90].mean(axis=1)))
    assert counts.n_photons.mean() == pytest.approx(1e3, rel=0.01)


def test_a_pulse_long_after_an_undershoot_is_counted(real_data):
    path = real_data("dune_single_pe.txt")
    readout = {"type": "template", "file": path, "sample_ns": 1, "peak_v": 7e-5}
    counts = counted(flashes(1e4, "double:4000", {"readout": readout}, samples=8000))
    assert not counts.flags.any()
    assert counts.n_photons == pytest.approx(1e4, rel=0.02)
