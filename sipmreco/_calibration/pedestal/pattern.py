"""The fixed pattern: what a channel's waveforms have in each sample, beside level and slope."""

import numpy as np
import scipy.fft
import scipy.special

from sipmreco._physics.jit import Floats, Marks
from sipmreco._physics.thresholds import FALSE_ALARMS
from sipmreco._physics.unfolding.trace_fit import PLAIN, Fitted


def has_pattern(values: Floats, is_there: Marks) -> bool:
    """Whether the mean of the rows differs from a line: in a sample, at a frequency, or overall."""
    centred = without_lines(values, is_there)
    count = len(centred)
    sigmas = []
    for parts in (centred, scipy.fft.dct(centred)):
        errors = parts.std(axis=0, ddof=1) / np.sqrt(count)
        sigmas.append(np.abs(parts.mean(axis=0)) / (errors + 1e-6 * errors.max() + 1e-300))
    chances = 2 * scipy.special.stdtr(count - 1, -np.array(sigmas))
    n_values = values.shape[1]
    # Fisher's method sums the evidence of all frequencies, which are nearly independent.
    overall = scipy.special.chdtrc(2 * n_values, -2 * np.log(chances[1] + 1e-300).sum())
    return bool(min(chances.min() * 2 * n_values, overall) < FALSE_ALARMS / 2)


def first_pattern(values: Floats, is_there: Marks) -> Floats:
    """The mean of the middle half of each sample's values, which dark counts hardly reach."""
    centred = without_lines(values, is_there)
    ordered = np.sort(np.where(is_there, centred, np.inf), axis=0)
    counts = is_there.sum(axis=0)
    ranks = np.arange(len(ordered))[:, None]
    is_middle = (ranks >= counts // 4) & (ranks < counts - counts // 4)
    return np.asarray(ordered.sum(axis=0, where=is_middle) / np.maximum(is_middle.sum(axis=0), 1))


def mean_residual_v(fitted: Fitted, weights: Floats, n_samples: int) -> Floats:
    """For each sample, of a fit whose blocks are single samples."""
    residual_v = fitted.residuals_v[:, PLAIN, :n_samples]
    first = fitted.traces["first"][:, None]
    places = np.arange(n_samples)
    residual_v = np.take_along_axis(residual_v, (places - first) % n_samples, axis=1)
    is_there = (places >= first) & (places < fitted.traces["stop"][:, None]) & ~np.isnan(residual_v)
    return np.asarray(weights @ np.where(is_there, residual_v, 0.0) / (weights @ is_there + 1e-9))


def without_lines(values: Floats, is_there: Marks) -> Floats:
    """Each row less its own best line, and zero where it has no value."""
    counts = np.maximum(is_there.sum(axis=1, keepdims=True), 1)
    times = np.arange(values.shape[1]) * is_there
    times = (times - times.sum(axis=1, keepdims=True) / counts) * is_there
    centred = (values - np.sum(values * is_there, axis=1, keepdims=True) / counts) * is_there
    slopes = np.sum(centred * times, axis=1) / (np.sum(times**2, axis=1) + 1e-300)
    return np.asarray(centred - slopes[:, None] * times)
