"""Bins that suit any spectrum, so that it can be filled before its range is known."""

from dataclasses import dataclass

import numpy as np

from sipmreco._physics.jit import Floats, Ints

_LOWEST = -6
_HIGHEST = 22
"""In asinh(value / linear_width): from -600 to 5e9 photons."""
LINEAR_WIDTH_PHOTONS = 3.0


@dataclass(frozen=True)
class Binning:
    """Even near zero, and even in the logarithm well above `linear_width`.

    The first and the last bin also take what lies beyond them.
    """

    bins_per_e_fold: int
    linear_width: float = LINEAR_WIDTH_PHOTONS

    @property
    def n_bins(self) -> int:
        return (_HIGHEST - _LOWEST) * self.bins_per_e_fold

    @property
    def edges(self) -> Floats:
        return self.linear_width * np.sinh(np.linspace(_LOWEST, _HIGHEST, self.n_bins + 1))

    def bin_of(self, values: Floats) -> Ints:
        """The bin of each value."""
        steps = (np.arcsinh(values / self.linear_width) - _LOWEST) * self.bins_per_e_fold
        return np.asarray(np.clip(steps, 0, self.n_bins - 1), np.int64)


COARSE = Binning(12)
"""For each channel's photons."""
