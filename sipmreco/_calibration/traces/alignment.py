"""Aligning flashes in time. They move by whole samples, since a template is a mean over a step."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve

from sipmreco._calibration.traces.summary import Summary
from sipmreco._physics.jit import Floats, Ints

_PRIOR_TURNS = 20
_PRIOR_WAVEFORMS = 1000
_RAREST_DELAY = 1e-9


def rise_times(pulse: Floats) -> Floats:
    """When the pulse last passes 10 and 90 % of its height before its top, in samples."""
    backwards = pulse[np.argmax(pulse) :: -1]
    rising = np.minimum.accumulate(backwards)[::-1]
    return np.asarray(np.interp([0.1, 0.9], rising / rising[-1], np.arange(len(rising))))


def find_delays(signals: Floats, lobe: Floats, first: int, reach: int, summary: Summary) -> Ints:
    """The likeliest delay of each of the `signals`, in samples, up to `reach` either way.

    `lobe` is the pulse that they are matched with, in any size. Without a delay it begins at the
    sample `first`. The `summary` gives the noise.

    The distribution of the delays is learnt too, and serves as their prior. So noise does not shake
    apart pulses that have no jitter.
    """
    # Detail finer than the rise is noise, and aligning on it would put it into the template.
    lobe = gaussian_filter1d(lobe, max(0.1, np.ptp(rise_times(lobe)) / 6), mode="nearest")
    delays = np.arange(-reach, reach + 1)
    ends = first + len(lobe) - 1 + delays
    is_in_window = (ends >= 0) & (ends < signals.shape[1] + len(lobe) - 1)
    delays = delays[is_in_window]
    ends = ends[is_in_window]
    overlaps = fftconvolve(signals, lobe[None, ::-1], axes=1)[:, ends]
    norms = np.convolve(np.ones(signals.shape[1]), lobe[::-1] ** 2)[ends]

    # Noise moves the best time as far as it looks like the pulse's slope.
    slope = np.gradient(lobe)
    variance = max(summary.noise_in(slope) ** 2 / (slope @ slope), 1e-12 * lobe.max() ** 2)
    log_likelihoods = np.maximum(overlaps, 0) ** 2 / (2 * variance * (norms + 1e-6 * norms.max()))
    log_likelihoods -= log_likelihoods.max(axis=1, keepdims=True)
    prior = _distribution_of_delays(log_likelihoods)
    return np.asarray(delays[np.argmax(log_likelihoods + np.log(prior), axis=1)])


def _distribution_of_delays(log_likelihoods: Floats) -> Floats:
    """The share of the waveforms at each delay, by expectation maximisation."""
    some = log_likelihoods[:: -(-len(log_likelihoods) // _PRIOR_WAVEFORMS)]
    likelihoods = np.exp(np.maximum(some, -100.0))
    prior = np.ones(likelihoods.shape[1])
    for _ in range(_PRIOR_TURNS):
        totals = likelihoods @ prior
        prior = prior * ((1 / totals) @ likelihoods) / len(likelihoods) + _RAREST_DELAY
    return prior


def without_delays(signals: Floats, delays: Ints, filling: Floats | None = None) -> Floats:
    """Each row moved earlier by its delay.

    Where that leaves no sample, `filling` stands in, or else the nearest sample.
    """
    positions = np.arange(signals.shape[1]) + delays[:, None]
    inside = np.clip(positions, 0, signals.shape[1] - 1)
    moved = np.take_along_axis(signals, inside, axis=1)
    return moved if filling is None else np.where(positions == inside, moved, filling)
