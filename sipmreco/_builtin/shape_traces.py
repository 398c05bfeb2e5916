"""A batch's waveforms as the fit of a known shape takes them: linear, with ceiling and noise."""

import functools
from typing import NamedTuple

import numpy as np

from sipmreco._builtin.front_end import width_of
from sipmreco._builtin.known_light import steady_v
from sipmreco._hooks.detector import compression_of, response_of
from sipmreco._physics.digitizer.compression import UNDONE, amplifier_table, undo_compression
from sipmreco._physics.jit import Floats, Marks, Records
from sipmreco._physics.light.flashes import tail_ns
from sipmreco._physics.light.shape_fit import TRACE
from sipmreco.plugin import Batch, Flag, Noise, Run

NEEDS = (
    *("signal_v", "samples", "missing", "roughness", "rail", "polarity", "volts_per_count"),
    *("channel", "range_start", "range_stop", "spoilt_start", "spoilt_stop", "n_photons"),
)
_FREE_LEVEL_SIGMAS = 30.0
"""The fit finds the baseline again, within so many times the noise."""


class Traces(NamedTuple):
    """What `fit_shapes` takes, for a whole batch."""

    signal_v: Floats
    missing: Marks
    records: Records
    noise_sums: Floats


class TraceMaker:
    """Prepares batches with the run's amplifiers and noise models."""

    def __init__(self, run: Run) -> None:
        self._noise = run.noise or {}
        self._numbers = np.array([*sorted(self._noise), np.iinfo(np.int64).max])
        self._tails_ns = np.array([tail_ns(response_of(d)) for d in run.detectors])
        compressions = [compression_of(detector) for detector in run.detectors]
        self._amplifiers = None
        if any(compressions):
            volts = np.array([steady_v(detector) for detector in run.detectors])
            self._amplifiers = amplifier_table(compressions, volts)
        self._noise_sums = functools.lru_cache(maxsize=8)(self._sum_noise)

    def __call__(self, batch: Batch) -> Traces:
        traces = np.zeros(len(batch), TRACE)
        traces["row"] = np.arange(len(batch))
        traces["first"] = batch["range_start"]
        traces["stop"] = np.minimum(batch["range_stop"], batch.lengths)
        traces["photons"] = batch["n_photons"]
        traces["tail"] = self._tails_ns[batch.rows] / batch.sample_ns
        noise_sums = self._noise_sums(batch.sample_ns, width_of(batch))
        self._set_noise(batch, noise_sums, traces)
        _set_baseline_errors(batch, traces)
        return Traces(self._linear_signal(batch, traces), _left_out(batch), traces, noise_sums)

    def _sum_noise(self, sample_ns: float, width: int) -> Floats:
        """A row for each noise model, and a last one of zeros for channels that have none."""
        sums = np.zeros((len(self._numbers), width + 1))
        for row, number in zip(sums, self._numbers[:-1].tolist(), strict=False):
            if self._noise[number].holds_at(sample_ns):
                row[1:] = _half_variances(self._noise[number], width)
        return sums

    def _set_noise(self, batch: Batch, noise_sums: Floats, traces: Records) -> None:
        """The channel's model, and white noise where the waveform shows more than that."""
        scale = batch["volts_per_count"]
        rows = np.searchsorted(self._numbers, batch["channel"])
        rows[self._numbers[rows] != batch["channel"]] = len(self._numbers) - 1
        noise_v = batch.fields.get("noise", batch["roughness"]) * scale
        modelled_variance = 2 * noise_sums[rows, 1] * scale**2
        without_model_v = np.maximum(noise_v, batch.fields.get("slow_noise_v", 0.0))
        excess_v = np.sqrt(np.maximum(noise_v**2 - modelled_variance, 0.0))
        traces["noise_v"] = noise_v
        traces["colour"] = rows
        traces["colour_v"] = scale
        traces["white_v"] = np.where(modelled_variance > 0, excess_v, without_model_v)

    def _linear_signal(self, batch: Batch, traces: Records) -> Floats:
        """The signal before the amplifier. Clipped samples lie at the ceiling that this sets."""
        signal_v = batch["signal_v"]
        traces["ceiling_v"] = np.inf
        clipped = np.flatnonzero(~np.isnan(batch["rail"]))
        if not (len(clipped) or self._amplifiers):
            return signal_v
        signal_v = signal_v.copy()
        places = np.arange(signal_v.shape[1])
        is_clipped = np.zeros(signal_v.shape, bool)
        beyond = batch["samples"][clipped] - batch["rail"][clipped, None]
        is_clipped[clipped] = beyond * batch["polarity"][clipped, None] >= 0
        if self._amplifiers:
            undone = np.zeros(len(batch), UNDONE)
            undo_compression(self._amplifiers, batch.rows, batch.lengths, signal_v, undone)
            traces["grown_noise_v"] = traces["noise_v"] * np.maximum(undone["steepest"] - 1, 0)
            is_clipped |= (places >= undone["flat_start"][:, None]) & (
                places < undone["flat_stop"][:, None]
            )
        is_clipped &= (places < batch.lengths[:, None]) & ~batch["missing"]
        traces["ceiling_v"] = signal_v.min(axis=1, where=is_clipped, initial=np.inf)
        np.copyto(signal_v, traces["ceiling_v"][:, None], where=is_clipped)
        return signal_v


def _left_out(batch: Batch) -> Marks:
    """The missing samples, and those at the rail on the side of the baseline.

    Clipping there spoils a whole waveform, so that is how it shows.
    """
    is_spoilt = (batch["spoilt_start"] == 0) & (batch["spoilt_stop"] >= batch.lengths)
    cut = np.flatnonzero(is_spoilt & (batch["flags"] & Flag.CLIPPED != 0))
    if not len(cut):
        return batch["missing"]
    upright = batch["samples"][cut] * batch["polarity"][cut, None]
    is_used = (np.arange(upright.shape[1]) < batch.lengths[cut, None]) & ~batch["missing"][cut]
    missing = batch["missing"].copy()
    missing[cut] |= upright <= upright.min(axis=1, where=is_used, initial=np.inf, keepdims=True)
    return missing


def _set_baseline_errors(batch: Batch, traces: Records) -> None:
    """A clipped top may have misled the fit of the baseline, unless the user has fixed that."""
    fields = batch.fields
    stated_v = fields.get("pedestal_err_v", 0.0)
    is_fixed = fields.get("pedestal_is_fixed", "pedestal_err_v" in fields)
    free_v = stated_v + _FREE_LEVEL_SIGMAS * traces["noise_v"]
    traces["level_err_v"] = np.where(is_fixed, stated_v, free_v)
    traces["slope_err_v"] = np.abs(fields.get("pedestal_slope", 0.0)) * batch["volts_per_count"]


def _half_variances(noise: Noise, width: int) -> Floats:
    """Half the variance of a sum of 1, 2, ... `width` samples, in counts squared.

    The model is of the means of blocks. What a sample has beyond that cancels within its block.
    """
    block = noise.block
    lags = np.arange(width)
    of_blocks = noise.autocovariance(width // block + 2)
    covariance = np.interp(lags / block, np.arange(len(of_blocks)), of_blocks)
    if block > 1:
        within = max(0.0, noise.sample_rms**2 - noise.block_rms**2) * block / (block - 1)
        covariance += within * ((lags == 0) - np.maximum(0.0, 1 - lags / block) / block)
    return np.asarray(np.cumsum(np.cumsum(covariance) - covariance[0] / 2))
