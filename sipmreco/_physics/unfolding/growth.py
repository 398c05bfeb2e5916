"""Growing each stretch of light into its faint tail (docs/method.md, "Where there is light")."""

import math

import numpy as np

from sipmreco._physics.jit import subroutine
from sipmreco._physics.sums import dot
from sipmreco._physics.unfolding.findings import SEEN_SIGMAS
from sipmreco._physics.unfolding.least_squares import (
    baseline_variance,
    column_at,
    light_between,
    reach_of,
    substitute,
)
from sipmreco._physics.unfolding.model import EARLIER, Models
from sipmreco._physics.unfolding.workspace import Fit, add_pulse

_NEAR_SIGMAS = 1.5
_FAR_SIGMAS = 3.0
"""The thresholds for boxes after a stretch of light: near ones, and those that reach further."""
_NEAR_LOBES = 2
"""A near box is no longer than its stretch, plus so many widths of a pulse."""
_LOOSEST_NEAR = 6.0
"""And its light is known within so many errors of a flash, which a coupled readout may prevent."""
MARGIN = 3
"""Light fades, and goes on unseen. So a box that passes is freed at so many times its length."""


@subroutine
def box_sigmas(fit: Fit, models: Models, first_bin: int, stop_bin: int) -> tuple[float, float]:
    """The significance of even light in some dark bins, with its sign (equation 7).

    It allows for all that the lit bins and the baseline would take up of that light. The second
    result is the error of that light, over that of a flash.
    """
    state = fit.states[0]
    model = models.records[state.row]
    box = fit.spare
    following = column_at(fit, stop_bin)
    following_bin = fit.columns[following].bin if following < state.count else state.blocks
    start = max(0, first_bin)
    stop = min(state.blocks, reach_of(model, stop_bin - 1, following_bin))
    for t in range(start, min(state.blocks, max(stop, following_bin))):
        box[np.uint64(t)] = 0.0
    blocks = (start, stop, 0)
    carry = 0.0
    for _ in range(first_bin, stop_bin):
        carry = (carry + 1) * model.decay
    # The next lit bin is free anyway, so its pulse may cancel the box's tail.
    carry *= model.decay ** (following_bin - stop_bin)
    for kind, begins, size in (
        (1, first_bin, 1.0),
        (1, stop_bin, -1.0),
        (0, following_bin, -carry),
    ):
        add_pulse(fit, models, kind, begins, size, blocks, box)

    begin = following
    while begin > 0 and fit.columns[begin - 1].stop > start:
        begin -= 1
    after = column_at(fit, stop)
    for i in range(begin, after):
        column = fit.columns[i]
        low = max(start, column.start)
        overlap = min(stop, column.stop) - low
        fit.scratch[i] = dot(fit.values, column.values_at + low, box, low, overlap)
    taken, level_taken, slope_taken = substitute(fit, fit.scratch, begin, after)
    on_level = dot(box, start, fit.level, start, stop - start) - level_taken
    on_slope = dot(box, start, fit.slope, start, stop - start) - slope_taken
    whole = dot(box, start, box, start, stop - start)
    energy = whole - taken - baseline_variance(state, on_level, on_slope)
    energy = max(energy, 1e-9 * whole) + state.ridge * (stop_bin - first_bin)
    score = dot(box, start, fit.residual, start, stop - start)
    flash_energy = models.energy[state.row, 0, -state.blocks]
    looseness = (stop_bin - first_bin) * math.sqrt(flash_energy / energy)
    return float(score / math.sqrt(energy) / state.noise_v), looseness


@subroutine
def last_free_bin(fit: Fit, models: Models) -> int:
    """No margin goes further, since the pulses of later bins would be cut off by the window."""
    model = models.records[fit.states[0].row]
    return int(fit.states[0].blocks - 1 - model.rise - model.lobe)


@subroutine
def _grown(
    fit: Fit, models: Models, stretch: tuple[int, int], room: int, sign: float, seed_sigmas: float
) -> tuple[int, int]:
    """The start and the stop of a stretch of light, with what it gains of the `room` after it."""
    start, stop = stretch
    lobe = models.records[fit.states[0].row].lobe
    near = _NEAR_LOBES * lobe
    near += 0 if fit.expected[stop - 1] else stop - start  # a gate's length says nothing of light
    best_excess = 0.0
    width = 0 if start > 0 and not fit.lit[EARLIER + start - 1] else 1
    while width < 2 * room or width == 0:  # a width of 0 stands for the bin before the stretch
        first_bin = stretch[1] if width else stretch[0] - 1
        bins = max(1, min(width, room))
        sigmas, looseness = box_sigmas(fit, models, first_bin, first_bin + bins)
        # A flash between two bins makes its neighbours ring, with either sign.
        if width <= 1 and abs(sigmas) > max(seed_sigmas, _FAR_SIGMAS):
            start = min(start, first_bin)
            stop = max(stop, first_bin + 1)
        threshold = _NEAR_SIGMAS if bins <= near and looseness < _LOOSEST_NEAR else _FAR_SIGMAS
        if sign * sigmas < 0:
            # Light of the other sign follows a flash that takes steady light away, or does not fit.
            # It must leave the baseline room, or it would only make up for a level that is off.
            threshold = _FAR_SIGMAS if bins <= min(lobe, room // (2 * MARGIN)) else np.inf
        excess = abs(sigmas) - threshold
        if width and excess > best_excess:
            best_excess = excess
            with_margin = min(last_free_bin(fit, models), first_bin + MARGIN * bins)
            stop = max(first_bin + bins, with_margin)
        width = max(1, 2 * width)
    return start, stop


@subroutine
def grow(fit: Fit, models: Models, seed_sigmas: float) -> bool:
    """Add to each stretch of significant light what follows it. Returns whether there was any."""
    state = fit.states[0]
    columns = fit.columns
    has_grown = False
    i = column_at(fit, 0)
    while i < state.count:
        start = columns[i].bin
        while i + 1 < state.count and columns[i + 1].bin == columns[i].bin + 1:
            i += 1
        stop = columns[i].bin + 1
        i += 1
        light, error = light_between(fit, start - 0.5, stop - 0.5)
        if abs(light) > SEEN_SIGMAS * error:
            room = (columns[i].bin if i < state.count else state.blocks) - stop
            start, stop = _grown(fit, models, (start, stop), room, np.sign(light), seed_sigmas)
            for j in range(start, stop):
                has_grown |= not fit.lit[EARLIER + j]
                fit.lit[EARLIER + j] = True
    return has_grown
