"""What a fit says of the light: how much, and what of it lies at an edge or is negative.

`note_findings` is the entry point, and fills in the record `found`. `fit` is the finished fit of
one trace, with a column for each lit bin in the order of time. `light_between(fit, a, b)` gives the
p.e. and their error in a range, where bin j reaches from j - 1/2 to j + 1/2. `model.rise` counts
the blocks from a pulse's start to its top, and `model.tail` is its decay time in samples.
"""

import math

import numpy as np

from sipmreco._physics.jit import Record, subroutine
from sipmreco._physics.thresholds import HINT_SIGMAS, RINGING_SHARE, SEEN_SIGMAS
from sipmreco._physics.unfolding.channel_model import EARLIER, Models
from sipmreco._physics.unfolding.least_squares import Ramps, light_between, light_within_ramps
from sipmreco._physics.unfolding.workspace import IN_A_GAP, Fit, flash_err_pe

_LAST_PART = 8
"""Light is judged to go on by the last of so many parts. A shorter gap does not end it."""
_MOST_MISSED_PE = 5.0
"""Light has ended if it should have given so many p.e. since, and has given none."""

FINDINGS = np.dtype(
    [
        # The baseline
        ("level_v", "f8"),  # in the middle of the window
        ("level_err_v", "f8"),
        ("slope_v", "f8"),  # its rise for each sample
        ("slope_err_v", "f8"),
        ("shown_level_v", "f8"),  # what the trace alone says of these, without the prior on each
        ("shown_level_err_v", "f8"),
        ("shown_slope_v", "f8"),
        ("shown_slope_err_v", "f8"),
        ("level_shift_v", "f8"),  # the shown level less the mean of its prior
        ("level_shift_sigmas", "f8"),
        # The fit
        ("noise_v", "f8"),  # the RMS of a block mean, from which the errors follow
        ("chi2_ndf", "f8"),
        ("ndf", "f8"),
        ("lit_share", "f8"),  # of the window's bins
        ("prior_doublings", "i8"),  # the width of the prior on a bin's light
        ("covariance", "f8"),  # of level and slope, in units of the noise's variance
        ("n_stretches", "i8"),  # of lit bins, with dark ones between
        ("first_gap_bin", "i8"),  # the range of the missing blocks that light follows
        ("stop_gap_bin", "i8"),
        ("gap_pe", "f8"),  # the light that may have been lost in them
        ("is_fitted", "?"),  # the trace has enough samples
        ("is_unfinished", "?"),  # the search for light did not come to an end
        # The count
        ("first_bin", "i8"),  # the bins that are counted
        ("stop_bin", "i8"),
        ("last_share", "f8"),  # the share of the last of them that counts
        ("first_lit", "i8"),  # those of them that span the light; both are zero without any
        ("stop_lit", "i8"),
        ("light_start", "i8"),  # the samples that have a share in those; likewise zero
        ("light_stop", "i8"),
        ("n_pe", "f8"),
        ("n_pe_err", "f8"),
        ("tail_variance", "f8"),  # the part of that error's square that is for an unseen tail
        ("bin_err_pe", "f8"),  # the error of an instant flash whose time is known
        # The edges of the window
        ("inner_pe", "f8"),  # counted light that is clear of both
        ("earlier_pe", "f8"),  # light before the window
        ("opens_on_light", "?"),  # light arrives as the window opens
        ("later_pe", "f8"),  # an estimate of the light that the end of the window cuts off
        ("later_bin", "i8"),  # from where on that casts doubt
        # The negative side
        ("negative_pe", "f8"),  # the largest piece of negative light, as a size
        ("negative_err_pe", "f8"),
        ("negative_first_bin", "i8"),  # its range, with the light before it
        ("negative_stop_bin", "i8"),
        ("dark_excess_sigmas", "f8"),  # how far the dark bins exceed the noise model (equation 24)
        ("lit_excess_sigmas", "f8"),  # and the lit bins
        ("dark_noise_ratio", "f8"),  # the noise that the dark bins show, over the model's
        ("noise_light_pe", "f8"),  # all negative light in the lit bins, as a size
        ("noisy_first_bin", "i8"),  # its range
        ("noisy_stop_bin", "i8"),
    ],
    align=True,
)


@subroutine
def _significant_light(fit: Fit, first: int, stop: int) -> float:
    """The p.e. in the bins from `first` up to `stop`, or zero if noise may have made them."""
    light, error = light_between(fit, first - 0.5, stop - 0.5)
    return light if light > SEEN_SIGMAS * error else 0.0


@subroutine
def _note_start(fit: Fit, found: Record) -> None:
    """Decide whether the first two bins hold light that arrives there, or an earlier tail.

    Sets `opens_on_light`, the light before the window, and the first bin that is counted.
    """
    earliest_bin = fit.columns[0].bin
    light, error = light_between(fit, 0.5, 1.5)
    # Dim light shows only over several bins. It reaches the edge unless bin 1 has clearly less.
    found.opens_on_light = (
        light > SEEN_SIGMAS * error
        or 0 < _significant_light(fit, 1, 5) / 4 < light + HINT_SIGMAS * error
    )
    ringing_pe = RINGING_SHARE * light_between(fit, earliest_bin - 0.5, 0.5)[0]
    found.opens_on_light &= light_between(fit, 0.5, 3.5)[0] > ringing_pe
    has_earlier_bins = earliest_bin < 0
    if found.opens_on_light:
        # Where both are lit, only the sum of the earlier bins and the first one may be known.
        found.first_bin = 0
        found.earlier_pe = _significant_light(fit, earliest_bin, 1) if has_earlier_bins else 0.0
    else:
        found.earlier_pe = _significant_light(fit, earliest_bin, 2)
        found.first_bin = 2 if found.earlier_pe > 0 or has_earlier_bins else 0


@subroutine
def _still_to_come(fit: Fit, first_cut_bin: int) -> float:
    """The most p.e. that may follow the window, if the light goes on fading as in the last bins.

    The light from `first_cut_bin` to the end, over that in as many bins before, is the ratio of a
    geometric series. The result is that series' sum, or infinite if the light does not fade.
    """
    blocks = fit.states[0].blocks
    last_pe, error = light_between(fit, first_cut_bin - 0.5, blocks - 0.5)
    before_pe = light_between(fit, 2 * first_cut_bin - blocks - 0.5, first_cut_bin - 0.5)[0]
    variance = error**2 + abs(last_pe) + abs(before_pe)  # with that of so few photons
    last_pe = max(0.0, last_pe + HINT_SIGMAS * math.sqrt(variance))
    return last_pe**2 / (before_pe - last_pe) if before_pe > last_pe else np.inf


@subroutine
def _start_of_last_light(fit: Fit, first_cut_bin: int) -> int:
    """The bin in which the last light begins. Where single p.e. show, it has gaps between them.

    Gaps from `first_cut_bin` on do not count.
    """
    start = fit.columns[0].bin
    for i in range(1, fit.states[0].count):
        stop = fit.columns[i - 1].bin + 1
        gap = min(first_cut_bin, fit.columns[i].bin) - stop
        if _LAST_PART * gap > stop - start:
            start = fit.columns[i].bin
    return int(start)


@subroutine
def has_ended(dark_bins: int, bins: int) -> bool:
    """Whether light that began so many `bins` before the window's end is clearly over.

    It is followed by `dark_bins` in which a pulse could still be measured.
    """
    return _LAST_PART * dark_bins > bins


@subroutine
def _note_end(fit: Fit, model: Record, found: Record) -> None:
    """Decide where the count stops, and estimate the light that the end of the window cuts off.

    A pulse whose top lies beyond the window cannot be measured. So the last bins, from
    `first_cut_bin` on, are counted only if they continue light that was already arriving. Sets
    `stop_bin`, `last_share`, `later_bin` and `later_pe`, unless the light has ended before.
    """
    blocks = fit.states[0].blocks
    first_cut_bin = max(1, blocks - 1 - model.rise)
    start = _start_of_last_light(fit, first_cut_bin)
    dark_bins = max(0, first_cut_bin - fit.columns[fit.states[0].count - 1].bin)
    if has_ended(dark_bins, blocks - start):
        return
    later_bin = min(first_cut_bin - 1, blocks - (blocks - start) // _LAST_PART)
    # Light that still arrives is taken to go on for twice as long as these last bins last.
    arriving_pe = _significant_light(fit, later_bin, first_cut_bin)
    missed_pe = arriving_pe * dark_bins / max(1, first_cut_bin - later_bin - dark_bins)
    if dark_bins and not 0 < missed_pe < _MOST_MISSED_PE:
        return
    found.later_bin = later_bin
    goes_on = arriving_pe > 0 and _significant_light(fit, first_cut_bin - 1, blocks) > 0
    found.stop_bin = blocks if goes_on else first_cut_bin
    found.later_pe = 2 * arriving_pe + _significant_light(fit, first_cut_bin, blocks)
    if found.stop_bin == blocks:
        found.later_pe = min(found.later_pe, _still_to_come(fit, first_cut_bin))
    # The noise of neighbouring bins has opposite signs, and half a bin more cancels it.
    is_cut = (
        found.stop_bin == first_cut_bin
        and fit.lit[EARLIER + first_cut_bin - 1]
        and fit.lit[EARLIER + first_cut_bin]
    )
    found.last_share = 0.5 if is_cut else 1.0


@subroutine
def _note_negative_light(fit: Fit, found: Record) -> None:
    """Note the largest piece of negative light, which shows that the pulse is not the declared one.

    That is the deepest fall of the light's running sum. The light is first smoothed over five bins,
    since a flash between two bins makes their neighbours ring, which is no misfit. Sets the
    `negative_` fields of `found`. Their range starts with the stretch of light before the fall.
    """
    light = fit.spare[: found.stop_lit - found.first_lit + 8]  # with four zeros on each side
    for k in range(len(light)):
        light[k] = 0.0
    for i in range(fit.states[0].count):
        if found.first_lit <= fit.columns[i].bin < found.stop_lit:
            light[fit.columns[i].bin - found.first_lit + 4] = fit.columns[i].light_pe
    fall = 0.0  # how far the running sum lies below its highest value so far
    deepest = 0.0
    top_bin = 0  # where it had that value
    pulse_bin = 0  # where the stretch of light began that led there
    stretch_bin = 0  # where the present stretch began
    fall_bin = 0  # where the deepest fall began
    for k in range(2, len(light) - 2):
        j = found.first_lit + k - 4
        smooth = (
            light[k - 2] + light[k + 2] + 4 * (light[k - 1] + light[k + 1]) + 6 * light[k]
        ) / 16
        if smooth == 0 or k == 2:
            stretch_bin = j
        fall = max(0.0, fall - smooth)
        if smooth > 0 and fall == 0:
            top_bin = j + 1
            pulse_bin = stretch_bin
        elif fall > deepest:
            deepest = fall
            fall_bin = top_bin
            found.negative_first_bin = pulse_bin
            found.negative_stop_bin = j + 1
    if deepest > SEEN_SIGMAS * found.bin_err_pe:
        found.negative_pe = deepest
        # The smoothing spreads both ends of the fall over about three bins.
        ends = (fall_bin - 0.5, found.negative_stop_bin - 0.5)
        sharp_err_pe = light_between(fit, ends[0], ends[1])[1]
        smooth_err_pe = light_within_ramps(fit, Ramps(ends[0], ends[1], 3.0, 3.0))[1]
        found.negative_err_pe = max(sharp_err_pe, smooth_err_pe)


@subroutine
def _note_gap(fit: Fit, model: Record, i: int, found: Record) -> None:
    """Add to `found.gap_pe` the light that may be lost in the missing blocks before column `i`.

    The light in that column may have arrived at the start of the gap, and have faded since. The
    range from `first_gap_bin` to `stop_gap_bin` is widened to take in this gap.
    """
    stop = fit.columns[i].bin
    start = stop
    while start > 0 and fit.terms[start - 1] == IN_A_GAP:
        start -= 1
    light_pe = _significant_light(fit, stop, stop + 1 + model.rise)
    if light_pe > 0:
        decay_times = min(5.0, (stop - start) * model.block / model.tail)
        found.gap_pe += light_pe * math.expm1(decay_times)
        if not found.stop_gap_bin:
            found.first_gap_bin = start
        found.stop_gap_bin = stop + 1


@subroutine
def note_findings(fit: Fit, models: Models, found: Record) -> None:
    """Fill in all fields of `found` that concern the light.

    These are the bins that are counted, the count `n_pe` with its error, and the light that lies at
    the edges, beside gaps, or below zero.
    """
    state = fit.states[0]
    found.bin_err_pe = flash_err_pe(fit, models)
    found.first_bin = 0
    found.stop_bin = state.blocks
    found.later_bin = state.blocks
    found.last_share = 1.0
    if state.count:
        if fit.columns[0].bin <= 1:
            _note_start(fit, found)
        _note_end(fit, models.records[state.row], found)
    stop = found.stop_bin - 1.5 + found.last_share
    found.n_pe, error = light_between(fit, found.first_bin - 0.5, stop)
    found.tail_variance = state.tail_variance
    found.n_pe_err = math.sqrt(max(error, found.bin_err_pe) ** 2 + found.tail_variance)
    for i in range(state.count):
        j = fit.columns[i].bin
        light_pe = fit.columns[i].light_pe
        if state.has_gaps and j > 0 and fit.terms[j - 1] == IN_A_GAP:
            _note_gap(fit, models.records[state.row], i, found)
        found.n_stretches += j >= 0 and (i == 0 or fit.columns[i - 1].bin < j - 1)
        found.lit_share += (j >= 0) / state.blocks
        if found.first_bin <= j < found.stop_bin:
            if not found.stop_lit:
                found.first_lit = j
            found.stop_lit = j + 1
            found.inner_pe += light_pe if 2 <= j < found.later_bin else 0.0
    if found.stop_lit:
        block = models.records[state.row].block
        found.light_start = state.first + max(0, (found.first_lit - 1) * block + 1)
        found.light_stop = min(state.stop, state.first + found.stop_lit * block)
        _note_negative_light(fit, found)
