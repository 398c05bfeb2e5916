"""The noise from sample to sample just before the pulses, and how uneven the samples' times are.

The channel's noise model does not serve here. It describes means over several samples, and where it
is learnt from lit waveforms it also covers what the fit of their light leaves over.
"""

from typing import Annotated

import numpy as np
import pydantic

from sipmreco._builtin.recorded import Recorded
from sipmreco._physics.jit import Records
from sipmreco._physics.noise.autoregression import from_covariance
from sipmreco.plugin import Settings

_MOST_SAMPLES = 128
_MOST_TERMS = 8
_MOST_UNEVEN = 0.6
_FEWEST_SAMPLES = 64
_LOUDEST = 3.0
"""A stretch with so many times the usual variance holds a dark count."""


class EdgeNoise(Settings):
    """A stationary noise."""

    rms_v: float = pydantic.Field(gt=0, le=1e30, description="That of a sample")
    reflections: tuple[Annotated[float, pydantic.Field(gt=-1, lt=1)], ...] = pydantic.Field(
        default=(), max_length=_MOST_TERMS, description="Its partial autocorrelations"
    )
    unevenness: float = pydantic.Field(
        default=0.0, ge=0, le=_MOST_UNEVEN, description="The RMS of the time steps, over their mean"
    )


def measure_noise(signal: Recorded, edges: Records, sample_ns: float) -> EdgeNoise:
    """The noise before these edges; or their white `noise_v`, if they leave too few samples."""
    unevenness = _unevenness(signal, edges, sample_ns)
    white = EdgeNoise(rms_v=_rounded(edges["noise_v"][0]), unevenness=unevenness)
    crossings_ns = edges["crossing_ns"]
    margin_ns = np.maximum(crossings_ns[:, 1] - crossings_ns[:, 4], 2 * sample_ns)
    clear_ns = np.nan_to_num(np.minimum(edges["onset_ns"], crossings_ns[:, 4]) - margin_ns)
    places = (clear_ns / sample_ns).astype(np.int64)[:, None] - np.arange(_MOST_SAMPLES)
    indices = edges["first_sample"][:, None] + np.maximum(places, 0)
    is_there = (places >= 0) & ~signal.missing[indices]
    volts = signal.volts[indices] * is_there
    counts = is_there.sum(axis=1)
    if counts.sum() < _FEWEST_SAMPLES:
        return white
    variances = (volts**2).sum(axis=1) / np.maximum(counts, 1)
    is_dark = variances <= _LOUDEST * max(np.median(variances[counts > 0]), white.rms_v**2)
    volts = volts[is_dark]
    n_samples = counts[is_dark].sum()
    sums = [np.sum(volts[:, lag:] * volts[:, : _MOST_SAMPLES - lag]) for lag in range(_MOST_TERMS)]
    covariance = np.array(sums) / n_samples
    if covariance[0] < (0.5 * white.rms_v) ** 2:  # the digitizer's steps hide the noise
        return white
    reflections = np.clip(np.round(from_covariance(covariance, n_samples), 2), -0.99, 0.99)
    rms_v = _rounded(covariance[0] ** 0.5)
    return EdgeNoise(rms_v=rms_v, reflections=tuple(reflections.tolist()), unevenness=unevenness)


def _unevenness(signal: Recorded, edges: Records, sample_ns: float) -> float:
    places = np.minimum(np.arange(_MOST_SAMPLES), edges["length"][:, None] - 2)
    indices = edges["first_time"][:, None] + places
    steps_ns = signal.times_ns[indices + 1] - signal.times_ns[indices]
    return min(round(float(steps_ns.std() / sample_ns), 2), _MOST_UNEVEN)


def _rounded(volts: float) -> float:
    """To two digits, so that channels which are alike share their rules."""
    return float(f"{volts:.2g}")
