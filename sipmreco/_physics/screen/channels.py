"""The constants of the channels that are screened, and what follows from them for a waveform."""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.bundles import bundle
from sipmreco._physics.jit import Floats, Ints, Records, subroutine
from sipmreco._physics.lanes import Lanes, gathered, larger, ramp
from sipmreco._physics.unfolding.channel_model import Models
from sipmreco._physics.unfolding.priors import FEWEST_FOR_ROUGHNESS, NOISIER_SIGMAS
from sipmreco._physics.unfolding.search import FREE_WEIGHT, NARROWEST_PRIOR


@bundle
class Channels(NamedTuple):
    """One value for each channel, for one length and type of samples."""

    numbers: Ints
    """They rise."""
    leaders: Ints
    """The first channel with the same table of the fit, which stands for all of them."""
    traces: Records
    """How the fit would treat a whole waveform."""
    windows: Ints
    """[channel, first or stop]: the bins in which light is always fitted; else zeros."""
    patterns: Floats
    """The fixed patterns in counts, end to end; empty if no channel has one."""
    quantum: float
    """This and `wrap` are those of the type, as in a `DIGITIZED` record."""
    wrap: float
    polarity: Floats
    rail_low: Floats
    rail_high: Floats
    steepest_fall: Floats
    roughness: Floats
    """This and the next six are the noise model's, in counts."""
    sample_rms: Floats
    noise: Floats
    """As the fit takes it."""
    level: Floats
    """Of the priors. The level and the slope are signed so that pulses are positive."""
    level_spread: Floats
    slope: Floats
    slope_spread: Floats
    pe_per_count: Floats
    """The p.e. that give the table's pulse, if that is read as counts."""
    noise_gain: Floats
    """The p.e. of noise behind the inverse filter, for white noise of one count."""
    hidden_pe: Floats
    """The light in a whole waveform that may pass for noise."""


def describe_channels(
    models: Models, numbers: Ints, traces: Records, waves: Records, known: Records, patterns: Floats
) -> Channels:
    """The channels `numbers`, from the records `TRACE`, `DIGITIZED` and `KNOWN` of each.

    `patterns` is [channel, sample]. No channel may have more than one range of `lit_windows`.
    """
    model = models.records[traces["row"]]
    _, firsts, table = np.unique(model["table"], return_index=True, return_inverse=True)
    volts_per_count = np.abs(traces["volts_per_unit"])
    return Channels(
        numbers=numbers,
        leaders=firsts[table],
        traces=traces,
        windows=lit_windows(models, traces)[0],
        patterns=patterns.ravel() if patterns.any() else np.zeros(0),
        quantum=float(waves["quantum"][0]),
        wrap=float(waves["wrap"][0]),
        polarity=waves["polarity"].copy(),
        rail_low=waves["rail_low"].copy(),
        rail_high=waves["rail_high"].copy(),
        steepest_fall=waves["steepest_fall"].copy(),
        roughness=known["roughness"].copy(),
        sample_rms=known["sample_rms"].copy(),
        noise=traces["noise_v"] / volts_per_count,
        level=traces["level_v"] / volts_per_count,
        level_spread=traces["level_spread_v"] / volts_per_count,
        slope=traces["slope_v"] / volts_per_count,
        slope_spread=traces["slope_spread_v"] / volts_per_count,
        pe_per_count=model["pe_per_unit"] * volts_per_count,
        noise_gain=model["noise_gain"] * volts_per_count,
        hidden_pe=known["hidden_pe"] * traces["length"],
    )


def lit_windows(models: Models, traces: Records) -> tuple[Ints, Ints]:
    """[trace, first or stop]: the span of the bins that are always lit, and their number of ranges.

    A bin is one sample here. A trace without such bins gets zeros.
    """
    length = traces["length"][0]
    expected = models.expected[traces["row"]]
    edges = np.floor(np.minimum(expected, length) + 0.5)[..., None]
    bins = np.arange(length)
    is_within = (edges[:, :, 0] <= bins) & (bins <= edges[:, :, 1])
    is_lit = is_within.any(axis=1, where=(expected[..., 0] <= expected[..., 1])[..., None])
    first = is_lit.argmax(axis=1)
    n_ranges = is_lit[:, 0] + (is_lit[:, 1:] > is_lit[:, :-1]).sum(axis=1)
    return np.column_stack([first, first + is_lit.sum(axis=1)]), n_ranges


class Noise(NamedTuple):
    """The noise of eight waveforms, and what follows from it."""

    roughness: Lanes
    """This and the next two are in counts."""
    of_sample: Lanes
    of_fit: Lanes
    """The unit of the tiles."""
    level_weight: Lanes
    """Of the priors, in that unit."""
    slope_weight: Lanes
    pe_per_unit: Lanes
    """Of the light in the tiles."""
    hidden_light: Lanes
    """What may pass for noise, in that unit."""


@subroutine
def noise_of(channels: Channels, rows: Ints, roughness: Lanes, length: int) -> Noise:
    """The noise of waveforms of the channels `rows`, as `priors` and `search` have it."""
    ratio = ramp(1, 0)
    if length >= FEWEST_FOR_ROUGHNESS:
        ratio = roughness / gathered(channels.roughness, rows, 0)
    excess = larger(ratio * (1 / (1 + NOISIER_SIGMAS / math.sqrt(length))), 1)
    of_fit = gathered(channels.noise, rows, 0) * excess
    least_spread = of_fit * (NARROWEST_PRIOR / math.sqrt(length))
    of_level = of_fit / larger(gathered(channels.level_spread, rows, 0), least_spread)
    of_slope = of_fit / larger(gathered(channels.slope_spread, rows, 0), least_spread / length)
    pe_per_unit = of_fit * gathered(channels.pe_per_count, rows, 0)
    return Noise(
        roughness,
        gathered(channels.sample_rms, rows, 0) * ratio,
        of_fit,
        FREE_WEIGHT + of_level * of_level,
        FREE_WEIGHT + of_slope * of_slope,
        pe_per_unit,
        gathered(channels.hidden_pe, rows, 0) / pe_per_unit,
    )
