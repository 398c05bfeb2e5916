"""Which peak of a spectrum is which gamma line."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.energy.photopeaks import Peak, find_photopeaks
from sipmreco._calibration.energy.spectrum import Spectrum
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._errors import SettingsError
from sipmreco._messages import Argument, Message
from sipmreco._physics.jit import Floats

_CLEARLY_STRONGER = 2.0
_NEAR = 1.5
"""A factor, either way."""
_MOST_AFTER = 0.5
"""More events above a peak, relative to those in it, betray a harder gamma."""
_X_RAYS_BELOW = 0.2
"""As a share of the position of the lowest line."""
_UNSURE_TOLERANCE = 0.2
"""Of that for sure peaks."""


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
    return assign_lines(find_photopeaks(Spectrum.of(counts)), energies, tolerance)


def assign_lines(
    peaks: Sequence[Peak], energies: Sequence[float], tolerance: float, near: float | None = None
) -> list[Line]:
    """As `find_lines`, for peaks in ascending order. The lowest line lies `near` that count."""
    energies = sorted(energies)
    if not any(peak.is_sure for peak in peaks):
        raise NotMeasurableError(
            "no_peak", "it shows no photopeak; each line needs some 40 events in its peak"
        )
    places = ", ".join(f"{peak.position:.0f}" for peak in peaks)
    found = f"it shows {'a photopeak' if len(peaks) == 1 else 'photopeaks'} at {places} photons"
    if len(peaks) < len(energies):
        advice = f", but there are {len(energies)} lines; check the source, or record more events"
        raise NotMeasurableError("too_few_peaks", found + advice)
    matches = [
        chosen
        for chosen in itertools.combinations(peaks, len(energies))
        if _can_be_the_lines(chosen, energies, tolerance)
    ]
    if not matches:
        advice = ", whose ratios are not those of the lines; check the source and the saturation"
        raise NotMeasurableError("lines_do_not_match", found + advice)
    if near is not None:
        matches = [one for one in matches if 1 / _NEAR < one[0].position / near < _NEAR]
    if not matches:
        reason = f"{found}, which do not put the lowest line near {near:g}"
        raise NotMeasurableError("lines_do_not_match", reason)
    best, *rivals = sorted(matches, key=_strength, reverse=True)
    is_clear = not rivals or _strength(best) > _CLEARLY_STRONGER * _strength(rivals[0])
    if not is_clear or (near is None and not _rest_are_by_products(best, peaks)):
        advice = ", and it is not clear which line is where; give all lines of the source, or "
        raise NotMeasurableError(
            "ambiguous_lines", Message(found, advice, Argument("near"), " for the lowest line")
        )
    return [Line(energy, peak) for energy, peak in zip(energies, best, strict=True)]


def _can_be_the_lines(peaks: Sequence[Peak], energies: Sequence[float], tolerance: float) -> bool:
    """A peak that may be an edge needs a sure one beside it, and a much better ratio."""
    if not any(peak.is_sure for peak in peaks):
        return False
    if not all(peak.is_sure for peak in peaks):
        tolerance *= _UNSURE_TOLERANCE
    yields = [peak.position / energy for peak, energy in zip(peaks, energies, strict=True)]
    chance = 2 * math.hypot(*(peak.error / peak.position for peak in peaks))
    return min(yields) >= (1 - tolerance - chance) * max(yields)


def _strength(peaks: Sequence[Peak]) -> float:
    return math.prod(peak.events for peak in peaks)


def _rest_are_by_products(chosen: Sequence[Peak], peaks: Sequence[Peak]) -> bool:
    """Whether the `peaks` that were not `chosen` as the lines could be by-products of those.

    A single line has no ratio to vouch for it, so it must end the spectrum. With several lines,
    only an X-ray, which lies far below them, may hold more events than the strongest does.
    """
    sure = [peak for peak in peaks if peak.is_sure]  # the others may be Compton edges
    if len(chosen) == 1:
        return chosen[0] is sure[-1] and chosen[0].events_after < _MOST_AFTER * chosen[0].events
    strongest = max(peak.events for peak in chosen)
    above_x_rays = [peak for peak in sure if peak.position > _X_RAYS_BELOW * chosen[0].position]
    return all(peak.events <= strongest for peak in above_x_rays)
