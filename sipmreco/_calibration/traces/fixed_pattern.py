"""The fixed pattern: what a channel's waveforms have in each sample, beside level and slope."""

import dataclasses

import numpy as np
import scipy.fft
import scipy.special

from sipmreco._calibration.traces.reading import subtracted
from sipmreco._physics.jit import Floats, Marks
from sipmreco._physics.noise.autoregression import MOST_STORED_TERMS
from sipmreco._physics.noise.learner import learn
from sipmreco._physics.noise.spectrum import trace_weights
from sipmreco._physics.thresholds import FALSE_ALARMS
from sipmreco._physics.unfolding.channel_model import Channel
from sipmreco._physics.unfolding.trace_fit import PLAIN, Fitted
from sipmreco._survey.noise import channel_data
from sipmreco.plugin import Batch

_TURNS = 3


def measure_pattern(batch: Batch, channel: Channel) -> Floats | None:
    """The pattern in counts, from waveforms without light. None if there is no significant one.

    Dark counts are fitted with the pulse of `channel`, whose blocks must be single samples. What
    the mean residual then shows is pattern too.
    """
    is_there = samples_there(batch)
    if not has_pattern(batch["samples"], is_there):
        return None
    pattern = _mean_of_middle_half(batch["samples"], is_there)
    learnt = learn(channel_data(subtracted(batch, pattern), channel), MOST_STORED_TERMS)
    if learnt is None:
        return None
    volts_per_count = batch["polarity"][0] * batch["volts_per_count"][0]
    for _ in range(_TURNS):
        samples = learnt.data.samples._replace(values=batch["samples"] - pattern)
        fitted = dataclasses.replace(learnt.data, samples=samples).search()
        pattern = pattern + _mean_residual_v(fitted, len(pattern)) / volts_per_count
    is_ever_there = np.asarray(is_there.any(axis=0, keepdims=True))
    return np.asarray(without_lines(pattern[None], is_ever_there)[0])


def samples_there(batch: Batch) -> Marks:
    """[waveform, sample]: those that were recorded, and are signal."""
    places = np.arange(batch["samples"].shape[1])
    return np.asarray(~batch["missing"] & (places < batch.lengths[:, None]))


def without_lines(values: Floats, is_there: Marks) -> Floats:
    """Each row less its own best straight line, and zero where it has no value."""
    counts = np.maximum(is_there.sum(axis=1, keepdims=True), 1)
    times = np.arange(values.shape[1]) * is_there
    times = (times - times.sum(axis=1, keepdims=True) / counts) * is_there
    centred = (values - np.sum(values * is_there, axis=1, keepdims=True) / counts) * is_there
    slopes = np.sum(centred * times, axis=1) / (np.sum(times**2, axis=1) + 1e-300)
    return np.asarray(centred - slopes[:, None] * times)


def has_pattern(values: Floats, is_there: Marks) -> bool:
    """Whether the mean of the rows differs from a line: in a sample, at a frequency, or overall."""
    centred = without_lines(values, is_there)
    by_sample = _chances_of_means(centred)
    by_frequency = _chances_of_means(scipy.fft.dct(centred))
    n_tests = 2 * values.shape[1]
    of_any_one = n_tests * min(by_sample.min(), by_frequency.min())
    # Fisher's method sums the evidence of all frequencies, which are nearly independent.
    overall = scipy.special.chdtrc(n_tests, -2 * np.log(by_frequency + 1e-300).sum())
    return bool(min(of_any_one, overall) < FALSE_ALARMS / 2)


def _chances_of_means(values: Floats) -> Floats:
    """For each column, the chance that noise puts its mean so far from zero: Student's t-test."""
    errors = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    sigmas = np.abs(values.mean(axis=0)) / (errors + 1e-6 * errors.max() + 1e-300)
    return np.asarray(2 * scipy.special.stdtr(len(values) - 1, -sigmas))


def _mean_of_middle_half(values: Floats, is_there: Marks) -> Floats:
    """The mean of the middle half of each sample's values, which dark counts hardly reach."""
    centred = without_lines(values, is_there)
    ordered = np.sort(np.where(is_there, centred, np.inf), axis=0)
    counts = is_there.sum(axis=0)
    ranks = np.arange(len(ordered))[:, None]
    is_middle = (ranks >= counts // 4) & (ranks < counts - counts // 4)
    return np.asarray(ordered.sum(axis=0, where=is_middle) / np.maximum(is_middle.sum(axis=0), 1))


def _mean_residual_v(fitted: Fitted, n_samples: int) -> Floats:
    """The mean residual in each sample, of a fit whose blocks are single samples."""
    weights = trace_weights(fitted)
    first = fitted.traces["first"][:, None]
    stop = fitted.traces["stop"][:, None]
    places = np.arange(n_samples)
    # A trace's residuals count from the first sample that it has.
    residual_v = fitted.residuals_v[:, PLAIN, :n_samples]
    residual_v = np.take_along_axis(residual_v, (places - first) % n_samples, axis=1)
    is_there = (places >= first) & (places < stop) & ~np.isnan(residual_v)
    return np.asarray(weights @ np.where(is_there, residual_v, 0.0) / (weights @ is_there + 1e-9))
