"""Learning a channel's noise from traces that may hold light (docs/method.md, "The learner").

Light has one sign, and noise has both. So at first everything is called noise. Then whatever
exceeds the other side of the traces is fitted as light, and the noise is measured in what is left,
until it stops falling.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco._physics.noise.autoregression import MOST_TERMS
from sipmreco._physics.noise.baseline import level_prior, slope_prior
from sipmreco._physics.noise.lost_light import Window, find_window, hidden_light, with_window
from sipmreco._physics.noise.sample import Sample
from sipmreco._physics.noise.spectrum import trace_weights, with_measured_noise
from sipmreco._physics.unfolding.fit import WHITE, Fitted
from sipmreco._physics.unfolding.model import EARLIER

_MOST_TURNS = 12
_STILL_FALLING = 0.9
"""Peeling goes on while the noise in a box of any width falls below this share in a turn."""
_MIRROR_QUANTILE = 0.9
_MIRROR_MARGIN = 1.15
"""Light must exceed, by this factor, what the other side stays below in this share of traces."""
_MIRROR_SCALES = 3
"""The mirror is read in boxes of 1, 2 and 4 bins. Wider ones also show that the level is off."""
_LONG_SHARE = 0.25
_FEWEST_LONG_BINS = 8
"""A stretch of light is long if it fills this share of the window, and more than so many bins."""


class Learnt(NamedTuple):
    """What one channel's traces have in common."""

    sample: Sample
    """With the noise, the prior on the slope, and any window."""
    fitted: Fitted
    maybe_lit: Marks
    """The lit bins, and those into which long light may reach unseen."""
    level_v: tuple[float, float]
    """The mean, and the spread from trace to trace."""
    window: Window | None
    hidden_pe: float
    """In each sample: light that passes for noise."""


def learn(sample: Sample, most_terms: int = MOST_TERMS) -> Learnt | None:
    """Learn from traces whose `noise_v` is the least that is possible.

    Returns None if none of them has enough samples to be fitted.
    """
    least_v = sample.noise_v

    def measured(sample: Sample, fitted: Fitted) -> Sample:
        return with_measured_noise(sample, fitted, least_v, most_terms)

    sample = sample.having(level_spread_v=np.inf)
    fitted = _without_mean_trace(sample)
    if not fitted.findings["is_fitted"].any():
        return None
    sample = measured(sample, fitted)
    lit = None
    for turn in range(_MOST_TURNS):
        before_pe = _box_errors_pe(sample)
        fitted = sample.search(*_mirror_thresholds(sample, lit))
        lit = fitted.lit
        sample = measured(sample, fitted)
        if turn > 0 and (_box_errors_pe(sample) > _STILL_FALLING * before_pe).all():
            break

    # From here on the thresholds are the usual ones.
    fitted = sample.search()
    sample = _with_slope(measured(sample, fitted), fitted)
    fitted = sample.search()
    window = find_window(sample, fitted)
    if window is None and sample.slope_v[0] < 0:  # faint light early in the window looks like that
        flat = sample.having(slope_v=0.0)
        window = _window_that_leaves_no_slope(flat)
        sample = flat if window else sample
    if window:
        sample = with_window(sample, window.start, window.stop)
        fitted = sample.search()
    sample = _with_slope(measured(sample, fitted), fitted)
    fitted = sample.search()
    apart = sample.refit(_beyond_long_light(sample, fitted.lit))
    level_v = level_prior(_before_long_light(sample, apart).findings, trace_weights(fitted))
    hidden_pe = hidden_light(sample, apart)
    return Learnt(measured(sample, fitted), fitted, apart.lit, level_v, window, hidden_pe)


def _without_mean_trace(sample: Sample) -> Fitted:
    """A fit of nothing but the level, and of the run's mean trace in any size."""
    bare = replace(sample, channel=replace(sample.channel, expected=()))
    fitted = bare.having(noise_v=1e20).refit(None)  # so much noise that no slope is demanded
    residual_v = fitted.residuals_v[:, WHITE]
    shapes_v = residual_v.mean(axis=0) * (residual_v != 0)
    sizes = np.sum(residual_v * shapes_v, axis=1) / (np.sum(shapes_v**2, axis=1) + 1e-300)
    residual_v -= sizes[:, None] * shapes_v
    return fitted


def _mirror_thresholds(sample: Sample, lit: Marks | None) -> tuple[float, float]:
    """The thresholds for positive and for negative light, each from the other side's extremes."""
    fitted = sample.refit(lit)
    scales = range(min(_MIRROR_SCALES, sample.models.energy.shape[1]))
    scores = np.hstack([sample.box_scores(fitted, scale) for scale in scales])
    extremes = [-scores.min(axis=1), scores.max(axis=1)]
    positive, negative = _MIRROR_MARGIN * np.quantile(extremes, _MIRROR_QUANTILE, axis=1)
    usual = sample.traces["sigmas"].max()
    return float(np.clip(positive, 1.0, usual)), max(negative, usual)


def _box_errors_pe(sample: Sample) -> Floats:
    """The noise, as the error of the light in a box of each width."""
    return np.asarray(sample.noise_v / np.sqrt(sample.models.energy[0].max(axis=1) + 1e-300))


def _with_slope(sample: Sample, fitted: Fitted) -> Sample:
    """The faint end of long light looks like a rise, so a rise must show apart from that."""
    weights = trace_weights(fitted)
    slope_v, spread_v = slope_prior(fitted.findings, weights)
    if slope_v > 0 or (slope_v == 0 and spread_v > 0):
        apart = sample.refit(_beyond_long_light(sample, fitted.lit))
        slope_v, spread_v = slope_prior(apart.findings, weights)
    return sample.having(slope_v=slope_v, slope_spread_v=spread_v)


def _window_that_leaves_no_slope(sample: Sample) -> Window | None:
    window = find_window(sample, sample.search())
    if window is None:
        return None
    fitted = with_window(sample, window.start, window.stop).search()
    return None if slope_prior(fitted.findings, trace_weights(fitted))[0] else window


def _long_lengths(sample: Sample, lit: Marks) -> Ints:
    """[trace, bin]: how long a stretch of light has lasted, where that is long; else zero."""
    bins = np.arange(lit.shape[1])
    is_lit = lit & (bins >= EARLIER)
    lengths = bins - np.maximum.accumulate(np.where(is_lit, 0, bins), axis=1)
    blocks = (sample.traces["stop"] - sample.traces["first"]) // sample.channel.block
    shortest = np.maximum(_LONG_SHARE * blocks, _FEWEST_LONG_BINS)
    return np.asarray(lengths * (lengths > shortest[:, None]))


def _beyond_long_light(sample: Sample, lit: Marks) -> Marks:
    """The lit bins, and all that follow a long stretch of them."""
    return np.asarray(lit | np.logical_or.accumulate(_long_lengths(sample, lit), axis=1))


def _before_long_light(sample: Sample, fitted: Fitted) -> Fitted:
    """A fit whose level comes from before the long light, of which dim traces have as much unseen.

    A sloping baseline needs the whole window, and keeps the given fit.
    """
    lengths = _long_lengths(sample, fitted.lit)
    lengths = lengths[lengths.any(axis=1)]
    if len(lengths) == 0 or sample.slope_v[0]:
        return fitted
    starts = lengths.argmax(axis=1) - lengths.max(axis=1) + 1
    start = max(np.median(starts), EARLIER + 2)
    return sample.refit(fitted.lit | (np.arange(fitted.lit.shape[1]) >= start))
