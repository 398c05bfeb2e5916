"""The search for light in one trace (docs/method.md, "Where there is light").

`fit` is the workspace that holds the trace, and `state` its single numbers. The record `trace`
holds the thresholds, and the Gaussian priors on the baseline's level and slope, each as a mean and
a spread. The record `found` takes the results. A pull says by how many standard deviations the
trace contradicts a prior.
"""

import math

import numpy as np

from sipmreco._physics.jit import Record, subroutine
from sipmreco._physics.thresholds import HINT_SIGMAS
from sipmreco._physics.unfolding.channel_model import Models
from sipmreco._physics.unfolding.columns import set_columns
from sipmreco._physics.unfolding.growth import grow
from sipmreco._physics.unfolding.least_squares import solve
from sipmreco._physics.unfolding.scores import sum_scores
from sipmreco._physics.unfolding.seeds import seed
from sipmreco._physics.unfolding.workspace import Fit

FULL_SEARCH_ROUNDS = 60
FREE_WEIGHT = 1e-12
_FIXED_WEIGHT = 1e30
"""The weights of priors that say nothing, and everything."""
NARROWEST_PRIOR = 0.1
"""In errors of an empty trace's level."""


@subroutine
def search_light(fit: Fit, models: Models, trace: Record, found: Record) -> bool:
    """Fit, extend the fit by what its residual demands, and repeat until nothing is left to add.

    Then the priors on the baseline are settled, and the trace is fitted once more if they changed.
    The result is left in `fit`. Returns False if memory ran out, or if a full search used up its
    rounds. A caller that allows fewer than `FULL_SEARCH_ROUNDS` does not expect the search to end.
    """
    state = fit.states[0]
    if not trace.is_fixed:  # without any width, a prior could not be told from the trace
        length = state.blocks * models.records[trace.row].block
        least_v = NARROWEST_PRIOR * state.noise_v / math.sqrt(state.blocks)
        trace.level_spread_v = max(trace.level_spread_v, least_v)
        trace.slope_spread_v = max(trace.slope_spread_v, least_v / length)
    spreads_v = (trace.level_spread_v, trace.slope_spread_v)
    state.is_grown = False
    state.tail_variance = 0.0
    rounds = 0
    is_settled = False
    while True:  # one call of `solve`, since each would be compiled anew
        state.level_weight = _prior_weight(state.noise_v, trace.level_spread_v, trace.is_fixed)
        state.slope_weight = _prior_weight(state.noise_v, trace.slope_spread_v, trace.is_fixed)
        has_room = set_columns(fit, models)
        solve(fit)
        sum_scores(fit, models)
        if not has_room:
            return False
        if is_settled:
            break
        rounds += 1
        if not (rounds <= trace.rounds and _extend_fit(fit, models, trace)):
            is_settled = True
            if not _settle_priors(fit, trace, found, spreads_v):
                break
    return bool(rounds <= trace.rounds or trace.rounds < FULL_SEARCH_ROUNDS)


@subroutine
def _prior_weight(noise_v: float, spread_v: float, is_fixed: bool) -> float:
    """The weight of a prior with that spread: (noise / spread)², or huge if `is_fixed`."""
    return _FIXED_WEIGHT if is_fixed else FREE_WEIGHT + (noise_v / spread_v) ** 2


@subroutine
def _extend_fit(fit: Fit, models: Models, trace: Record) -> bool:
    """Make the one change to the fit that its residual demands most. Returns whether there was one.

    It lights new seeds, or else grows the light that is there, or else drops the prior on the level
    or the slope. A prior that the trace contradicts is a rival explanation: light must be more
    significant than that to be taken.
    """
    state = fit.states[0]
    pull = 0.0 if trace.is_fixed else max(state.level_pull, state.slope_pull)
    rival_sigmas = pull if pull > trace.negative_sigmas else 0.0
    # A rising baseline is rare, and the faint tail of a long flash looks like one.
    is_rise = state.slope_pull == rival_sigmas and state.slope_v > 0
    least_sigmas = 0.0 if is_rise else rival_sigmas
    for _ in range(2):  # negative seeds wait until all light has grown
        if seed(fit, models, trace, least_sigmas):
            state.is_grown = False
            return True
        if not state.is_grown and grow(fit, models, trace, least_sigmas):
            return True
        state.is_grown = not rival_sigmas
        if rival_sigmas:
            if state.level_pull == rival_sigmas:
                trace.level_spread_v = np.inf
            if state.slope_pull == rival_sigmas:
                trace.slope_spread_v = np.inf
            return True
        if not state.has_negative_seed:
            break
    return False


@subroutine
def _without_prior(
    shift: float, weight: float, variance: float, noise_v: float
) -> tuple[float, float]:
    """What a level or a slope would be without its prior, and the error of that, in volts.

    `shift` is its fitted distance from the prior's mean, `weight` the prior's weight, and
    `variance` that of the fitted value over `noise_v` squared. The prior has shrunk the shift by
    the factor `1 - weight * variance`, which is undone here.
    """
    shown_share = max(1e-12, 1 - weight * variance)
    return shift / shown_share, noise_v * math.sqrt(variance / shown_share)


@subroutine
def _widened_spread(spread_v: float, shift_v: float, error_v: float, sigmas: float) -> float:
    """The spread of a prior, widened until the trace contradicts it by no more than `sigmas`.

    The trace alone lies `shift_v` from the prior's mean, with the error `error_v`.
    """
    return math.sqrt(max(spread_v**2, (shift_v / sigmas) ** 2 - error_v**2))


@subroutine
def _settle_priors(fit: Fit, trace: Record, found: Record, spreads_v: tuple[float, float]) -> bool:
    """Set the priors for the last fit. Returns whether they changed, so that it must be repeated.

    `spreads_v` are the spreads of level and slope with which the search began. The level gets its
    prior back, widened as far as the trace demands. The slope gets it back unless the trace
    contradicts it. What the trace alone says of both is written to `found`.
    """
    state = fit.states[0]
    level_v, level_err_v = _without_prior(
        state.level_v, state.level_weight, state.level_variance, state.noise_v
    )
    slope_v, slope_err_v = _without_prior(
        state.slope_v, state.slope_weight, state.slope_variance, state.noise_v
    )
    found.shown_level_v = trace.level_v + level_v
    found.shown_slope_v = trace.slope_v + slope_v
    found.shown_level_err_v = level_err_v
    found.shown_slope_err_v = slope_err_v
    if trace.is_fixed or trace.keeps_priors:
        return False
    found.level_shift_v = level_v
    found.level_shift_sigmas = level_v / math.sqrt(level_err_v**2 + spreads_v[0] ** 2)
    before = (trace.level_spread_v, trace.slope_spread_v)
    trace.level_spread_v = _widened_spread(spreads_v[0], level_v, level_err_v, HINT_SIGMAS)
    if slope_v**2 <= trace.negative_sigmas**2 * (slope_err_v**2 + spreads_v[1] ** 2):
        trace.slope_spread_v = spreads_v[1]
    is_same = trace.level_spread_v == before[0] and trace.slope_spread_v == before[1]
    return not is_same
