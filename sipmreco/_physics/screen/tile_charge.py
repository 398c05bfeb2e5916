"""The charge in each sample, for eight fitted traces with the same stretch of light.

This is `sample_charge` of the unfolding (docs/method.md, equation 10), where a bin is one sample.
All values are in units of a trace's noise, and light is in units of the table's pulse.
"""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import subroutine
from sipmreco._physics.lanes import Lanes, larger, ramp
from sipmreco._physics.screen.tile_fit import Baseline
from sipmreco._physics.screen.tiles import Tiles, row, set_row, size, weighted_rows
from sipmreco._physics.unfolding.channel_model import Models
from sipmreco._physics.unfolding.sample_charge import DETAIL_SIGMAS
from sipmreco._physics.unfolding.workspace import Fit


class Shared(NamedTuple):
    """What `share_out` has found beside the charge."""

    start: int
    """The samples that hold charge."""
    stop: int
    edge_noise: Lanes
    """The noise that the detail adds to a running sum."""
    brightest: Lanes
    """The most in one sample."""


@subroutine
def share_out(fit: Fit, models: Models, tiles: Tiles, baseline: Baseline, noise: Lanes) -> Shared:
    """Fill in `tiles.charge` around the stretch. `noise` is that behind the inverse filter."""
    state = fit.states[0]
    if not state.count:
        return Shared(0, 0, ramp(0, 0), ramp(0, 0))
    margin = int(2 * models.records[state.row].resolution)
    start = max(0, fit.columns[0].bin - margin)
    stop = min(state.blocks, fit.columns[0].bin + state.count + margin)
    _filter_trace(fit, models, tiles, baseline, start, stop)

    detail = tiles.charge
    faint = tiles.scratch
    added = ramp(0, 0)
    summed_faint = ramp(0, 0)
    brightest_bin = ramp(0, 0)
    for t in range(start, stop):
        fitted = _fitted_light(fit, tiles, t)
        set_row(detail, t, row(detail, t) + _missed_light(fit, models, tiles, t) - fitted)
        set_row(faint, t, noise / (size(fitted) + noise))
        added += row(detail, t)
        summed_faint += row(faint, t)
        brightest_bin = larger(size(fitted), brightest_bin)
    excess = added / summed_faint
    squared = brightest_bin * brightest_bin
    shown = squared / (squared + DETAIL_SIGMAS**2 * noise * noise)
    brightest = ramp(0, 0)
    for t in range(start, stop):
        charge = _fitted_light(fit, tiles, t) + shown * (row(detail, t) - excess * row(faint, t))
        set_row(tiles.charge, t, charge)
        brightest = larger(charge, brightest)
    return Shared(start, stop, shown * noise, brightest)


@subroutine
def _filter_trace(
    fit: Fit, models: Models, tiles: Tiles, baseline: Baseline, start: int, stop: int
) -> None:
    """Put the signal through the inverse filter, into the rows `start:stop` of `tiles.charge`.

    The signal counts as zero before the window, and keeps its last value after it.
    """
    state = fit.states[0]
    model = models.records[state.row]
    taps = models.taps[state.row]
    last = state.blocks - 1
    signal = tiles.scratch
    for t in range(max(0, start - model.behind), min(last + 1, stop + model.n_taps - model.behind)):
        fitted = baseline.level + baseline.slope * (t - last / 2)
        set_row(signal, t, row(tiles.samples, t) - fitted)
    for t in range(start, stop):
        first_tap = max(0, model.behind - t)
        stop_tap = min(model.n_taps, last + 1 + model.behind - t)
        at = t - model.behind + first_tap
        filtered = weighted_rows(taps, first_tap, signal, at, stop_tap - first_tap)
        for k in range(stop_tap, model.n_taps):
            filtered += taps[np.uint64(k)] * row(signal, last)
        set_row(tiles.charge, t, filtered * (1 / model.pe_per_unit))


@subroutine
def _fitted_light(fit: Fit, tiles: Tiles, t: int) -> Lanes:
    """The fitted light in the bin `t`."""
    column = t - fit.columns[0].bin
    return row(tiles.light, column) if 0 <= column < fit.states[0].count else ramp(0, 0)


@subroutine
def _missed_light(fit: Fit, models: Models, tiles: Tiles, t: int) -> Lanes:
    """The slow part of the fitted light that the inverse filter misses in the bin `t`."""
    state = fit.states[0]
    n_missed = models.records[state.row].n_missed
    column = t - fit.columns[0].bin
    since = max(0, column + 1 - n_missed)
    terms = min(column + 1, state.count) - since
    at = n_missed - 1 - column + since
    return weighted_rows(models.missed[state.row], at, tiles.light, since, terms)
