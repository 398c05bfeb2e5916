"""The mean of aligned pulses, from which a template is made."""

from dataclasses import dataclass

import numpy as np

from sipmreco._physics.jit import Floats


@dataclass(frozen=True)
class Pulses:
    """Aligned waveforms that begin before their light, all scaled to one size."""

    each: Floats
    """[waveform, sample]."""
    weights: Floats
    """Each waveform's share in the mean."""
    start: int
    """No light arrives before this sample."""
    error_factor: float = 1.0
    """By which subtracting a measured pattern has raised the mean's error."""
    earlier_tails: tuple[float, float] = 0.0, 0.0
    """How far light from before the window lifts the mean's first samples, and the error."""

    def mean(self, values: Floats) -> tuple[Floats, Floats]:
        """The weighted mean of something that each waveform has, and its error."""
        mean = self.weights @ values
        variance = self.weights @ (values - mean) ** 2 / (len(values) - 1)
        return mean, self.error_factor * np.sqrt(variance)
