"""Each waveform's noise and the priors on its baseline, from what is known of its channel."""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Record, Records, kernel, subroutine

FEWEST_FOR_ROUGHNESS = 64
"""In fewer samples, the roughness of a waveform is mostly that of its light."""
NOISIER_SIGMAS = 6.0
"""A waveform this much rougher than its channel is fitted with more noise."""

KNOWN = np.dtype(
    [
        ("block_rms", "f8"),  # in counts; this and the next three are NaN without a model
        ("sample_rms", "f8"),
        ("roughness", "f8"),  # the white part of a sample's noise
        ("level", "f8"),
        ("level_spread", "f8"),
        ("slope", "f8"),  # in counts for each sample
        ("slope_spread", "f8"),
        ("shot_noise", "f8"),  # in p.e. squared for each ns
        ("shot_noise_err", "f8"),
        ("hidden_pe", "f8"),  # the light in each sample that passes for noise
        ("is_unseen", "i8"),  # the run has noise models, but none for this channel
    ]
)


class Recorded(NamedTuple):
    """One value for each waveform. Those without a unit are in counts."""

    rows: Ints
    """Of the models."""
    blocks: Ints
    """The samples in a block."""
    n_samples: Ints
    """Those that are not missing."""
    volts_per_count: Floats
    polarity: Floats
    roughness: Floats
    first_sample: Floats
    least_white_v: Floats


@kernel
def set_priors(
    known: Records, recorded: Recorded, traces: Records, sample_rms: Floats, white_v: Floats
) -> None:
    """Fill in each waveform's row, scale, noise and priors in `traces`, from its record `known`.

    `sample_rms` gets the noise of a sample in counts, and `white_v` the white noise that would
    disturb its blocks as much.
    """
    for event in range(len(traces)):
        trace = traces[event]
        channel = known[event]
        scale = recorded.volts_per_count[event]
        signed_scale = recorded.polarity[event] * scale
        root_block = math.sqrt(recorded.blocks[event])
        sample_rms[event], white_rms = _noise_of(
            channel, recorded.roughness[event], recorded.n_samples[event], root_block
        )
        white_v[event] = max(white_rms * scale, recorded.least_white_v[event])
        trace.row = recorded.rows[event]
        trace.volts_per_unit = signed_scale
        trace.noise_v = white_v[event] / root_block
        has_level = not math.isnan(channel.level)
        trace.level_v = signed_scale * (
            channel.level if has_level else recorded.first_sample[event]
        )
        trace.level_spread_v = channel.level_spread * scale if has_level else np.inf
        trace.slope_v = channel.slope * signed_scale
        trace.slope_spread_v = channel.slope_spread * scale


@subroutine
def _noise_of(
    channel: Record, roughness: float, n_samples: int, root_block: float
) -> tuple[float, float]:
    """A waveform's RMS, and the white noise that would disturb its blocks as much, in counts.

    Both are its `channel`'s, scaled by how rough the waveform is. Without a noise model, both are
    its `roughness`.
    """
    if math.isnan(channel.roughness):
        return roughness, roughness
    if n_samples < FEWEST_FOR_ROUGHNESS:
        return channel.sample_rms, channel.block_rms * root_block
    ratio = roughness / channel.roughness
    excess = max(1.0, ratio / (1 + NOISIER_SIGMAS / math.sqrt(n_samples)))
    return channel.sample_rms * ratio, channel.block_rms * root_block * excess
