"""When the fit cannot vouch for a count. A flag means harm: what cannot move a count sets none.

`judge` is the entry point. Each rule judges one `span` of arrival time, which is a whole trace, a
gate or a pulse. `case` holds what the fit has found in its trace. `FINDINGS` in
`unfolding/findings.py` explains all fields of `found`. Those that the rules use most are:

- `bin_err_pe`: the error of an instant flash, which is the least that any count can have.
- `lit_share`, `first_lit`: the share of the bins that are lit, and the first that is counted.
- `earlier_pe`, `later_pe`: light before the window, and light that its end cuts off.
- `level_shift_v`: how far the trace puts the baseline from where the channel usually has it.
- `dark_excess_sigmas`, `lit_excess_sigmas`: how far the dark and the lit bins are more negative
  than the noise model allows (docs/method.md, equation 24).

A trace's `sigmas` and `negative_sigmas` are its thresholds for positive and for negative light.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._flags import Flag
from sipmreco._physics.jit import Floats, Ints, Marks, Record, Records, kernel, subroutine
from sipmreco._physics.thresholds import HINT_SIGMAS, SEEN_SIGMAS

_NO_BASELINE = int(Flag.NO_BASELINE)
_NOISY = int(Flag.NOISY)
_TRUNCATED = int(Flag.TRUNCATED)
_MISFIT = int(Flag.MISFIT)
_BAD_SAMPLES = int(Flag.BAD_SAMPLES)

HARMLESS_SHARE = 0.03
"""A doubt of less than this share of a count, or than its error, sets no flag."""
_DARK_COUNT_PE = 2.5
"""Up to this much at an edge of the window is a dark count, perhaps with crosstalk."""
_MISSED_FLASH = 10.0
"""A window has missed its flash if so many times the light in it came just before it."""
NEGATIVE_SIGMAS = 6.0
NEGATIVE_SHARE = 0.05
"""Negative light beyond both means that the pulse is not the declared one."""
WORST_CHI2_NDF = 25.0
UNKNOWN_LEVEL_SIGMAS = 2.0
"""A level that is known less well than this, in a block's noise, was not seen in the trace."""
LOOSE_ERRORS = 30.0
LOOSE_SHARE = 0.2
"""Nor was it if it makes the error so many times a short flash's, and this share of the count."""
CROWDED = 0.75
"""With light in this share of a window, little is left to show the baseline and the noise."""
_RESTLESS_STRETCHES = 3
"""Light in so many separate stretches is a sign of shot noise."""
_FEW_PHOTONS = 100.0
"""Fewer saturate no sensor, and their ratio to the charge is mostly noise."""
LASTING_TAILS = 3.0
"""A fault casts doubt on later light for so many decay times of the pulse."""
FASTEST_EMPTYING = 1.5
EMPTIEST_STEP = 0.9
"""A flash is unresolved if the cells' charge falls by more e-folds within two resolution times,
or by more than this share in one step."""
OVERSHOOT = 0.05
RINGING_OVERSHOOT = 0.25
EXCESS_SIGMAS = 5.0
"""Charge that the cells did not have is `OVERRANGE` beyond this share of a full sensor (the second
where the unfolding blurs an edge, and so rings), plus so much noise."""


class Counted(NamedTuple):
    """Spans of the traces `owners`, from `start` to `stop` in samples, with their light."""

    owners: Ints
    """The index of each span's trace."""
    start: Floats
    stop: Floats
    n_pe: Floats
    n_pe_err: Floats

    @property
    def tolerance_pe(self) -> Floats:
        """The largest doubt that sets no flag."""
        return np.maximum(HARMLESS_SHARE * np.abs(self.n_pe), self.n_pe_err)


class Evidence(NamedTuple):
    """One row for each trace."""

    traces: Records
    """How it was fitted: its range of samples, its thresholds and its priors."""
    findings: Records
    models: Records
    """Its channel: `block` is the samples in a bin, `peak_v` the height of one p.e., and `tail`
    that pulse's decay time in samples."""
    edges: Records
    """Its first and last samples, and how steeply it rises there."""
    cells: Floats
    """Those of the sensor that light reaches; infinite if it never saturates."""
    noise_v: Floats
    """Of a sample."""
    onset: Floats
    """When its light begins, in samples."""
    steady_pe: Floats
    """What the background releases in each sample; a flash can take that much away."""
    hidden_pe: Floats
    """The light in each sample that the noise model may have taken for noise."""


class _Case(NamedTuple):
    """One row of `Evidence`."""

    trace: Record
    found: Record
    model: Record
    edges: Record
    cells: float
    noise_v: float
    onset: float
    steady_pe: float
    hidden_pe: float


class _Span(NamedTuple):
    """One row of `Counted`. Its times start at the first fitted sample, as the findings' do."""

    start: float
    stop: float
    n_pe: float
    n_pe_err: float
    tolerance_pe: float
    """The largest doubt that sets no flag."""


def whole_traces(lengths: Ints, n_pe: Floats, n_pe_err: Floats) -> Counted:
    """One span for each trace, which covers its `lengths` samples and holds its whole count."""
    count = len(lengths)
    return Counted(np.arange(count), np.full(count, -1.0), lengths.astype(float), n_pe, n_pe_err)


def is_moved_by_steady_light(
    loss: Floats, steady_pe: Floats, n_pe: Floats, photons: Floats, photons_err: Floats
) -> Marks:
    """Whether steady light that was not declared may move each count by more than is harmless.

    That light costs a dim flash the share `loss` of its charge, which the correction from `n_pe` to
    `photons` magnifies. It also matters if `steady_pe`, the charge that it releases within the
    span, exceeds both the counted charge and the error.
    """
    moved = loss * np.abs(photons) * np.maximum(1, np.abs(photons) / (np.abs(n_pe) + 1))
    is_moved = moved > np.maximum(HARMLESS_SHARE * np.abs(photons), photons_err)
    return np.asarray(is_moved | (steady_pe > np.maximum(np.abs(n_pe), photons_err)))


def is_unchecked(
    photons: Floats, n_pe: Floats, most_photons: Floats | float, most_ratio: Floats | float
) -> Marks:
    """Whether each count lies beyond what a scan has checked.

    That is so above `most_photons`. It is also so if the correction `photons / n_pe` exceeds
    `most_ratio`, as for a shorter flash, unless the photons are few.
    """
    return np.asarray(
        (photons > most_photons) | (photons > np.maximum(most_ratio * n_pe, _FEW_PHOTONS))
    )


def judge(evidence: Evidence, counted: Counted) -> Ints:
    """The bits `NO_BASELINE`, `NOISY`, `TRUNCATED`, `MISFIT` and `BAD_SAMPLES` of each span."""
    flags = np.zeros(len(counted.owners), np.int64)
    evidence = Evidence._make(map(np.ascontiguousarray, evidence))  # one layout is compiled
    _judge_all(evidence, Counted._make(map(np.ascontiguousarray, counted)), flags)
    return flags


def judge_baseline(evidence: Evidence, counted: Counted) -> Ints:
    """The bits `NO_BASELINE` and `NOISY` of each span."""
    return judge(evidence, counted) & (_NO_BASELINE | _NOISY)


@kernel
def _judge_all(evidence: Evidence, counted: Counted, flags: Ints) -> None:
    """Fill in the `flags` of each span."""
    for index in range(len(flags)):
        event = counted.owners[index]
        case = _Case(
            evidence.traces[event],
            evidence.findings[event],
            evidence.models[event],
            evidence.edges[event],
            evidence.cells[event],
            evidence.noise_v[event],
            evidence.onset[event],
            evidence.steady_pe[event],
            evidence.hidden_pe[event],
        )
        start = counted.start[index] - case.trace.first
        stop = counted.stop[index] - case.trace.first
        n_pe = counted.n_pe[index]
        n_pe_err = counted.n_pe_err[index]
        tolerance_pe = max(HARMLESS_SHARE * abs(n_pe), n_pe_err)
        flags[index] = _flags_of(case, _Span(start, stop, n_pe, n_pe_err, tolerance_pe))


@subroutine
def _flags_of(case: _Case, span: _Span) -> int:
    """The bits that the rules below set for one span."""
    flags = 0
    if _lacks_baseline(case, span):
        flags |= _NO_BASELINE
    if _has_moved_restlessly(case, span):
        # Light can only raise the level. One that has sunk lies in the troughs of unknown noise.
        flags |= _NOISY if case.found.level_shift_v < 0 else _NO_BASELINE
    if _is_noisy(case, span):
        flags |= _NOISY
    if _is_cut_at_start(case, span) or _is_cut_at_end(case, span):
        flags |= _TRUNCATED
    if _misfits(case, span):
        flags |= _MISFIT
    if _hangs_on_gap(case, span):
        flags |= _BAD_SAMPLES
    return flags


@subroutine
def _lacks_baseline(case: _Case, span: _Span) -> bool:
    """Whether light fills so much of a trace that a span's count hangs on an unseen baseline.

    The level is unseen if its error is large, if light fills most of a window that does not open on
    the usual level, or if the level's error dominates a large error of the count. That matters only
    if the count's error is not harmless, and the user has not fixed the level. A trace that could
    not be fitted always lacks its baseline.
    """
    found = case.found
    if not found.is_fitted:
        return True
    is_unseen = found.level_err_v > UNKNOWN_LEVEL_SIGMAS * found.noise_v
    has_moved = abs(found.level_shift_sigmas) > case.trace.negative_sigmas
    lacks_calm_start = (found.first_lit <= 2) | (found.earlier_pe > 0) | has_moved
    is_unseen |= (found.lit_share > CROWDED) & lacks_calm_start
    loose_pe = max(LOOSE_ERRORS * found.bin_err_pe, LOOSE_SHARE * found.n_pe)
    lit_samples = found.lit_share * (case.trace.stop - case.trace.first)
    of_level_pe = _light_of(case, found.level_err_v) * lit_samples
    is_unseen |= min(found.n_pe_err, 2 * of_level_pe) > loose_pe
    matters = min(span.n_pe_err, found.n_pe_err) > HARMLESS_SHARE * span.n_pe
    return bool(is_unseen and matters and not case.trace.is_fixed)


@subroutine
def _has_moved_restlessly(case: _Case, span: _Span) -> bool:
    """Whether the baseline has left its prior in a trace with shot noise, so that it is no drift.

    It counts only if the light that would cause such a shift matters for the span.
    """
    found = case.found
    trace = case.trace
    level_moved = abs(found.level_shift_sigmas) > trace.negative_sigmas
    slope_moved = math.isinf(trace.slope_spread_v)  # the fit has dropped its prior
    tilt_v = abs(found.shown_slope_v - trace.slope_v) * trace.length / 2
    shift_v = max(level_moved * abs(found.level_shift_v), slope_moved * tilt_v)
    doubt_pe = _light_of(case, shift_v) * _samples_in(case, span)
    return bool(doubt_pe > span.tolerance_pe and _shows_shot_noise(case, level_moved & slope_moved))


@subroutine
def _shows_shot_noise(case: _Case, has_moved_and_tilted: bool) -> bool:
    """Whether a trace is restless, as it would be in steady light.

    That takes two of five weak signs, or a clear excess of chi2 or of the negative side.
    """
    found = case.found
    # The lit side's figure is the worst of many boxes, so any long light gives a hint of it. That
    # counts only where the level has sunk, which no light explains.
    lit_limit = HINT_SIGMAS if found.level_shift_v < 0 else SEEN_SIGMAS
    weak_signs = 0
    weak_signs += (found.dark_excess_sigmas > HINT_SIGMAS) | (found.lit_excess_sigmas > lit_limit)
    weak_signs += has_moved_and_tilted
    weak_signs += found.chi2_ndf > 1 + HINT_SIGMAS * math.sqrt(2 / max(found.ndf, 1.0))
    weak_signs += found.lit_share > 0.5
    weak_signs += (found.n_stretches >= _RESTLESS_STRETCHES) | (found.first_lit == 0)
    has_large_chi2 = found.noise_v > case.trace.noise_v  # the fit has then raised the noise
    excess_sigmas = max(found.dark_excess_sigmas, found.lit_excess_sigmas)
    is_too_negative = excess_sigmas > case.trace.negative_sigmas
    return bool((weak_signs >= 2) | has_large_chi2 | is_too_negative)


@subroutine
def _light_of(case: _Case, level_v: float) -> float:
    """The steady p.e. in each sample that would lift the baseline by `level_v` volts.

    That is `level_v` over the area of one p.e., taken as its height times its decay time.
    """
    return float(level_v / (case.model.peak_v * case.model.tail))


@subroutine
def _samples_in(case: _Case, span: _Span) -> float:
    """The length in samples of the part of a span that was fitted."""
    return float(min(span.stop, case.trace.stop - case.trace.first) - max(span.start, 0.0))


@subroutine
def _touches(span: _Span, start: int, stop: int) -> bool:
    """Whether a span overlaps the samples from `start` to `stop`."""
    return (span.start < stop) & (span.stop > start)


@subroutine
def _is_noisy(case: _Case, span: _Span) -> bool:
    """Whether noise that the channel's model lacks may move a span's count beyond its tolerance.

    The doubt is the largest of three: twice the true error where the dark bins are too noisy, the
    negative light in lit bins that touch the span, and the light that may hide in the noise model.
    """
    found = case.found
    threshold = case.trace.negative_sigmas
    doubt_pe = case.hidden_pe * _samples_in(case, span)
    if found.dark_excess_sigmas > threshold:
        doubt_pe = max(doubt_pe, 2 * found.dark_noise_ratio * span.n_pe_err)
    start = (found.noisy_first_bin - 1) * case.model.block
    stop = found.noisy_stop_bin * case.model.block
    # In a crowded window few dark bins show the noise. If the residual has too much, a hint of it
    # in the lit bins suffices.
    is_suspect = found.lit_share > CROWDED and found.noise_v > case.trace.noise_v
    lit_threshold = HINT_SIGMAS if is_suspect else threshold
    if found.lit_excess_sigmas > lit_threshold and _touches(span, start, stop):
        doubt_pe = max(doubt_pe, found.noise_light_pe - case.steady_pe * (stop - start))
    return doubt_pe > span.tolerance_pe


@subroutine
def _hangs_on_gap(case: _Case, span: _Span) -> bool:
    """Whether a span touches missing samples in which more light may be lost than it tolerates."""
    found = case.found
    start = (found.first_gap_bin - 1) * case.model.block
    stop = found.stop_gap_bin * case.model.block
    return bool(stop > 0 and _touches(span, start, stop) and found.gap_pe > span.tolerance_pe)


@subroutine
def _shown_pe(case: _Case, volts: float, error: float) -> float:
    """The least p.e. that lift samples by `volts`, or zero if noise may have done that.

    `error` is that of `volts`, in units of a sample's noise.
    """
    is_shown = volts > case.trace.negative_sigmas * error * case.noise_v
    return float(volts / case.model.peak_v) if is_shown else 0.0


@subroutine
def _is_dark_count(case: _Case, light_pe: float) -> bool:
    """Whether `light_pe` at an edge of the window is small enough to be a dark count.

    The limit falls to zero with the light in the rest of the window: the only light of a trace is
    its signal, however small.
    """
    return bool(light_pe < min(1.0, case.found.inner_pe) * _DARK_COUNT_PE)


@subroutine
def _is_cut_at_start(case: _Case, span: _Span) -> bool:
    """Whether light before the window spoils a span's count.

    For a span that starts with the window, that is so if the light straddles the start, or if the
    window has missed its flash. For any span, it is so if that light has left too many cells empty.
    """
    found = case.found
    earlier_pe = max(found.earlier_pe, _shown_pe(case, case.edges.first_v, 1.0))
    if earlier_pe == 0:
        return False
    # Light may straddle the start. And light in the first block may have passed for earlier light.
    # That light is already seen, so half the usual significance shows that it rises.
    rising_pe = _shown_pe(case, case.edges.start_rise_v, case.edges.start_rise_err / 2)
    doubt_pe = earlier_pe if found.opens_on_light else min(earlier_pe, rising_pe)
    # Such light also makes the error large, which must not excuse it.
    tolerance_pe = max(HARMLESS_SHARE * abs(span.n_pe), case.trace.sigmas * found.bin_err_pe)
    is_cut = doubt_pe > tolerance_pe and not _is_dark_count(case, doubt_pe)
    is_cut |= earlier_pe > max(_DARK_COUNT_PE, _MISSED_FLASH * found.n_pe)
    is_cut &= span.start < case.model.block
    # The correction does not know which cells the earlier light has emptied.
    waited = max(0.0, span.start, case.onset - case.trace.first)
    emptied = earlier_pe / case.cells * math.exp(-waited / case.model.tail)
    return bool(is_cut | (emptied > HARMLESS_SHARE))


@subroutine
def _is_cut_at_end(case: _Case, span: _Span) -> bool:
    """Whether a span reaches the end of the window, where light that matters is cut off.

    That light is the fit's estimate, or what a rise in the last samples shows if that is more. It
    matters if it exceeds the span's tolerance, and is no dark count.
    """
    found = case.found
    shown_pe = _shown_pe(case, case.edges.end_rise_v, case.edges.end_rise_err)
    later_pe = max(found.later_pe, shown_pe)
    # In cells that have not recharged, both the gain and the PDE are low, so charge hides light.
    fired = case.edges.last_v / case.model.peak_v / case.cells
    later_pe = later_pe / min(1.0, max(0.01, 1 - fired)) ** 2
    reaches = span.stop > (found.later_bin - 1) * case.model.block
    return bool(reaches and later_pe > span.tolerance_pe and not _is_dark_count(case, later_pe))


@subroutine
def _misfits(case: _Case, span: _Span) -> bool:
    """Whether the declared pulse does not describe a span.

    That is so if the span touches much negative light, if the search for light did not end, or if
    the trace's chi2 is far too large.
    """
    found = case.found
    error_pe = max(found.negative_err_pe, found.bin_err_pe)
    limit_pe = max(NEGATIVE_SIGMAS * error_pe, NEGATIVE_SHARE * abs(span.n_pe))
    start = found.negative_first_bin * case.model.block
    stop = found.negative_stop_bin * case.model.block
    limit_pe += case.steady_pe * (stop - start)
    is_negative = found.negative_pe > limit_pe and _touches(span, start, stop)
    return bool(is_negative | found.is_unfinished | (found.chi2_ndf > WORST_CHI2_NDF))
