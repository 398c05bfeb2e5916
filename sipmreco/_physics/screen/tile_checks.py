"""What eight finished fits count, and whether they would get a flag.

Each test is stricter than the rule of `quality` or of the unfolding that it stands for. `fit` holds
the columns of the one stretch of light, if there is one. All values are in units of a trace's
noise, and light is in units of the table's pulse.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics import quality
from sipmreco._physics.jit import Record, subroutine
from sipmreco._physics.lanes import Lanes, highest, if_above, larger, ramp, root, smaller
from sipmreco._physics.screen.channels import Noise
from sipmreco._physics.screen.tile_fit import Baseline, light_in_stretch, variance_between
from sipmreco._physics.screen.tiles import Tiles, exceeds, row, set_row, size
from sipmreco._physics.thresholds import HINT_SIGMAS, SEEN_SIGMAS
from sipmreco._physics.unfolding.channel_model import Models
from sipmreco._physics.unfolding.findings import has_ended
from sipmreco._physics.unfolding.negative_side import squares_at
from sipmreco._physics.unfolding.workspace import Fit

_MOST_BINS = 32
"""Few waveforms share a longer stretch, and it is slow to fit in a tile that is mostly empty."""


class Count(NamedTuple):
    """What the fits of eight traces give."""

    light: Lanes
    error: Lanes
    flash_error: Lanes
    """That of an instant flash whose time is known."""
    chi2_ndf: Lanes
    noise: Lanes
    """From which the errors follow. It is 1, unless the residual clearly shows more."""


@subroutine
def is_simple_stretch(model: Record, blocks: int, first: int, stop: int) -> bool:
    """Whether the bins from `first` up to `stop` are few, and clear of the window's two ends."""
    dark_bins = max(0, blocks - model.rise - stop)
    is_short = stop - first <= min(_MOST_BINS, quality.CROWDED * blocks)
    return bool(is_short and first >= 1 and has_ended(dark_bins, blocks - first))


@subroutine
def count_light(
    fit: Fit,
    models: Models,
    tiles: Tiles,
    baseline: Baseline,
    chi2: Lanes,
    tail_variance: Lanes,
    sigmas: float,
) -> Count:
    """The count with its error, as in `trace_fit` and `findings`."""
    state = fit.states[0]
    fixed_by_priors = baseline.level_weight * baseline.level_variance
    fixed_by_priors += baseline.slope_weight * baseline.slope_variance
    ndf = larger(fixed_by_priors + (state.blocks - state.count - 2), 1)
    chi2_ndf = chi2 / ndf
    noise = root(if_above(chi2_ndf, 1 + SEEN_SIGMAS * root(2 / ndf), chi2_ndf, 1))
    flash_error = noise * (1 / math.sqrt(models.energy[state.table, 0, -state.blocks]))
    if not state.count:  # so much may hide where no light was found
        return Count(ramp(0, 0), sigmas * flash_error, flash_error, chi2_ndf, noise)
    light, variance = light_in_stretch(fit, tiles, baseline)
    variance = larger(variance * noise * noise, flash_error * flash_error)
    return Count(light, root(variance + tail_variance), flash_error, chi2_ndf, noise)


@subroutine
def flag_objections(
    fit: Fit,
    models: Models,
    tiles: Tiles,
    baseline: Baseline,
    count: Count,
    noise: Noise,
    sigmas: float,
) -> Lanes:
    """The reasons why a trace may get a flag."""
    state = fit.states[0]
    objections = 1 - exceeds(quality.WORST_CHI2_NDF, count.chi2_ndf)  # also if a sample is NaN
    objections += _dark_bins_are_noisy(fit, models, tiles, sigmas)
    tolerance = larger(quality.HARMLESS_SHARE * size(count.light), count.error)
    objections += exceeds(noise.hidden_light, tolerance)
    objections += exceeds(baseline.level_variance, quality.UNKNOWN_LEVEL_SIGMAS**2)
    # A first sample far above the baseline shows earlier light.
    opening = row(tiles.samples, 0) - baseline.level + baseline.slope * ((state.blocks - 1) / 2)
    objections += exceeds(opening * noise.of_fit, sigmas * noise.of_sample)
    if state.count:
        loose = larger(quality.LOOSE_SHARE * count.light, quality.LOOSE_ERRORS * count.flash_error)
        objections += exceeds(count.error, loose)
        objections += _may_be_earlier_light(fit, tiles)
        objections += _negative_boxes(fit, tiles, baseline, count)
        least_misfit = quality.NEGATIVE_SIGMAS * count.flash_error
        misfit = larger(quality.NEGATIVE_SHARE * size(count.light), least_misfit)
        objections += exceeds(_deepest_fall(fit, tiles), misfit)
    return objections


@subroutine
def _dark_bins_are_noisy(fit: Fit, models: Models, tiles: Tiles, sigmas: float) -> Lanes:
    """Whether the negative side exceeds the noise model by `sigmas`, as in `judge_dark_bins`."""
    state = fit.states[0]
    per_energy = models.per_energy[state.table, 0, models.energy.shape[2] - state.blocks :]
    squares = ramp(0, 0)
    for j in range(state.blocks):
        score = smaller(row(tiles.scores, j) - row(tiles.scores, j + 1), 0)
        squares += score * score * per_energy[np.uint64(j)]
    shared = models.records[state.row].score_overlap
    n_independent = max(1.0, (state.blocks - state.count) / shared)
    return exceeds(squares, shared * squares_at(sigmas, n_independent))


@subroutine
def _may_be_earlier_light(fit: Fit, tiles: Tiles) -> Lanes:
    """Whether `findings` may leave bin 1 out of the count, since no light follows it."""
    if fit.columns[0].bin > 1:
        return ramp(0, 0)
    opening = ramp(0, 0)
    for i in range(min(3, fit.states[0].count)):
        opening += row(tiles.light, i)
    return 1 - exceeds(opening, 0)


@subroutine
def _negative_boxes(fit: Fit, tiles: Tiles, baseline: Baseline, count: Count) -> Lanes:
    """The number of the boxes of `judge_lit_bins` that hold a hint of negative light."""
    last_column = fit.states[0].count - 1
    first_bin = fit.columns[0].bin
    boxes = ramp(0, 0)
    width = 2
    while width < 2 * last_column:
        for first in range(0, last_column, width):
            last = min(last_column, first + width)
            light = -0.5 * (row(tiles.light, first) + row(tiles.light, last))
            for i in range(first, last + 1):
                light += row(tiles.light, i)
            is_negative = exceeds(0 - count.flash_error, light)
            if highest(is_negative):
                start = float(first_bin + first)
                variance = variance_between(fit, baseline, start, start + (last - first))
                is_hint = exceeds(0 - light, HINT_SIGMAS * count.noise * root(variance))
                boxes += is_negative * is_hint
        width *= 2
    return boxes


@subroutine
def _deepest_fall(fit: Fit, tiles: Tiles) -> Lanes:
    """The deepest fall of the running sum of the light, smoothed over five bins."""
    count = fit.states[0].count
    light = tiles.scratch
    for k in range(count + 8):  # with four zeros on each side
        set_row(light, k, row(tiles.light, k - 4) if 4 <= k < count + 4 else ramp(0, 0))
    fall = ramp(0, 0)
    deepest = ramp(0, 0)
    for k in range(2, count + 6):
        outer = row(light, k - 2) + row(light, k + 2)
        inner = row(light, k - 1) + row(light, k + 1)
        fall = larger(fall - (outer + 4 * inner + 6 * row(light, k)) * (1 / 16), 0)
        deepest = larger(fall, deepest)
    return deepest
