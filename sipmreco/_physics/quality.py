"""When the fit cannot vouch for a count. A flag means harm: what cannot move a count sets none.

Each rule judges a span of arrival times, which is a whole trace, a gate or a pulse.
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
"""A window has missed its flash if so many times its own light came just before it."""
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
"""Two of five signs show shot noise: a hint of excess on the negative side, one in chi2, a level
that has both moved and tilted, light in half of the window, and light in so many stretches or from
the start."""
_FEW_PHOTONS = 100.0
"""Fewer saturate no sensor, and their ratio to the charge is mostly noise."""
LASTING_TAILS = 3.0
"""A fault casts doubt on later light for so many decay times of the pulse."""
FASTEST_EMPTYING, EMPTIEST_STEP = 1.5, 0.9
"""A flash is unresolved if the cells' charge falls by more e-folds within two resolution times,
or by more than this share in one step."""
OVERSHOOT, RINGING_OVERSHOOT, EXCESS_SIGMAS = 0.05, 0.25, 5.0
"""Charge that the cells did not have is `OVERRANGE` beyond this share of a full sensor (the second
where the unfolding blurs an edge, and so rings), plus so much noise."""


class Counted(NamedTuple):
    """Spans of the traces `owners`, from `start` to `stop` in samples, with their light."""

    owners: Ints | slice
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
    findings: Records
    models: Records
    edges: Records
    cells: Floats
    """Those of the sensor that light reaches; infinite if it never saturates."""
    noise_v: Floats
    """Of a sample."""
    onset: Floats
    steady_pe: Floats
    """What the background releases in each sample; a flash can take that much away."""
    hidden_pe: Floats
    """The light in each sample that the noise model may have taken for noise."""


def whole_traces(lengths: Ints, n_pe: Floats, n_pe_err: Floats) -> Counted:
    """One span for each trace."""
    return Counted(slice(None), np.full(len(lengths), -1.0), lengths.astype(float), n_pe, n_pe_err)


def is_moved_by_steady_light(
    loss: Floats, steady_pe: Floats, n_pe: Floats, photons: Floats, photons_err: Floats
) -> Marks:
    """Whether undeclared light matters, which costs the share `loss` of a dim flash's charge.

    The correction magnifies that. And the count misses most of the light if `steady_pe` is more.
    """
    moved = loss * np.abs(photons) * np.maximum(1, np.abs(photons) / (np.abs(n_pe) + 1))
    is_moved = moved > np.maximum(HARMLESS_SHARE * np.abs(photons), photons_err)
    return np.asarray(is_moved | (steady_pe > np.maximum(np.abs(n_pe), photons_err)))


def is_unchecked(
    photons: Floats, n_pe: Floats, most_photons: Floats | float, most_ratio: Floats | float
) -> Marks:
    """Whether light is brighter than a scan has checked, or as saturating in a shorter time."""
    return np.asarray(
        (photons > most_photons) | (photons > np.maximum(most_ratio * n_pe, _FEW_PHOTONS))
    )


def judge(evidence: Evidence, counted: Counted) -> Ints:
    """Each span's `NO_BASELINE`, `NOISY`, `TRUNCATED`, `MISFIT` and `BAD_SAMPLES`."""
    if not isinstance(counted.owners, slice):  # `take` copies records faster than indexing does
        evidence = Evidence._make(values.take(counted.owners) for values in evidence)
    flags = judge_baseline(evidence, counted)
    counted = _from_first_sample(evidence, counted)
    is_cut = _is_cut_at_start(evidence, counted) | _is_cut_at_end(evidence, counted)
    flags |= is_cut * int(Flag.TRUNCATED) | _misfits(evidence, counted) * int(Flag.MISFIT)
    return np.asarray(flags | _hangs_on_gap(evidence, counted) * int(Flag.BAD_SAMPLES))


def judge_baseline(evidence: Evidence, counted: Counted) -> Ints:
    """Only the first two of these flags, for one span in each trace."""
    counted = _from_first_sample(evidence, counted)
    has_moved = _has_moved_restlessly(evidence, counted)
    # Light can only raise the level. One that has sunk lies in the troughs of unknown noise.
    has_sunk = has_moved & (evidence.findings["level_shift_v"] < 0)
    flags = (_lacks_baseline(evidence, counted) | has_moved & ~has_sunk) * int(Flag.NO_BASELINE)
    return np.asarray(flags | (_is_noisy(evidence, counted) | has_sunk) * int(Flag.NOISY))


def _from_first_sample(evidence: Evidence, counted: Counted) -> Counted:
    """The findings count from the first sample that was fitted."""
    first = evidence.traces["first"]
    return counted._replace(start=counted.start - first, stop=counted.stop - first)


def _lacks_baseline(evidence: Evidence, counted: Counted) -> Marks:
    """Whether light fills so much of a trace that a count hangs on an unseen baseline."""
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
    """Whether the baseline has moved in a trace that shows shot noise, so that it is no drift."""
    found = evidence.findings
    traces = evidence.traces
    level_moved = np.abs(found["level_shift_sigmas"]) > traces["negative_sigmas"]
    slope_moved = np.isinf(traces["slope_spread_v"])
    tilt_v = np.abs(found["shown_slope_v"] - traces["slope_v"]) * traces["length"] / 2
    shift_v = np.maximum(level_moved * np.abs(found["level_shift_v"]), slope_moved * tilt_v)
    doubt_pe = _light_of(evidence, shift_v) * _samples_in(evidence, counted)

    excess_sigmas = np.maximum(found["dark_excess_sigmas"], found["lit_excess_sigmas"])
    # The lit side's figure is the worst of many boxes, so any long light gives a hint of it. That
    # counts only where the level has sunk, which no light explains.
    lit_limit = np.where(found["level_shift_v"] < 0, HINT_SIGMAS, SEEN_SIGMAS)
    is_hinted = found["dark_excess_sigmas"] > HINT_SIGMAS
    signs = 1 * (is_hinted | (found["lit_excess_sigmas"] > lit_limit))
    signs += level_moved & slope_moved
    signs += found["chi2_ndf"] > 1 + HINT_SIGMAS * np.sqrt(2 / np.maximum(found["ndf"], 1))
    signs += found["lit_share"] > 0.5
    signs += (found["n_stretches"] >= _RESTLESS_STRETCHES) | (found["first_lit"] == 0)
    is_restless = (signs >= 2) | (found["noise_v"] > traces["noise_v"])  # the latter from its chi2
    is_restless |= excess_sigmas > traces["negative_sigmas"]
    return np.asarray(is_restless & (doubt_pe > counted.tolerance_pe))


def _light_of(evidence: Evidence, level_v: Floats) -> Floats:
    """The p.e. in each sample that would lift the level so far."""
    return np.asarray(level_v / (evidence.models["peak_v"] * evidence.models["tail"]))


def _samples_in(evidence: Evidence, counted: Counted) -> Floats:
    fitted = evidence.traces["stop"] - evidence.traces["first"]
    return np.asarray(np.minimum(counted.stop, fitted) - np.maximum(counted.start, 0))


def _is_noisy(evidence: Evidence, counted: Counted) -> Marks:
    """Whether the negative side refutes the noise model, or the model may hold light."""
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
    """Whether light arrives among missing samples, so that some of it may be lost."""
    found = evidence.findings
    start = (found["first_gap_bin"] - 1) * evidence.models["block"]
    stop = found["stop_gap_bin"] * evidence.models["block"]
    is_touched = (stop > 0) & (counted.start < stop) & (counted.stop > start)
    return np.asarray(is_touched & (found["gap_pe"] > counted.tolerance_pe))


def _shown_pe(evidence: Evidence, volts: Floats, error: Floats | float) -> Floats:
    """The least light that lifts samples by `volts`, or zero if noise may have.

    The `error` is in units of a sample's noise.
    """
    is_shown = volts > evidence.traces["negative_sigmas"] * error * evidence.noise_v
    return np.where(is_shown, volts / evidence.models["peak_v"], 0.0)


def _is_dark_count(evidence: Evidence, light_pe: Floats) -> Marks:
    """The only light of a trace is its signal, however small."""
    return np.asarray(light_pe < np.minimum(1, evidence.findings["inner_pe"]) * _DARK_COUNT_PE)


def _is_cut_at_start(evidence: Evidence, counted: Counted) -> Marks:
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
    found = evidence.findings
    error_pe = np.maximum(found["negative_err_pe"], found["bin_err_pe"])
    limit_pe = np.maximum(_NEGATIVE_SIGMAS * error_pe, _NEGATIVE_SHARE * np.abs(counted.n_pe))
    start = found["negative_first_bin"] * evidence.models["block"]
    stop = found["negative_stop_bin"] * evidence.models["block"]
    limit_pe += evidence.steady_pe * (stop - start)
    is_negative = found["negative_pe"] > limit_pe
    is_negative &= (counted.start < stop) & (counted.stop > start)
    return np.asarray(is_negative | found["is_unfinished"] | (found["chi2_ndf"] > _WORST_CHI2_NDF))
