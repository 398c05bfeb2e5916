"""Which peak of a spectrum is which gamma line."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.energy.photopeaks import Peak, find_photopeaks
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._errors import SettingsError
from sipmreco._messages import Argument, Message
from sipmreco._physics.jit import Floats

_CLEARLY_STRONGER = 2.0


class Line(NamedTuple):
    """A gamma line, and the peak that it makes."""

    energy: float
    peak: Peak

    @property
    def position(self) -> float:
        """In the unit of the counts, as are `error` and `sigma`."""
        return self.peak.position

    @property
    def error(self) -> float:
        """Of the position."""
        return self.peak.error

    @property
    def sigma(self) -> float:
        """The width of the peak."""
        return self.peak.sigma


def parse_lines(lines: str | float | Sequence[float]) -> tuple[float, ...]:
    """The energies in ascending order, from text such as `511,1274.5` or from numbers."""
    try:
        parts = lines.replace(",", " ").split() if isinstance(lines, str) else np.ravel(lines)
        energies = sorted(float(part) for part in parts)
    except (TypeError, ValueError):
        energies = []
    if not energies or not all(0 < energy < math.inf for energy in energies):
        wanted = f" takes energies above zero, such as 511,1274.5, not {lines!r}"
        raise SettingsError(Message(Argument("lines"), wanted))
    if len(set(energies)) < len(energies):
        raise SettingsError(Message(Argument("lines"), f" names an energy twice: {lines!r}"))
    return tuple(energies)


def find_lines(counts: Floats, energies: Sequence[float], tolerance: float) -> list[Line]:
    """The lines in ascending order, or a `NotMeasurableError`.

    The counts are photons, at least roughly. The ratio of two positions may differ from that of
    their energies by the share `tolerance`.
    """
    energies = sorted(energies)
    peaks = find_photopeaks(counts)
    if not peaks:
        raise NotMeasurableError("no_peak", f"its {len(counts)} events show no photopeak")
    found = ", ".join(f"{peak.position:.4g}" for peak in peaks)
    matches = [
        chosen
        for chosen in itertools.combinations(peaks, len(energies))
        if _has_ratios(chosen, energies, tolerance)
    ]
    if not matches:
        raise NotMeasurableError(
            "lines_do_not_match", f"its peaks at {found} photons do not have the lines' ratios"
        )
    best, *rivals = sorted(matches, key=_strength, reverse=True)
    is_highest = len(energies) > 1 or best[0] is peaks[-1]
    if not is_highest or (rivals and _strength(best) < _CLEARLY_STRONGER * _strength(rivals[0])):
        raise NotMeasurableError(
            "ambiguous_lines", f"the lines fit its peaks at {found} photons in several ways"
        )
    return [Line(energy, peak) for energy, peak in zip(energies, best, strict=True)]


def _has_ratios(peaks: Sequence[Peak], energies: Sequence[float], tolerance: float) -> bool:
    yields = [peak.position / energy for peak, energy in zip(peaks, energies, strict=True)]
    return min(yields) >= (1 - tolerance) * max(yields)


def _strength(peaks: Sequence[Peak]) -> float:
    return math.prod(peak.events for peak in peaks)
