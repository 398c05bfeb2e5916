"""One channel's low-light run against the truth that made it."""

import numpy as np
import pytest
from scipy.stats import moyal
from spe_support import low_light_run, pulse_shape, true_area

from sipmreco._calibration.by_channel import sort_by_channel
from sipmreco._calibration.loading import read_pieces
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.spe.measurement import measure_spe
from sipmreco._calibration.spe.spectrum_model import pe_probabilities
from sipmreco._calibration.templates.channel_run import open_run
from sipmreco._io.arrays import InMemory

RUNS = {
    "mostly empty, negative, from sample 3": {"light": 0.3, "start": 3, "sign": -1},
    "no empty events, from sample 3": {"light": 8, "start": 3, "events": 1500},
    "jitter": {"jitter": 5},
    "spread light": {"spread": 4},
    "dark counts and afterpulses": {"dark": 3e-3, "afterpulse": 0.15},
    "undershoot": {"coupling": 60},
    "undershoot beyond the window": {"coupling": 300},
    "drifting baseline, from sample 3": {"drift": 3, "start": 3},
    "noisy": {"noise": 4},
    "much crosstalk": {"crosstalk": 0.3},
}


def measured(waveforms):
    scales = {"input": {"sample_ns": 1, "volts_per_count": 1}}
    run = sort_by_channel(read_pieces([InMemory(waveforms)], scales, max_samples=2**27))
    panels = []
    return measure_spe(open_run(run.pieces[0], {}, panels), panels)


def refusal(waveforms):
    with pytest.raises(NotMeasurableError) as caught:
        measured(waveforms)
    return caught.value.name


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_template_light_and_crosstalk(run):
    found = measured(low_light_run(**run)[0])
    assert found.warnings == []
    assert found.record["polarity"] == ("negative" if "sign" in run else "positive")
    assert found.template.area == pytest.approx(true_area(**run), rel=0.015)
    values, times = found.template.values, np.arange(len(found.template.values))
    shapes = [pulse_shape(times - d, coupling=run.get("coupling")) for d in np.arange(-2, 4, 0.1)]
    assert min(np.abs(values / 10 - shape)[6:].max() for shape in shapes) < 0.035
    assert values.max() == pytest.approx(10, rel=0.04)
    assert np.abs(values[-2:]).max() < 1e-3 * values.max()
    truth = [run.get("light", 2.0), run.get("crosstalk", 0.05)]
    errors = np.sqrt(found.spectrum.covariance.diagonal())
    assert (np.abs(found.spectrum.values - truth) < 3 * errors).all()
    assert errors[1] < 0.025


def test_a_cut_tail_is_extrapolated_with_a_warning():
    found = measured(low_light_run(length=60)[0])
    assert found.template.area == pytest.approx(true_area(), rel=0.02)
    assert "beyond the end" in found.warnings[0]


@pytest.mark.parametrize("lowest", [1, 2])
def test_a_trigger_on_the_signal_leaves_the_peaks_numbered(lowest):
    waveforms, pe = low_light_run()
    found = measured(waveforms[pe >= lowest])
    assert found.template.area == pytest.approx(true_area(), rel=0.015)
    assert not found.spectrum.poissonian


def test_dark_counts_in_the_baseline_make_no_empty_events_in_a_self_triggered_run():
    """They bring some lit events to zero charge, and the mean of those is no pickup."""
    shape = {"rise": 4, "decay": 22}
    run = {"crosstalk": 0.25, "dark": 3e-3, "drift": 3, "noise": 0.4, "start": 96, "length": 300}
    waveforms, pe = low_light_run(25_000, 0.7, **run, **shape)
    found = measured(waveforms[pe >= 1])
    assert found.template.area == pytest.approx(true_area(**shape), rel=0.015)
    assert found.template.values.max() == pytest.approx(10, rel=0.04)


@pytest.mark.long
def test_the_empty_events_of_a_dim_run_with_dark_counts_show_no_pickup():
    """They are those without a dark count in the gate, so their mean dips there."""
    run = {"decay": 24, "noise": 1.5, "dark": 4e-3, "start": 10, "length": 150}
    found = measured(low_light_run(5000, 0.3, **run)[0])
    assert found.template.area == pytest.approx(true_area(**run), rel=0.015)


def test_an_undershoot_is_not_taken_for_the_tails_of_dark_counts_that_are_not_there():
    run = {"coupling": 400, "jitter": 2, "start": 3, "length": 130}
    found = measured(low_light_run(500, 3.5, **run)[0])
    assert found.template.area == pytest.approx(true_area(**run), rel=0.02)


def test_pick_up_hides_no_steps_of_the_digitizer():
    pickup = 0.8 * np.sin(2 * np.arange(200)) * np.exp(-np.arange(200) / 80)
    waveforms = low_light_run(light=1, height=6, noise=0.3, baseline=100.3 + pickup)[0]
    found = measured(waveforms)
    assert found.record["template_up_to_pe"] > 1  # higher pulses average the steps out
    assert found.template.area == pytest.approx(true_area(6), rel=0.015)


def test_pick_up_from_the_pulser_is_no_part_of_the_template():
    waveforms = low_light_run(light=1)[0].astype(float)
    waveforms[:, 26:38] += 15 * np.tile([-1, 1], 6)
    found = measured(waveforms)
    assert found.record["polarity"] == "positive"
    assert found.template.values.max() == pytest.approx(10, rel=0.04)
    assert found.template.area == pytest.approx(true_area(), rel=0.02)


@pytest.mark.parametrize(
    ("run", "reason"),
    [
        ({"light": 0}, "no_light"),
        ({"light": 0, "dark": 1e-3}, "no_light"),
        ({"light": 0, "noise": 0}, "no_light"),
        ({"noise": 25}, "no_peaks"),
        ({"light": 3, "height": 0.3, "noise": 0.3}, "no_peaks"),
        ({"light": 200, "height": 0.5}, "no_peaks"),
        ({"light": 30}, "too_bright"),
        ({"start": -3}, "cut_rise"),
        ({"length": 40}, "cut_tail"),
        ({"events": 50}, "few_events"),
    ],
)
def test_refusals(run, reason):
    assert refusal(low_light_run(**run)[0]) == reason


def test_bright_flashes_that_sometimes_fail_are_no_pe_peaks():
    bright, dark = (low_light_run(1000, light, height=0.5)[0] for light in (300, 0))
    assert refusal(np.concatenate([bright, dark])) == "not_pe_peaks"


def test_the_crosstalk_law_is_that_of_cascades_drawn_one_by_one():
    pe = low_light_run(40_000, 1.5, crosstalk=0.25, length=1, start=0)[1]
    expected = 40_000 * pe_probabilities(1.5, 0.25, 12)
    assert (np.abs(np.bincount(pe)[:12] - expected) < 4 * np.sqrt(expected)).all()


@pytest.mark.parametrize(
    ("sizes", "shares"), [((2, 3), (0.75, 0.25)), ((3, 4), (0.1, 0.9)), ((1, 2), (0.6, 0.4))]
)
def test_gamma_lines_and_levels_of_an_led_are_no_pe_peaks(sizes, shares):
    random = np.random.default_rng(1)
    heights = 300 * random.choice(sizes, (2000, 1), p=shares) * random.normal(1, 0.03, (2000, 1))
    pulses = heights * pulse_shape(np.arange(200) - 30.0)
    assert refusal(np.rint(pulses + random.normal(100, 2, pulses.shape))) == "not_pe_peaks"


def test_muons_give_a_template_but_no_crosstalk():
    light = 6 * np.clip(moyal.rvs(1, 0.25, 6000, random_state=1), 0.1, 8)
    found = measured(low_light_run(6000, light, crosstalk=0.02)[0])
    assert found.template.area == pytest.approx(true_area(), rel=0.02)
    assert not found.spectrum.poissonian
