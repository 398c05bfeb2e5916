"""The pedestal stage: the baseline that is fitted together with the light."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._builtin.baselines import (
    FEWEST_FOR_OWN_NOISE,
    Baselines,
    FirstFit,
    PedestalSettings,
    light_range,
    set_noise,
)
from sipmreco._builtin.learning import learn_models
from sipmreco._physics import quality
from sipmreco._physics.buffers import reused_array
from sipmreco._physics.jit import Floats, Records
from sipmreco._physics.unfolding.fit import fit_traces, subtract_baselines
from sipmreco.plugin import Batch, Field, Flag, Run, Stage

_NOISIER_SIGMAS = 6.0
"""A waveform this much rougher than its run is fitted with a noise of its own."""


class Pedestal(Stage):
    """Fits the baseline and finds where there is light; gives the signal in volts."""

    Settings = PedestalSettings
    channel_keys = ("value",)
    needs = ("samples", "polarity", "volts_per_count", "quantum", "roughness", "channel")
    gives = (
        Field("pedestal", "counts", "The baseline in the middle of the window"),
        Field("noise", "counts", "The baseline's RMS", "float32"),
        Field("signal_v", "V", "Above the baseline, positive", per_sample=True, stored=False),
        Field("pedestal_slope", "counts", "The baseline's rise for each sample", stored=False),
        Field("pedestal_err_v", "V", "The baseline's error", stored=False),
        Field("slow_noise_v", "V", "White noise that would disturb sums as much", stored=False),
        Field("shot_noise", "p.e.^2/ns", "What steady light adds to the run's noise", stored=False),
        Field("shot_noise_err", "p.e.^2/ns", "Its error", stored=False),
        Field("light_start", "samples", "Light arrives from here", "int64", stored=False),
        Field("light_stop", "samples", "No light arrives from here on", "int64", stored=False),
    )

    def __init__(self, settings: PedestalSettings, run: Run) -> None:
        super().__init__(settings, run)
        self._fixed = np.array([s.value for s in run.settings], dtype=np.float64)
        self._baselines = Baselines(run, run.settings)

    def process(self, batch: Batch) -> dict[str, NDArray[Any]]:
        models, traces, known = prepared = self._baselines.prepare(batch)
        blocks, scale = models.records["block"][traces["row"]], batch["volts_per_count"]
        sample_rms, white_rms = _noise_of(batch, known, blocks)
        set_noise(prepared, white_rms * scale)
        lacks_window = self._fix_levels(batch, traces, white_rms * scale)
        fitted = fit_traces(models, batch["samples"], traces)
        found, factor = fitted.findings, traces["volts_per_unit"]
        start, stop = light_range(found, blocks, batch.lengths)
        signal_v = reused_array(batch["samples"].shape)
        subtract_baselines(batch["samples"], traces, found, signal_v)
        batch._memo["fit"] = FirstFit(signal_v, self.run.detectors, models, fitted)
        is_missing = quality.lacks_baseline(found) & ~traces["is_fixed"] | lacks_window
        return {
            "pedestal": found["level_v"] / factor,
            "noise": np.minimum(sample_rms, 1e30) * (batch.lengths > 0),
            "signal_v": signal_v,
            "pedestal_slope": found["slope_v"] / factor,
            "pedestal_err_v": found["level_err_v"],
            "slow_noise_v": white_rms * scale,
            "shot_noise": known["shot_noise"],
            "shot_noise_err": known["shot_noise_err"],
            "light_start": start,
            "light_stop": stop,
            "flags": (is_missing & (batch.lengths > 0)) * int(Flag.NO_BASELINE),
        }

    def _fix_levels(self, batch: Batch, traces: Records, white_v: Floats) -> NDArray[np.bool_]:
        """Put in the user's own pedestal; return which waveforms are too short for it."""
        level, error_v, is_short = self._fixed[batch.rows], 0 * white_v, np.zeros(len(batch), bool)
        if window := self.settings.window:
            is_short, part = batch.lengths < window[1], batch["samples"][:, window[0] : window[1]]
            level = np.where(is_short, np.nan, part.sum(axis=1) / max(1, part.shape[1]))
            error_v = white_v / np.sqrt(window[1] - window[0])
        traces["is_fixed"] = is_fixed = ~np.isnan(level)
        if is_fixed.any():
            traces["level_v"][is_fixed] = (level * traces["volts_per_unit"])[is_fixed]
            traces["level_spread_v"][is_fixed], traces["slope_v"][is_fixed] = error_v[is_fixed], 0.0
        return is_short

    def learn(self, batches: Sequence[Batch]) -> dict[str, Any]:
        """Each channel's model, unless the settings bring them."""
        if self.settings.models is not None:
            return {}
        learnt = learn_models(self._baselines, batches)
        return {
            key: value
            for key, value in learnt.items()
            if value and getattr(self.settings, key) is None
        }


def _noise_of(batch: Batch, known: Records, blocks: NDArray[np.int64]) -> tuple[Floats, Floats]:
    """Each waveform's RMS, and the white noise that would disturb its blocks as much."""
    roughness = batch["roughness"]
    ratio = np.where(batch.lengths >= FEWEST_FOR_OWN_NOISE, roughness / known["roughness"], 1.0)
    excess = np.maximum(1.0, ratio / (1 + _NOISIER_SIGMAS / np.sqrt(np.maximum(batch.lengths, 1))))
    is_learnt = ~np.isnan(known["roughness"])
    white_rms = known["block_rms"] * np.sqrt(blocks) * excess
    return (
        np.where(is_learnt, known["sample_rms"] * ratio, roughness),
        np.where(is_learnt, white_rms, roughness * known["noise_factor"]),
    )
