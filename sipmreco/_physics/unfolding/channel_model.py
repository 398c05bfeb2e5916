"""The model of a channel's traces (docs/method.md, equations 1 to 3), as tables for the kernels.

Samples are averaged into blocks. Light arrives in bins: bin j lies at the first sample of block j,
and light between two bins is shared by both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sipmreco._physics.bundles import bundle
from sipmreco._physics.jit import Floats, Ints, Record, Records, kernel, subroutine
from sipmreco._physics.lanes import WIDTH
from sipmreco._physics.sensor.response import Response, outline
from sipmreco._physics.sums import SPARE_ROOM, correlate, decaying_sum, dot
from sipmreco._physics.unfolding.inverse_filter import Inverse, inverse_filter
from sipmreco._physics.unfolding.pulse_shape import BlockPulse, block_pulse

EARLIER_BINS = np.array([-512, -256, -128, -64, -45, -32, -23, -17, -13, -10, *range(-8, 0)])
"""Where light may have arrived before the window. Long ago, its exact time matters less."""
EARLIER = len(EARLIER_BINS)
"""Arrays over the bins hold the earlier ones first, so bin j is at `EARLIER + j`."""

_MODEL = np.dtype(
    [
        ("table", "i8"),  # its row in the tables that channels share
        ("pe_per_unit", "f8"),  # the p.e. that give the pulse in those tables
        ("peak", "f8"),  # the height of that pulse
        ("block", "i8"),  # the samples in a block
        ("order", "i8"),  # the terms of the noise model
        ("n_head", "i8"),  # the blocks of the pulse before it is one exponential
        ("rise", "i8"),  # the blocks from a pulse's start to its top
        ("lobe", "i8"),  # the blocks in which it exceeds half its height
        ("decay", "f8"),  # the factor by which its tail falls in one block
        ("n_taps", "i8"),  # the length of the inverse filter
        ("behind", "i8"),  # its taps before the sample that it computes
        ("n_missed", "i8"),  # the used length of `Models.missed`
        ("resolution", "f8"),  # the samples over which it leaves an instant flash spread
        ("noise_gain", "f8"),  # the p.e. of noise in its running sum, for white noise of 1 V
        ("peak_v", "f8"),  # the height of one p.e.
        ("tail", "f8"),  # its decay time, in samples
        ("aliasing", "f8"),  # the relative RMS of its sampled area, over its arrival time
        ("per_head_energy", "f8"),  # 1 over the squared norm of the whitened head
        ("score_overlap", "f8"),  # so many bins in a row have much the same noise in their scores
    ],
    align=True,
)


@dataclass(frozen=True)
class Channel:
    """What the fit takes as known."""

    response: Response
    block: int
    """The number of samples that are averaged into one block."""
    reflections: Sequence[float] = ()
    """The partial autocorrelations of the noise in the block means; none for white noise."""
    expected: Sequence[tuple[float, float]] = ()
    """Ranges of samples in which light is always fitted."""
    shot_noise: float = 0.0
    """The variance that declared steady light gives each sample, in p.e. squared."""


@bundle
class Models(NamedTuple):
    """The tables of the fit. Pulses are block means.

    Channels that differ only in their gain and in the size of their noise share a `table`: one row
    of all from `whitener` to `per_energy`. Its pulses are in volts for one *unit* of light.
    """

    records: Records
    """One for each channel."""
    whitener: Floats
    """[k, :k + 1] makes a block white from the k blocks before it and itself."""
    backward: Floats
    """The last row of the whitener, in reverse."""
    head: Floats
    """The pulse is `pulse[t] = decay * pulse[t - 1] + head[t]`."""
    pulse: Floats
    """[single or summed, t]: the pulse, and its running sum, from which boxes of light follow."""
    white_pulse: Floats
    """The same, whitened as in the middle of a trace without gaps."""
    energy: Floats
    """[s, -t]: the squared norm of the pulse of 2**s lit bins, t blocks before the end."""
    per_energy: Floats
    """1 over that, and zero for a box that reaches beyond the end. `WIDTH` more zeros follow."""
    expected: Floats
    """[channel, range, start or stop], in samples. Unused ranges end before they start."""
    taps: Floats
    """Of `inverse_filter`, in p.e. per volt."""
    missed: Floats
    """The share of a bin's light that this filter misses ..., 2, 1, 0 bins later."""


def make_models(channels: Sequence[Channel], sample_ns: float, width: int) -> Models:
    """The fit's tables for the `channels`, for waveforms of up to `width` samples."""
    shapes = [(channel.response.shape, sample_ns, channel.block) for channel in channels]
    pulses = [block_pulse(*key, width) for key in shapes]
    inverses = [inverse_filter(*key, width) for key in shapes]
    tables, first_rows = _shared_tables(channels)
    rows = len(channels)
    n_tables = len(first_rows)
    blocks = width // min(channel.block for channel in channels)
    n_widths = max(1, blocks.bit_length() - 1)
    order = max(len(channel.reflections) for channel in channels)
    models = Models(
        records=np.zeros(rows, _MODEL),
        whitener=np.zeros((n_tables, order + 1, order + 1)),
        backward=np.zeros((n_tables, order + 1)),
        head=np.zeros((n_tables, max(len(pulse.head) for pulse in pulses))),
        pulse=np.zeros((n_tables, 2, 2 * blocks + order)),
        white_pulse=np.zeros((n_tables, 2, 2 * blocks + order + SPARE_ROOM)),
        energy=np.zeros((n_tables, n_widths, blocks)),
        per_energy=np.zeros((n_tables, n_widths, blocks + WIDTH)),
        expected=expected_ranges(channels),
        taps=np.zeros((rows, max(len(inverse.taps) for inverse in inverses))),
        missed=np.zeros((rows, max(len(inverse.missed) for inverse in inverses))),
    )
    for row, (channel, pulse, inverse) in enumerate(zip(channels, pulses, inverses, strict=True)):
        _fill_record(models.records[row], channel, pulse, inverse, sample_ns)
        models.taps[row, : len(inverse.taps)] = inverse.taps / channel.response.scale
        models.missed[row, : len(inverse.missed)] = inverse.missed[::-1]
    reflections = np.zeros((n_tables, order))
    for table, row in enumerate(first_rows):
        models.head[table, : len(pulses[row].head)] = pulses[row].head
        reflections[table, : len(channels[row].reflections)] = channels[row].reflections
    padded = np.zeros(2 * blocks + 2 * order + SPARE_ROOM)
    _fill_tables(models, first_rows, reflections, width, padded)
    models.records["table"] = tables
    for name in ("per_head_energy", "score_overlap"):
        models.records[name] = models.records[name][first_rows[tables]]
    return models


def expected_ranges(channels: Sequence[Channel]) -> Floats:
    """The table `Models.expected` for these `channels`."""
    n_ranges = max(len(channel.expected) for channel in channels)
    expected = np.full((len(channels), n_ranges, 2), [1.0, 0.0])
    for ranges, channel in zip(expected, channels, strict=True):
        if channel.expected:
            ranges[: len(channel.expected)] = channel.expected
    return expected


def with_gains(models: Models, rows: Ints, gains: Floats) -> Models:
    """The `models` with a channel for each of these `rows`, whose pulse is `gains` times larger."""
    records = models.records.take(rows)
    records["pe_per_unit"] /= gains
    records["noise_gain"] /= gains
    records["peak_v"] *= gains
    return models._replace(
        records=records,
        expected=models.expected[rows],
        taps=models.taps[rows] / gains[:, None],
        missed=models.missed[rows],
    )


def _shared_tables(channels: Sequence[Channel]) -> tuple[Ints, Ints]:
    """The table of each channel, and the first channel of each table."""
    numbers: dict[object, int] = {}
    keys = [(one.response.shape, one.block, tuple(one.reflections)) for one in channels]
    tables = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    return tables, np.unique(tables, return_index=True)[1]


def _fill_record(
    model: Record, channel: Channel, pulse: BlockPulse, inverse: Inverse, sample_ns: float
) -> None:
    """Copy the single numbers that describe a channel into its record `model`."""
    shape, scale = channel.response
    form = outline(shape, sample_ns)
    model["pe_per_unit"] = 1 / scale
    model["peak"] = form.peak
    model["block"] = channel.block
    model["order"] = len(channel.reflections)
    model["n_head"] = len(pulse.head)
    model["rise"] = pulse.rise
    model["lobe"] = pulse.lobe
    model["decay"] = pulse.decay
    model["n_taps"] = len(inverse.taps)
    model["behind"] = inverse.behind
    model["n_missed"] = len(inverse.missed)
    model["resolution"] = inverse.resolution
    model["noise_gain"] = inverse.noise_gain / scale
    model["peak_v"] = form.peak * scale
    model["tail"] = form.tail
    model["aliasing"] = form.aliasing


@subroutine
def fill_whitener(reflections: Floats, whitener: Floats) -> None:
    """Fill in the matrix that makes noise white (equation 3), by Levinson's recursion.

    `reflections` are the noise's partial autocorrelations. Row t of `whitener` gets the weights of
    t earlier blocks, the oldest first, and then of the block itself. The weighted sum is
    independent of those earlier blocks, and has the variance of the noise.
    """
    whitener[0, 0] = 1.0
    for t in range(1, len(reflections) + 1):
        reflection = reflections[t - 1]
        for s in range(t + 1):
            forward = whitener[t - 1, s - 1] if s > 0 else 0.0
            backward = whitener[t - 1, t - 1 - s] if s < t else 0.0
            whitener[t, s] = (forward - reflection * backward) / np.sqrt(1 - reflection**2)


@kernel
def _fill_tables(
    models: Models, first_rows: Ints, reflections: Floats, width: int, padded: Floats
) -> None:
    """Compute the rest of each table from its head and its `reflections` [table, term].

    That is the whitener, the pulse with and without whitening, and the `energy` of each box. The
    record of its channel in `first_rows` gets `per_head_energy` and `score_overlap`. `width` is in
    samples, and `padded` is scratch memory.
    """
    for table in range(len(first_rows)):
        model = models.records[first_rows[table]]
        order = model.order
        fill_whitener(reflections[table, :order], models.whitener[table])
        full_whitener = models.whitener[table, order, : order + 1]
        for k in range(order + 1):
            models.backward[table, k] = full_whitener[order - k]

        pulse = models.pulse[table]
        white = models.white_pulse[table]
        length = pulse.shape[1]
        for t in range(len(padded)):  # the head, after as many zeros as the whitener looks back
            padded[t] = models.head[table, t - order] if 0 <= t - order < model.n_head else 0.0
        correlate(padded, length + order, full_whitener, white[0], length)
        model.per_head_energy = 1 / dot(white[0], 0, white[0], 0, length)
        decaying_sum(white[0], model.decay, white[0])
        decaying_sum(white[0], 1.0, white[1])
        decaying_sum(padded[order : order + length], model.decay, pulse[0])
        decaying_sum(pulse[0], 1.0, pulse[1])

        blocks = width // model.block
        norm = dot(white[0], 0, white[0], 0, blocks)
        model.score_overlap = 1.0
        for lag in range(1, min(blocks, 4 * model.lobe + order)):
            model.score_overlap += 2 * (dot(white[0], 0, white[0], lag, blocks - lag) / norm) ** 2

        for doublings in range(models.energy.shape[1]):
            energy = models.energy[table, doublings]
            bins = 1 << doublings
            total = 0.0
            for t in range(blocks):
                # A box is light from one bin on, less light from a later bin on.
                box = white[1, t] - (white[1, t - bins] if t >= bins else 0.0)
                total += box * box
                energy[len(energy) - 1 - t] = total
                if t + 1 >= bins and total > 1e-300:
                    models.per_energy[table, doublings, len(energy) - 1 - t] = 1 / total
