"""Each kernel against the same formula in a few lines of numpy or scipy."""

import numba
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from sipmreco._physics import sums
from sipmreco._physics.digitizer.declip import restore_clipped
from sipmreco._physics.digitizer.mending import describe_raw, mend_samples
from sipmreco._physics.noise import autoregression
from sipmreco._physics.sensor.response import Response, Template, sampled
from sipmreco._physics.thresholds import FALSE_ALARMS
from sipmreco._physics.unfolding import bayes, pulse_finding, sample_charge, span_sums, trace_fit
from sipmreco._physics.unfolding.channel_model import EARLIER, Channel, make_models
from sipmreco._physics.unfolding.range_light import Ranges, range_light

TIMES = np.arange(600.0)
SHAPES = {
    "tail": np.exp(-TIMES / 12) * -np.expm1(-TIMES / 1.5),
    "undershoot": np.exp(-TIMES / 12) * -np.expm1(-TIMES / 1.5) - 0.05 * np.exp(-TIMES / 60),
}
LENGTH, REFLECTIONS = 240, (0.6, -0.3)


@pytest.fixture
def random():
    return np.random.default_rng(3)


def callable_from_python(subroutine):
    return numba.njit(lambda *arguments: subroutine(*arguments))


def covariance(reflections, blocks):
    """Of an autoregressive process of two terms, with a variance of 1."""
    first, second = reflections or (0, 0)
    lags = [1.0, first]
    while len(lags) < blocks:
        lags.append(first * (1 - second) * lags[-1] + second * lags[-2])
    return scipy.linalg.toeplitz(lags)


def set_up(name, block, reflections=()):
    """The tables, and the matrix of each cell's pulse in the block means."""
    shape = Template(tuple(SHAPES[name]), 1.0)
    means = sampled(shape, 1.0, LENGTH).reshape(-1, block).mean(axis=1)
    models = make_models([Channel(Response(shape, 1.0), block, reflections)], 1.0, 256)
    return models, scipy.linalg.toeplitz(means, 0 * means)


def whole(values):
    return trace_fit.Samples(values, np.zeros(values.shape, bool))


def traces(count, rounds):
    made = np.zeros(count, trace_fit.TRACE)
    made["length"] = made["stop"] = LENGTH
    made["sigmas"] = made["negative_sigmas"] = 4.5
    made["rounds"] = rounds
    made["volts_per_unit"] = made["noise_v"] = 1.0
    made["level_spread_v"], made["slope_spread_v"] = 3.0, 0.01
    return made


@pytest.mark.parametrize("reflections", [(), REFLECTIONS], ids=["white", "coloured"])
@pytest.mark.parametrize("block", [1, 3])
@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("gap", [[], [24, 25, 26]], ids=["whole", "with a gap"])
def test_the_fit_is_generalised_least_squares(random, name, block, reflections, gap):
    models, response = set_up(name, block, reflections)
    cells, blocks = np.array([5, 6, 7, 20, 21, 50]), LENGTH // block
    times = np.arange(LENGTH).reshape(-1, block).mean(axis=1) - (LENGTH - 1) / 2
    design, noises = (
        np.c_[response[:, cells], np.ones(blocks), times],
        covariance(reflections, blocks),
    )
    means = design @ [30, 90, 20, 50, 10, 70, 2, 0.01]
    means += 0.5 * random.multivariate_normal(np.zeros(blocks), noises)
    weights = np.zeros_like(noises)
    for piece in (slice(gap[0]), slice(gap[-1] + 1, None)) if gap else [slice(None)]:
        weights[piece, piece] = np.linalg.inv(noises[piece, piece])
    prior_v = 2 ** np.rint(np.log2(2 * np.ptp(means)))
    priors = np.array([prior_v / models.records["peak_v"][0]] * 6 + [3.0, 0.01])
    errors = np.linalg.inv(design.T @ weights @ design + np.diag(priors**-2))
    expected = errors @ design.T @ weights @ means

    lit = np.zeros((1, EARLIER + 256 // block), bool)
    lit[0, EARLIER + cells] = True
    gate = Ranges(
        np.array([0, 1]), np.array([15.0 * block]), np.array([30.0 * block]), np.ones((1, 2))
    )
    missing = np.repeat(np.isin(range(blocks), gap), block)[None]
    given = traces(1, 0)
    given["has_gaps"] = bool(gap)
    samples = trace_fit.Samples(np.repeat(means, block)[None], missing)
    fitted = trace_fit.fit_traces(models, samples, given, lit=lit)
    found = fitted.findings[0]
    assert fitted.light_pe[0, cells] == pytest.approx(expected[:6], abs=0.01)
    assert [found["level_v"], 100 * found["slope_v"]] == pytest.approx(
        expected[6:] * [1, 100], abs=0.02
    )
    assert found["n_pe_err"] == pytest.approx(errors[:6, :6].sum() ** 0.5, rel=0.02)
    (light_pe,), (error_pe,) = range_light(models, fitted, missing, gate)
    assert light_pe == pytest.approx(expected[3:5].sum(), abs=0.02)
    assert error_pe == pytest.approx(errors[3:5, 3:5].sum() ** 0.5, rel=0.02)


@pytest.mark.parametrize("reflections", [(), REFLECTIONS], ids=["white", "coloured"])
@pytest.mark.parametrize("name", SHAPES)
def test_long_stretches_are_fitted_alike_up_to_the_end_of_the_window(random, name, reflections):
    models, response = set_up(name, 1, reflections)
    cells = np.r_[1:60, 70:130, 170:LENGTH]
    design = np.c_[response[:, cells], np.ones(LENGTH), np.arange(LENGTH) - (LENGTH - 1) / 2]
    means = response[:, cells] @ random.uniform(0, 30, len(cells)) + random.normal(size=LENGTH)
    weights = np.linalg.inv(covariance(reflections, LENGTH))
    prior_pe = 2 ** np.rint(np.log2(2 * np.ptp(means))) / models.records["peak_v"][0]
    priors = np.array([prior_pe] * len(cells) + [3.0, 0.01])
    normal = design.T @ weights @ design + np.diag(priors**-2)
    expected = np.linalg.solve(normal, design.T @ weights @ means)

    lit = np.zeros((1, EARLIER + 256), bool)
    lit[0, EARLIER + cells] = True
    given = traces(1, 0)
    given["keeps_priors"] = True
    fitted = trace_fit.fit_traces(models, whole(means[None]), given, lit=lit)
    assert fitted.light_pe[0, cells[:-9]] == pytest.approx(expected[:-11], abs=0.02)


@pytest.mark.parametrize("reflections", [(), REFLECTIONS], ids=["white", "coloured"])
@pytest.mark.parametrize(("sigmas", "is_found"), [(3.0, False), (4.6, True)])
def test_light_is_found_from_its_likelihood_ratio(reflections, sigmas, is_found):
    models, response = set_up("tail", 1, reflections)
    pulse, given = response[:, 100], traces(1, trace_fit.MOST_ROUNDS)
    given["is_fixed"], given["level_spread_v"] = True, 0.0
    size = sigmas / np.sqrt(pulse @ np.linalg.solve(covariance(reflections, LENGTH), pulse))
    fitted = trace_fit.fit_traces(models, whole(size * pulse[None]), given)
    assert fitted.lit[0, EARLIER + 100] == fitted.lit.any() == is_found


def test_noise_alone_seldom_gets_light(random):
    given = traces(4000, trace_fit.MOST_ROUNDS)
    given["sigmas"] = given["negative_sigmas"] = trace_fit.threshold_sigmas(given["length"])
    fitted = trace_fit.fit_traces(
        set_up("tail", 1)[0], whole(random.normal(size=(4000, LENGTH))), given
    )
    assert np.mean(fitted.lit.any(axis=1)) < 2 * FALSE_ALARMS


def test_the_baseline_is_subtracted(random):
    samples, signal_v = 2 + random.normal(size=(1, 256)), np.ones((1, 256))
    models = set_up("tail", 1)[0]
    found = trace_fit.fit_traces(models, whole(samples), traces(1, 0), signal_v=signal_v).findings
    times = np.arange(LENGTH) - (LENGTH - 1) / 2
    expected = samples[0, :LENGTH] - found["level_v"] - found["slope_v"] * times
    assert signal_v[0] == pytest.approx(np.pad(expected, (0, 256 - LENGTH)))


def test_reflections_and_correlations_give_each_other():
    lags = covariance(REFLECTIONS, 40)[0]
    assert autoregression.autocorrelation(REFLECTIONS, 40) == pytest.approx(lags)
    assert autoregression.from_covariance(lags, 1e4) == pytest.approx(REFLECTIONS)


def test_the_noise_of_block_means_follows_from_that_of_the_samples():
    averaging = np.kron(np.eye(LENGTH // 4), np.full(4, 1 / 4))
    expected = (averaging @ covariance((0.9, 0.2), LENGTH) @ averaging.T)[0, :10]
    rms, reflections = autoregression.of_means(1.0, (0.9, 0.2), 4)
    found = rms**2 * autoregression.autocorrelation(reflections, 10)
    assert found[0] == pytest.approx(expected[0])
    # The last terms are dropped, as far as they change the noise of long sums by under 5 %.
    assert np.sqrt(found.sum()) == pytest.approx(np.sqrt(expected.sum()), rel=0.05)


@pytest.mark.parametrize("block", [1, 3])
@pytest.mark.parametrize("name", SHAPES)
def test_the_charge_in_each_sample_is_the_light_that_made_the_trace(name, block):
    light = 1e4 * np.exp(-0.5 * ((np.arange(LENGTH) - 80) / 5) ** 2)
    volts = set_up(name, 1)[1] @ light
    models = set_up(name, block)[0]
    fitted = trace_fit.fit_traces(models, whole(volts[None]), traces(1, trace_fit.MOST_ROUNDS))
    charge = sample_charge.sampled_charge(models, volts[None], fitted, np.ones(1), whole=False)
    assert charge.sampled_pe[0] == pytest.approx(light, abs=0.01 * light.max())


def test_a_span_takes_its_share_of_the_samples_at_its_edges(random):
    values, out = random.random((1, 30)), np.zeros(1)
    span_sums.sum_spans(
        values, np.array([[0, 30]]), np.array([0]), np.array([3.25]), np.array([17.5]), out
    )
    assert out == pytest.approx(np.diff(np.interp([3.25, 17.5], range(30), values[0].cumsum())))


def test_a_step_of_bayes_iteration(random):
    response = scipy.linalg.toeplitz(0.9 ** np.arange(40), np.eye(40)[0])
    trace, prior = response @ random.random(40), 0.1 + random.random(40)
    expected = prior * (response.T @ (trace / (response @ prior))) / response.sum(axis=0)
    callable_from_python(bayes.bayes_step)(trace, response @ prior, 0.9, prior)
    assert prior == pytest.approx(expected)


def test_the_iteration_from_a_flat_prior_finds_the_light():
    light = 1000.0 * (np.abs(np.arange(200) - 60) < 20)
    charge = light[None].copy()
    bayes.unfold_flat(charge, np.array([200]), np.array([0.9]), np.ones(1), np.zeros(1))
    assert charge[0].cumsum() == pytest.approx(light.cumsum(), abs=0.005 * light.sum())


def test_pulses_are_cut_at_gaps():
    charge = np.zeros((1, 400))
    charge[0, [*range(50, 70), *range(85, 90), *range(200, 240)]] = 100.0
    searches = np.array([(0, 400, 30, False, 10.0, 1.0, 0.0)], pulse_finding.SEARCH)
    found = pulse_finding.find_pulses(charge, searches)
    assert found.onset == pytest.approx([49, 199])
    assert 90 < found.start[1] < 199


def test_gaps_and_spikes_are_bridged_by_lines(random):
    clean = random.normal(size=100)
    samples = clean[None].copy()
    samples[0, [20, 21, 60]] = np.nan, np.nan, 500
    waves = describe_raw(samples, np.array([100]))
    waves["pulse_width"], waves["steepest_fall"] = 9, 0.2
    samples, missing = mend_samples(samples, waves)
    assert np.flatnonzero(missing).tolist() == [20, 21, 60]
    good = np.setdiff1d(range(100), [20, 21, 60])
    assert samples[0] == pytest.approx(np.interp(range(100), good, clean[good]))


def test_a_clipped_top_is_continued():
    light = 100.0 * (np.abs(np.arange(200) - 60) < 20)
    whole = scipy.signal.lfilter([1], [1, -0.97], light)
    volts, one = np.minimum(whole, 0.8 * whole.max())[None], np.ones(1)
    restore_clipped(volts, np.array([200]), volts.max() * one, 0.97 * one, np.inf * one, 0 * one)
    assert volts[0] == pytest.approx(whole, abs=0.01 * whole.max())


@pytest.mark.parametrize("length", [12, 37])
def test_the_sums(random, length):
    values, taps, out = random.normal(size=3 * length), random.normal(size=7), np.zeros(length)
    callable_from_python(sums.decaying_sum)(values[:length], 0.8, out)
    assert out == pytest.approx(scipy.signal.lfilter([1], [1, -0.8], values[:length]))
    callable_from_python(sums.block_sums)(values, 3, 0.5, out)
    assert out == pytest.approx(values.reshape(-1, 3).sum(axis=1) / 2)
    roomy, out = np.pad(values, (0, sums.SPARE_ROOM)), np.zeros(length + sums.SPARE_ROOM)
    callable_from_python(sums.correlate)(roomy, length, taps, out, length)
    assert out[:length] == pytest.approx(np.correlate(np.pad(values[:length], (0, 6)), taps))
    assert callable_from_python(sums.largest)(values) == values.max()
