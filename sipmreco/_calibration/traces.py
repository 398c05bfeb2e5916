"""Raw waveforms as one matrix for each channel, for calibrations that know no response yet."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sipmreco._calibration.loading import Piece
from sipmreco._chain.batching import channel_numbers
from sipmreco._chain.digitizers import Digitizers
from sipmreco._chain.time_steps import even_steps
from sipmreco._physics.digitizer.mending import describe_raw, mend_samples, mend_values
from sipmreco._physics.digitizer.resampling import resample
from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco._settings.merging import merge
from sipmreco._settings.sources import source_for
from sipmreco.plugin import Flag, InputSettings

FEWEST_SAMPLES = 16
_NEAR_THE_TOP = 0.2


@dataclass(frozen=True)
class Traces:
    """Waveforms of one channel, length and time step, with no NaN among their samples."""

    channel: int | None
    """None where an entry holds one waveform, which has no channel number."""
    samples: Floats
    sample_ns: float
    settings: InputSettings
    positions: Ints
    """Among the waveforms of the piece."""


def traces_of(piece: Piece, *, needs_time: bool = True) -> Iterator[Traces]:
    """The usable waveforms of a piece."""
    waveforms = piece.waveforms
    channels, lengths = channel_numbers(waveforms), np.diff(waveforms.offsets)
    numbered = waveforms.per_entry is not None or waveforms.channel is not None
    present, rows = np.unique(channels, return_inverse=True)
    settings = [_input_of(piece, channel) for channel in present]
    set_ns = np.array([own.sample_ns or (np.nan if needs_time else 1.0) for own in settings])
    steps_ns, counts, uneven = even_steps(waveforms, set_ns[rows])
    keys = np.column_stack([rows, lengths, steps_ns, uneven])
    order = np.flatnonzero(np.minimum(counts, lengths) >= FEWEST_SAMPLES)
    order = order[np.lexsort(keys[order].T)]
    for group in np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1):
        if len(group) == 0:
            continue
        first, positions = group[0], waveforms.offsets[group, None] + np.arange(lengths[group[0]])
        raw = waveforms.samples[positions]
        channel_input = settings[rows[first]]
        waves = Digitizers(settings).describe(raw, lengths[group], rows[group])
        kept = slice(waves["first"][0], waves["stop"][0])
        samples, missing = mend_values(raw, waves)
        samples[missing[:, kept].any(axis=1)] = np.nan
        if uneven[first] and waveforms.times_ns is not None:
            samples = _evenly(
                samples, waveforms.times_ns[positions], steps_ns[first], counts[group]
            )
        usable = np.flatnonzero((np.abs(samples) < 1e30).all(axis=1))
        if len(usable):
            yield Traces(
                int(channels[first]) if numbered else None,
                samples[usable],
                float(steps_ns[first]),
                channel_input,
                group[usable],
            )


def are_clipped(samples: Floats, sign: float, adc_range: tuple[float, float] | None) -> Marks:
    """Which rows `reco` would flag `CLIPPED`, or reach the same extreme as several others."""
    rails = np.tile(adc_range or (np.nan, np.nan), (len(samples), 1))
    waves = describe_raw(samples, np.full(len(samples), samples.shape[1]), rails)
    waves["polarity"] = sign
    mend_samples(samples, waves)
    tops = (sign * samples).max(axis=1)
    at_the_end = tops == tops.max()
    # Without the pulse's shape, a small rounded pulse may look flat. No rail lies that low.
    is_high = tops.max() - tops < _NEAR_THE_TOP * (tops.max() - np.median(sign * samples[:, 0]))
    is_flagged = is_high & (waves["flag_bits"] & Flag.CLIPPED != 0)
    return np.asarray(is_flagged | at_the_end & (at_the_end.sum() > 2))


def _input_of(piece: Piece, channel: int) -> InputSettings:
    own = piece.tables.get("channels", {}).get(str(channel), {})
    return source_for(piece.path, merge(piece.tables, own))[1]


def _evenly(samples: Floats, times_ns: Floats, step_ns: float, counts: Ints) -> Floats:
    even = np.zeros((len(samples), counts.max()))
    lengths = np.full(len(samples), samples.shape[1])
    resample(samples, np.array(times_ns, np.float64), lengths, step_ns, even, counts)
    return even[:, : counts.min()]


def digitizer_step(samples: Floats) -> float:
    """The usual distance between the values that occur; rescaled counts have uneven ones."""
    values = np.unique(samples[:200])
    return float(np.quantile(np.diff(values), 0.6, method="lower")) if len(values) > 1 else 0.0
