"""The one summary of a channel's raw traces: its flash, its noise and its baselines."""

import dataclasses
import math

import numpy as np
from scipy.signal import fftconvolve
from scipy.stats import median_abs_deviation

from sipmreco._calibration.traces.dark_samples import baselines_of, is_dark, noise_of
from sipmreco._calibration.traces.flash_outline import Flash, find_flash
from sipmreco._calibration.traces.pickup import pickup_in
from sipmreco._calibration.traces.reading import Traces
from sipmreco._physics.jit import Floats
from sipmreco.plugin import Noise

_HARMLESS_PICKUP = 0.007
"""Its RMS, as a share of the mean flash's height."""


@dataclasses.dataclass(frozen=True)
class Summary:
    """What the traces of a run with light at a fixed time have in common."""

    traces: Traces
    flash: Flash
    noise: Noise
    signals: Floats
    """[waveform, sample]: the counts above each baseline, without pickup. Pulses point up."""
    baseline_error: float
    """That of a typical waveform, in counts."""
    pickup_mhz: float | None
    """The frequency of the strongest pickup that was taken out."""

    def noise_in(self, weights: Floats) -> float:
        """The RMS that the noise gives the sum of a waveform's signals times these weights."""
        overlaps = fftconvolve(weights, weights[::-1])[len(weights) - 1 :]
        covariance = self.noise.autocovariance(len(weights))
        variance = 2 * overlaps @ covariance - overlaps[0] * covariance[0]
        return math.sqrt(max(0.0, variance) + (self.baseline_error * weights.sum()) ** 2)

    def scatter_in(self, weights: Floats) -> float:
        """The same with dark counts, if the sum also fits into the samples before the flash."""
        weights = np.trim_zeros(weights)
        before = self.signals[:1000, : self.flash.start]
        if before.shape[1] < len(weights):
            return self.noise_in(weights)
        sums = fftconvolve(before, weights[None, ::-1], mode="valid", axes=1)
        return max(self.noise_in(weights), median_abs_deviation(sums, axis=None, scale="normal"))


def summarise(traces: Traces, flash: Flash | None = None) -> Summary:
    """Summarise sound traces. Their flash is sought in their mean, unless it is given.

    Raises `NotMeasurableError` if they show none.
    """
    signals = traces.signals
    outline = flash or find_flash(signals)
    noise = noise_of(traces, outline)
    baselines = baselines_of(traces, outline, noise)
    signals -= baselines.levels[:, None]

    # An undershoot is smooth, and so does not disturb the prediction of pickup.
    beside = is_dark(outline._replace(end=outline.stop), signals.shape[1])
    pickup = pickup_in(noise, int(beside.sum()))
    pickup_mhz = None
    if pickup.rms > _HARMLESS_PICKUP * signals[:, outline.top].mean():
        signals -= pickup.predicted(signals, beside)
        outline = flash or find_flash(signals)
        pickup_mhz = 1e3 * pickup.cycles_per_sample / noise.sample_ns
    return Summary(traces, outline, noise, signals, baselines.error, pickup_mhz)
