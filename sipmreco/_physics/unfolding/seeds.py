"""Finding the seeds of light, by their likelihood ratio (docs/method.md, equation 7).

`seed` is the entry point. A candidate is a box of bins with even light, or one bin before the
window. Its *score* is the product of its whitened pulse with the residual, and its *energy* is that
pulse's squared norm. Its *rank* is score² / energy, which is (significance * noise)².

`fit` is the workspace of one trace, with a column for each lit bin. `model` describes the channel's
pulse: a head of `n_head` blocks, a tail that falls by `decay` in each block, and a width of `lobe`
blocks.

`load(values, j, n)` takes up to `WIDTH` = 8 values at once, from the index j on, with zeros
after the first n. `ramp(0, 0)` is eight zeros, `if_above(a, b, c, d)` is `c if a > b else d` for
each of the eight, and `highest` is the largest of them.
"""

import math

from sipmreco._physics.jit import Record, subroutine
from sipmreco._physics.lanes import WIDTH, Lanes, highest, if_above, larger, load, ramp, store
from sipmreco._physics.sums import dot
from sipmreco._physics.thresholds import HINT_SIGMAS, RINGING_SHARE
from sipmreco._physics.unfolding.channel_model import EARLIER, EARLIER_BINS, Models
from sipmreco._physics.unfolding.growth import stop_with_margin
from sipmreco._physics.unfolding.least_squares import column_at
from sipmreco._physics.unfolding.scores import box_sigmas, fill_box
from sipmreco._physics.unfolding.workspace import Fit

AT_ONCE = 0.25
"""Candidates far apart are lit in one round, with the best one's sign and this share of it."""
NEGATIVE_ODDS = 0.5
EARLIER_ODDS = 0.9
"""Of candidates that explain the same, positive light within the window is taken first."""
_EARLIER_STRIDE = 5
"""The pulses of earlier bins are much alike. Where one shows nothing, so many are skipped."""

Least = tuple[float, float]
"""The ranks that positive and negative light must exceed."""


@subroutine
def is_distinct(model: Record, blocks: int, index: int) -> bool:
    """Whether the bin `EARLIER_BINS[index]`, before the window, is near enough to be worth fitting.

    Of light that came longer ago than the pulse's head lasts, only the exponential tail is seen,
    which always looks the same. Nor is a bin taken that lies further back than the trace's
    `blocks`.
    """
    return bool(-EARLIER_BINS[index] <= min(model.n_head, blocks))


@subroutine
def _opens_on_tail(fit: Fit) -> bool:
    """Whether the fit imitates the tail of light from before the window with its first two bins.

    The sign is that bin 1 is negative, and bin 0 outweighs it by more than the ringing of later
    light.
    """
    columns = fit.columns
    count = fit.states[0].count
    is_pair = count > 1 and columns[0].bin == 0 and columns[1].bin == 1
    next_pe = max(columns[2].light_pe, columns[3].light_pe, 0.0)
    ringing_pe = RINGING_SHARE * next_pe if count > 3 else 0.0
    return bool(is_pair and ringing_pe - columns[0].light_pe < columns[1].light_pe < 0)


@subroutine
def _shows_at_opening(fit: Fit, models: Models, earlier_bin: int) -> bool:
    """Whether the blocks before the first lit bin show the pulse of light in an `earlier_bin`.

    Else that pulse might only mend the fit of a later flash. The answer is no if the trace rises
    within its first block, since the light then arrived there.
    """
    state = fit.states[0]
    sample_noise_v = state.noise_v * math.sqrt(models.records[state.row].block)
    if state.opening_rise_v > min(abs(fit.residual[0]) / 2, HINT_SIGMAS * sample_noise_v):
        return False
    pulse = fit.spare
    fill_box(fit, models, earlier_bin, earlier_bin + 1, pulse)
    first = column_at(fit, 0)
    dark_blocks = max(1, fit.columns[first].bin if first < state.count else state.blocks)
    dark_blocks = min(dark_blocks, state.blocks)
    score = dot(pulse, 0, fit.residual, 0, dark_blocks)
    return bool(
        score > HINT_SIGMAS * state.noise_v * math.sqrt(dot(pulse, 0, pulse, 0, dark_blocks))
    )


@subroutine
def _best_earlier(fit: Fit, models: Models, least: float, to_beat: float) -> tuple[float, int]:
    """The rank of the best dark bin before the window, and its index in `EARLIER_BINS`.

    Only positive light counts, and only if the blocks before the first lit bin show it. Both
    results are zero if no bin is significant, which takes the rank `least`, and passes `to_beat`.
    The search goes back from the window's start, and skips some bins after one that is far from
    significant.
    """
    state = fit.states[0]
    best = 0.0
    chosen = 0
    model = models.records[state.row]
    index = EARLIER - 1
    while index >= 0 and is_distinct(model, state.blocks, index):
        is_promising = True
        if not fit.lit[index]:
            earlier_bin = EARLIER_BINS[index]
            score = box_sigmas(fit, models, earlier_bin, earlier_bin + 1)[0] * state.noise_v
            is_promising = 2 * score * score > least
            rank = EARLIER_ODDS * score * score if score * abs(score) > least else 0.0
            if rank > max(best, to_beat) and _shows_at_opening(fit, models, earlier_bin):
                best = rank
                chosen = index
        index -= 1 if is_promising else _EARLIER_STRIDE
    return best, chosen


@subroutine
def _spike_ranks(fit: Fit, model: Record, j: int) -> Lanes:
    """The rank of the pulse without its tail, in the eight bins from j on."""
    following = load(fit.scores, j + 1, WIDTH)
    of_tail = model.decay * (following - load(fit.scores, j + 2, WIDTH))
    score = load(fit.scores, j, WIDTH) - following - of_tail
    return if_above(fit.states[0].blocks - 1, ramp(j, 1), score * score * model.per_head_energy, 0)


@subroutine
def _box_scores(fit: Fit, j: int, width: int) -> Lanes:
    """The scores of the boxes of `width` bins that start in the eight bins from j on."""
    return load(fit.scores, j, WIDTH) - load(fit.scores, j + width, WIDTH)


@subroutine
def _highest_rank(fit: Fit, models: Models) -> float:
    """The highest rank among the candidates of `_rank_boxes`, whatever their sign."""
    state = fit.states[0]
    first = models.energy.shape[2] - state.blocks
    most = ramp(0, 0)
    for j in range(0, state.blocks, WIDTH):
        most = larger(_spike_ranks(fit, models.records[state.row], j), most)
    for doublings in range(models.energy.shape[1]):
        width = 1 << doublings
        per_energy = models.per_energy[state.table, doublings]
        for j in range(0, state.blocks - width + 1, WIDTH):
            score = _box_scores(fit, j, width)
            most = larger(score * score * load(per_energy, first + j, WIDTH), most)
    return highest(most)


@subroutine
def _rank_boxes(fit: Fit, models: Models, least: Least) -> float:
    """Rank the boxes of 1, 2, 4, ... bins. Returns the best rank, or zero if none is significant.

    For each bin, `fit.ranks` gets the rank of the best box that starts there, and `fit.widths` its
    width. All ranks have the sign of the light, and negative ones count less. A spike that is
    shorter than any pulse needs negative light after it, and counts as a negative box of two bins.
    """
    state = fit.states[0]
    if not _highest_rank(fit, models) > min(least[0], least[1]):  # the usual case, and quick
        return 0.0
    first = models.energy.shape[2] - state.blocks
    most_positive = ramp(0, 0)
    most_negative = ramp(0, 0)
    for j in range(0, state.blocks, WIDTH):
        spike = _spike_ranks(fit, models.records[state.row], j)
        size = if_above(spike, least[1], NEGATIVE_ODDS * spike, 0)
        ranks = 0 - size
        widths = ramp(2, 0)
        for doublings in range(models.energy.shape[1]):
            width = 1 << doublings
            if j + width > state.blocks:
                break
            score = _box_scores(fit, j, width)
            rank = score * score * load(models.per_energy[state.table, doublings], first + j, WIDTH)
            positive = if_above(rank, least[0], rank, 0)
            negative = if_above(rank, least[1], -NEGATIVE_ODDS * rank, 0)
            rank = if_above(score, 0, positive, negative)
            box_size = larger(rank, 0 - rank)
            ranks = if_above(box_size, size, rank, ranks)
            widths = if_above(box_size, size, width, widths)
            size = larger(box_size, size)
        store(fit.ranks, j, WIDTH, ranks)
        store(fit.widths, j, WIDTH, widths)
        most_positive = larger(ranks, most_positive)
        most_negative = larger(0 - ranks, most_negative)
    best_positive = highest(most_positive)
    best_negative = highest(most_negative)
    return best_positive if best_positive > best_negative else -best_negative


@subroutine
def _light_boxes(fit: Fit, models: Models, best: float) -> bool:
    """Light the boxes whose ranks come near the `best`. Returns whether any bin was dark.

    Each is lit at twice its length, and with a bin on each side.
    """
    state = fit.states[0]
    model = models.records[state.row]
    blocks = state.blocks
    lit = fit.lit[EARLIER:]
    ranks = fit.ranks
    # One pulse overlaps many boxes. Of those within its reach, only the best is taken.
    reach = 2 * model.lobe
    is_new = False
    chosen = -1
    group_reaches = 0
    for j in range(blocks + 1):  # the extra turn lights the best box of the last group
        if j < blocks and ranks[j] * best < AT_ONCE * best * best:
            continue
        if chosen >= 0 and (j == blocks or j > group_reaches):
            width = int(fit.widths[chosen])
            end = max(chosen + width + 1, stop_with_margin(model, blocks, chosen, width, 2))
            # Light between two bins needs both, so the neighbours are lit too.
            for index in range(max(0, chosen - 1), min(blocks, end)):
                is_new |= not lit[index]
                lit[index] = True
            chosen = -1
        if j < blocks:
            group_reaches = max(group_reaches, j + int(fit.widths[j]) + reach)
            if chosen < 0 or abs(ranks[j]) > abs(ranks[chosen]):
                chosen = j
    return is_new


@subroutine
def seed(fit: Fit, models: Models, trace: Record, rival_sigmas: float) -> bool:
    """Light the dark bins that the residual demands most. Returns whether any were lit.

    They must pass the thresholds of the record `trace`. They must also exceed `rival_sigmas`, the
    significance with which a change of the baseline would explain the residual. If the trace opens
    on the tail of earlier light, the bins before the window are lit first.
    """
    state = fit.states[0]
    model = models.records[state.row]
    positive = min(trace.sigmas, 1e100) * state.noise_v
    least = (positive**2, (trace.negative_sigmas * state.noise_v) ** 2)
    state.has_negative_seed = False
    if _opens_on_tail(fit):
        is_new = False
        for index in range(EARLIER):
            is_new |= is_distinct(model, state.blocks, index) and not fit.lit[index]
            fit.lit[index] = is_distinct(model, state.blocks, index)
        if is_new:
            return True
    best_box = _rank_boxes(fit, models, least)
    best_earlier, earlier = _best_earlier(fit, models, least[0], abs(best_box))
    best = max(best_earlier, abs(best_box))
    if best == 0 or math.sqrt(best) < rival_sigmas * state.noise_v:
        return False
    state.has_negative_seed = best > best_earlier and best_box < 0
    if state.has_negative_seed and not state.is_grown:
        return False  # light that has not yet grown lifts the level, and so makes the rest negative
    if best > best_earlier:
        return _light_boxes(fit, models, best_box)
    for index in range(max(0, earlier - 1), min(EARLIER, earlier + 2)):
        fit.lit[index] |= is_distinct(model, state.blocks, index)
    return True
