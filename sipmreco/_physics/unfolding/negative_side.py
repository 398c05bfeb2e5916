"""Testing the noise model by the negative side of a trace (docs/method.md, equation 24).

Light is positive, so whatever is negative beyond the model's noise is noise that the model lacks.
`fit` is the finished fit of one trace, with a column for each lit bin in the order of time. The
results go into the record `found`.
"""

import math

from sipmreco._physics.jit import Record, subroutine
from sipmreco._physics.thresholds import HINT_SIGMAS, RINGING_SHARE
from sipmreco._physics.unfolding.channel_model import Models
from sipmreco._physics.unfolding.least_squares import column_at, error_between
from sipmreco._physics.unfolding.workspace import Fit

_RINGING_BINS = 6
"""A sharp flash between two bins makes so many bins beside it ring."""


@subroutine
def _excess_sigmas(squares: float, count: float) -> float:
    """By how many sigmas the negative side of `count` independent values exceeds unit Gaussians'.

    `squares` is the sum of the negative ones' squares. Its root is nearly Gaussian.
    """
    return (math.sqrt(squares) - math.sqrt(0.5 * count)) / 0.8


@subroutine
def squares_at(sigmas: float, count: float) -> float:
    """The `squares` at which `_excess_sigmas` is `sigmas`."""
    return (0.8 * sigmas + math.sqrt(0.5 * count)) ** 2


@subroutine
def judge_dark_bins(fit: Fit, models: Models, found: Record) -> None:
    """Test whether the residual has more negative noise than the model allows.

    `fit.scores[j]` is the overlap of each bin's pulse with the residual, summed from bin j on.
    Divided by its error, each bin's overlap should be a unit Gaussian. Sets `dark_excess_sigmas`,
    and `dark_noise_ratio`, which is the RMS that the negative side shows over the model's.
    """
    state = fit.states[0]
    per_energy = models.per_energy[state.table, 0, models.energy.shape[2] - state.blocks :]
    squares = 0.0
    for j in range(state.blocks):
        score = min(fit.scores[j] - fit.scores[j + 1], 0.0)
        squares += score * score * per_energy[j]
    dark = max(1, state.seen_blocks - state.count)
    # Pulses overlap, so this many bins in a row count as one independent value.
    shared = models.records[state.row].score_overlap
    squares /= state.noise_v**2
    found.dark_excess_sigmas = _excess_sigmas(squares / shared, max(1.0, dark / shared))
    found.dark_noise_ratio = math.sqrt(2 * squares / dark)


@subroutine
def _negative_light_in(fit: Fit, first: int, last: int, least_pe: float) -> tuple[float, float]:
    """The negative p.e. in the columns `first` to `last`, and their significance, both as sizes.

    Both are zero unless the light lies below `-least_pe`. The two outer columns count half, which
    cancels light that alternates from bin to bin. The error allows for the ringing of bright light
    nearby.
    """
    columns = fit.columns
    light = -0.5 * (columns[first].light_pe + columns[last].light_pe)
    for i in range(first, last + 1):
        light += columns[i].light_pe
    if light > -least_pe:
        return 0.0, 0.0
    brightest = 0.0
    for i in range(max(1, first - _RINGING_BINS), min(fit.states[0].count, last + _RINGING_BINS)):
        brightest = max(brightest, columns[i - 1].light_pe + columns[i].light_pe)
    error = error_between(fit, float(columns[first].bin), float(columns[last].bin))
    return -light, -light / math.sqrt(error**2 + (2 * RINGING_SHARE * brightest) ** 2)


@subroutine
def judge_lit_bins(fit: Fit, found: Record) -> None:
    """Test whether the lit bins hold more negative light than noise explains.

    They are cut into boxes of 2, 4, 8, ... bins. For the width with the largest excess, this sets
    `lit_excess_sigmas`, the negative p.e. as `noise_light_pe`, and the range of bins that holds
    them.
    """
    begin = column_at(fit, 0)
    last_column = fit.states[0].count - 1
    width = 2
    while width < 2 * (last_column - begin):
        squares = 0.0
        worst = 0.0
        negative_pe = 0.0
        n_boxes = 0
        first_bin = 0
        stop_bin = 0
        for first in range(begin, last_column, width):
            last = min(last_column, first + width)
            light_pe, sigmas = _negative_light_in(fit, first, last, found.bin_err_pe)
            n_boxes += 1
            squares += sigmas * sigmas
            worst = max(worst, sigmas)
            if sigmas > HINT_SIGMAS:
                negative_pe += light_pe
                if not stop_bin:
                    first_bin = fit.columns[first].bin
                stop_bin = fit.columns[last].bin + 1
        excess = max(worst, _excess_sigmas(squares, n_boxes))
        if excess > found.lit_excess_sigmas:
            found.lit_excess_sigmas = excess
            found.noise_light_pe = negative_pe
            found.noisy_first_bin = first_bin
            found.noisy_stop_bin = stop_bin
        width *= 2
