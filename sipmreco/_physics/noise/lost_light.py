"""Light that single traces lose, but that the sum over a run shows (docs/method.md, "The window").

`find_window` is the entry point. `data` holds a channel's traces, `fitted` a fit of them, and
`weights` a number from 0 to 1 for each trace. A box is even light in 1, 2, 4, ... bins, and its
score in a trace is its significance in that trace's residual.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints
from sipmreco._physics.noise.baseline import with_measured_slope
from sipmreco._physics.noise.channel_data import ChannelData
from sipmreco._physics.noise.spectrum import trace_weights
from sipmreco._physics.thresholds import MARGIN, PICKUP_SHARE, SEEN_SIGMAS
from sipmreco._physics.unfolding.channel_model import EARLIER
from sipmreco._physics.unfolding.growth import stop_with_margin
from sipmreco._physics.unfolding.pulse_shape import SHORT_WIDTH
from sipmreco._physics.unfolding.trace_fit import Fitted

_NEGLIGIBLE_SHARE = 0.003
"""A loss of no more than this share of the light needs no window."""
_MOST_BOXES = 6


class Window(NamedTuple):
    """Where a triggered run has light that its single traces lose."""

    start: float
    stop: float
    """In samples."""
    lost_pe: float
    """What an average trace gains if light is always fitted there."""
    lost_err_pe: float
    found_pe: float
    """What it holds without that."""


class _Box(NamedTuple):
    """A box of `bins` bins, and its significance in the sum over the traces."""

    sigmas: float
    first_bin: int
    bins: int


def find_window(data: ChannelData, fitted: Fitted, *, is_blind: bool = False) -> Window | None:
    """The window in which the sum of the residuals shows light, if there is one.

    `is_blind` says that no pedestal run has shown the baseline. Its slope is then measured anew
    for each window that is tried, and what comes before a flash is taken for pickup.
    """
    weights = trace_weights(fitted)
    window = _grown_window(data, fitted, weights, is_blind)
    has_light = fitted.findings["stop_lit"] > 0
    if window is None and (weights * has_light).any() and not has_light.all():
        # The tails of flashes show best without the empty events.
        return _grown_window(data, fitted, weights * has_light, is_blind)
    return window


def _grown_window(
    data: ChannelData, fitted: Fitted, weights: Floats, is_blind: bool
) -> Window | None:
    """Widen a window by the most significant box in the sum of the residuals, until none is left.

    After each box, all traces are fitted again with the window lit. Returns the last window with
    which the mean count gained significantly, or None. It stops where the sum turns very negative,
    since the box was then pickup. `is_blind` is as for `find_window`.
    """
    threshold = data.traces["sigmas"].max()
    model = data.models.records[0]
    blocks = data.traces["stop"].max() // model["block"]
    first_bins = _first_telling_bins(data, fitted) * is_blind
    best, _ = _extremes(data, fitted, weights, first_bins)
    window = None
    start = np.inf
    stop = -np.inf
    for _ in range(_MOST_BOXES):
        if best.sigmas < threshold:
            break
        end = stop_with_margin(model, blocks, best.first_bin, best.bins, MARGIN)
        start = min(start, max(0, best.first_bin - 1) * model["block"])
        stop = max(stop, end * model["block"])
        wider = with_window(data, start, stop)
        again = wider.search()
        if is_blind:  # lost light tilts the baseline
            wider = with_measured_slope(wider, again)
            again = wider.search()
        following, lowest = _extremes(wider, again, weights, first_bins)
        if -lowest > max(threshold, PICKUP_SHARE * best.sigmas):
            break
        gains_pe = again.findings["n_pe"] - fitted.findings["n_pe"]
        lost_pe = np.average(gains_pe, weights=weights)
        lost_err_pe = np.linalg.norm(weights * (gains_pe - lost_pe)) / weights.sum()
        found_pe = np.average(fitted.findings["n_pe"], weights=weights)
        if lost_pe > max(SEEN_SIGMAS * lost_err_pe, _NEGLIGIBLE_SHARE * abs(found_pe)):
            window = Window(float(start), float(stop), lost_pe, lost_err_pe, found_pe)
        best = following
    return window


def _first_telling_bins(data: ChannelData, fitted: Fitted) -> Ints:
    """For each trace, the first bin from which its residual may count as lost light.

    That is 0, but in a trace with a bright flash it is the bin in which that flash's stretch of
    light starts. In a short window, no bin of such a trace counts.
    """
    found = fitted.findings
    is_bright = found["n_pe"] > MARGIN * fitted.traces["sigmas"] * found["n_pe_err"]
    bins = np.arange(fitted.light_pe.shape[1])
    if data.width <= SHORT_WIDTH:  # a bright flash fits too roughly there to show anything
        return np.asarray(is_bright * len(bins))
    brightest = fitted.light_pe.argmax(axis=1)
    is_dark_before = ~fitted.lit[:, EARLIER:] & (bins < brightest[:, None])
    return np.asarray(is_bright * np.max(is_dark_before * (bins + 1), axis=1))


def with_window(data: ChannelData, start: float, stop: float) -> ChannelData:
    """A copy of `data` in which light is also always fitted from the sample `start` to `stop`."""
    expected = (*data.channel.expected, (start, stop))
    return replace(data, channel=replace(data.channel, expected=expected))


def _extremes(
    data: ChannelData, fitted: Fitted, weights: Floats, first_bins: Ints
) -> tuple[_Box, float]:
    """The most significant box in the sum of the residuals, and the most negative significance.

    For the box, each trace counts only from its entry of `first_bins` on.
    """
    best = _Box(0.0, 0, 1)
    lowest = 0.0
    shifts = np.rint(data.traces["first"] / data.channel.block).astype(np.int64)
    for doublings in range(data.models.energy.shape[1]):
        scores = data.box_scores(fitted, doublings) * weights[:, None]
        is_counted = np.arange(scores.shape[1]) >= first_bins[:, None]
        sigmas = _summed_sigmas(scores * is_counted, shifts, weights)
        best = max(best, _Box(sigmas.max(), int(sigmas.argmax()), 1 << doublings))
        lowest = min(lowest, _summed_sigmas(scores, shifts, weights).min())
    return best, lowest


def _summed_sigmas(scores: Floats, shifts: Ints, weights: Floats) -> Floats:
    """For each bin, the sum of `scores` [trace, bin] over the traces, divided by its error.

    The error is the root of their summed squares. Each row is first delayed by its number of
    `shifts`, in bins.
    """
    if shifts.any():  # bins count from the first sample that is there
        places = (np.arange(scores.shape[1]) - shifts[:, None]) % scores.shape[1]
        scores = np.take_along_axis(scores, places, axis=1)
    # Lit bins have next to no scores, which say nothing however alike they are.
    variances = np.sum(scores**2, axis=0) + 1e-3 * weights.sum()
    return np.asarray(scores.sum(axis=0) / np.sqrt(variances))
