"""When the fit cannot vouch for a count. A flag means harm: what cannot move a count sets none.

`judge` is the entry point. Each rule judges spans of arrival time, which are whole traces, gates or
pulses, and gives one answer for each span. `counted` holds the spans, and `evidence` what the fit
has found in their traces. `FINDINGS` in `unfolding/findings.py` explains all fields of `found`.
Those that the rules use most are:

- `bin_err_pe`: the error of an instant flash, which is the least that any count can have.
- `lit_share`, `first_lit`: the share of the bins that are lit, and the first that is counted.
- `earlier_pe`, `later_pe`: light before the window, and light that its end cuts off.
- `level_shift_v`: how far the trace puts the baseline from where the channel usually has it.
- `dark_excess_sigmas`, `lit_excess_sigmas`: how far the dark and the lit bins are more negative
  than the noise model allows (docs/method.md, equation 24).

A trace's `sigmas` and `negative_sigmas` are its thresholds for positive and for negative light.
"""

from typing import NamedTuple

import numpy as np

from sipmreco._flags import Flag
from sipmreco._physics.jit import Floats, Ints, Marks, Records
from sipmreco._physics.thresholds import HINT_SIGMAS, SEEN_SIGMAS

HARMLESS_SHARE = 0.03
"""A doubt of less than this share of a count, or than its error, sets no flag."""
_DARK_COUNT_PE = 2.5
"""Up to this much at an edge of the window is a dark count, perhaps with crosstalk."""
_MISSED_FLASH = 10.0
"""A window has missed its flash if so many times the light in it came just before it."""
_NEGATIVE_SIGMAS = 6.0
_NEGATIVE_SHARE = 0.05
"""Negative light beyond both means that the pulse is not the declared one."""
_WORST_CHI2_NDF = 25.0
_UNKNOWN_LEVEL_SIGMAS = 2.0
"""A level that is known less well than this, in a block's noise, was not seen in the trace."""
_LOOSE_ERRORS = 30.0
_LOOSE_SHARE = 0.2
"""Nor was it if it makes the error so many times a short flash's, and this share of the count."""
_CROWDED = 0.75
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

    owners: Ints | slice
    """The index of each span's trace, or `slice(None)` for one span in each trace."""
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


def whole_traces(lengths: Ints, n_pe: Floats, n_pe_err: Floats) -> Counted:
    """One span for each trace, which covers its `lengths` samples and holds its whole count."""
    return Counted(slice(None), np.full(len(lengths), -1.0), lengths.astype(float), n_pe, n_pe_err)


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
    if not isinstance(counted.owners, slice):  # `take` copies records faster than indexing does
        evidence = Evidence._make(values.take(counted.owners) for values in evidence)
    flags = judge_baseline(evidence, counted)
    counted = _from_first_sample(evidence, counted)
    is_cut = _is_cut_at_start(evidence, counted) | _is_cut_at_end(evidence, counted)
    flags |= is_cut * int(Flag.TRUNCATED)
    flags |= _misfits(evidence, counted) * int(Flag.MISFIT)
    flags |= _hangs_on_gap(evidence, counted) * int(Flag.BAD_SAMPLES)
    return flags


def judge_baseline(evidence: Evidence, counted: Counted) -> Ints:
    """The bits `NO_BASELINE` and `NOISY` of each span. `evidence` needs a row for each span."""
    counted = _from_first_sample(evidence, counted)
    has_moved = _has_moved_restlessly(evidence, counted)
    # Light can only raise the level. One that has sunk lies in the troughs of unknown noise.
    has_sunk = has_moved & (evidence.findings["level_shift_v"] < 0)
    has_risen = has_moved & ~has_sunk
    lacks_baseline = _lacks_baseline(evidence, counted) | has_risen
    is_noisy = _is_noisy(evidence, counted) | has_sunk
    return np.asarray(lacks_baseline * int(Flag.NO_BASELINE) | is_noisy * int(Flag.NOISY))


def _from_first_sample(evidence: Evidence, counted: Counted) -> Counted:
    """The spans with their times counted from the first fitted sample, as the findings' are."""
    first = evidence.traces["first"]
    return counted._replace(start=counted.start - first, stop=counted.stop - first)


def _lacks_baseline(evidence: Evidence, counted: Counted) -> Marks:
    """Whether light fills so much of a trace that a span's count hangs on an unseen baseline.

    The level is unseen if its error is large, if light fills most of the window from its start, or
    if the level's error dominates a large error of the count. That matters only if the count's
    error is not harmless, and the user has not fixed the level. A trace that could not be fitted
    always lacks its baseline.
    """
    found = evidence.findings
    is_unseen = found["level_err_v"] > _UNKNOWN_LEVEL_SIGMAS * found["noise_v"]
    is_unseen |= (found["lit_share"] > _CROWDED) & (found["first_lit"] <= 2)
    loose_pe = np.maximum(_LOOSE_ERRORS * found["bin_err_pe"], _LOOSE_SHARE * found["n_pe"])
    lit_samples = found["lit_share"] * (evidence.traces["stop"] - evidence.traces["first"])
    of_level_pe = _light_of(evidence, found["level_err_v"]) * lit_samples
    is_unseen |= np.minimum(found["n_pe_err"], 2 * of_level_pe) > loose_pe
    is_unseen &= np.minimum(counted.n_pe_err, found["n_pe_err"]) > HARMLESS_SHARE * counted.n_pe
    is_unseen &= ~evidence.traces["is_fixed"]
    return np.asarray(is_unseen | ~found["is_fitted"])


def _has_moved_restlessly(evidence: Evidence, counted: Counted) -> Marks:
    """Whether the baseline has left its prior in a trace with shot noise, so that it is no drift.

    It counts only if the light that would cause such a shift matters for the span.
    """
    found = evidence.findings
    traces = evidence.traces
    level_moved = np.abs(found["level_shift_sigmas"]) > traces["negative_sigmas"]
    slope_moved = np.isinf(traces["slope_spread_v"])  # the fit has dropped its prior
    tilt_v = np.abs(found["shown_slope_v"] - traces["slope_v"]) * traces["length"] / 2
    shift_v = np.maximum(level_moved * np.abs(found["level_shift_v"]), slope_moved * tilt_v)
    doubt_pe = _light_of(evidence, shift_v) * _samples_in(evidence, counted)
    is_restless = _shows_shot_noise(evidence, level_moved & slope_moved)
    return np.asarray(is_restless & (doubt_pe > counted.tolerance_pe))


def _shows_shot_noise(evidence: Evidence, has_moved_and_tilted: Marks) -> Marks:
    """Whether each trace is restless, as it would be in steady light.

    That takes two of five weak signs, or a clear excess of chi2 or of the negative side.
    """
    found = evidence.findings
    traces = evidence.traces
    # The lit side's figure is the worst of many boxes, so any long light gives a hint of it. That
    # counts only where the level has sunk, which no light explains.
    lit_limit = np.where(found["level_shift_v"] < 0, HINT_SIGMAS, SEEN_SIGMAS)
    weak_signs = [
        (found["dark_excess_sigmas"] > HINT_SIGMAS) | (found["lit_excess_sigmas"] > lit_limit),
        has_moved_and_tilted,
        found["chi2_ndf"] > 1 + HINT_SIGMAS * np.sqrt(2 / np.maximum(found["ndf"], 1)),
        found["lit_share"] > 0.5,
        (found["n_stretches"] >= _RESTLESS_STRETCHES) | (found["first_lit"] == 0),
    ]
    has_large_chi2 = found["noise_v"] > traces["noise_v"]  # the fit has then raised the noise
    excess_sigmas = np.maximum(found["dark_excess_sigmas"], found["lit_excess_sigmas"])
    is_too_negative = excess_sigmas > traces["negative_sigmas"]
    return np.asarray((np.sum(weak_signs, axis=0) >= 2) | has_large_chi2 | is_too_negative)


def _light_of(evidence: Evidence, level_v: Floats) -> Floats:
    """The steady p.e. in each sample that would lift the baseline by `level_v` volts.

    That is `level_v` over the area of one p.e., taken as its height times its decay time.
    """
    return np.asarray(level_v / (evidence.models["peak_v"] * evidence.models["tail"]))


def _samples_in(evidence: Evidence, counted: Counted) -> Floats:
    """The length in samples of the part of each span that was fitted."""
    fitted = evidence.traces["stop"] - evidence.traces["first"]
    return np.asarray(np.minimum(counted.stop, fitted) - np.maximum(counted.start, 0))


def _is_noisy(evidence: Evidence, counted: Counted) -> Marks:
    """Whether noise that the channel's model lacks may move a span's count beyond its tolerance.

    The doubt is the largest of three: twice the true error where the dark bins are too noisy, the
    negative light in lit bins that touch the span, and the light that may hide in the noise model.
    """
    found = evidence.findings
    threshold = evidence.traces["negative_sigmas"]
    true_err_pe = found["dark_noise_ratio"] * counted.n_pe_err
    doubt_pe = np.where(found["dark_excess_sigmas"] > threshold, 2 * true_err_pe, 0.0)

    start = (found["noisy_first_bin"] - 1) * evidence.models["block"]
    stop = found["noisy_stop_bin"] * evidence.models["block"]
    is_touched = (found["lit_excess_sigmas"] > threshold) & (counted.start < stop)
    is_touched &= counted.stop > start
    negative_pe = found["noise_light_pe"] - evidence.steady_pe * (stop - start)
    doubt_pe = np.maximum(doubt_pe, is_touched * negative_pe)
    doubt_pe = np.maximum(doubt_pe, evidence.hidden_pe * _samples_in(evidence, counted))
    return np.asarray(doubt_pe > counted.tolerance_pe)


def _hangs_on_gap(evidence: Evidence, counted: Counted) -> Marks:
    """Whether a span touches missing samples in which more light may be lost than it tolerates."""
    found = evidence.findings
    start = (found["first_gap_bin"] - 1) * evidence.models["block"]
    stop = found["stop_gap_bin"] * evidence.models["block"]
    is_touched = (stop > 0) & (counted.start < stop) & (counted.stop > start)
    return np.asarray(is_touched & (found["gap_pe"] > counted.tolerance_pe))


def _shown_pe(evidence: Evidence, volts: Floats, error: Floats | float) -> Floats:
    """The least p.e. that lift samples by `volts`, or zero if noise may have done that.

    `error` is that of `volts`, in units of a sample's noise.
    """
    is_shown = volts > evidence.traces["negative_sigmas"] * error * evidence.noise_v
    return np.where(is_shown, volts / evidence.models["peak_v"], 0.0)


def _is_dark_count(evidence: Evidence, light_pe: Floats) -> Marks:
    """Whether `light_pe` at an edge of the window is small enough to be a dark count.

    The limit falls to zero with the light in the rest of the window: the only light of a trace is
    its signal, however small.
    """
    return np.asarray(light_pe < np.minimum(1, evidence.findings["inner_pe"]) * _DARK_COUNT_PE)


def _is_cut_at_start(evidence: Evidence, counted: Counted) -> Marks:
    """Whether light before the window spoils a span's count.

    For a span that starts with the window, that is so if the light straddles the start, or if the
    window has missed its flash. For any span, it is so if that light has left too many cells empty.
    """
    found = evidence.findings
    edges = evidence.edges
    earlier_pe = np.maximum(found["earlier_pe"], _shown_pe(evidence, edges["first_v"], 1.0))
    # Light may straddle the start. And light in the first block may have passed for earlier light.
    # That light is already seen, so half the usual significance shows that it rises.
    rising_pe = _shown_pe(evidence, edges["start_rise_v"], edges["start_rise_err"] / 2)
    doubt_pe = np.where(found["opens_on_light"], earlier_pe, np.minimum(earlier_pe, rising_pe))
    # Such light also makes the error large, which must not excuse it.
    hidden_pe = evidence.traces["sigmas"] * found["bin_err_pe"]
    tolerance_pe = np.maximum(HARMLESS_SHARE * np.abs(counted.n_pe), hidden_pe)
    is_cut = (doubt_pe > tolerance_pe) & ~_is_dark_count(evidence, doubt_pe)
    is_cut |= earlier_pe > np.maximum(_DARK_COUNT_PE, _MISSED_FLASH * found["n_pe"])
    is_cut &= counted.start < evidence.models["block"]
    # The correction does not know which cells the earlier light has emptied.
    waited = np.maximum(counted.start, evidence.onset - evidence.traces["first"]).clip(0)
    emptied = earlier_pe / evidence.cells * np.exp(-waited / evidence.models["tail"])
    return np.asarray(is_cut | (emptied > HARMLESS_SHARE))


def _is_cut_at_end(evidence: Evidence, counted: Counted) -> Marks:
    """Whether a span reaches the end of the window, where light that matters is cut off.

    That light is the fit's estimate, or what a rise in the last samples shows if that is more. It
    matters if it exceeds the span's tolerance, and is no dark count.
    """
    found = evidence.findings
    shown_pe = _shown_pe(evidence, evidence.edges["end_rise_v"], evidence.edges["end_rise_err"])
    later_pe = np.maximum(found["later_pe"], shown_pe)
    # In cells that have not recharged, both the gain and the PDE are low, so charge hides light.
    fired = evidence.edges["last_v"] / evidence.models["peak_v"] / evidence.cells
    later_pe = later_pe / np.clip(1 - fired, 0.01, 1) ** 2
    reaches = counted.stop > (found["later_bin"] - 1) * evidence.models["block"]
    matters = (later_pe > counted.tolerance_pe) & ~_is_dark_count(evidence, later_pe)
    return np.asarray(reaches & matters)


def _misfits(evidence: Evidence, counted: Counted) -> Marks:
    """Whether the declared pulse does not describe a span.

    That is so if the span touches much negative light, if the search for light did not end, or if
    the trace's chi2 is far too large.
    """
    found = evidence.findings
    error_pe = np.maximum(found["negative_err_pe"], found["bin_err_pe"])
    limit_pe = np.maximum(_NEGATIVE_SIGMAS * error_pe, _NEGATIVE_SHARE * np.abs(counted.n_pe))
    start = found["negative_first_bin"] * evidence.models["block"]
    stop = found["negative_stop_bin"] * evidence.models["block"]
    limit_pe += evidence.steady_pe * (stop - start)
    is_negative = found["negative_pe"] > limit_pe
    is_negative &= (counted.start < stop) & (counted.stop > start)
    return np.asarray(is_negative | found["is_unfinished"] | (found["chi2_ndf"] > _WORST_CHI2_NDF))
