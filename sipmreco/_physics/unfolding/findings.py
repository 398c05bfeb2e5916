"""What a fit says of the light: how much, and what of it lies at an edge or is negative."""

import math

import numpy as np

from sipmreco._physics.jit import Record, subroutine
from sipmreco._physics.unfolding.least_squares import Fit, light_between
from sipmreco._physics.unfolding.model import EARLIER, Models

_SEEN_SIGMAS = 3.0
"""Light in a given place counts as seen from this significance."""
RINGING_SHARE = 0.05
"""Beside a pulse, the fit may show this share of it where there is no light."""

FINDINGS = np.dtype(
    [
        *((name, "f8") for name in ("level_v", "level_err_v", "slope_v", "slope_err_v")),
        *((name, "f8") for name in ("noise_v", "chi2_ndf", "lit_share")),
        *((name, "f8") for name in ("ridge", "covariance")),  # for the errors of ranges
        ("is_unfinished", "?"),  # the search for light did not come to an end
        *((name, "i8") for name in ("first_cell", "stop_cell")),  # the cells that are counted
        ("last_share", "f8"),  # that of the last of them
        *((name, "i8") for name in ("first_lit", "stop_lit")),  # those of them that span the light
        *((name, "f8") for name in ("n_pe", "n_pe_err")),
        ("cell_err_pe", "f8"),  # the error of an instant flash whose time is known
        ("inner_pe", "f8"),  # counted light that is clear of both edges
        ("earlier_pe", "f8"),  # light before the window
        ("opens_on_light", "?"),  # light arrives as the window opens
        ("later_pe", "f8"),  # an estimate of the light that the end of the window cuts off
        ("later_cell", "i8"),  # from where on that casts doubt
        *((name, "f8") for name in ("negative_pe", "negative_err_pe")),  # the most, in one piece
        *((name, "i8") for name in ("negative_first_cell", "negative_stop_cell")),
    ],
    align=True,
)


@subroutine
def _seen(fit: Fit, first: int, stop: int) -> float:
    """The light in the cells `first` to `stop`, or zero if noise may have made it."""
    light, error = light_between(fit, first - 0.5, stop - 0.5)
    return light if light > _SEEN_SIGMAS * error else 0.0


@subroutine
def _note_start(fit: Fit, found: Record) -> None:
    """The first two cells may hold light that arrives there, or the tail of earlier light."""
    long_ago = fit.columns[0].cell
    light, error = light_between(fit, 0.5, 1.5)
    # Dim light shows only over several cells. It reaches the edge unless cell 1 has clearly less.
    found.opens_on_light = (
        light > _SEEN_SIGMAS * error or 0 < _seen(fit, 1, 5) / 4 < light + 2 * error
    )
    ringing_pe = RINGING_SHARE * light_between(fit, long_ago - 0.5, 0.5)[0]
    found.opens_on_light &= light_between(fit, 0.5, 3.5)[0] > ringing_pe
    if found.opens_on_light:
        found.first_cell, found.earlier_pe = 0, _seen(fit, long_ago, 0)
    else:
        found.earlier_pe = _seen(fit, long_ago, 2)
        found.first_cell = 2 if found.earlier_pe > 0 else int(long_ago < 0)


@subroutine
def _note_end(fit: Fit, model: Record, found: Record) -> None:
    """A pulse whose top lies beyond the window cannot be measured, so it is not counted alone."""
    blocks, last = fit.states[0].blocks, fit.states[0].count - 1
    zone = max(1, blocks - 1 - model.rise)
    if fit.columns[last].cell < zone:
        return
    first = last
    while first > 0 and fit.columns[first - 1].cell >= min(zone, fit.columns[first].cell) - 1:
        first -= 1
    found.later_cell = min(zone - 1, blocks - (blocks - fit.columns[first].cell) // 8)
    # Light that still arrives is taken to go on for twice as long as these last cells last.
    found.later_pe = 2 * _seen(fit, found.later_cell, zone)
    found.stop_cell = blocks if found.later_pe > 0 and _seen(fit, zone - 1, blocks) > 0 else zone
    found.later_pe += _seen(fit, zone, blocks)
    # The noise of neighbouring cells has opposite signs, and half a cell more cancels it.
    is_cut = found.stop_cell == zone and fit.lit[EARLIER + zone - 1] and fit.lit[EARLIER + zone]
    found.last_share = 0.5 if is_cut else 1.0


@subroutine
def _note_negative_light(fit: Fit, found: Record) -> None:
    """The deepest fall of the light's running sum, once that is smoothed over five cells.

    Light that arrives between two cells makes their neighbours ring, which is no misfit.
    """
    light = fit.spare[: found.stop_lit - found.first_lit + 8]
    for k in range(len(light)):
        light[k] = 0.0
    for i in range(fit.states[0].count):
        if found.first_lit <= fit.columns[i].cell < found.stop_lit:
            light[fit.columns[i].cell - found.first_lit + 4] = fit.columns[i].light_pe
    fall, deepest, top_cell, pulse_cell, stretch_cell, fall_cell = 0.0, 0.0, 0, 0, 0, 0
    for k in range(2, len(light) - 2):
        cell = found.first_lit + k - 4
        smooth = (
            light[k - 2] + light[k + 2] + 4 * (light[k - 1] + light[k + 1]) + 6 * light[k]
        ) / 16
        stretch_cell = cell if smooth == 0 or k == 2 else stretch_cell
        fall = max(0.0, fall - smooth)
        if smooth > 0 and fall == 0:
            top_cell, pulse_cell = cell + 1, stretch_cell
        elif fall > deepest:
            deepest, fall_cell = fall, top_cell
            found.negative_first_cell, found.negative_stop_cell = pulse_cell, cell + 1
    if deepest > _SEEN_SIGMAS * found.cell_err_pe:
        start, stop = max(fall_cell, found.first_lit), min(found.negative_stop_cell, found.stop_lit)
        found.negative_pe, found.negative_err_pe = (
            deepest,
            light_between(fit, start - 0.5, stop - 0.5)[1],
        )


@subroutine
def note_findings(fit: Fit, models: Models, found: Record) -> None:
    """Fill in all that concerns the light."""
    state = fit.states[0]
    found.cell_err_pe = state.noise_v / math.sqrt(models.energy[state.row, 0, -state.blocks])
    found.first_cell, found.stop_cell, found.later_cell = 0, state.blocks, state.blocks
    found.last_share = 1.0
    if state.count:
        if fit.columns[0].cell <= 1:
            _note_start(fit, found)
        _note_end(fit, models.records[state.row], found)
    stop = found.stop_cell - 1.5 + found.last_share
    found.n_pe, error = light_between(fit, found.first_cell - 0.5, stop)
    found.n_pe_err = max(error, found.cell_err_pe)
    for i in range(state.count):
        cell, light_pe = fit.columns[i].cell, fit.columns[i].light_pe
        found.lit_share += (cell >= 0) / state.blocks
        if found.first_cell <= cell < found.stop_cell:
            found.first_lit, found.stop_lit = found.first_lit if found.stop_lit else cell, cell + 1
            found.inner_pe += light_pe if 2 <= cell < found.later_cell else 0.0
    _note_negative_light(fit, found)
