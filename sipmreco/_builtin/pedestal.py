"""The pedestal stage: the baseline that is fitted together with the light."""

from typing import Annotated, Any, Self

import numpy as np
import pydantic

from sipmreco._builtin.front_end import FrontEnd, Prepared
from sipmreco._builtin.refitting import PedestalFit
from sipmreco._hooks.detector import compression_of
from sipmreco._hooks.noise import Spread, Window
from sipmreco._physics import quality
from sipmreco._physics.buffers import reused_array
from sipmreco._physics.jit import Floats, Marks
from sipmreco._physics.unfolding.baselines import take_out_baselines
from sipmreco._physics.unfolding.lit_samples import as_samples
from sipmreco._physics.unfolding.trace_fit import Samples, fit_traces
from sipmreco.plugin import Batch, Field, Flag, Noise, Run, Settings, Stage

_Factors = Annotated[tuple[pydantic.PositiveFloat, ...], pydantic.Field(min_length=5, max_length=5)]


class PedestalSettings(Settings):
    """Without `value` or `window`, each waveform's baseline is fitted together with its light."""

    value: float | None = pydantic.Field(None, description="A fixed pedestal, in raw counts")
    window: tuple[pydantic.NonNegativeInt, pydantic.PositiveInt] | None = pydantic.Field(
        None, description="Take the mean of these samples: [first, after the last]"
    )
    light_window_ns: Window | None = pydantic.Field(
        None, description="Always fit light here, however faint"
    )
    run_values: dict[int, Spread] | None = pydantic.Field(
        None, description="From earlier releases: each channel's `level` in `[noise_models]`"
    )
    models: dict[int, Noise] | None = pydantic.Field(
        None, description="From earlier releases: the rest of `[noise_models]`"
    )
    noise_factors: dict[int, _Factors] | None = pydantic.Field(
        None, description="For a channel without a model: its noise is taken times the largest"
    )

    @pydantic.model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.value is not None and self.window:
            raise ValueError("give value or window, not both")
        if any(w and w[0] >= w[1] for w in (self.window, self.light_window_ns)):
            raise ValueError("a window must end after it starts")
        return self


class Pedestal(Stage):
    """Fits the baseline and finds where there is light; gives the signal in volts."""

    Settings = PedestalSettings
    channel_keys = ("value",)
    needs = (
        *("samples", "missing", "n_missing", "polarity", "volts_per_count", "quantum"),
        *("roughness", "rail", "channel"),
    )
    gives = (
        Field("pedestal", "counts", "The baseline in the middle of the window"),
        Field("noise", "counts", "The baseline's RMS", "float32"),
        Field("signal_v", "V", "Above the baseline, positive", per_sample=True, stored=False),
        Field("pedestal_slope", "counts", "The baseline's rise for each sample", stored=False),
        Field("pedestal_err_v", "V", "The baseline's error", stored=False),
        Field("pedestal_is_fixed", "", "Later fits must keep the baseline", "bool", stored=False),
        Field("slow_noise_v", "V", "White noise that would disturb sums as much", stored=False),
        Field("shot_noise", "p.e.^2/ns", "What steady light adds to the run's noise", stored=False),
        Field("shot_noise_err", "p.e.^2/ns", "Its error", stored=False),
        Field("light_start", "samples", "Light arrives from here", "int64", stored=False),
        Field("light_stop", "samples", "No light arrives from here on", "int64", stored=False),
        Field("lit", "", "Light was fitted here", "bool", per_sample=True, stored=False),
        Field("lit_before", "bits", "The same for times before the window", "int64", stored=False),
    )

    def __init__(self, settings: PedestalSettings, run: Run) -> None:
        super().__init__(settings, run)
        self._fixed = np.array([s.value for s in run.settings], dtype=np.float64)
        self._compresses = np.array([bool(compression_of(d)) for d in run.detectors])
        self.front_end = FrontEnd(run, [s.light_window_ns for s in run.settings])

    def process(self, batch: Batch) -> dict[str, Any]:
        """Fit each waveform's baseline together with its light, subtract it, and judge it."""
        prepared = self.front_end.prepare(batch, self._least_white_v(batch))
        has_stored_level = self._use_stored_levels(batch, prepared)
        lacks_window = self._fix_levels(batch, prepared)
        models, traces, known, sample_rms, white_v = prepared
        samples = Samples(batch["samples"], batch["missing"])
        signal_v = reused_array(batch["samples"].shape)
        fitted = fit_traces(models, samples, traces, signal_v=signal_v)
        found = take_out_baselines(fitted)
        lit, lit_before = as_samples(models, fitted, signal_v.shape[1])

        noise_v = sample_rms * batch["volts_per_count"]
        evidence = self.front_end.evidence(batch, prepared, fitted, signal_v, noise_v)
        counted = quality.whole_traces(batch.lengths, found.n_pe, found.n_pe_err)
        # A clipped or compressed pulse misfits until the unfolding has restored it.
        is_linear = np.isnan(batch["rail"]) & ~self._compresses[batch.rows]
        doubts = quality.judge_baseline(evidence, counted) * is_linear
        doubts |= lacks_window * int(Flag.NO_BASELINE)
        doubts |= known["is_unseen"] * int(Flag.NOISY)
        # Levels from earlier releases are priors here, and are held fixed in the unfolding.
        is_final = not self.settings.run_values
        workings = PedestalFit(self.run.detectors, prepared, fitted, evidence) if is_final else None
        return {
            "workings": workings,
            "pedestal": found.level,
            "noise": np.minimum(sample_rms, 1e30) * (batch.lengths > 0),
            "signal_v": signal_v,
            "pedestal_slope": found.slope,
            "pedestal_err_v": found.level_err_v,
            "pedestal_is_fixed": found.is_fixed | has_stored_level,
            "slow_noise_v": white_v,
            "shot_noise": known["shot_noise"],
            "shot_noise_err": known["shot_noise_err"],
            "light_start": found.light_start,
            "light_stop": found.light_stop,
            "lit": lit,
            "lit_before": lit_before,
            "flags": doubts * (batch.lengths > 0),
        }

    def _least_white_v(self, batch: Batch) -> Floats:
        """Each waveform's least noise in volts, by `noise_factors`; zero with a noise model."""
        factors = np.zeros(len(batch))
        for number, given in (self.settings.noise_factors or {}).items():
            if number not in (self.run.noise or ()):
                factors[batch["channel"] == number] = max(given)
        return np.asarray(factors * batch["roughness"] * batch["volts_per_count"])

    def _use_stored_levels(self, batch: Batch, prepared: Prepared) -> Marks:
        """Put `run_values` into the priors of channels without a noise model.

        Returns the waveforms for which that was done.
        """
        traces = prepared.traces
        has_level = np.zeros(len(batch), np.bool_)
        for number, (level, spread) in (self.settings.run_values or {}).items():
            if number not in (self.run.noise or ()):
                chosen = batch["channel"] == number
                traces["level_v"][chosen] = level * traces["volts_per_unit"][chosen]
                traces["level_spread_v"][chosen] = spread * batch["volts_per_count"][chosen]
                has_level |= chosen
        return has_level

    def _fix_levels(self, batch: Batch, prepared: Prepared) -> Marks:
        """Fix the baseline in `prepared` where the settings give its `value` or its `window`.

        Returns the waveforms that lack the samples of that window.
        """
        level = self._fixed[batch.rows]
        error_v = np.zeros(len(batch))
        is_lacking = np.zeros(len(batch), np.bool_)
        if self.settings.window:
            window = slice(*self.settings.window)
            is_there = ~batch["missing"][:, window]
            counts = np.maximum(is_there.sum(axis=1), 1)
            is_lacking = (batch.lengths < window.stop) | ~is_there.any(axis=1)
            means = (batch["samples"][:, window] * is_there).sum(axis=1) / counts
            level = np.where(is_lacking, np.nan, means)
            error_v = prepared.white_v / np.sqrt(counts)
        traces = prepared.traces
        is_fixed = ~np.isnan(level)
        if is_fixed.any():
            traces["is_fixed"] = is_fixed
            traces["level_v"][is_fixed] = (level * traces["volts_per_unit"])[is_fixed]
            traces["level_spread_v"][is_fixed] = error_v[is_fixed]
            traces["slope_v"][is_fixed] = 0.0
        return is_lacking
