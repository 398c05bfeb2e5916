"""The model of a channel's traces (docs/method.md, equations 1 to 3), as tables for the kernels.

Samples are averaged into blocks. Light arrives in cells: cell j is the first sample of block j,
and light between two cells is shared by both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Marks, Records, kernel, subroutine
from sipmreco._physics.sensor.response import Response, outline
from sipmreco._physics.sums import correlate, decaying_sum, dot
from sipmreco._physics.unfolding.pulse import block_pulse, inverse_filter

EARLIER_CELLS = np.array([-512, -256, -128, -64, -45, -32, -23, -17, -13, -10, *range(-8, 0)])
"""Where light may have arrived before the window. Long ago, its exact time matters less."""
EARLIER = len(EARLIER_CELLS)
"""Arrays over the cells hold the earlier ones first, so cell j is at `EARLIER + j`."""

_INTEGERS = "block", "order", "n_head", "rise", "lobe", "n_taps", "behind", "n_missed"
_NUMBERS = (
    "decay",
    "between",
    "peak_v",
    "tail",
    "resolution",
    "noise_gain",
    "aliasing",
    "head_energy",
)
_MODEL = np.dtype([*((n, "i8") for n in _INTEGERS), *((n, "f8") for n in _NUMBERS)], align=True)


@dataclass(frozen=True)
class Channel:
    """What the fit takes as known."""

    response: Response
    block: int
    reflections: Sequence[float] = ()
    """The partial autocorrelations of the noise in the block means; none for white noise."""
    expected: Sequence[tuple[float, float]] = ()
    """Ranges of samples in which light is always fitted, since the run has some there."""


class Models(NamedTuple):
    """One row for each channel. Pulses are in volts for one p.e., and whitened."""

    records: Records
    whitener: Floats
    """[t, :t + 1] makes block t white from those up to it; the last row serves all later ones."""
    head: Floats
    pulse: Floats
    opening: Floats
    """[cell, t]: the pulse in the first blocks, where the whitener is not yet the same for all."""
    energy: Floats
    """[s, -t]: the squared norm of the pulse of 2**s lit cells, t blocks before the end."""
    earlier_energy: Floats
    expected: Marks
    taps: Floats
    """Of `inverse_filter`, in p.e. per volt."""
    missed: Floats


def make_models(channels: Sequence[Channel], sample_ns: float, width: int) -> Models:
    """Prepare to fit waveforms of up to `width` samples."""
    shapes = [(channel.response.shape, sample_ns, channel.block) for channel in channels]
    pulses = [block_pulse(*key, 2 * (width // key[2])) for key in shapes]
    inverses = [inverse_filter(*key, width) for key in shapes]
    rows, blocks = len(channels), width // min(channel.block for channel in channels)
    order = max(len(channel.reflections) for channel in channels)
    models = Models(
        np.zeros(rows, _MODEL),
        np.zeros((rows, order + 1, order + 1)),
        np.zeros((rows, max(len(pulse.head) for pulse in pulses) + order)),
        np.zeros((rows, 2 * blocks + order)),
        np.zeros((rows, EARLIER + order, order)),
        np.zeros((rows, max(1, blocks.bit_length() - 3), blocks)),
        np.zeros((rows, EARLIER)),
        np.zeros((rows, blocks), np.bool_),
        np.zeros((rows, max(len(inverse.taps) for inverse in inverses))),
        np.zeros((rows, max(len(inverse.missed) for inverse in inverses))),
    )
    reflections = np.zeros((rows, order))
    for row, (channel, pulse, inverse) in enumerate(zip(channels, pulses, inverses, strict=True)):
        (shape, scale), block = channel.response, channel.block
        form = outline(shape, sample_ns)
        models.records[row] = (
            *(block, len(channel.reflections), len(pulse.head), pulse.rise, pulse.lobe),
            *(len(inverse.taps), inverse.behind, len(inverse.missed), pulse.decay, pulse.between),
            *(form.peak * scale, form.tail),
            *(inverse.resolution, inverse.noise_gain / scale, form.aliasing, 0.0),
        )
        models.head[row, : len(pulse.head)] = pulse.head * scale
        models.taps[row, : len(inverse.taps)] = inverse.taps / scale
        models.missed[row, : len(inverse.missed)] = inverse.missed[::-1]
        reflections[row, : len(channel.reflections)] = channel.reflections
        for start, stop in channel.expected:
            first, last = (round(min(edge, width) / block) for edge in (start, stop))
            models.expected[row, first : last + 1] = True
    _whiten_tables(models, reflections, width, np.zeros((3, 2 * blocks + 2 * order + 1)))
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


@subroutine
def whiten(whitener: Floats, order: int, values: Floats, out: Floats) -> None:
    """Equation 3: make the noise in `values` independent from block to block."""
    for t in range(min(order, len(values))):
        out[t] = dot(whitener[t], 0, values, 0, t + 1)
    if len(values) > order:
        correlate(values, whitener[order, : order + 1], out[order : len(values)])


@kernel
def _whiten_tables(models: Models, reflections: Floats, width: int, work: Floats) -> None:
    for row in range(len(reflections)):
        model, whitener, pulse = models.records[row], models.whitener[row], models.pulse[row]
        order, blocks, head = model.order, width // model.block, models.head[row]
        fill_whitener(reflections[row, :order], whitener)
        padded, shifted, white = work[0], work[1, :blocks], work[2]
        for t in range(len(padded)):
            padded[t] = head[t - order] if 0 <= t - order < model.n_head else 0.0
        decaying_sum(padded[order : order + len(pulse)], model.decay, pulse)
        for index in range(EARLIER + order):
            cell = EARLIER_CELLS[index] if index < EARLIER else index - EARLIER
            if -cell <= min(model.n_head, blocks):  # still earlier light looks the same
                count = blocks if cell < 0 else min(blocks, order)
                for t in range(count):
                    shifted[t] = pulse[t - cell] if t >= cell else 0.0
                whiten(whitener, order, shifted[:count], white)
                for t in range(min(blocks, order)):
                    models.opening[row, index, t] = white[t]
                if cell < 0:
                    models.earlier_energy[row, index] = dot(white, 0, white, 0, blocks)
        model.n_head += order
        correlate(padded, whitener[order, : order + 1], head[: model.n_head])
        model.head_energy = dot(head, 0, head, 0, model.n_head)
        for t in range(len(pulse)):
            pulse[t] = head[t] if t < model.n_head else 0.0
        decaying_sum(pulse, model.decay, pulse)
        decaying_sum(pulse[:blocks], 1.0, shifted)
        for scale in range(models.energy.shape[1]):
            energy, cells, total = models.energy[row, scale], 1 << scale, 0.0
            for t in range(blocks):
                box = shifted[t] - (shifted[t - cells] if t >= cells else 0.0)
                energy[len(energy) - 1 - t] = total = total + box * box
