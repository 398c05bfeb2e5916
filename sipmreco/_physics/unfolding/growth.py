"""Growing each stretch of light into its faint tail (docs/method.md, "Where there is light").

`grow` is the entry point. A *stretch* is a run of lit bins, and a *box* is even light in some dark
bins. `fit` is the workspace of one trace. It has a column for each lit bin, which holds that bin's
whitened pulse with its tail cancelled. The record `trace` holds the thresholds.
"""

import math

from sipmreco._physics.jit import Record, subroutine, subroutine_or_python
from sipmreco._physics.thresholds import DOUBT_SIGMAS, FALSE_GROWTH, MARGIN, SEEN_SIGMAS
from sipmreco._physics.unfolding.channel_model import EARLIER, Models
from sipmreco._physics.unfolding.least_squares import column_at, light_between
from sipmreco._physics.unfolding.scores import box_sigmas
from sipmreco._physics.unfolding.workspace import Fit, flash_err_pe

Bins = tuple[int, int]
"""The first, and the one after the last."""


@subroutine_or_python
def stop_with_margin(model: Record, blocks: int, first_bin: int, bins: int, times: int) -> int:
    """The bin after the end of a box that is made so many `times` as long, since light fades.

    The box has `bins` bins from `first_bin` on, in a trace of `blocks` blocks. What is added stops
    short of the last bins, whose pulses the end of the window cuts off.
    """
    last_whole_pulse = blocks - 1 - model["rise"] - model["lobe"]
    lengthened_stop = min(last_whole_pulse, first_bin + times * bins)
    return int(max(first_bin + bins, lengthened_stop))


@subroutine
def _grown(
    fit: Fit,
    models: Models,
    trace: Record,
    stretch: Bins,
    room: Bins,
    stretch_err_pe: float,
    rival_sigmas: float,
) -> Bins:
    """The bins of a `stretch` of light, with the box beside it that passes its threshold furthest.

    Boxes of 1, 2, 4, ... bins are tried after and before it, within `room`, which ends at the
    neighbouring stretches. If none passes, or exceeds `rival_sigmas`, the stretch is returned as it
    was. `stretch_err_pe` is the error of its light. Light after it that nearly passes is added to
    the state's `tail_variance`.
    """
    state = fit.states[0]
    model = models.records[state.row]
    blurring_per_pe2 = MARGIN / (flash_err_pe(fit, models) * stretch_err_pe)
    grown = stretch
    doubt_pe = 0.0
    best_excess = 0.0
    for is_after in (True, False):
        dark_bins = room[1] - stretch[1] if is_after else stretch[0] - room[0]
        width = 1
        while width < 2 * dark_bins:
            bins = min(width, dark_bins)
            width *= 2
            first_bin = stretch[1] if is_after else stretch[0] - bins
            sigmas, err_pe = box_sigmas(fit, models, first_bin, first_bin + bins)
            stop = stretch[1]
            excess = sigmas - trace.sigmas
            if is_after:
                stop = stop_with_margin(model, state.blocks, first_bin, bins, MARGIN)
                # Equation 25: the more a box would blur the count, the more it must show.
                blurring = blurring_per_pe2 * err_pe**2
                excess = sigmas - math.sqrt(2 * math.log(1 / FALSE_GROWTH + blurring))
                doubt_pe = max(doubt_pe, sigmas * err_pe * max(0, 1 + excess / DOUBT_SIGMAS))
                # Negative light follows a flash that takes steady light away, or does not fit.
                excess = max(excess, -sigmas - trace.negative_sigmas)
            if bins == 1:  # a flash between two bins makes its neighbours ring, with either sign
                excess = max(excess, abs(sigmas) - SEEN_SIGMAS)
            if excess > best_excess and abs(sigmas) > rival_sigmas:
                best_excess = excess
                grown = (min(stretch[0], first_bin), stop)
    state.tail_variance += doubt_pe**2
    return grown


@subroutine
def grow(fit: Fit, models: Models, trace: Record, rival_sigmas: float) -> bool:
    """Light the best box beside each stretch of significant light. Returns whether any was lit.

    A box must exceed `rival_sigmas`, the significance with which a change of the baseline would
    explain the residual.
    """
    state = fit.states[0]
    columns = fit.columns
    state.tail_variance = 0.0
    has_grown = False
    dark_from = 0
    i = column_at(fit, 0)
    while i < state.count:
        start = columns[i].bin
        while i + 1 < state.count and columns[i + 1].bin == columns[i].bin + 1:
            i += 1
        stop = columns[i].bin + 1
        i += 1
        room = (dark_from, columns[i].bin if i < state.count else state.blocks)
        dark_from = stop
        light_pe, err_pe = light_between(fit, start - 0.5, stop - 0.5)
        if light_pe > SEEN_SIGMAS * err_pe:
            start, stop = _grown(fit, models, trace, (start, stop), room, err_pe, rival_sigmas)
            for j in range(start, stop):
                has_grown |= not fit.lit[EARLIER + j]
                fit.lit[EARLIER + j] = True
    return has_grown
