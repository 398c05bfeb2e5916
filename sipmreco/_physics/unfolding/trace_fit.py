"""Fitting baseline and light to each trace of a batch (docs/method.md, equations 1 to 8)."""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Marks, Record, Records, kernel, subroutine
from sipmreco._physics.lanes import WIDTH, highest, if_above, larger, load, ramp, store
from sipmreco._physics.sums import block_sums, dot
from sipmreco._physics.thresholds import FALSE_ALARMS, HINT_SIGMAS, SEEN_SIGMAS
from sipmreco._physics.unfolding.channel_model import EARLIER, Models
from sipmreco._physics.unfolding.findings import FINDINGS, note_findings
from sipmreco._physics.unfolding.growth import grow
from sipmreco._physics.unfolding.least_squares import solve
from sipmreco._physics.unfolding.negative_side import judge_dark_bins, judge_lit_bins
from sipmreco._physics.unfolding.seeds import seed, sum_scores
from sipmreco._physics.unfolding.workspace import Fit, make_fit, set_up, unwhiten, whiten

MOST_ROUNDS = 60
FEWEST_BLOCKS = 4
"""A trace with fewer is not fitted."""
_LIGHT_PRIOR = 2.0
"""The width of the prior on a bin's light, over the light that gives the trace's whole height."""
_FINEST_NOISE = 3e-5
"""As a share of a trace's height: the pulse is not known better than this."""
_NARROWEST_PRIOR = 0.1
"""In errors of an empty trace's level."""
_FREE = 1e-12
_FIXED = 1e30
"""The weights of priors that say nothing, and everything."""

TRACE = np.dtype(
    [
        ("row", "i8"),  # of the models
        ("length", "i8"),
        ("first", "i8"),  # the samples that are fitted
        ("stop", "i8"),
        ("has_gaps", "?"),  # some between these are missing
        ("volts_per_unit", "f8"),  # signed, so that pulses are positive
        ("noise_v", "f8"),  # the RMS of a block mean
        ("sigmas", "f8"),  # the threshold for a seed
        ("negative_sigmas", "f8"),  # that for negative light, and for contradicting a prior
        ("rounds", "i8"),  # the most that the search for light may take
        # The priors on the baseline: in the middle of the window, and its rise for each sample.
        *((name, "f8") for name in ("level_v", "level_spread_v", "slope_v", "slope_spread_v")),
        ("keeps_priors", "?"),  # they are not widened, however the trace contradicts them
        ("is_fixed", "?"),  # the baseline is not fitted, and the spread is its level's error
    ],
    align=True,
)


class Samples(NamedTuple):
    """[trace, sample]."""

    values: Floats
    missing: Marks

    def take(self, chosen: Ints) -> "Samples":
        """Some of the traces."""
        return Samples(self.values[chosen], self.missing[chosen])


class Fitted(NamedTuple):
    """One row for each trace."""

    traces: Records
    """As given, but without the priors that a trace contradicts."""
    findings: Records
    lit: Marks
    light_pe: Floats
    """In each bin of the window."""
    residuals_v: Floats
    """[trace, kind, block], only where `draws` was given. The kinds are named below."""


PLAIN, WHITE, SIMULATED, SCORES = range(4)
"""The residual with NaN in gaps; the whitened residual, without any level or slope; that which the
same fit leaves of the white noise in `draws`; and what `sum_scores` gives, over the noise."""


def threshold_sigmas(blocks: Ints) -> Floats:
    """The significance that noise reaches by chance, anywhere in so many blocks (equation 8)."""
    return np.asarray(np.sqrt(2 * np.log(np.maximum(blocks, 1) / FALSE_ALARMS)))


def new_traces(lengths: Ints, missing: Marks, n_missing: Ints, blocks: Ints) -> Records:
    """Traces that span the samples which are there, for a full search with the usual threshold."""
    traces = np.zeros(len(lengths), TRACE)
    traces["length"] = traces["stop"] = lengths
    traces["rounds"] = MOST_ROUNDS
    chosen = np.flatnonzero((n_missing > 0) & (lengths > 0))
    if len(chosen):
        is_there = ~missing[chosen] & (np.arange(missing.shape[1]) < lengths[chosen, None])
        first = is_there.argmax(axis=1)
        stop = (missing.shape[1] - is_there[:, ::-1].argmax(axis=1)) * is_there.any(axis=1)
        traces["first"][chosen] = first
        traces["stop"][chosen] = stop
        traces["has_gaps"][chosen] = is_there.sum(axis=1) < stop - first
    traces["sigmas"] = traces["negative_sigmas"] = threshold_sigmas(lengths // blocks)
    return traces


def fit_traces(
    models: Models,
    samples: Samples,
    traces: Records,
    *,
    lit: Marks | None = None,
    draws: Floats | None = None,
) -> Fitted:
    """Fit each trace, starting from the bins that are `lit` already.

    `draws` are Gaussian numbers for each block of each trace. With them, the residuals are kept.
    """
    count = len(traces)
    blocks = models.energy.shape[2]
    fitted = Fitted(
        traces=traces.copy(),
        findings=np.zeros(count, FINDINGS),
        lit=np.zeros((count, EARLIER + blocks), np.bool_) if lit is None else lit.copy(),
        light_pe=np.zeros((count, blocks)),
        residuals_v=np.zeros((count, 0 if draws is None else 4, blocks + 1)),
    )
    draws = np.zeros((count, 0)) if draws is None else draws
    _fit_all(models, make_fit(models), samples, draws, fitted)
    return fitted


@kernel
def subtract_baselines(
    samples: Floats, traces: Records, findings: Records, signal_v: Floats
) -> None:
    """Fill in the volts above the fitted baseline, and zeros outside the fitted samples."""
    for event in range(len(traces)):
        trace = traces[event]
        slope_v = findings[event].slope_v
        first_v = findings[event].level_v - slope_v * (trace.length - 1) / 2
        out = signal_v[event]
        for k in range(trace.first):
            out[np.uint64(k)] = 0.0
        for k in range(trace.first, trace.stop, WIDTH):
            volts = load(samples[event], k, trace.stop - k) * trace.volts_per_unit
            store(out, k, trace.stop - k, volts - (first_v + slope_v * ramp(k, 1)))
        for k in range(trace.stop, len(out)):
            out[np.uint64(k)] = 0.0


@subroutine
def _span(values: Floats) -> float:
    """The highest value less the lowest."""
    up = down = ramp(0, 0)
    for t in range(1, len(values), WIDTH):
        left = len(values) - t
        above_first = if_above(left, ramp(0, 1), load(values, t, left) - values[0], 0)
        up = larger(up, above_first)
        down = larger(down, 0 - above_first)
    return highest(up) + highest(down)


@subroutine
def _load(fit: Fit, models: Models, samples: Floats, trace: Record) -> None:
    """Average and whiten a trace above the baseline that its priors expect."""
    state = fit.states[0]
    model = models.records[trace.row]
    blocks = state.blocks
    means = fit.scratch[:blocks]
    block_sums(samples[trace.first :], model.block, trace.volts_per_unit / model.block, means)
    state.opening_rise_v = means[0] - samples[trace.first] * trace.volts_per_unit
    first_v = trace.level_v + trace.slope_v * (trace.first + (model.block - trace.length) / 2)
    step_v = trace.slope_v * model.block
    for t in range(0, blocks, WIDTH):
        store(means, t, blocks - t, load(means, t, blocks - t) - (first_v + step_v * ramp(t, 1)))
    span_v = _span(means)
    whiten(fit, models, means, fit.trace)
    finest_v = _FINEST_NOISE * span_v * models.whitener[trace.row, model.order, model.order]
    state.noise_v = max(trace.noise_v, finest_v, 1e-150)
    height_v = max(span_v, 3 * state.noise_v)
    state.ridge = (state.noise_v * model.peak_v / (_LIGHT_PRIOR * height_v)) ** 2


@subroutine
def _light_expected(fit: Fit, models: Models, trace: Record) -> None:
    """Light the bins in which light is always fitted."""
    block = models.records[trace.row].block
    blocks = fit.states[0].blocks
    for span in models.expected[trace.row]:
        if span[0] <= span[1]:
            first = math.floor((min(span[0], trace.length) - trace.first) / block + 0.5)
            last = math.floor((min(span[1], trace.length) - trace.first) / block + 0.5)
            for j in range(max(0, first), min(blocks, last + 1)):
                fit.lit[EARLIER + j] = True


@subroutine
def _weight(noise_v: float, spread_v: float, is_fixed: bool) -> float:
    return _FIXED if is_fixed else _FREE + (noise_v / spread_v) ** 2


@subroutine
def _chi2_ndf(fit: Fit) -> tuple[float, float]:
    """With the degrees of freedom."""
    state = fit.states[0]
    held = state.level_weight * state.level_variance + state.slope_weight * state.slope_variance
    ndf = max(1.0, state.seen_blocks - state.count - 2 + held)
    return dot(fit.residual, 0, fit.residual, 0, state.blocks) / state.noise_v**2 / ndf, ndf


@subroutine
def _free_more(fit: Fit, models: Models, trace: Record) -> bool:
    """Free what the residual demands most: seeds, the tails of light, or a part of the baseline.

    Returns whether it demanded anything.
    """
    state = fit.states[0]
    pull = 0.0 if trace.is_fixed else max(state.level_pull, state.slope_pull)
    rival = pull if pull > trace.negative_sigmas else 0.0
    # A rising baseline is rare, and the faint tail of a long flash looks like one.
    is_rise = state.slope_pull == rival and state.slope_v > 0
    least_sigmas = 0.0 if is_rise else rival
    for _ in range(2):  # negative seeds wait until all light has grown
        if seed(fit, models, trace, least_sigmas):
            state.is_grown = False
            return True
        if not state.is_grown and grow(fit, models, trace, least_sigmas):
            return True
        state.is_grown = not rival
        if rival:
            trace.level_spread_v += np.inf if state.level_pull == rival else 0.0
            trace.slope_spread_v += np.inf if state.slope_pull == rival else 0.0
            return True
        if not state.has_negative_seed:
            break
    return False


@subroutine
def _without_prior(
    shift: float, weight: float, variance: float, noise_v: float
) -> tuple[float, float]:
    """What the trace alone says of a fitted shift from a prior's mean, and the error of that."""
    shown_share = max(1e-12, 1 - weight * variance)
    return shift / shown_share, noise_v * math.sqrt(variance / shown_share)


@subroutine
def _tolerant(spread_v: float, shift_v: float, error_v: float, sigmas: float) -> float:
    """Widen a prior until the trace contradicts it by no more than `sigmas`."""
    return math.sqrt(max(spread_v**2, (shift_v / sigmas) ** 2 - error_v**2))


@subroutine
def _settle_priors(fit: Fit, trace: Record, found: Record, spreads_v: tuple[float, float]) -> bool:
    """Put back the given priors, as wide as the trace demands. Returns whether that is news."""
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
    found.level_shift_sigmas = level_v / math.hypot(level_err_v, spreads_v[0])
    before = (trace.level_spread_v, trace.slope_spread_v)
    trace.level_spread_v = _tolerant(spreads_v[0], level_v, level_err_v, HINT_SIGMAS)
    if abs(slope_v) <= trace.negative_sigmas * math.hypot(slope_err_v, spreads_v[1]):
        trace.slope_spread_v = spreads_v[1]
    is_same = trace.level_spread_v == before[0] and trace.slope_spread_v == before[1]
    return not is_same


@subroutine
def _search(fit: Fit, models: Models, trace: Record, found: Record) -> bool:
    """Add to the fit until no candidate passes its threshold.

    Returns whether that was reached within the allowed rounds.
    """
    state = fit.states[0]
    if not trace.is_fixed:  # without any width, a prior could not be told from the trace
        length = state.blocks * models.records[trace.row].block
        least_v = _NARROWEST_PRIOR * state.noise_v / math.sqrt(state.blocks)
        trace.level_spread_v = max(trace.level_spread_v, least_v)
        trace.slope_spread_v = max(trace.slope_spread_v, least_v / length)
    spreads_v = (trace.level_spread_v, trace.slope_spread_v)
    state.is_grown = False
    state.tail_variance = 0.0
    rounds = 0
    is_settled = False
    while True:  # one call of `solve`, since each would be compiled anew
        state.level_weight = _weight(state.noise_v, trace.level_spread_v, trace.is_fixed)
        state.slope_weight = _weight(state.noise_v, trace.slope_spread_v, trace.is_fixed)
        if not solve(fit, models):
            return False
        if is_settled:
            break
        rounds += 1
        if not (rounds <= trace.rounds and _free_more(fit, models, trace)):
            is_settled = True
            if not _settle_priors(fit, trace, found, spreads_v):
                break
    return bool(rounds <= trace.rounds or trace.rounds < MOST_ROUNDS)


@subroutine
def _keep_residuals(fit: Fit, models: Models, noise_v: float, draws: Floats, out: Floats) -> None:
    """Fill in the kinds of `Fitted.residuals_v`. This ends the fit."""
    state = fit.states[0]
    unwhiten(fit, models, fit.residual, out[PLAIN])
    sum_scores(fit, models, out[SCORES])
    for t in range(state.blocks):
        out[SCORES, t] /= noise_v
    # Level and slope have priors of their own, so their scatter must not pass for noise.
    state.level_weight = state.slope_weight = _FREE
    for kind in range(WHITE, SIMULATED + 1):
        solve(fit, models)
        for t in range(state.blocks):
            out[kind, t] = fit.residual[t]
            fit.trace[t] = draws[t] * (fit.terms[t] >= 0)


@subroutine
def _note(fit: Fit, models: Models, trace: Record, found: Record) -> None:
    state = fit.states[0]
    found.chi2_ndf, found.ndf = _chi2_ndf(fit)
    sum_scores(fit, models, fit.scratch)
    judge_dark_bins(fit, models, fit.scratch, found)
    # The errors follow from the channel's noise, unless the residual shows more.
    shown_v = state.noise_v * math.sqrt(found.chi2_ndf)
    is_more = shown_v**2 > trace.noise_v**2 * (1 + SEEN_SIGMAS * math.sqrt(2 / found.ndf))
    state.noise_v = shown_v if is_more else max(trace.noise_v, 1e-3 * state.noise_v)
    found.noise_v = state.noise_v
    if trace.is_fixed:  # the fit did not move the level, but its error still enters the count
        state.level_variance = (trace.level_spread_v / state.noise_v) ** 2
    found.level_v = trace.level_v + state.level_v
    found.slope_v = trace.slope_v + state.slope_v
    found.level_err_v = state.noise_v * math.sqrt(state.level_variance)
    found.slope_err_v = state.noise_v * math.sqrt(state.slope_variance)
    found.ridge = state.ridge
    found.covariance = state.covariance
    note_findings(fit, models, found)
    judge_lit_bins(fit, found)
    if not found.stop_lit:  # where no light was found, this much may hide
        found.n_pe_err = trace.sigmas * found.bin_err_pe


@kernel
def _fit_all(models: Models, fit: Fit, samples: Samples, draws: Floats, out: Fitted) -> None:
    for event in range(len(out.traces)):
        _fit_one(models, fit, samples, draws, out, event)


@subroutine
def _fit_one(
    models: Models, fit: Fit, samples: Samples, draws: Floats, out: Fitted, event: int
) -> None:
    trace = out.traces[event]
    found = out.findings[event]
    state = fit.states[0]
    set_up(fit, models, trace, samples.missing[event])
    found.is_fitted = state.seen_blocks >= FEWEST_BLOCKS
    if not found.is_fitted:
        found.level_v = trace.level_v
        return
    _load(fit, models, samples.values[event], trace)
    lit = out.lit[event]
    for index in range(EARLIER + state.blocks):
        fit.lit[index] = lit[index]
    _light_expected(fit, models, trace)
    found.is_unfinished = not _search(fit, models, trace, found)
    assumed_v = state.noise_v
    _note(fit, models, trace, found)
    for i in range(state.count):
        column = fit.columns[i]
        lit[column.index] = True
        if column.bin >= 0:
            out.light_pe[event, column.bin] = column.light_pe
    out.light_pe[event, found.stop_bin - 1] *= found.last_share
    if draws.shape[1]:
        _keep_residuals(fit, models, assumed_v, draws[event], out.residuals_v[event])
