"""How far a scan has shown each channel to count right."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sipmreco._physics import quality
from sipmreco._physics.jit import Floats, Ints
from sipmreco.plugin import Detector, Flag

_NO_LIMIT = 1e100
"""Where no scan has set one. Infinity times a charge of zero would be no number."""


class CheckedLimits:
    """`sipm.checked_photons` and `sipm.checked_correction` of each detector."""

    def __init__(self, detectors: Sequence[Detector]) -> None:
        limits = [(d.sensor.checked_photons, d.sensor.checked_correction) for d in detectors]
        self._limits = np.nan_to_num(np.array(limits, np.float64), nan=_NO_LIMIT)
        # With a limit of zero, even a count of zero is in doubt.
        self._limits[self._limits[:, 0] == 0, 0] = -np.inf

    def flags(self, rows: Ints, photons: Floats, n_pe: Floats) -> Any:
        """`UNCHECKED` for each count beyond the limits of its detector, and else zero."""
        if not (self._limits < _NO_LIMIT).any():
            return 0
        most_photons, most_ratio = self._limits[rows].T
        return quality.is_unchecked(photons, n_pe, most_photons, most_ratio) * int(Flag.UNCHECKED)
