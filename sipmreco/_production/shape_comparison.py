"""The count from the light's known shape against the free one, by brightness.

The two rest on different things, so where both exist they check each other without any reference.
"""

from typing import NamedTuple

import numpy as np

from sipmreco._flags import Flag
from sipmreco._io.columns import Rows
from sipmreco._messages import Command, Message
from sipmreco._physics.quality import HARMLESS_SHARE

BRANCHES = frozenset({"flags", "n_photons", "shape_n_photons", "shape_chi2_ndf", "from_shape"})
_LOWEST_PHOTONS = np.outer(10.0 ** np.arange(2, 9), [1, 3]).ravel()
_RATIO_STEP = 1e-3
_N_RATIOS = 2001
"""Ratios are counted in steps from 0 to 2, so that their median needs no memory of each."""
_POOR_CHI2_NDF = 2.0
_FEWEST_TO_WARN = 10


class Compared(NamedTuple):
    """The waveforms in one range of the free count."""

    lowest_photons: float
    n_waveforms: int
    ratio: float
    """The median of the shape's count over the free one."""
    scatter: float
    """Half the range that holds the middle 68 % of those ratios."""
    misfit_share: float
    """Of those with a `shape_chi2_ndf` above 2."""


class ShapeComparison:
    """Sums over the waveforms of an output. It stays empty for one without `[light]`."""

    def __init__(self) -> None:
        self.has_fits = False
        self.n_from_shape = 0
        self._ratios = np.zeros((len(_LOWEST_PHOTONS), _N_RATIOS), np.int64)
        self._n_misfits = np.zeros(len(_LOWEST_PHOTONS), np.int64)

    def add(self, rows: Rows) -> None:
        """Take in the next entries."""
        if not rows.keys() >= BRANCHES:
            return
        self.has_fits = True
        from_shape = rows["from_shape"].astype(bool)
        self.n_from_shape += int(np.count_nonzero(from_shape))
        has_both = (rows["flags"] & ~np.uint32(Flag.UNCHECKED) == 0) & ~from_shape
        has_both &= (rows["shape_chi2_ndf"] >= 0) & (rows["n_photons"] >= _LOWEST_PHOTONS[0])
        photons = rows["n_photons"][has_both]
        ranges = np.searchsorted(_LOWEST_PHOTONS, photons, "right") - 1
        steps = np.rint(rows["shape_n_photons"][has_both] / photons / _RATIO_STEP)
        np.add.at(self._ratios, (ranges, steps.clip(0, _N_RATIOS - 1).astype(np.int64)), 1)
        np.add.at(self._n_misfits, ranges[rows["shape_chi2_ndf"][has_both] > _POOR_CHI2_NDF], 1)

    def ranges(self) -> list[Compared]:
        """One for each range of brightness that has waveforms with both counts."""
        found = []
        for index in np.flatnonzero(self._ratios.any(axis=1)):
            summed = self._ratios[index].cumsum()
            total = int(summed[-1])
            low, median, high = _RATIO_STEP * np.searchsorted(
                summed, total * np.r_[0.16, 0.5, 0.84]
            )
            misfit_share = self._n_misfits[index] / total
            lowest = _LOWEST_PHOTONS[index]
            found.append(Compared(lowest, total, median, (high - low) / 2, misfit_share))
        return found

    def lines(self) -> list[str]:
        """The comparison as a table."""
        if not self.has_fits:
            return []
        lines = [f"counted by the shape in [light]: {self.n_from_shape}"]
        if ranges := self.ranges():
            lines.append("  from photons  waveforms  shape / free  scatter  misfits")
        lines += [
            f"  {one.lowest_photons:>12,.0f}{one.n_waveforms:>11}{one.ratio:>14.3f}"
            f"{one.scatter:>9.1%}{one.misfit_share:>9.0%}"
            for one in ranges
        ]
        return lines

    def warnings(self) -> list[str]:
        """Name the brightness at which the two counts differ most, if that is harmful."""
        differing = [one for one in self.ranges() if _differs(one)]
        if not differing:
            return []
        worst = max(differing, key=lambda one: abs(one.ratio - 1))
        return [
            Message(
                f"from {worst.lowest_photons:,.0f} photons on, the shape in [light] gives "
                f"{worst.ratio:.2f} times the free count, so the shape, the pulse or the sensor's "
                "constants are wrong; ",
                Command("calibrate light"),
                " measures the first, and ",
                Command("calibrate scan"),
                " checks the others",
            )
        ]


def _differs(compared: Compared) -> bool:
    """Whether the median is off by a harmful share, and by three of its errors beyond that."""
    error = 1.25 * compared.scatter / np.sqrt(compared.n_waveforms)
    is_off = abs(compared.ratio - 1) > HARMLESS_SHARE + 3 * error
    return bool(is_off and compared.n_waveforms >= _FEWEST_TO_WARN)
