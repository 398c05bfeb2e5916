"""Telling steady light from the noise that it makes."""

import numpy as np

from sipmreco._physics.sensor.response import outline
from sipmreco._physics.unfolding.learning import Learnt
from sipmreco._physics.unfolding.pulse import block_pulse

_SHOT_NOISE_FACTOR = 2.5
"""Noise is that of steady light if its spectrum follows the pulse's within this factor."""
_FEWEST_TAILS = 50
"""To tell that, the dark samples must last for so many decay times of the pulse."""


def steady_light(learnt: Learnt, sample_ns: float) -> float:
    """The p.e. in each sample that would give the learnt noise, or zero if it is not of that kind.

    By Campbell's theorem, steady light adds its rate times the pulse's power spectrum.
    """
    channel, (shape, scale) = learnt.channel, learnt.channel.response
    tail = outline(shape, sample_ns).tail / channel.block
    if not channel.reflections or learnt.dark_samples < _FEWEST_TAILS * tail * channel.block:
        return 0.0
    whitener = np.ones(1)
    for k in channel.reflections:  # Levinson's recursion
        whitener = (np.append(0, whitener) - k * np.append(whitener[::-1], 0)) / np.sqrt(1 - k * k)
    # From the pulse's own frequency upwards, and at the highest, which is the floor.
    angles = np.append(np.minimum(np.array([1.0, 1.6, 2.5, 4.0]) / tail, 2.0), np.pi)
    pulse = block_pulse(shape, sample_ns, channel.block, round(20 * tail) + 8)
    phases = np.exp(-1j * angles)
    noise = learnt.noise_v**2 / np.abs(np.polyval(whitener, phases)) ** 2
    power = np.abs(scale * np.polyval(pulse.head[::-1], phases) / (1 - pulse.decay * phases)) ** 2
    rates = (noise[:-1] - noise[-1]) / (power[:-1] - power[-1] + 1e-300) / channel.block
    follows_pulse = rates.min() > rates.max() / _SHOT_NOISE_FACTOR
    stands_out = noise[0] > _SHOT_NOISE_FACTOR * noise[-1]
    return float(np.median(rates)) if follows_pulse and stands_out else 0.0
