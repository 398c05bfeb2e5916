"""Learning a channel's noise from traces that may hold light (docs/method.md, "The learner").

Light has one sign, and noise has both. So at first everything is called noise. Then whatever
exceeds the other side of the traces is fitted as light, and the noise is measured in what is left,
until it stops falling.

`data` holds the traces and the noise model so far. `data.search()` finds and fits the light, and
`data.refit(lit)` fits only the given bins.
"""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Marks
from sipmreco._physics.noise.autoregression import MOST_TERMS
from sipmreco._physics.noise.baseline import lengthened, level_prior, with_measured_slope
from sipmreco._physics.noise.channel_data import ChannelData
from sipmreco._physics.noise.hidden_light import hidden_light
from sipmreco._physics.noise.lost_light import Window, find_window, with_window
from sipmreco._physics.noise.spectrum import with_measured_noise
from sipmreco._physics.thresholds import MIRROR_MARGIN, MIRROR_QUANTILE, STILL_FALLING
from sipmreco._physics.unfolding.trace_fit import WHITE, Fitted

_MOST_TURNS = 12
_MIRROR_SCALES = 3
"""The mirror is read in boxes of 1, 2 and 4 bins. Wider ones also show that the level is off."""


class Learnt(NamedTuple):
    """What one channel's traces have in common."""

    data: ChannelData
    """With the noise, the prior on the slope, and any window."""
    fitted: Fitted
    """The last search for light."""
    level_v: tuple[float, float]
    """The mean, and the spread from trace to trace."""
    window: Window | None
    """Where the run has light that single traces lose."""
    hidden_pe: float
    """In each sample: light that passes for noise."""


def learn(data: ChannelData, most_terms: int = MOST_TERMS) -> Learnt | None:
    """Measure a channel's noise, level and slope, and any light that single traces do not show.

    The `noise_v` with which `data` comes is a floor under the result. The noise model gets up to
    `most_terms` terms. Returns None if no trace has enough samples to be fitted.
    """
    least_v = data.noise_v
    data = data.having(level_spread_v=np.inf)
    fitted = _without_mean_trace(data)
    if not fitted.findings["is_fitted"].any():
        return None
    data = with_measured_noise(data, fitted, least_v, most_terms)
    data = _peel_off_light(data, least_v, most_terms)

    # From here on the thresholds are the usual ones.
    fitted = data.search()
    data = with_measured_noise(data, fitted, least_v, most_terms)
    data = with_measured_slope(data, fitted)
    fitted = data.search()
    if data.slope_v[0]:  # the first search has taken some of the slope for light
        data = with_measured_slope(data, fitted)
        fitted = data.search()
    window = find_window(data, fitted, is_blind=True)
    if window:
        data = with_window(data, window.start, window.stop)
        fitted = data.search()
    data = with_measured_noise(data, fitted, least_v, most_terms)
    data = with_measured_slope(data, fitted)

    fitted = data.search()
    lengthened_fit = data.refit(lengthened(fitted.lit))
    level_v = level_prior(data, fitted, lengthened_fit)
    hidden_pe = hidden_light(data, lengthened_fit)
    data = with_measured_noise(data, fitted, least_v, most_terms)
    return Learnt(data, fitted, level_v, window, hidden_pe)


def _peel_off_light(data: ChannelData, least_v: float, most_terms: int) -> ChannelData:
    """Fit the light that stands out, and measure the noise in the rest, until that stops falling.

    Returns `data` with that noise, which is at least `least_v` and has up to `most_terms` terms.
    """
    lit = None
    for turn in range(_MOST_TURNS):
        before_pe = _box_errors_pe(data)
        fitted = data.search(*_mirror_thresholds(data, lit))
        lit = fitted.lit
        data = with_measured_noise(data, fitted, least_v, most_terms)
        if turn > 0 and (_box_errors_pe(data) > STILL_FALLING * before_pe).all():
            break
    return data


def _without_mean_trace(data: ChannelData) -> Fitted:
    """A fit of the baseline alone, with the run's mean trace taken out of its whitened residuals.

    The mean trace is scaled to fit each trace. So light at a fixed time does not pass for noise.
    """
    fitted = data.without_windows().refit(None)
    residual_v = fitted.residuals_v[:, WHITE]
    shapes_v = residual_v.mean(axis=0) * (residual_v != 0)
    sizes = np.sum(residual_v * shapes_v, axis=1) / (np.sum(shapes_v**2, axis=1) + 1e-300)
    residual_v -= sizes[:, None] * shapes_v
    return fitted


def _mirror_thresholds(data: ChannelData, lit: Marks | None) -> tuple[float, float]:
    """The thresholds in sigmas for positive and for negative light, each from the other side.

    With the bins `lit` fitted, each trace's most negative box shows how far noise reaches, and so
    sets the threshold for positive light. That is at most the usual one. The threshold for negative
    light comes from the most positive boxes, and is at least the usual one.
    """
    fitted = data.refit(lit)
    scales = range(min(_MIRROR_SCALES, data.models.energy.shape[1]))
    scores = np.hstack([data.box_scores(fitted, scale) for scale in scales])
    extremes = [-scores.min(axis=1), scores.max(axis=1)]
    positive, negative = MIRROR_MARGIN * np.quantile(extremes, MIRROR_QUANTILE, axis=1)
    usual = data.traces["sigmas"].max()
    if data.channel.shot_noise:  # a flash takes steady light away, which is no noise
        negative = usual
    return float(np.clip(positive, 1.0, usual)), max(negative, usual)


def _box_errors_pe(data: ChannelData) -> Floats:
    """The noise, as the error in p.e. of each bin's light in a box of 1, 2, 4, ... bins."""
    norms_v = data.channel.response.scale * np.sqrt(data.models.energy[0].max(axis=1) + 1e-300)
    return np.asarray(data.noise_v / norms_v)
