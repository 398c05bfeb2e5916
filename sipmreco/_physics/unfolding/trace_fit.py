"""Fitting baseline and light to each trace of a batch (docs/method.md, equations 1 to 8).

`fit_traces` is the entry point. `models` holds the tables of each channel, `fit` is the workspace
for one trace, and `state` holds its single numbers. The record `trace` says how to fit it, and the
record `found` takes the results.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.buffers import copy_of
from sipmreco._physics.bundles import bundle
from sipmreco._physics.jit import Floats, Ints, Marks, Record, Records, kernel, subroutine
from sipmreco._physics.sums import block_sums, dot, fetch_ahead
from sipmreco._physics.thresholds import FALSE_ALARMS, SEEN_SIGMAS
from sipmreco._physics.unfolding.channel_model import EARLIER, Models
from sipmreco._physics.unfolding.findings import FINDINGS, note_findings
from sipmreco._physics.unfolding.least_squares import solve
from sipmreco._physics.unfolding.negative_side import judge_dark_bins, judge_lit_bins
from sipmreco._physics.unfolding.search import FREE_WEIGHT, FULL_SEARCH_ROUNDS, search_light
from sipmreco._physics.unfolding.workspace import (
    Fit,
    set_light_prior,
    set_up,
    unwhiten,
    whiten,
    workspace_for,
)

MOST_ROUNDS = FULL_SEARCH_ROUNDS
FEWEST_BLOCKS_TO_FIT = 4
"""A trace with fewer is not fitted."""
_LIGHT_PRIOR = 2.0
"""The width of the prior on a bin's light, over the light that gives the trace's whole height."""
MOST_DOUBLINGS = 62
"""Of that width over the noise. So wide a prior says nothing."""
FINEST_NOISE = 3e-5
"""As a share of a trace's height: the pulse is not known better than this."""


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
        ("level_v", "f8"),  # the prior on the baseline in the middle of the window: its mean
        ("level_spread_v", "f8"),  # and its width
        ("slope_v", "f8"),  # the prior on the baseline's rise for each sample
        ("slope_spread_v", "f8"),
        ("keeps_priors", "?"),  # these are not widened, however the trace contradicts them
        ("is_fixed", "?"),  # the baseline is not fitted, and the spread is its level's error
    ],
    align=True,
)


class Samples(NamedTuple):
    """The samples of some traces, and which of them are no signal. Both are [trace, sample]."""

    values: Floats
    missing: Marks

    def take(self, chosen: Ints) -> "Samples":
        """The traces with the indices `chosen`."""
        return Samples(self.values[chosen], self.missing[chosen])


@bundle
class Fitted(NamedTuple):
    """One row for each trace."""

    traces: Records
    """As given, but without the priors that a trace contradicts."""
    findings: Records
    """The baseline, the count and the evidence for the flags; see `FINDINGS`."""
    lit: Marks
    """[trace, bin], with the `EARLIER` bins before the window first."""
    light_pe: Floats
    """[trace, bin], for the bins of the window only."""
    residuals_v: Floats
    """[trace, kind, block], only where `draws` was given. The kinds are named below."""


PLAIN = 0
"""The residual, with NaN in gaps."""
WHITE = 1
"""The whitened residual, without any level or slope."""
SIMULATED = 2
"""What the same fit leaves of the white noise in `draws`."""
SCORES = 3
"""The overlap of each bin's pulse with the residual, over the noise, summed up to the last bin."""


def threshold_sigmas(blocks: Ints) -> Floats:
    """The significance that noise reaches by chance, anywhere in so many blocks (equation 8)."""
    return np.asarray(np.sqrt(2 * np.log(np.maximum(blocks, 1) / FALSE_ALARMS)))


def new_traces(lengths: Ints, missing: Marks, n_missing: Ints, blocks: Ints) -> Records:
    """A `TRACE` record for each waveform, set for a full search with the usual threshold.

    Each spans the first to the last sample that is not `missing` [waveform, sample]. `lengths`,
    `n_missing` and `blocks` count each waveform's samples, its missing ones, and those in one
    block. The caller fills in the channel's row, the scale, the noise and the priors.
    """
    traces = np.zeros(len(lengths), TRACE)
    traces["length"] = lengths
    traces["stop"] = lengths
    traces["rounds"] = MOST_ROUNDS
    chosen = np.flatnonzero((n_missing > 0) & (lengths > 0))
    if len(chosen):
        is_there = ~missing[chosen] & (np.arange(missing.shape[1]) < lengths[chosen, None])
        first = is_there.argmax(axis=1)
        stop = (missing.shape[1] - is_there[:, ::-1].argmax(axis=1)) * is_there.any(axis=1)
        traces["first"][chosen] = first
        traces["stop"][chosen] = stop
        traces["has_gaps"][chosen] = is_there.sum(axis=1) < stop - first
    sigmas = threshold_sigmas(lengths // blocks)
    traces["sigmas"] = sigmas
    traces["negative_sigmas"] = sigmas
    return traces


def fit_traces(
    models: Models,
    samples: Samples,
    traces: Records,
    *,
    lit: Marks | None = None,
    draws: Floats | None = None,
    signal_v: Floats | None = None,
) -> Fitted:
    """Find the light in each trace, and fit it together with the baseline.

    Args:
        models: The tables of the channels, from `make_models`.
        samples: The waveforms, in units that `volts_per_unit` turns into volts.
        traces: A `TRACE` record for each waveform.
        lit: [trace, bin]: the bins that are lit from the start; by default none.
        draws: [trace, block]: Gaussian numbers of unit width. With them, the residuals are kept,
            and the lit bins are not judged.
        signal_v: [trace, sample], to be filled with the volts above the fitted baseline. They are
            zero outside the samples that were fitted.
    """
    count = len(traces)
    blocks = models.energy.shape[2]
    bins = min(blocks, samples.values.shape[1]) if lit is None else lit.shape[1] - EARLIER
    fitted = Fitted(
        traces=copy_of(traces),
        findings=np.zeros(count, FINDINGS),
        lit=np.zeros((count, EARLIER + bins), np.bool_) if lit is None else lit.copy(),
        light_pe=np.zeros((count, bins)),
        residuals_v=np.zeros((count, 0 if draws is None else 4, blocks + 1)),
    )
    draws = np.zeros((count, 0)) if draws is None else draws
    # Traces with the same table follow each other, since they can share their patterns.
    order = np.argsort(models.records["table"][traces["row"]], kind="stable")
    signal_v = np.zeros((count, 0)) if signal_v is None else signal_v
    with workspace_for(_fit_all, models) as fit:
        _fit_all(models, fit, samples, draws, order, fitted, signal_v)
    return fitted


@subroutine
def _subtract_baseline(samples: Floats, trace: Record, found: Record, signal_v: Floats) -> None:
    """Fill `signal_v` with the volts of one trace's `samples` above its fitted level and slope."""
    slope_v = found.slope_v
    first_v = found.level_v - slope_v * (trace.length - 1) / 2
    scale = trace.volts_per_unit
    stop = trace.stop
    for k in range(trace.first):
        signal_v[np.uint64(k)] = 0.0
    for k in range(trace.first, stop):
        baseline_v = first_v + slope_v * np.int32(k)  # longer integers do not vectorise
        signal_v[np.uint64(k)] = samples[np.uint64(k)] * scale - baseline_v
    for k in range(stop, len(signal_v)):
        signal_v[np.uint64(k)] = 0.0


@subroutine
def _peak_to_peak(values: Floats) -> float:
    """The highest value less the lowest."""
    lowest = values[0]
    highest = values[0]
    for t in range(len(values)):
        lowest = min(lowest, values[t])
        highest = max(highest, values[t])
    return float(highest - lowest)


@subroutine
def _load_trace(fit: Fit, models: Models, samples: Floats, trace: Record) -> None:
    """Put one waveform into the workspace, and set the fit's noise and its prior on the light.

    The `samples` are averaged into blocks and turned into volts. The baseline that the priors
    expect is subtracted, and the result is whitened into `fit.trace`.
    """
    state = fit.states[0]
    model = models.records[trace.row]
    blocks = state.blocks
    means = fit.scratch[:blocks]
    block_sums(samples[trace.first :], model.block, trace.volts_per_unit / model.block, means)
    state.opening_rise_v = means[0] - samples[trace.first] * trace.volts_per_unit
    first_v = trace.level_v + trace.slope_v * (trace.first + (model.block - trace.length) / 2)
    step_v = trace.slope_v * model.block
    for t in range(blocks):
        means[t] -= first_v + step_v * t
    span_v = _peak_to_peak(means)
    whiten(fit, models, fit.scratch, fit.trace)
    finest_v = FINEST_NOISE * span_v * models.whitener[state.table, model.order, model.order]
    state.noise_v = max(trace.noise_v, finest_v, 1e-150)
    set_light_prior(fit, models, prior_doublings(span_v / state.noise_v))


@subroutine
def prior_doublings(span: float) -> int:
    """The argument of `set_light_prior`, for a trace that spans so many times its noise."""
    width = _LIGHT_PRIOR * max(span, 3.0)
    doublings = math.frexp(width * math.sqrt(0.5))[1]  # of the nearest power of two
    return min(max(doublings, 0), MOST_DOUBLINGS)


@subroutine
def _light_expected_bins(fit: Fit, models: Models, trace: Record) -> None:
    """Light the bins within the channel's ranges of samples in which light is always fitted."""
    block = models.records[trace.row].block
    blocks = fit.states[0].blocks
    for window in models.expected[trace.row]:
        if window[0] <= window[1]:
            first = math.floor((min(window[0], trace.length) - trace.first) / block + 0.5)
            last = math.floor((min(window[1], trace.length) - trace.first) / block + 0.5)
            for j in range(max(0, first), min(blocks, last + 1)):
                fit.lit[EARLIER + j] = True


@subroutine
def _chi2_ndf(fit: Fit) -> tuple[float, float]:
    """The fit's chi2 for each degree of freedom, and the number of these.

    Each lit bin takes one degree. Level and slope take one each, less the share that their priors
    fix.
    """
    state = fit.states[0]
    fixed_by_priors = (
        state.level_weight * state.level_variance + state.slope_weight * state.slope_variance
    )
    ndf = max(1.0, state.seen_blocks - state.count - 2 + fixed_by_priors)
    return dot(fit.residual, 0, fit.residual, 0, state.blocks) / state.noise_v**2 / ndf, ndf


@subroutine
def _keep_residuals(fit: Fit, models: Models, noise_v: float, draws: Floats, out: Floats) -> None:
    """Fill `out` [kind, block] with the four kinds of residual that `Fitted.residuals_v` holds.

    `noise_v` is the noise that the search assumed. The trace in the workspace is replaced by the
    Gaussian `draws`, so this must be the last use of the fit.
    """
    state = fit.states[0]
    unwhiten(fit, models, fit.residual, out[PLAIN])
    for t in range(state.blocks):
        out[SCORES, t] = fit.scores[t] / noise_v
    # The priors describe how level and slope scatter, so that must not pass for noise too.
    state.level_weight = FREE_WEIGHT
    state.slope_weight = FREE_WEIGHT
    for kind in range(WHITE, SIMULATED + 1):  # first the trace is fitted, and then the draws
        solve(fit)
        for t in range(state.blocks):
            out[kind, t] = fit.residual[t]
            fit.trace[t] = draws[t] * (fit.terms[t] >= 0)


@subroutine
def _note_results(fit: Fit, models: Models, trace: Record, found: Record) -> None:
    """Write the finished fit into `found`: chi2, noise, baseline, light and the noise tests."""
    state = fit.states[0]
    found.chi2_ndf, found.ndf = _chi2_ndf(fit)
    judge_dark_bins(fit, models, found)
    # The errors follow from the channel's noise, unless the residual shows more.
    shown_v = state.noise_v * math.sqrt(found.chi2_ndf)
    is_noisier = shown_v**2 > trace.noise_v**2 * (1 + SEEN_SIGMAS * math.sqrt(2 / found.ndf))
    state.noise_v = shown_v if is_noisier else max(trace.noise_v, 1e-3 * state.noise_v)
    found.noise_v = state.noise_v
    if trace.is_fixed:  # the fit did not move the level, but its error still enters the count
        state.level_variance = (trace.level_spread_v / state.noise_v) ** 2
    found.level_v = trace.level_v + state.level_v
    found.slope_v = trace.slope_v + state.slope_v
    found.level_err_v = state.noise_v * math.sqrt(state.level_variance)
    found.slope_err_v = state.noise_v * math.sqrt(state.slope_variance)
    found.prior_doublings = state.prior_doublings
    found.covariance = state.covariance
    note_findings(fit, models, found)
    if not found.stop_lit:  # where no light was found, this much may hide
        found.n_pe_err = trace.sigmas * found.bin_err_pe


@kernel
def _fit_all(
    models: Models,
    fit: Fit,
    samples: Samples,
    draws: Floats,
    order: Ints,
    out: Fitted,
    signal_v: Floats,
) -> None:
    """Fit the traces in that `order` in the workspace `fit`, and fill in their rows of `out`."""
    for turn in range(len(order)):
        event = order[turn]
        fetch_ahead(signal_v, event, 0, signal_v.shape[1])
        _fit_one(models, fit, samples, draws, out, event)
        following = order[min(turn + 1, len(order) - 1)]
        fetch_ahead(samples.values, following, 0, samples.values.shape[1])
        if signal_v.shape[1]:  # now, while the samples are in the processor's cache
            trace = out.traces[event]
            _subtract_baseline(samples.values[event], trace, out.findings[event], signal_v[event])


@subroutine
def _fit_one(
    models: Models, fit: Fit, samples: Samples, draws: Floats, out: Fitted, event: int
) -> None:
    """Fit the trace with the index `event`, and fill in its row of `out`.

    On entry, that row holds the trace's record and the bins to start from. A trace with too few
    blocks is not fitted, and keeps its prior's level. The residuals are kept if `draws` has
    columns.
    """
    trace = out.traces[event]
    found = out.findings[event]
    state = fit.states[0]
    set_up(fit, models, trace, samples.missing[event])
    found.is_fitted = state.seen_blocks >= FEWEST_BLOCKS_TO_FIT
    if not found.is_fitted:
        found.level_v = trace.level_v
        return
    _load_trace(fit, models, samples.values[event], trace)
    lit = out.lit[event]
    for index in range(EARLIER + state.blocks):
        fit.lit[index] = lit[index]
    _light_expected_bins(fit, models, trace)
    found.is_unfinished = not search_light(fit, models, trace, found)
    assumed_v = state.noise_v
    _note_results(fit, models, trace, found)
    for i in range(state.count):
        column = fit.columns[i]
        lit[column.index] = True
        if column.bin >= 0:
            out.light_pe[event, column.bin] = column.light_pe
    out.light_pe[event, found.stop_bin - 1] *= found.last_share
    if draws.shape[1]:
        _keep_residuals(fit, models, assumed_v, draws[event], out.residuals_v[event])
    else:
        judge_lit_bins(fit, found)
