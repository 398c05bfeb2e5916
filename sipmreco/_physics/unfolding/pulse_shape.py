"""The pulse of one p.e. as the fit sees it: averaged into blocks, with an exponential tail.

A `shape` is a pulse in continuous time, and `sampled(shape, step_ns, count)` gives its samples.
Equations are those of docs/method.md.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import polynomial

from sipmreco._physics.jit import Floats, Ints
from sipmreco._physics.sensor.response import Shape, duration_ns, sampled

_BLOCKS_TO_KEEP = 48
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
_LASTING_RINGING = 0.5
"""Ringing lasts long if it keeps more than this share of its size from one bin to the next."""
_PHASES = 8
"""A flash is tried at so many arrival times within a sample."""


def width_class(lengths: Ints) -> Ints:
    """Each length in samples, rounded up to a power of two that is at least `SHORT_WIDTH`.

    Waveforms are fitted as if this long, so that a result does not depend on its batch.
    """
    _, exponents = np.frexp(np.maximum(lengths, SHORT_WIDTH) - 1)
    return np.asarray(np.int64(1) << exponents)


@functools.lru_cache(maxsize=4096)
def block_size(shape: Shape, sample_ns: float, width: int) -> int:
    """How many samples the fit averages, for waveforms of more than `width / 2` samples.

    It is the largest size that leaves `_BLOCKS_TO_KEEP` blocks, keeps the pulse's significance, and
    still fits a flash that arrives between two bins.
    """
    n_samples = min(width, math.ceil(duration_ns(shape) / sample_ns) + 2)
    pulse = sampled(shape, sample_ns, n_samples)
    sizes = [1]
    while True:
        size = max(sizes[-1] + 1, round(1.1 * sizes[-1]))
        if size * _BLOCKS_TO_KEEP > width // 2 or _loses_significance(pulse, size):
            break
        sizes.append(size)

    top = int(np.argmax(pulse))
    allowed_misfit = max(_BLOCK_MISFIT, _misfit_between_bins(shape, sample_ns, 1, top + 8))
    for size in reversed(sizes[1:]):
        if _misfit_between_bins(shape, sample_ns, size, top // size + 8) <= allowed_misfit:
            return size
    return 1


def _loses_significance(pulse: Floats, block: int) -> bool:
    """Whether blocks of so many samples cost a sampled `pulse` more than `_BLOCK_LOSS`."""
    running_sum = np.cumsum(np.append(0.0, pulse))
    # The pulse is least well kept when it starts in the middle of a block.
    edges = np.arange(-(block // 2), len(pulse) + block, block).clip(0, len(pulse))
    block_sums = np.diff(running_sum[edges])
    return bool(block_sums @ block_sums / block < (1 - _BLOCK_LOSS) * (pulse @ pulse))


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
    """The pulse of one bin in means of `block` samples, for waveforms of up to `width` samples.

    It is followed for twice that width, since light may have arrived before the window.
    """
    n_blocks = 2 * (width // block)
    means = sampled(shape, sample_ns, n_blocks * block).reshape(n_blocks, block).mean(axis=1)
    if width <= SHORT_WIDTH and _misfit_between_bins(shape, sample_ns, 1, n_blocks) > _BLOCK_MISFIT:
        means = _sharpened(shape, sample_ns, n_blocks)
    head, decay = _head_and_decay(means)
    rise = int(np.argmax(means))
    if width > SHORT_WIDTH and block == 1:  # longer blocks average the ringing out
        misfit = _misfit_between_bins(shape, sample_ns, 1, min(n_blocks, rise + 8))
        head = _ringing_forwards(head) if misfit > _BLOCK_MISFIT else head
    lobe = int(np.sum(means >= means.max() / 2))
    return BlockPulse(head, decay, rise, lobe)


def _head_and_decay(means: Floats) -> tuple[Floats, float]:
    """Write a pulse as `means[j] = decay * means[j - 1] + head[j]`, with a short head.

    The decay is read from the last quarter of the pulse. If that does not shorten the head, the
    decay is zero and the head is the whole pulse.
    """
    height = np.abs(means).max()
    precision = _TAIL_PRECISION * height
    last = int(np.flatnonzero(np.abs(means) >= precision)[-1])
    earlier = last // 2 + last // 4
    if last < 4 or means[last] * means[earlier] <= 0:
        return means[: last + 1], 0.0
    decay = min(1.0, (means[last] / means[earlier]) ** (1 / (last - earlier)))
    head = (means - decay * np.append(0.0, means[:-1]))[: last + 1]
    ends_abruptly = len(means) > last + 1 and abs(means[last]) > _FAINT_END * height
    if ends_abruptly:
        head = np.append(head, means[last + 1] - decay * means[last])
    # Cutting the head at some block moves the pulse by no more than the sum of what is cut off.
    cut_off = np.abs(np.cumsum(head[::-1]))[::-1]
    length = int(np.flatnonzero(np.append(True, cut_off > precision))[-1])
    if length > last:
        return means[: last + 1], 0.0
    return head[: max(1, length)], float(decay)


def _ringing_forwards(head: Floats) -> Floats:
    """A pulse's `head` with the same spectrum and area, whose bins ring after a flash, not before.

    A flash between two bins makes their neighbours ring with alternating signs. If the polynomial
    with the coefficients `head` has a root at -r, with r below 1, that ringing spreads back in
    time and keeps the share r from bin to bin. Once it reaches the start of the window, it cannot
    be told from earlier light. Moving the root to -1 / r turns it round, and moves the light by
    at most a third of a bin.
    """
    shares = np.linspace(_LASTING_RINGING, 1, 1024)
    values = polynomial.polyval(-shares, head)
    crossings = np.flatnonzero(values[:-1] * values[1:] < 0)
    if not len(crossings):
        return head
    k = crossings[-1]
    share = shares[k] + (shares[k + 1] - shares[k]) * values[k] / (values[k] - values[k + 1])
    without_root, _ = polynomial.polydiv(head, [share, 1])
    return np.convolve(without_root, [1, share])


def _sharpened(shape: Shape, sample_ns: float, n_samples: int) -> Floats:
    """The samples of a bin's pulse in a short window, where samples are few and the pulse is fast.

    A flash that is sharper than a bin's pulse makes the bins before and after it ring, and a short
    window needs those samples for its baseline. So the start of the pulse's rise is cut off, as
    far as lets four bins fit a flash best, whenever it comes. The result is scaled so that the
    four sum to the flash's light.
    """
    fine = sampled(shape, sample_ns / _PHASES, _PHASES * (n_samples + 2))
    flashes = fine[: _PHASES * n_samples].reshape(n_samples, _PHASES)  # [sample, arrival time]
    precision = _TAIL_PRECISION * fine.max()
    onset = int(np.argmax(fine > precision))
    best_pulse = flashes.mean(axis=1)
    best_misfit = np.inf
    for skipped in range(onset + _PHASES - 1, min(onset + 2 * _PHASES, 3 * _PHASES)):
        pulse = fine[skipped::_PHASES][:n_samples]
        of_four_bins = scipy.linalg.toeplitz(pulse, np.zeros(4))
        light = np.linalg.lstsq(of_four_bins, flashes)[0]
        misfit = float(np.linalg.norm(flashes - of_four_bins @ light))
        if misfit < 0.9 * best_misfit - precision:
            best_misfit = misfit
            best_pulse = pulse * light.sum(axis=0).mean()
    return np.asarray(best_pulse)


def _misfit_between_bins(shape: Shape, sample_ns: float, block: int, n_blocks: int) -> float:
    """How badly four successive bins fit a flash that arrives midway between the inner two.

    It is the norm of the residual in `n_blocks` blocks of `block` samples, divided by the flash's
    largest step from one block to the next.
    """
    n_halves = 2 * block * n_blocks  # the pulse is taken at every half sample
    fine = np.append(np.zeros(6 * block), sampled(shape, sample_ns / 2, n_halves))
    delays_in_half_blocks = (0, 2, 4, 6, 3)  # the four bins, and then the flash
    delayed = [fine[(6 - delay) * block :][:n_halves] for delay in delays_in_half_blocks]
    *of_bins, flash = np.reshape(delayed, (5, n_blocks, -1)).mean(axis=2)
    light = np.linalg.lstsq(np.transpose(of_bins), flash)[0]
    residual = flash - light @ of_bins
    return float(np.linalg.norm(residual) / np.abs(np.diff(flash)).max())
