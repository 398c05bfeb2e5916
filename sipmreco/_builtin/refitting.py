"""The fit of `signal_v`, on which the unfolding, the gates and the pulses rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._builtin.front_end import FrontEnd, Prepared
from sipmreco._hooks.detector import compression_of, response_of
from sipmreco._physics import quality
from sipmreco._physics.buffers import copy_of
from sipmreco._physics.digitizer.compression import (
    UNDONE,
    Amplifiers,
    amplifier_table,
    undo_compression,
)
from sipmreco._physics.digitizer.declip import restore_clipped
from sipmreco._physics.jit import Floats, Ints, Records
from sipmreco._physics.sensor.response import steady_volts
from sipmreco._physics.unfolding.channel_model import Models
from sipmreco._physics.unfolding.lit_samples import as_bins
from sipmreco._physics.unfolding.trace_fit import Fitted, Samples, fit_traces
from sipmreco.plugin import Batch, Detector, Run

NEEDS = (
    *("signal_v", "samples", "missing", "n_missing", "roughness", "rail", "polarity"),
    *("volts_per_count", "channel", "spoilt_start", "spoilt_stop", "range_start", "range_stop"),
)
"""Any further field of the pedestal stage is used where it is given."""
_MOST_CELLS_RESTORED = 0.7
"""Nearer to saturation, a guess at a clipped top would be magnified without bound."""


class Refit(NamedTuple):
    """A batch after the fit."""

    models: Models
    fitted: Fitted
    signal_v: Floats
    """With any compression undone, and with a guess at what was clipped."""
    undone: Records
    """What undoing the compression has found."""
    restoring_variance: Floats
    """What these two steps add to the variance of the count, in p.e. squared."""
    white_v: Floats
    """The white noise that would disturb the blocks as much as the real one does."""
    evidence: quality.Evidence


class PedestalFit(NamedTuple):
    """The workings of the pedestal stage: its fit, which `signal_v` need not be put to again."""

    detectors: Sequence[Detector]
    """It holds only for these, and not where a constant is varied."""
    prepared: Prepared
    """With the priors of the raw samples."""
    fitted: Fitted
    """With the baseline taken out, as it is from `signal_v`."""
    evidence: quality.Evidence


class Refitter:
    """Fits the signal that any pedestal stage gives, with the run's noise models."""

    def __init__(self, run: Run) -> None:
        self._detectors = run.detectors
        self._front_end = FrontEnd(run)
        self._amplifiers = _amplifiers(run.detectors, self._front_end.steady_pe_per_ns)

    def fit(self, batch: Batch) -> Refit:
        """The fit of a batch's `signal_v`, which the pedestal stage has mostly made already.

        Waveforms that are compressed or clipped are then restored, and fitted again.
        """
        earlier = batch.workings.get("pedestal")
        if isinstance(earlier, PedestalFit) and earlier.detectors is self._detectors:
            _, prepared, fitted, evidence = earlier
        else:
            prepared, fitted, evidence = self._fit_signal(batch)
        signal_v = batch["signal_v"]
        model = evidence.models
        undone = np.zeros(len(batch), UNDONE)
        clipping_err_v = np.zeros(len(batch))
        if self._amplifiers:
            signal_v = signal_v.copy()
            undo_compression(self._amplifiers, batch.rows, batch.lengths, signal_v, undone)
        if not np.isnan(batch["rail"]).all():
            signal_v = signal_v.copy()
            self._restore_clipped(batch, signal_v, model, clipping_err_v)
        changed = np.flatnonzero((undone["steepest"] != 0) | (clipping_err_v != 0))
        if len(changed):
            samples = Samples(signal_v, batch["missing"]).take(changed)
            traces = _referred_to_signal(batch, prepared.traces)[changed]
            fitted = _with_rows(fitted, changed, fit_traces(prepared.models, samples, traces))
        if signal_v is not batch["signal_v"]:
            evidence = self._front_end.evidence(batch, prepared, fitted, signal_v, evidence.noise_v)
        variance_v2 = clipping_err_v**2 + undone["added_variance"] * evidence.noise_v**2
        variance = variance_v2 / (model["peak_v"] * model["tail"]) ** 2
        evidence = evidence._replace(onset=np.zeros(len(batch)))  # the caller fills that in
        return Refit(
            prepared.models, fitted, signal_v, undone, variance, prepared.white_v, evidence
        )

    def _fit_signal(self, batch: Batch) -> tuple[Prepared, Fitted, quality.Evidence]:
        """Fit `signal_v`, starting from the bins that the pedestal stage has lit, if it says so."""
        prepared = self._front_end.prepare(batch, batch.fields.get("slow_noise_v", 0.0))
        traces = _referred_to_signal(batch, prepared.traces)
        lit = None
        if "lit" in batch.fields:
            lit = as_bins(prepared.models, traces, batch["lit"], batch["lit_before"])
        signal_v = batch["signal_v"]
        fitted = fit_traces(prepared.models, Samples(signal_v, batch["missing"]), traces, lit=lit)
        noise_v = batch.fields.get("noise", prepared.sample_rms) * batch["volts_per_count"]
        evidence = self._front_end.evidence(batch, prepared, fitted, signal_v, noise_v)
        return prepared, fitted, evidence

    def _restore_clipped(
        self, batch: Batch, signal_v: Floats, model: Records, error_v: Floats
    ) -> None:
        """Put a guess at what was clipped into `signal_v`, and its error into `error_v`."""
        rows = np.flatnonzero(~np.isnan(batch["rail"]))
        beyond = batch["samples"][rows] - batch["rail"][rows, None]
        at_rail = (beyond * batch["polarity"][rows, None] >= 0) & ~batch["missing"][rows]
        at_rail &= np.arange(signal_v.shape[1]) < batch.lengths[rows, None]
        rail_v = np.full(len(batch), np.inf)
        rail_v[rows] = signal_v[rows].min(axis=1, where=at_rail, initial=np.inf)
        most_v = _MOST_CELLS_RESTORED * self._front_end.cells[batch.rows] * model["peak_v"]
        decays = np.exp(-1 / model["tail"])
        restore_clipped(signal_v, batch.lengths, rail_v, decays, most_v, error_v)


def _referred_to_signal(batch: Batch, traces: Records) -> Records:
    """The `traces`, with the priors of the raw samples turned into those of `signal_v`.

    That signal is in volts, and its baseline is subtracted. A stage that states its baseline's
    error, and does not say otherwise, has the last word on it.
    """
    fields = batch.fields
    traces = copy_of(traces)
    signed_scale = traces["volts_per_unit"].copy()
    traces["volts_per_unit"] = 1.0
    traces["is_fixed"] = fields.get("pedestal_is_fixed", "pedestal_err_v" in fields)
    is_free = ~traces["is_fixed"]
    if "pedestal" in fields:
        pedestal = fields["pedestal"]
    else:
        pedestal = _subtracted(batch, traces, signed_scale)
    traces["level_spread_v"][np.isnan(pedestal)] = np.inf
    has_level = is_free & np.isfinite(traces["level_spread_v"])
    traces["level_v"] = np.where(has_level, traces["level_v"] - pedestal * signed_scale, 0.0)
    subtracted_slope_v = fields.get("pedestal_slope", 0.0) * signed_scale
    traces["slope_v"] = is_free * (traces["slope_v"] - subtracted_slope_v)
    error_v = fields.get("pedestal_err_v", 0.0)
    traces["level_spread_v"] = np.where(is_free, traces["level_spread_v"], error_v)
    return traces


def _subtracted(batch: Batch, traces: Records, signed_scale: Floats) -> Floats:
    """The constant in counts that a stage has taken from each waveform, or NaN if it has done more.

    Five samples are compared with `signal_v`. `signed_scale` is the volts for one count.
    """
    rows = np.arange(len(batch))[:, None]
    last = np.maximum(traces["first"], traces["stop"] - 1)
    places = np.linspace(traces["first"], last, 5, axis=1).astype(np.int64)
    taken = batch["samples"][rows, places] - batch["signal_v"][rows, places] / signed_scale[:, None]
    return np.where(np.ptp(taken, axis=1) < 0.01 * batch["roughness"], taken[:, 0], np.nan)


def _amplifiers(detectors: Sequence[Detector], steady_pe_per_ns: Floats) -> Amplifiers | None:
    """The tables that undo the detectors' compression, or None if all are linear."""
    compressions = [compression_of(detector) for detector in detectors]
    if not any(compressions):
        return None
    volts = [scale * steady_volts(shape) for shape, scale in map(response_of, detectors)]
    return amplifier_table(compressions, volts * steady_pe_per_ns)


def _with_rows(fitted: Fitted, chosen: Ints, again: Fitted) -> Fitted:
    """A copy of `fitted` whose rows `chosen` come from the fit `again`, which has only those."""
    fitted = Fitted._make(map(copy_of, fitted))
    for whole, part in zip(fitted, again, strict=True):
        whole[chosen] = part
    return fitted
