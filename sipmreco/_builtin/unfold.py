"""The unfolding stage: the light that an ideal SiPM would have seen."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pydantic

from sipmreco._builtin.baselines import (
    Baselines,
    FirstFit,
    PedestalSettings,
    light_range,
    set_noise,
)
from sipmreco._builtin.span_charges import Unfolded, count_spans
from sipmreco._builtin.spans import gate_spans, pulse_spans, whole_extents
from sipmreco._hooks.detector import cells_of, compression_of, response_of
from sipmreco._physics import quality
from sipmreco._physics.digitizer.compression import (
    UNDONE,
    Amplifiers,
    amplifier_table,
    undo_compression,
)
from sipmreco._physics.digitizer.declip import restore_clipped
from sipmreco._physics.jit import Floats, Ints, Records
from sipmreco._physics.sensor.response import steady_volts
from sipmreco._physics.sensor.steady import steady_state
from sipmreco._physics.unfolding import pulses
from sipmreco._physics.unfolding.bayes import unfold_flat
from sipmreco._physics.unfolding.detail import sampled_charge
from sipmreco._physics.unfolding.fit import Fitted, fit_traces
from sipmreco._physics.unfolding.model import Models
from sipmreco.plugin import Batch, Detector, Field, Flag, Run, Settings, Stage

NO_TIME = -1.0
_TIME_SIGMAS = 3.0
"""Less significant light gets no time, and is no pulse."""
_USUAL_GAP_NS, _SHORTEST_GAP_SAMPLES = 50.0, 3
_MOST_CELLS_RESTORED = 0.7
"""Nearer to saturation, a guess at a clipped top would be magnified without bound."""


class UnfoldSettings(Settings):
    """The keys of `[unfold]`."""

    pulse_gap_ns: float | None = pydantic.Field(
        None,
        gt=0,
        le=1e12,
        description="So long without light separates two pulses. By default 50 ns, and longer "
        "in the faint tail of a long pulse",
    )


class Unfold(Stage):
    """Bayesian unfolding of the single-p.e. response; the paper preset starts from a flat prior."""

    Settings = UnfoldSettings
    needs = (
        *("signal_v", "pedestal", "noise", "pedestal_err_v", "slow_noise_v", "channel"),
        *("light_start", "light_stop", "rail", "polarity", "volts_per_count"),
        *("spoilt_start", "spoilt_stop"),
    )
    gives = (
        Field("n_pe", "p.e.", "Released charge, uncorrected"),
        Field("time_ns", "ns", "Onset of the light after the first sample; -1 if none", "float32"),
        Field("chi2_ndf", "", "Quality of the unfolding; about 1 or less is good", "float32"),
        Field("charge_pe", "p.e.", "Released in each sample", per_sample=True, stored=False),
        Field("n_pe_err", "p.e.", "From electronic noise and the pedestal", stored=False),
        Field("noise_pe", "p.e.", "Noise on the running sum of the charge", stored=False),
        Field("resolution", "samples", "Width of an unfolded instant flash", stored=False),
        Field("gate_n_pe", "p.e.", "Released by the light that arrived in the gate", per="gate"),
        Field("gate_n_pe_err", "p.e.", "From noise and the pedestal", stored=False, per="gate"),
        Field("gate_flags", "bits", "0 means that the gate can be trusted", "uint32", per="gate"),
        Field("pulse_time_ns", "ns", "The pulse's onset", "float32", per="pulse"),
        Field("pulse_n_pe", "p.e.", "Released by the pulse, uncorrected", per="pulse"),
        Field(
            "pulse_flags", "bits", "0 means that the pulse can be trusted", "uint32", per="pulse"
        ),
        Field("pulse_n_pe_err", "p.e.", "From noise and the pedestal", stored=False, per="pulse"),
        Field("pulse_start", "samples", "Light counts to it from here", stored=False, per="pulse"),
    )

    def __init__(self, settings: UnfoldSettings, run: Run) -> None:
        super().__init__(settings, run)
        cells = [cells_of(detector) for detector in run.detectors]
        self._cells = np.array([own.lit if own.saturates else np.inf for own in cells])
        self._steady_pe_per_ns = np.array([steady_state(own).pe_per_ns for own in cells])
        self._amplifiers = _amplifiers(run.detectors, self._steady_pe_per_ns)
        ours = [own for own in run.stage_settings.values() if isinstance(own[0], PedestalSettings)]
        self._baselines = Baselines(run, ours[0] if ours else None)
        self._gives_pulses = any(name.startswith("pulse_") for name in run.wanted)

    def process(self, batch: Batch) -> dict[str, Any]:
        models, fitted = self._fit(batch, signal_v := batch["signal_v"])
        model, clipping_err_pe = models.records.take(fitted.traces["row"]), np.zeros(len(batch))
        undone = np.zeros(len(batch), UNDONE)
        if self._amplifiers:
            signal_v = signal_v.copy()
            undo_compression(self._amplifiers, batch.rows, batch.lengths, signal_v, undone)
            fitted = _fitted_again(models, signal_v, fitted, np.flatnonzero(undone["steepest"]))
        if not np.isnan(batch["rail"]).all():
            signal_v, clipping_err_pe = self._restored(batch, signal_v, model)
            fitted = _fitted_again(models, signal_v, fitted, np.flatnonzero(clipping_err_pe))
        found, noise_v = fitted.findings, batch["noise"] * batch["volts_per_count"]
        noise_pe = np.maximum(
            noise_v * model["noise_gain"] * np.maximum(1, undone["steepest"]), 1e-3
        )
        steady_pe = self._steady_pe_per_ns[batch.rows] * batch.sample_ns
        is_paper = self.run.preset == "paper"
        charge = sampled_charge(models, signal_v, fitted, noise_pe, whole=is_paper)
        charge_pe, edge_noise_pe, brightest_pe, extents = charge
        n_pe = found["n_pe"]
        if is_paper:
            unfold_flat(charge_pe, batch.lengths, np.exp(-1 / model["tail"]), noise_pe, steady_pe)
            n_pe = charge_pe.cumsum(axis=1)[:, -1]  # unlike a sum, the same however rows are padded
            extents = whole_extents(batch)
        batch._memo["extents"] = charge_pe, extents
        divided = pulses.find_pulses(charge_pe, self._searches(batch, model, found, edge_noise_pe))
        # The area of a pulse that is too fast for the digitizer depends on when it arrives.
        flash_pe = np.minimum(brightest_pe * model["resolution"], np.abs(n_pe))
        extra_variance = clipping_err_pe**2 + (model["aliasing"] * flash_pe) ** 2
        if self._amplifiers:
            extra_variance += (
                undone["added_variance"] * (noise_v / (model["peak_v"] * model["tail"])) ** 2
            )
        if is_paper:  # it also counts the noise of the dark samples
            summed_v2 = batch["slow_noise_v"] ** 2 + found["level_err_v"] ** 2 * batch.lengths
            extra_variance += summed_v2 * batch.lengths / (model["peak_v"] * model["tail"]) ** 2
            extra_variance += steady_pe * batch.lengths
        n_pe_err = np.sqrt(found["n_pe_err"] ** 2 + extra_variance)
        edges_v = _edges_v(signal_v, batch.lengths, model["block"])
        evidence = quality.Evidence(
            found,
            model,
            self._cells[batch.rows],
            noise_v,
            *edges_v,
            divided.first_onset,
            steady_pe,
        )
        whole = quality.Counted(
            slice(None), np.full(len(batch), -1.0), batch.lengths.astype(float), n_pe, n_pe_err
        )
        has_time = (n_pe > _TIME_SIGMAS * n_pe_err) & (divided.first_onset >= 0)
        fields = {
            "n_pe": n_pe,
            "n_pe_err": n_pe_err,
            "time_ns": np.where(has_time, divided.first_onset * batch.sample_ns, NO_TIME),
            "chi2_ndf": np.minimum(found["chi2_ndf"], 1e30),
            "charge_pe": charge_pe,
            "noise_pe": noise_pe,
            "resolution": model["resolution"],
            "flags": quality.judge(evidence, whole) * (batch.lengths > 0)
            | (undone["flat_stop"] > 0) * int(Flag.CLIPPED),
        }
        kinds = [gate_spans(self.run, batch)] if self.run.gates else []
        if self._gives_pulses:
            kinds.append(spans := pulse_spans(divided.start, divided.counts, batch.lengths))
            fields |= spans.fields(time_ns=divided.onset * batch.sample_ns, start=spans.start)
        unfolded = Unfolded(
            models,
            fitted,
            charge_pe,
            extents,
            edge_noise_pe,
            extra_variance,
            evidence,
            undone,
        )
        return fields | count_spans(batch, unfolded, kinds)

    def _fit(self, batch: Batch, signal_v: Floats) -> tuple[Models, Fitted]:
        """The pedestal stage's fit, unless the signal or the sensor is no longer the same."""
        first: FirstFit | None = batch._memo.get("fit")
        if first and first.signal_v is signal_v and first.detectors is self.run.detectors:
            traces, found = first.fitted.traces.copy(), first.fitted.findings
            traces["level_v"] -= found["level_v"]
            traces["slope_v"] -= found["slope_v"]
            traces["volts_per_unit"] = 1.0
            return first.models, first.fitted._replace(traces=traces)
        models, traces, _ = prepared = self._baselines.prepare(batch)
        set_noise(prepared, batch["slow_noise_v"])
        factor, is_free = traces["volts_per_unit"].copy(), ~traces["is_fixed"]
        has_level = is_free & np.isfinite(traces["level_spread_v"])
        traces["level_v"] = has_level * (traces["level_v"] - batch["pedestal"] * factor)
        traces["slope_v"] = is_free * (
            traces["slope_v"] - batch.fields.get("pedestal_slope", 0.0) * factor
        )
        traces["level_spread_v"] = np.where(
            is_free, traces["level_spread_v"], batch["pedestal_err_v"]
        )
        traces["volts_per_unit"] = 1.0
        same_cells = first and np.array_equal(
            first.models.records["block"], models.records["block"]
        )
        lit = first.fitted.lit if first and same_cells else None
        return models, fit_traces(models, signal_v, traces, lit=lit)

    def _restored(self, batch: Batch, signal_v: Floats, model: Records) -> tuple[Floats, Floats]:
        """The signal with a guess at what was clipped, and that guess's error in p.e."""
        error_v = np.zeros(len(batch))
        at_rail = (batch["samples"] - batch["rail"][:, None]) * batch["polarity"][:, None] >= 0
        at_rail &= np.arange(signal_v.shape[1]) < batch.lengths[:, None]
        rail_v, signal_v = signal_v.min(axis=1, where=at_rail, initial=np.inf), signal_v.copy()
        most_v = _MOST_CELLS_RESTORED * self._cells[batch.rows] * model["peak_v"]
        restore_clipped(
            signal_v, batch.lengths, rail_v, np.exp(-1 / model["tail"]), most_v, error_v
        )
        return signal_v, error_v / (model["peak_v"] * model["tail"])

    def _searches(
        self, batch: Batch, model: Records, found: Records, edge_noise_pe: Floats
    ) -> Records:
        searches, gap_ns = np.zeros(len(batch), pulses.SEARCH), self.settings.pulse_gap_ns
        searches["start"], searches["stop"] = light_range(found, model["block"], batch.lengths)
        gap = max(1, round((gap_ns or _USUAL_GAP_NS) / batch.sample_ns))
        searches["gap"] = gap if gap_ns else max(gap, _SHORTEST_GAP_SAMPLES)
        searches["joins_tails"], searches["tail"] = gap_ns is None, model["tail"]
        searches["err_pe"], searches["edge_noise_pe"] = found["cell_err_pe"], edge_noise_pe
        return searches


def _amplifiers(detectors: Sequence[Detector], steady_pe_per_ns: Floats) -> Amplifiers | None:
    if not any(compressions := [compression_of(detector) for detector in detectors]):
        return None
    volts = [scale * steady_volts(shape) for shape, scale in map(response_of, detectors)]
    return amplifier_table(compressions, volts * steady_pe_per_ns)


def _fitted_again(models: Models, signal_v: Floats, fitted: Fitted, chosen: Ints) -> Fitted:
    """With a new fit of the chosen waveforms only, so that the others keep their last bits."""
    again = fit_traces(models, signal_v[chosen], fitted.traces[chosen])
    arrays = [values.copy() for values in fitted]
    for whole, part in zip(arrays[:4], again, strict=False):
        whole[chosen] = part
    return Fitted._make(arrays)


def _edges_v(signal_v: Floats, lengths: Ints, blocks: Ints) -> tuple[Floats, Floats]:
    """The first sample, and how far the last lies above the last one of a whole block."""
    rows = np.arange(len(signal_v))
    rise_v = signal_v[rows, lengths - 1] - signal_v[rows, lengths // blocks * blocks - 1]
    return signal_v[:, 0], rise_v / np.sqrt(2)
