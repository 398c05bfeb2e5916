"""The pulse of one p.e. in the forms that the fit needs. Equations are those of docs/method.md."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sipmreco._physics.jit import Floats, Ints
from sipmreco._physics.sensor.response import Shape, duration_ns, outline, sampled

FEWEST_BLOCKS = 48
"""Samples are averaged only so far that a window keeps this many blocks."""
_BLOCK_LOSS = 0.06
"""The share of a pulse's squared significance that averaging into blocks may cost."""
_BLOCK_MISFIT = 0.02
"""Blocks may show a flash between two bins this badly, or as badly as single samples do."""
_TAIL_PRECISION = 2e-5
"""As a share of the height: from where the pulse is taken for one exponential."""
_FAINT_END = 3e-4
"""A template that ends below this share of its height is taken to go on as it was decaying."""
SHORT_WIDTH = 64
"""Shorter waveforms are fitted as if they had so many samples."""
_PHASES = 8
_WEAKEST_RESTORED = 0.04
"""Frequencies that the readout passes less than this are not restored in full."""


def width_class(lengths: Ints) -> Ints:
    """Waveforms are fitted as if this long, so that a result does not depend on its batch."""
    return np.asarray(np.int64(1) << np.frexp(np.maximum(lengths, SHORT_WIDTH) - 1)[1])


@functools.lru_cache(maxsize=4096)
def block_size(shape: Shape, sample_ns: float, width: int) -> int:
    """How many samples the fit averages, for waveforms of more than `width / 2` samples."""
    pulse = sampled(shape, sample_ns, min(width, math.ceil(duration_ns(shape) / sample_ns) + 2))
    area, sizes, top = np.cumsum(np.append(0.0, pulse)), [1], int(np.argmax(pulse))
    while (size := max(sizes[-1] + 1, round(1.1 * sizes[-1]))) * FEWEST_BLOCKS <= width // 2:
        # The pulse is least well kept when it starts in the middle of a block.
        sums = np.diff(area[np.arange(-(size // 2), len(pulse) + size, size).clip(0, len(pulse))])
        if sums @ sums / size < (1 - _BLOCK_LOSS) * (pulse @ pulse):
            break
        sizes.append(size)
    worst = max(_BLOCK_MISFIT, _between(shape, sample_ns, 1, top + 8))
    return next(n for n in sizes[::-1] if _between(shape, sample_ns, n, top // n + 8) <= worst)


class BlockPulse(NamedTuple):
    """The block means h of a pulse, as `h[j] = decay * h[j - 1] + head[j]` (equation 5)."""

    head: Floats
    decay: float
    rise: int
    """The block in which it is highest."""
    lobe: int
    """The number of blocks in which it exceeds half its height."""


@functools.lru_cache(maxsize=4096)
def block_pulse(shape: Shape, sample_ns: float, block: int, width: int) -> BlockPulse:
    """The blocks of twice a `width` of samples, with the `decay` that leaves the shortest head."""
    count = 2 * (width // block)
    means = sampled(shape, sample_ns, count * block).reshape(count, block).mean(axis=1)
    if width <= SHORT_WIDTH and _between(shape, sample_ns, 1, count) > _BLOCK_MISFIT:
        means = _sharpened(shape, sample_ns, count)
    precision = _TAIL_PRECISION * np.abs(means).max()
    last = int(np.flatnonzero(np.abs(means) >= precision)[-1])
    head, decay = means[: last + 1], 0.0
    if last >= 4 and means[last] * means[last // 2 + last // 4] > 0:
        earlier = last // 2 + last // 4
        slowest = min(1.0, (means[last] / means[earlier]) ** (1 / (last - earlier)))
        rest = (means - slowest * np.append(0.0, means[:-1]))[: last + 1]
        if count > last + 1 and abs(means[last]) > _FAINT_END * np.abs(means).max():
            rest = np.append(rest, means[last + 1] - slowest * means[last])
        # Leaving the rest out from some block on moves the pulse by no more than its sums.
        error = np.abs(np.cumsum(rest[::-1]))[::-1]
        if (length := int(np.flatnonzero(np.append(1.0, error > precision))[-1])) <= last:
            head, decay = rest[: max(1, length)], float(slowest)
    rise, lobe = int(np.argmax(means)), int(np.sum(means >= means.max() / 2))
    return BlockPulse(head, decay, rise, lobe)


def _sharpened(shape: Shape, sample_ns: float, count: int) -> Floats:
    """The pulse of a bin in a short window, where samples are few and the pulse is fast.

    A flash that is sharper than a bin's pulse makes the bins before and after it ring, and a short
    window needs those samples for its baseline. So the bins get the pulse without the start of its
    rise: as much as lets four bins show a flash best, whenever it comes. They sum to its light.
    """
    fine = sampled(shape, sample_ns / _PHASES, _PHASES * (count + 2))
    flashes = fine[: _PHASES * count].reshape(count, _PHASES)
    best = np.inf, flashes.mean(axis=1)
    onset = int(np.argmax(fine > _TAIL_PRECISION * fine.max()))
    for skipped in range(onset + _PHASES - 1, min(onset + 2 * _PHASES, 3 * _PHASES)):
        pulse = fine[skipped::_PHASES][:count]
        bins = scipy.linalg.toeplitz(pulse, np.zeros(4))
        light = np.linalg.lstsq(bins, flashes)[0]
        misfit = float(np.linalg.norm(flashes - bins @ light))
        if misfit < 0.9 * best[0] - _TAIL_PRECISION * fine.max():
            best = misfit, pulse * light.sum(axis=0).mean()
    return np.asarray(best[1])


def _between(shape: Shape, sample_ns: float, block: int, count: int) -> float:
    """What four bins leave of a flash in their middle, over its steepest step."""
    fine = np.append(np.zeros(6 * block), sampled(shape, sample_ns / 2, 2 * block * count))
    delayed = [fine[(6 - halves) * block :][: 2 * block * count] for halves in (0, 2, 4, 6, 3)]
    *bins, flash = np.reshape(delayed, (5, count, -1)).mean(axis=2)
    left = flash - np.linalg.lstsq(np.transpose(bins), flash)[0] @ bins
    return float(np.linalg.norm(left) / np.abs(np.diff(flash)).max())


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
    """Wiener's filter (equation 9), cut to a few blocks: the fit knows all that is slower."""
    pulse, tail = sampled(shape, sample_ns, 2 * width), outline(shape, sample_ns).tail
    reach = 4 * block + 8
    size, decay = 32 * reach, math.exp(-1 / tail)
    # Damping moves the zero of an AC coupling off the path of the transform.
    damping = np.exp(-16 * np.arange(-reach, size) / size)
    spectrum = np.fft.rfft(_without_tail(sampled(shape, sample_ns, size), decay) * damping[reach:])
    power = np.abs(spectrum) ** 2
    aliasing = _aliasing_power(shape, sample_ns, decay, size)
    penalty = _noise_power(power, tail) + aliasing * (aliasing > 0.05 * power).any()
    restored = power / (power + penalty)
    taps = np.roll(np.fft.irfft(restored * spectrum.conj() / (power + 1e-300)), reach)
    taps = taps[: 2 * reach + 1] / damping[: 2 * reach + 1]
    taps *= np.sin(np.pi / 2 * np.minimum(1, 2 - 2 * abs(np.linspace(-1, 1, len(taps))))) ** 2
    to_come = np.cumsum(taps[::-1])[::-1] * (np.arange(len(taps)) > reach)
    kept = np.flatnonzero(np.maximum(np.abs(taps), np.abs(to_come)) > 3e-4 * np.abs(taps).max())
    first, last = min(kept[0], reach), max(kept[-1], reach)
    short = np.convolve(taps[first : last + 1], [1.0, -decay])
    summed = np.cumsum(np.convolve(pulse, short))[reach - first :]
    # The blur of the edges is no loss, so all that lies before the taper counts as lag zero.
    sharp = min(reach // 2, width // 2) // block
    edges = np.arange((sharp + 0.5) * block - 0.5, width, block)
    missed = -np.diff(np.interp(edges, np.arange(len(summed)), summed), prepend=1.0)
    missed = np.insert(missed, 1, np.zeros(sharp))
    missed = missed[: np.flatnonzero(np.append(1.0, np.abs(missed[1:]) > 1e-7))[-1] + 1]
    resolution, gain = float(1 / restored.mean()), float(np.linalg.norm(taps))
    return Inverse(short[::-1].copy(), int(last + 1 - reach), resolution, gain, missed)


def _without_tail(pulses: Floats, decay: float) -> Floats:
    excess = pulses.copy()
    excess[..., 1:] -= decay * pulses[..., :-1]
    return excess


def _noise_power(power: Floats, tail: float) -> Floats:
    """Wiener's term: nothing at low frequency, and it caps the gain where the readout is deaf."""
    half_angle = np.sin(np.linspace(0, np.pi / 2, len(power)))
    mid_band = min(len(power) // 4, round(2 / tail / np.pi * len(power)))
    strongest = int(np.argmax(power[: mid_band + 1]))
    weakest = _WEAKEST_RESTORED**2 * power[strongest]
    weak = np.flatnonzero(power[strongest:] < weakest)
    rise = (half_angle / half_angle[strongest + weak[0]]) ** 4 if len(weak) else 0 * half_angle
    return np.asarray(weakest * (1e-10 + rise / (1 + rise) / 3))


def _aliasing_power(shape: Shape, sample_ns: float, decay: float, size: int) -> Floats:
    """Wiener's term for not knowing when within a sample the light came.

    Without it an edge rings wherever the mean pulse has a zero near the Nyquist frequency.
    """
    excess = _without_tail(sampled(shape, sample_ns / 4, 4 * 128).reshape(-1, 4).T, decay)
    variance = np.mean(np.abs(np.fft.rfft(excess - excess.mean(axis=0), size)) ** 2, axis=0)
    return np.asarray(1.5 * variance * np.sin(np.linspace(0, np.pi / 2, len(variance))) ** 2)
