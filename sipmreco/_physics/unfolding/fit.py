"""Fitting baseline and light to each trace of a batch (docs/method.md, equations 1 to 8)."""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Marks, Record, Records, kernel, subroutine
from sipmreco._physics.lanes import WIDTH, highest, if_above, larger, load, ramp, store
from sipmreco._physics.sums import block_sums, dot
from sipmreco._physics.unfolding.findings import FINDINGS, note_findings
from sipmreco._physics.unfolding.least_squares import Fit, make_fit, solve, use_channel
from sipmreco._physics.unfolding.model import EARLIER, Models, whiten
from sipmreco._physics.unfolding.search import light_more, widen

FALSE_ALARMS = 0.005
"""About this share of the traces of pure noise get some light."""
MOST_ROUNDS = 60
_POOR_FIT_SIGMAS = 3.0
"""A chi2 this far above its expectation means that light is missing, or that the noise is more."""
_LIGHT_PRIOR = 2.0
"""The width of the prior on a cell's light, over the light that gives the trace's whole height."""
_FINEST_NOISE = 3e-5
"""As a share of a trace's height: the pulse is not known better than this."""
_SHORT_WINDOW = 16
"""In blocks."""
_CALM_SIGMAS = 4.0
_FREE, _FIXED = 1e-12, 1e30
"""The weights of priors that say nothing, and everything."""

TRACE = np.dtype(
    [
        *((name, "i8") for name in ("row", "length")),
        ("rounds", "i8"),  # the most that the search for light may take
        ("volts_per_unit", "f8"),  # signed, so that pulses are positive
        ("noise_v", "f8"),  # the RMS of a block mean
        ("sigmas", "f8"),  # the threshold for light
        # The priors on the baseline: in the middle of the window, and its rise for each sample.
        *((name, "f8") for name in ("level_v", "level_spread_v", "slope_v", "slope_spread_v")),
        ("is_fixed", "?"),  # the baseline is not fitted, and the spread is its level's error
    ],
    align=True,
)


class Fitted(NamedTuple):
    """One row for each trace."""

    traces: Records
    """As given, but without the priors that a trace contradicts."""
    findings: Records
    lit: Marks
    light_pe: Floats
    """In each cell of the window."""
    residual_v: Floats
    """Whitened block means; only where `draws` was given."""


def threshold_sigmas(blocks: Ints) -> Floats:
    """The significance that noise reaches by chance, anywhere in so many blocks (equation 8)."""
    return np.asarray(np.sqrt(2 * np.log(np.maximum(blocks, 1) / FALSE_ALARMS)))


def fit_traces(
    models: Models,
    samples: Floats,
    traces: Records,
    *,
    lit: Marks | None = None,
    draws: Floats | None = None,
) -> Fitted:
    """Fit each row of `samples`, starting from the cells that are `lit` already.

    With `draws` (see `solve`; no columns for none), the residual is kept.
    """
    count, blocks = len(traces), models.expected.shape[1]
    fitted = Fitted(
        traces.copy(),
        np.zeros(count, FINDINGS),
        np.zeros((count, EARLIER + blocks), np.bool_) if lit is None else lit.copy(),
        np.zeros((count, blocks)),
        np.zeros((count, 0 if draws is None else blocks)),
    )
    draws = np.zeros((count, 0)) if draws is None else draws
    _fit_all(models, make_fit(models), samples, draws, fitted)
    return fitted


@kernel
def subtract_baselines(
    samples: Floats, traces: Records, findings: Records, signal_v: Floats
) -> None:
    """Fill in the volts above the fitted baseline, and zeros beyond each trace's length."""
    for event in range(len(traces)):
        trace, slope_v = traces[event], findings[event].slope_v
        length, factor = trace.length, trace.volts_per_unit
        first_v = findings[event].level_v - slope_v * (length - 1) / 2
        values, out = samples[event], signal_v[event]
        for k in range(0, length, WIDTH):
            above_v = load(values, k, length - k) * factor - (first_v + slope_v * ramp(k, 1))
            store(out, k, length - k, above_v)
        for k in range(length, len(out)):
            out[np.uint64(k)] = 0.0


@subroutine
def _span_and_steepest_rise(values: Floats) -> tuple[float, float]:
    up = down = rise = ramp(0, 0)
    for t in range(1, len(values), WIDTH):
        left = len(values) - t
        own = load(values, t, left)
        above_first = if_above(left, ramp(0, 1), own - values[0], 0)
        up, down = larger(up, above_first), larger(down, 0 - above_first)
        rise = larger(rise, own - load(values, t - 1, left))
    return highest(up) + highest(down), highest(rise)


@subroutine
def _load(fit: Fit, models: Models, samples: Floats, trace: Record) -> None:
    """Average and whiten a trace above the baseline that its priors expect."""
    state, model, whitener = fit.states[0], models.records[trace.row], models.whitener[trace.row]
    block, blocks = model.block, trace.length // model.block
    means = fit.scratch[:blocks]
    first_time = (block - trace.length) / 2  # of the first block, from the window's middle
    use_channel(fit, models, trace.row, trace.length)
    block_sums(samples, block, trace.volts_per_unit / block, means)
    first_v, step_v = trace.level_v + trace.slope_v * first_time, trace.slope_v * block
    for t in range(0, blocks, WIDTH):
        store(means, t, blocks - t, load(means, t, blocks - t) - (first_v + step_v * ramp(t, 1)))
    span_v, steepest = _span_and_steepest_rise(means)
    whiten(whitener, model.order, means, fit.trace)
    # What the cells cannot show of a sharp flash counts as noise. Else the search would chase it
    # through a short window, and leave no block for the baseline.
    spare = max(1, blocks - 6)  # the flash takes four, and the baseline two
    between_v = model.between * steepest / math.sqrt(spare) * min(1.0, _SHORT_WINDOW / blocks)
    finest_v = max(_FINEST_NOISE * span_v, between_v)
    finest_v *= whitener[model.order, model.order]
    state.noise_v = max(trace.noise_v, finest_v, 1e-150)
    state.calm, state.calm_weight = 0, (state.noise_v / (trace.noise_v + 1e-150)) ** 2 - 1
    if state.calm_weight > 1:  # that misfit spares the samples before the flash
        while (
            state.calm < blocks and abs(means[state.calm] - means[0]) < _CALM_SIGMAS * trace.noise_v
        ):
            state.calm += 1
        state.calm, state.calm_weight = state.calm * (state.calm > 1), min(state.calm_weight, 1e8)
    height_v = max(span_v, 3 * state.noise_v)
    state.ridge = (state.noise_v * model.peak_v / (_LIGHT_PRIOR * height_v)) ** 2


@subroutine
def _weight(noise_v: float, spread_v: float, is_fixed: bool) -> float:
    return _FIXED if is_fixed or spread_v == 0 else min(_FIXED, _FREE + (noise_v / spread_v) ** 2)


@subroutine
def _chi2_ndf(fit: Fit) -> tuple[float, float, bool]:
    """With the degrees of freedom, and whether the fit is poor."""
    state = fit.states[0]
    held = state.level_weight * state.level_variance + state.slope_weight * state.slope_variance
    ndf = max(1.0, state.blocks - state.count - 2 + held)
    chi2_ndf = dot(fit.residual, 0, fit.residual, 0, state.blocks) / state.noise_v**2 / ndf
    return chi2_ndf, ndf, chi2_ndf > 1 + _POOR_FIT_SIGMAS * math.sqrt(2 / ndf)


@subroutine
def _search(fit: Fit, models: Models, trace: Record, draws: Floats) -> bool:
    """Free whatever the trace demands most, until it demands nothing; say if it came to that."""
    state, rounds, chi2_before, is_drawing = fit.states[0], 0, np.inf, False
    while True:
        state.level_weight = _weight(state.noise_v, trace.level_spread_v, trace.is_fixed)
        state.slope_weight = _weight(state.noise_v, trace.slope_spread_v, trace.is_fixed)
        if not solve(fit, models, draws if is_drawing else draws[:0]):
            return False
        rounds += 1
        chi2_ndf, ndf, is_poor = _chi2_ndf(fit)
        if rounds <= trace.rounds and not is_drawing:
            pull = 0.0 if trace.is_fixed else max(state.level_pull, state.slope_pull)
            rival = pull if pull > trace.sigmas else 0.0
            # A rising baseline is rare, and the faint tail of a long flash looks like one.
            is_rise = state.slope_pull == rival and state.slope_v > 0
            if light_more(fit, models, trace.sigmas, 0.0 if is_rise else rival):
                continue
            if rival:
                trace.level_spread_v += np.inf if state.level_pull == rival else 0.0
                trace.slope_spread_v += np.inf if state.slope_pull == rival else 0.0
                continue
            # Cells beside lit ones are so like them that their scores understate them.
            if is_poor and state.count and chi2_before > chi2_ndf * (ndf + trace.sigmas**2):
                chi2_before = chi2_ndf * ndf
                widen(fit)
                continue
        if is_drawing or len(draws) == 0:
            return bool(rounds <= trace.rounds or trace.rounds < MOST_ROUNDS)
        # Draw with the noise that is there, which may be far from what was assumed.
        is_drawing, state.noise_v = True, state.noise_v * (math.sqrt(chi2_ndf) + 1e-9)


@subroutine
def _note(fit: Fit, models: Models, trace: Record, found: Record) -> None:
    state = fit.states[0]
    found.chi2_ndf, ndf, _ = _chi2_ndf(fit)
    # The errors follow from the run's noise, unless the residual shows more.
    shown_v = state.noise_v * math.sqrt(found.chi2_ndf)
    is_more = shown_v**2 > trace.noise_v**2 * (1 + _POOR_FIT_SIGMAS * math.sqrt(2 / ndf))
    found.noise_v = state.noise_v = shown_v if is_more else max(trace.noise_v, 1e-3 * state.noise_v)
    if trace.is_fixed:  # the fit did not move the level, but its error still enters the count
        state.level_variance = (trace.level_spread_v / state.noise_v) ** 2
    found.level_v, found.slope_v = trace.level_v + state.level_v, trace.slope_v + state.slope_v
    found.level_err_v = state.noise_v * math.sqrt(state.level_variance)
    found.slope_err_v = state.noise_v * math.sqrt(state.slope_variance)
    found.ridge, found.covariance = state.ridge, state.covariance
    note_findings(fit, models, found)
    if not found.stop_lit:  # where no light was found, this much may hide
        found.n_pe_err = trace.sigmas * found.cell_err_pe


@kernel
def _fit_all(models: Models, fit: Fit, samples: Floats, draws: Floats, out: Fitted) -> None:
    for event in range(len(samples)):
        if out.traces[event].length >= 4 * models.records[out.traces[event].row].block:
            _fit_one(models, fit, samples, draws, out, event)


@subroutine
def _fit_one(
    models: Models,
    fit: Fit,
    samples: Floats,
    draws: Floats,
    out: Fitted,
    event: int,
) -> None:
    trace, state, found = out.traces[event], fit.states[0], out.findings[event]
    _load(fit, models, samples[event], trace)
    lit, expected, inside = out.lit[event], models.expected[trace.row], fit.lit[EARLIER:]
    for index in range(EARLIER + state.blocks):
        fit.lit[index] = lit[index]
    for cell in range(state.blocks):
        inside[cell] |= expected[cell]
    found.is_unfinished = not _search(fit, models, trace, draws[event])
    _note(fit, models, trace, found)
    for i in range(state.count):
        column = fit.columns[i]
        lit[column.index] = True
        if column.cell >= 0:
            out.light_pe[event, column.cell] = column.light_pe
    out.light_pe[event, found.stop_cell - 1] *= found.last_share
    for t in range(min(state.blocks, out.residual_v.shape[1])):
        out.residual_v[event, t] = fit.residual[t]
