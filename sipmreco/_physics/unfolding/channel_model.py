"""The model of a channel's traces (docs/method.md, equations 1 to 3), as tables for the kernels.

Samples are averaged into blocks. Light arrives in bins: bin j lies at the first sample of block j,
and light between two bins is shared by both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Records, kernel, subroutine
from sipmreco._physics.sensor.response import Response, outline
from sipmreco._physics.sums import correlate, decaying_sum, dot
from sipmreco._physics.unfolding.pulse_shape import block_pulse, inverse_filter

EARLIER_BINS = np.array([-512, -256, -128, -64, -45, -32, -23, -17, -13, -10, *range(-8, 0)])
"""Where light may have arrived before the window. Long ago, its exact time matters less."""
EARLIER = len(EARLIER_BINS)
"""Arrays over the bins hold the earlier ones first, so bin j is at `EARLIER + j`."""

_MODEL = np.dtype(
    [
        ("block", "i8"),  # the samples in a block
        ("order", "i8"),  # the terms of the noise model
        ("n_head", "i8"),  # this and the next three are those of `BlockPulse`
        ("rise", "i8"),
        ("lobe", "i8"),
        ("decay", "f8"),
        ("n_taps", "i8"),  # this and the next four are those of `Inverse`
        ("behind", "i8"),
        ("n_missed", "i8"),
        ("resolution", "f8"),
        ("noise_gain", "f8"),
        ("peak_v", "f8"),  # this and the next two are those of the pulse's outline
        ("tail", "f8"),
        ("aliasing", "f8"),
        ("head_energy", "f8"),  # the squared norm of the whitened head
        ("score_overlap", "f8"),  # so many bins in a row have much the same noise in their scores
    ],
    align=True,
)


@dataclass(frozen=True)
class Channel:
    """What the fit takes as known."""

    response: Response
    block: int
    reflections: Sequence[float] = ()
    """The partial autocorrelations of the noise in the block means; none for white noise."""
    expected: Sequence[tuple[float, float]] = ()
    """Ranges of samples in which light is always fitted."""
    shot_noise: float = 0.0
    """The variance that declared steady light gives each sample, in p.e. squared."""


class Models(NamedTuple):
    """One row for each channel. Pulses are block means, in volts for one p.e."""

    records: Records
    whitener: Floats
    """[k, :k + 1] makes a block white from the k blocks before it and itself."""
    backward: Floats
    """The last row of the whitener, in reverse."""
    head: Floats
    pulse: Floats
    """[single or summed, t]: the pulse, and its running sum, from which boxes of light follow."""
    white_pulse: Floats
    """The same, whitened as in the middle of a trace without gaps."""
    energy: Floats
    """[s, -t]: the squared norm of the pulse of 2**s lit bins, t blocks before the end."""
    expected: Floats
    """[range, start or stop], in samples. Unused ranges end before they start."""
    taps: Floats
    """Of `inverse_filter`, in p.e. per volt."""
    missed: Floats


def make_models(channels: Sequence[Channel], sample_ns: float, width: int) -> Models:
    """Prepare to fit waveforms of up to `width` samples."""
    shapes = [(channel.response.shape, sample_ns, channel.block) for channel in channels]
    pulses = [block_pulse(*key, width) for key in shapes]
    inverses = [inverse_filter(*key, width) for key in shapes]
    rows = len(channels)
    blocks = width // min(channel.block for channel in channels)
    order = max(len(channel.reflections) for channel in channels)
    n_ranges = max(len(channel.expected) for channel in channels)
    models = Models(
        records=np.zeros(rows, _MODEL),
        whitener=np.zeros((rows, order + 1, order + 1)),
        backward=np.zeros((rows, order + 1)),
        head=np.zeros((rows, max(len(pulse.head) for pulse in pulses))),
        pulse=np.zeros((rows, 2, 2 * blocks + order)),
        white_pulse=np.zeros((rows, 2, 2 * blocks + order)),
        energy=np.zeros((rows, max(1, blocks.bit_length() - 1), blocks)),
        expected=np.full((rows, n_ranges, 2), [1.0, 0.0]),
        taps=np.zeros((rows, max(len(inverse.taps) for inverse in inverses))),
        missed=np.zeros((rows, max(len(inverse.missed) for inverse in inverses))),
    )
    reflections = np.zeros((rows, order))
    for row, (channel, pulse, inverse) in enumerate(zip(channels, pulses, inverses, strict=True)):
        shape, scale = channel.response
        form = outline(shape, sample_ns)
        models.records[row] = (
            *(channel.block, len(channel.reflections)),
            *(len(pulse.head), pulse.rise, pulse.lobe, pulse.decay),
            *(len(inverse.taps), inverse.behind, len(inverse.missed)),
            *(inverse.resolution, inverse.noise_gain / scale),
            *(form.peak * scale, form.tail, form.aliasing, 0.0, 0.0),
        )
        models.head[row, : len(pulse.head)] = pulse.head * scale
        models.taps[row, : len(inverse.taps)] = inverse.taps / scale
        models.missed[row, : len(inverse.missed)] = inverse.missed[::-1]
        models.expected[row, : len(channel.expected)] = np.reshape(channel.expected, (-1, 2))
        reflections[row, : len(channel.reflections)] = channel.reflections
    _fill_tables(models, reflections, width, np.zeros(2 * blocks + 2 * order))
    return models


@subroutine
def fill_whitener(reflections: Floats, whitener: Floats) -> None:
    """Levinson's recursion: the inverse Cholesky factor of a covariance with a diagonal of 1."""
    whitener[0, 0] = 1.0
    for t in range(1, len(reflections) + 1):
        reflection = reflections[t - 1]
        for s in range(t + 1):
            forward = whitener[t - 1, s - 1] if s > 0 else 0.0
            backward = whitener[t - 1, t - 1 - s] if s < t else 0.0
            whitener[t, s] = (forward - reflection * backward) / np.sqrt(1 - reflection**2)


@kernel
def _fill_tables(models: Models, reflections: Floats, width: int, padded: Floats) -> None:
    for row in range(len(reflections)):
        model = models.records[row]
        order = model.order
        fill_whitener(reflections[row, :order], models.whitener[row])
        steady = models.whitener[row, order, : order + 1]
        for k in range(order + 1):
            models.backward[row, k] = steady[order - k]

        pulse = models.pulse[row]
        white = models.white_pulse[row]
        for t in range(len(padded)):
            padded[t] = models.head[row, t - order] if 0 <= t - order < model.n_head else 0.0
        correlate(padded, steady, white[0])
        model.head_energy = dot(white[0], 0, white[0], 0, white.shape[1])
        decaying_sum(white[0], model.decay, white[0])
        decaying_sum(white[0], 1.0, white[1])
        decaying_sum(padded[order : order + pulse.shape[1]], model.decay, pulse[0])
        decaying_sum(pulse[0], 1.0, pulse[1])

        blocks = width // model.block
        norm = dot(white[0], 0, white[0], 0, blocks)
        model.score_overlap = 1.0
        for lag in range(1, min(blocks, 4 * model.lobe + order)):
            model.score_overlap += 2 * (dot(white[0], 0, white[0], lag, blocks - lag) / norm) ** 2

        for scale in range(models.energy.shape[1]):
            energy = models.energy[row, scale]
            bins = 1 << scale
            total = 0.0
            for t in range(blocks):
                box = white[1, t] - (white[1, t - bins] if t >= bins else 0.0)
                total += box * box
                energy[len(energy) - 1 - t] = total
