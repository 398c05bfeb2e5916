"""Reading counts off the channels' curves of photons against charge."""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._flags import Flag
from sipmreco._physics.jit import Floats, Ints, Records, kernel
from sipmreco._physics.quality import EXCESS_SIGMAS

N_POINTS = 1025
"""A curve has so many points, evenly spaced in the square root of the charge."""
POINT = np.dtype(
    [
        ("photons_per_pe", "f8"),
        ("slope", "f8"),  # the photons for one more p.e.
        ("variance_per_pe", "f8"),  # of the count at a fixed true count, over the charge
        ("light_err", "f8"),  # the count's relative error from those of shape and pulse
    ]
)
ENDS = np.dtype(
    [
        ("last_pe", "f8"),  # the charge at the last point
        ("flat_pe", "f8"),  # the least that a brighter flash gives; infinite if the curve goes on
        ("most_pe", "f8"),  # the most that any flash gives
        ("scatter_pe", "f8"),  # of the charge at the last point
    ]
)
_FLAT_SIGMAS = 3.0
"""A charge this near to the flat part of its curve may have come from there."""
_OVERSHOOT = 0.01
"""A charge may exceed the curve's most by this share, and by its scatter, before it is too much."""
_UNRESOLVED = int(Flag.UNRESOLVED)
_OVERRANGE = int(Flag.OVERRANGE)


class Curves(NamedTuple):
    """The inverse of each channel's response."""

    points: Records
    """[curve, point]"""
    ends: Records


class Counts(NamedTuple):
    """One value for each charge."""

    photons: Floats
    photons_err: Floats
    light_err_photons: Floats
    flags: Ints


def blank_curves(number: int) -> Curves:
    """So many curves that give no photons and no flag."""
    ends = np.zeros(number, ENDS)
    ends[:] = 1.0, np.inf, np.inf, 0.0
    return Curves(np.zeros((number, N_POINTS), POINT), ends)


def look_up(curves: Curves, chosen: Ints, n_pe: Floats, n_pe_err: Floats) -> Counts:
    """The counts of charges, each on its `chosen` curve.

    Noise stays signed. Beyond a curve's last point, its tangent gives a lower bound.
    """
    size = len(n_pe)
    counts = Counts(np.empty(size), np.empty(size), np.empty(size), np.zeros(size, np.int64))
    _look_up(curves, chosen, n_pe, n_pe_err, counts)
    return counts


@kernel
def _look_up(curves: Curves, chosen: Ints, n_pe: Floats, n_pe_err: Floats, counts: Counts) -> None:
    for index in range(len(n_pe)):
        charge_pe = n_pe[index]
        ends = curves.ends[chosen[index]]
        inside_pe = min(max(charge_pe, 0.0), ends.last_pe)
        place = math.sqrt(inside_pe / ends.last_pe) * (N_POINTS - 1)
        point = max(0, min(int(place), N_POINTS - 2))
        below = curves.points[chosen[index], point]
        above = curves.points[chosen[index], point + 1]
        upper = place - point
        lower = 1 - upper
        slope = lower * below.slope + upper * above.slope
        photons = inside_pe * (lower * below.photons_per_pe + upper * above.photons_per_pe)
        photons += (charge_pe - inside_pe) * slope
        variance = inside_pe * (lower * below.variance_per_pe + upper * above.variance_per_pe)
        light_err = lower * below.light_err + upper * above.light_err
        counts.photons[index] = photons
        counts.photons_err[index] = min(math.sqrt(variance + (n_pe_err[index] * slope) ** 2), 1e30)
        counts.light_err_photons[index] = abs(photons) * light_err

        scatter_pe = math.sqrt(ends.scatter_pe**2 + n_pe_err[index] ** 2)
        if charge_pe > (1 + _OVERSHOOT) * ends.most_pe + EXCESS_SIGMAS * scatter_pe:
            counts.flags[index] = _OVERRANGE
        elif charge_pe + _FLAT_SIGMAS * scatter_pe > ends.flat_pe:
            counts.flags[index] = _UNRESOLVED
