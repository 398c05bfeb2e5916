"""The level and the slope that a channel's traces share, and their spread from trace to trace.

These become the fit's priors (docs/method.md, "Level and slope"). `data` holds the channel's
traces, `fitted` a fit of them, and `weights` a number from 0 to 1 for each trace. `lit` is [trace,
bin], with the `EARLIER` bins before the window first.
"""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Marks
from sipmreco._physics.noise.channel_data import ChannelData
from sipmreco._physics.noise.spectrum import trace_weights
from sipmreco._physics.thresholds import MARGIN, OUTLIER_SIGMAS, SEEN_SIGMAS
from sipmreco._physics.unfolding.channel_model import EARLIER
from sipmreco._physics.unfolding.trace_fit import FEWEST_BLOCKS_TO_FIT, Fitted

_NO_UNDERSHOOT = 1e-4
"""As a share of a pulse's height: what rounding may leave below zero."""
_MEDIAN_SQUARE = 0.455
"""Of a unit Gaussian."""


class _Scatter(NamedTuple):
    """How the level, or the slope, is distributed over the traces."""

    mean: float
    mean_variance: float
    variance: float
    """From trace to trace, beyond what their errors explain."""
    variance_err: float


def level_prior(data: ChannelData, fitted: Fitted, lengthened_fit: Fitted) -> tuple[float, float]:
    """The mean level of the traces, and its spread from trace to trace, in volts.

    They come from `lengthened_fit`, which is `fitted` again with each stretch of light made longer.
    Unseen light may still lift the samples after a flash. So if the samples before the light lie
    lower, their level is taken as far as they show it, and the difference widens the spread.
    """
    weights = trace_weights(fitted)
    level = _scatter_of("level", lengthened_fit, weights)
    variance = level.variance
    if data.slope_v[1]:  # with few dark samples left, the level's spread passes for the slope's
        variance = max(variance, _scatter_of("level", fitted, weights).variance)
    variance += level.mean_variance
    opening = _before_light(data, fitted)
    lit_weights = weights * fitted.lit[:, EARLIER:].any(axis=1) * opening.findings["is_fitted"]
    if lit_weights.any():
        before = _scatter_of("level", opening, lit_weights)
        if data.channel.shot_noise:  # a flash takes steady light away, and so lowers them
            return before.mean, np.sqrt(before.variance + before.mean_variance)
        # No single trace shows the lift, and only those with light have it. That bounds its size,
        # so a few false seeds, whose samples before them lie low by chance, count for little.
        likely_lift_v2 = SEEN_SIGMAS**2 * level.mean_variance * lit_weights.sum()
        believed = likely_lift_v2 / (likely_lift_v2 + before.mean_variance)
        lift_v = believed * max(0.0, level.mean - before.mean)
        return level.mean - lift_v, np.sqrt(variance + lift_v**2)
    return level.mean, np.sqrt(variance)


def with_measured_slope(data: ChannelData, fitted: Fitted) -> ChannelData:
    """A copy of `data` whose prior on the slope has the mean and the spread that `fitted` shows.

    The faint end of long light looks like a rise, so a rise must also show at the end of the
    window, or beyond the light's reach. With declared steady light, `data` is returned as it is.
    """
    # The tail of earlier light can imitate any slope, and so can steady light after a flash.
    weights = trace_weights(fitted) * ~fitted.lit[:, :EARLIER].any(axis=1)
    if data.channel.shot_noise or not weights.any():
        return data
    found = _scatter_of("slope", fitted, weights)
    slope_v, spread_v = _significant(found)
    if slope_v >= 0 and spread_v > 0:
        least_v = _least_rise(data, weights)
        if least_v > 0:
            return data.having(slope_v=max(slope_v, least_v), slope_spread_v=spread_v)
        # The start of dim light is found late, so half a pulse's width before it is left out too.
        lit = lengthened(fitted.lit)
        for _ in range(1 + data.models.records["lobe"][0] // 2):
            lit[:, EARLIER:-1] |= lit[:, EARLIER + 1 :]
        beyond_light = _scatter_of("slope", data.refit(lit), weights)
        # Where too little is left to show the same slope and spread again, neither is believed.
        mean_v = min(beyond_light.mean, found.mean)
        variance = min(beyond_light.variance, found.variance)
        slope_v, spread_v = _significant(
            beyond_light._replace(mean=max(0, mean_v), variance=variance)
        )
    return data.having(slope_v=slope_v, slope_spread_v=spread_v)


def lengthened(lit: Marks) -> Marks:
    """The `lit` bins, with each stretch in the window going on to `MARGIN` times its length."""
    bins = np.arange(lit.shape[1])
    is_lit = lit & (bins >= EARLIER)
    last_dark = np.maximum.accumulate(np.where(is_lit, 0, bins), axis=1)
    lit_so_far = bins - last_dark
    reached = np.maximum.accumulate(last_dark + MARGIN * lit_so_far, axis=1)
    return np.asarray(lit | (reached > bins))


def _least_rise(data: ChannelData, weights: Floats) -> float:
    """A lower limit on the mean slope, in volts for each sample, from the window's last third.

    Light only fades there, so it can only lower that slope. For a pulse with an undershoot, which
    fades upwards, the result is zero.
    """
    pulse = data.models.pulse[0, 0]
    if pulse.min() < -_NO_UNDERSHOOT * pulse.max():
        return 0.0
    first = (data.traces["first"] + 2 * data.traces["stop"]) // 3
    last_third = data.without_windows().having(first=first)
    slope = _scatter_of("slope", last_third.refit(None), weights)
    return float(slope.mean - SEEN_SIGMAS * np.sqrt(slope.mean_variance))


def _before_light(data: ChannelData, fitted: Fitted) -> Fitted:
    """A fit whose baseline comes from the samples before each trace's first light.

    All bins from that light on are lit, so that they say nothing of the baseline.
    """
    lit = fitted.lit.copy()
    if data.channel.shot_noise:  # above the dent, the true level passes for earlier light
        lit[:, :EARLIER] = False
    lit[:, EARLIER:] = np.logical_or.accumulate(lit[:, EARLIER:], axis=1)
    # Later bins would all be lit, and only cost time.
    blocks = lit[:, EARLIER:].argmax(axis=1) + FEWEST_BLOCKS_TO_FIT
    stop = np.minimum(data.traces["stop"], data.traces["first"] + blocks * data.channel.block)
    return data.having(stop=stop).refit(lit)


def _significant(found: _Scatter) -> tuple[float, float]:
    """The mean and the spread for a prior. Each is zero unless the traces demand it."""
    has_mean = found.mean**2 > SEEN_SIGMAS**2 * found.mean_variance
    has_spread = found.variance > SEEN_SIGMAS * found.variance_err
    variance = found.variance * has_spread + found.mean_variance * (has_mean or has_spread)
    return found.mean * has_mean, np.sqrt(variance)


def _scatter_of(part: str, fitted: Fitted, weights: Floats) -> _Scatter:
    """The mean and the scatter over the traces of their "level" or "slope", as `part` says.

    Each trace gives what it shows without the prior, with an error. Mean and variance are found by
    maximum likelihood, in which outliers lose their weight.
    """
    values = fitted.findings[f"shown_{part}_v"]
    error_variances = fitted.findings[f"shown_{part}_err_v"].clip(1e-60, 1e30) ** 2
    # The start is one that outliers cannot pull away.
    precision = weights / (error_variances + np.median(error_variances))
    mean = np.quantile(values, 0.5, weights=precision, method="inverted_cdf")
    squares = (values - mean) ** 2
    usual_square = np.quantile(squares, 0.5, weights=precision, method="inverted_cdf")
    variance = float(usual_square) / _MEDIAN_SQUARE
    for _ in range(5):
        expected = error_variances + variance
        tolerated = OUTLIER_SIGMAS**2 * expected
        kept = weights * (tolerated / np.maximum(tolerated, squares)) ** 2
        precision = kept / expected
        mean = precision @ values / precision.sum()
        squares = (values - mean) ** 2
        leverage = precision / expected
        variance = max(0.0, leverage @ (squares - error_variances) / leverage.sum())
    variance_err = np.sqrt(2 / (kept @ error_variances**-2))
    return _Scatter(mean, 1 / precision.sum(), variance, variance_err)
