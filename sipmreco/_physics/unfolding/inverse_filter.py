"""The filter that takes the pulse shape out of a trace (docs/method.md, equation 9)."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.response import Shape, outline, sampled

_WEAKEST_RESTORED = 0.04
"""Frequencies that the readout passes less than this are not restored in full."""


class Inverse(NamedTuple):
    """A short filter that turns a pulse into an instant, but for its lowest frequencies."""

    taps: Floats
    """In the order of the samples that they weigh."""
    behind: int
    """The number of taps before the sample that is computed."""
    resolution: float
    """The samples over which an instant flash stays spread."""
    noise_gain: float
    """What white noise of 1 adds to the running sum of the result."""
    missed: Floats
    """The light that the result lacks in a bin, for light that came 0, 1, ... bins earlier."""


@functools.lru_cache(maxsize=4096)
def inverse_filter(shape: Shape, sample_ns: float, block: int, width: int) -> Inverse:
    """Wiener's filter for a pulse `shape`, cut to a few blocks of `block` samples.

    It turns a trace into the charge in each sample. It can be short because the fit knows all that
    is slower. `width` is the number of samples of the longest waveform.
    """
    tail_samples = outline(shape, sample_ns).tail
    decay = math.exp(-1 / tail_samples)
    reach = 4 * block + 8
    taps, resolution = _wiener_taps(shape, sample_ns, tail_samples, reach)
    first, last = _taps_that_matter(taps, reach)
    # Those taps are for the pulse without its tail, which [1, -decay] takes off.
    whole_filter = _without_tail(np.append(taps[first : last + 1], 0.0), decay)
    filtered_pulse = _convolved(sampled(shape, sample_ns, 2 * width), whole_filter)
    recovered = np.cumsum(filtered_pulse)[reach - first :]
    return Inverse(
        taps=whole_filter[::-1].copy(),
        behind=int(last + 1 - reach),
        resolution=resolution,
        noise_gain=math.hypot(*taps),
        missed=_missed_light(recovered, block, width, reach),
    )


def _convolved(values: Floats, taps: Floats) -> Floats:
    """`np.convolve`, but without BLAS, whose last bits depend on the processor."""
    windows = sliding_window_view(np.pad(values, len(taps) - 1), len(taps))
    return np.asarray(np.einsum("kj,j->k", windows, taps[::-1]))


def _wiener_taps(
    shape: Shape, sample_ns: float, tail_samples: float, reach: int
) -> tuple[Floats, float]:
    """Equation 9 for the pulse without its exponential tail, as a filter in time.

    Returns the taps for the lags from `-reach` to `reach` samples, and the number of samples over
    which they leave an instant flash spread.
    """
    size = 32 * reach
    n_taps = 2 * reach + 1
    decay = math.exp(-1 / tail_samples)
    # Damping moves the zero of an AC coupling off the path of the transform.
    damping = np.exp(-16 * np.arange(-reach, size) / size)
    pulse = _without_tail(sampled(shape, sample_ns, size), decay)
    spectrum = np.fft.rfft(pulse * damping[reach:])
    power = np.abs(spectrum) ** 2
    aliasing = _aliasing_power(shape, sample_ns, decay, size)
    has_aliasing = (aliasing > 0.05 * power).any()
    lost_power = _noise_power(power, tail_samples) + aliasing * has_aliasing
    restored_share = power / (power + lost_power)
    taps = np.fft.irfft(restored_share * spectrum.conj() / (power + 1e-300))
    taps = np.roll(taps, reach)[:n_taps] / damping[:n_taps]
    # The outer half of the taps fades out, so that the cut does not ring.
    distance = abs(np.linspace(-1, 1, n_taps))
    taps *= np.sin(np.pi / 2 * np.minimum(1, 2 - 2 * distance)) ** 2
    return taps, float(1 / restored_share.mean())


def _taps_that_matter(taps: Floats, centre: int) -> tuple[int, int]:
    """The indices of the first and the last tap to keep. The one at `centre` is always kept.

    A tap matters if it is not tiny, or if it follows the centre and its sum with all later ones
    is not tiny.
    """
    with_later_ones = np.cumsum(taps[::-1])[::-1] * (np.arange(len(taps)) > centre)
    sizes = np.maximum(np.abs(taps), np.abs(with_later_ones))
    kept = np.flatnonzero(sizes > 3e-4 * np.abs(taps).max())
    return min(kept[0], centre), max(kept[-1], centre)


def _missed_light(recovered: Floats, block: int, width: int, reach: int) -> Floats:
    """The share of a flash that the filter misses in the flash's bin, and 1, 2, ... bins later.

    `recovered` is the running sum of the filtered pulse of one p.e., for each sample since the
    flash. A perfect filter would make it 1 at once. `reach` is half the filter's length.
    """
    # The blur of the edges is no loss, so all that lies before the taper counts as lag zero.
    blurred_bins = min(reach // 2, width // 2) // block
    bin_edges = np.arange((blurred_bins + 0.5) * block - 0.5, width, block)
    at_edges = np.interp(bin_edges, np.arange(len(recovered)), recovered)
    missed = -np.diff(at_edges, prepend=1.0)
    missed = np.insert(missed, 1, np.zeros(blurred_bins))
    last = np.flatnonzero(np.append(True, np.abs(missed[1:]) > 1e-7))[-1]
    return missed[: last + 1]


def _without_tail(pulses: Floats, decay: float) -> Floats:
    """`pulses[k] - decay * pulses[k - 1]` along the last axis. It cancels an exponential tail."""
    excess = pulses.copy()
    excess[..., 1:] -= decay * pulses[..., :-1]
    return excess


def _noise_power(power: Floats, tail_samples: float) -> Floats:
    """The noise's part of N in equation 9, at the frequencies of the pulse's `power` spectrum.

    These run from zero to Nyquist's. N is next to nothing at low frequencies. It rises with the
    fourth power around the one at which the pulse becomes too weak, and so caps the filter's gain.
    """
    frequency = np.sin(np.linspace(0, np.pi / 2, len(power)))  # as a difference of samples sees it
    mid_band = min(len(power) // 4, round(2 / tail_samples / np.pi * len(power)))
    strongest = int(np.argmax(power[: mid_band + 1]))
    weakest_power = _WEAKEST_RESTORED**2 * power[strongest]
    too_weak = strongest + np.flatnonzero(power[strongest:] < weakest_power)
    rise = (frequency / frequency[too_weak[0]]) ** 4 if len(too_weak) else np.zeros(len(power))
    return np.asarray(weakest_power * (1e-10 + rise / (1 + rise) / 3))


def _aliasing_power(shape: Shape, sample_ns: float, decay: float, size: int) -> Floats:
    """The part of N in equation 9 that comes from not knowing when in a sample the light came.

    It is the variance of the pulse's spectrum over four arrival times, for a transform of `size`
    samples. Without it an edge rings wherever the mean pulse has a zero near Nyquist's frequency.
    """
    by_arrival = sampled(shape, sample_ns / 4, 4 * 128).reshape(-1, 4).T
    pulses = _without_tail(by_arrival, decay)
    deviations = np.fft.rfft(pulses - pulses.mean(axis=0), size)
    variance = np.mean(np.abs(deviations) ** 2, axis=0)
    frequency = np.sin(np.linspace(0, np.pi / 2, len(variance)))
    return np.asarray(1.5 * variance * frequency**2)
