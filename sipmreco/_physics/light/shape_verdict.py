"""Whether the fit of a known shape may stand in for a count that the unfolding cannot give.

That takes a small error, no sign of another shape, and samples that could have shown one. The
further a flash exceeds the rail, the less they can show. All functions take `FIT` records.
"""

import math

import numpy as np

from sipmreco._physics.jit import Floats, Marks, Records
from sipmreco._physics.quality import HARMLESS_SHARE
from sipmreco._physics.thresholds import HINT_SIGMAS, SEEN_SIGMAS

LARGEST_ERROR = 0.05
_WORST_SIGMAS = 4.5
_MOST_OVER_CEILING = 11.0
_SEEN_ERROR = 0.08
_SEEN_RISE_ERROR = 0.2
"""A flash that goes further above the rail must give its count this well with the length of its
light left free, and the slope of its rise this well."""
_PROVING_ERROR = 0.1 / SEEN_SIGMAS
_PROVING_RISE_ERROR = 0.05
"""With these errors instead, other light that moves the count by a tenth is seen."""
_HARMLESS_MISFITS = 0.05
"""If a larger share of a channel's flashes has another shape, some of those would pass unseen."""


def is_trusted(fits: Records, is_doubted: Marks) -> Marks:
    """Whether each fit gives a count. One of a doubted channel must prove its shape by itself."""
    photons = fits["photons"]
    free_err = fits["longer_err"] * np.abs(fits["photons_per_longer"])
    is_seen = (free_err < _SEEN_ERROR * photons) & (fits["steeper_err"] < _SEEN_RISE_ERROR)
    is_tested = is_seen | (fits["over_ceiling"] < _MOST_OVER_CEILING)
    is_proven = (free_err < _PROVING_ERROR * photons) & (fits["steeper_err"] < _PROVING_RISE_ERROR)
    is_tested &= is_proven | ~is_doubted
    is_refuted = has_other_shape(fits, np.where(is_doubted, HINT_SIGMAS, SEEN_SIGMAS))
    return np.asarray(fits["is_enclosed"] & is_precise(fits) & is_tested & ~is_refuted)


def is_precise(fits: Records) -> Marks:
    """Whether each count's error, with those of shape and pulse, is small enough to use it."""
    return np.asarray(fits["photons_err"] < LARGEST_ERROR * fits["photons"])


def has_other_shape(fits: Records, sigmas: Floats | float = SEEN_SIGMAS) -> Marks:
    """Whether each trace refutes the shape.

    Chi2 and the worst residual test for any other one. Light of another length and a hidden second
    flash have sharper tests, which count from so many `sigmas`, unless they find no harm.
    """
    moved = np.abs(fits["longer"] * fits["photons_per_longer"])
    is_longer = np.abs(fits["longer"]) > sigmas * fits["longer_err"]
    is_longer &= moved > HARMLESS_SHARE * fits["photons"]
    is_steeper = np.abs(fits["steeper"]) > sigmas * fits["steeper_err"]
    is_steeper &= np.abs(fits["steeper"]) > HARMLESS_SHARE
    is_off = (_chi2_sigmas(fits) > SEEN_SIGMAS) | (fits["worst_sigmas"] > _WORST_SIGMAS)
    return np.asarray(is_longer | is_steeper | is_off)


def refute_shape(fits: Records) -> bool:
    """Whether a sample of one channel's flashes shows that it has light of other shapes.

    It does if too many refute the shape singly, or if the clipped ones together show a length
    that would move their counts too far.
    """
    fits = fits[is_precise(fits)]
    allowed = _HARMLESS_MISFITS * len(fits)
    if np.count_nonzero(has_other_shape(fits)) > allowed + HINT_SIGMAS * math.sqrt(allowed):
        return True
    clipped = fits[fits["over_ceiling"] > 0]
    pulls = np.clip(clipped["longer"] / clipped["longer_err"], -SEEN_SIGMAS, SEEN_SIGMAS)
    if abs(pulls.sum()) <= SEEN_SIGMAS * math.sqrt(len(clipped)):
        return False
    moves = clipped["longer"] * clipped["photons_per_longer"] / clipped["photons"]
    return bool(abs(np.median(moves)) > LARGEST_ERROR)


def _chi2_sigmas(fits: Records) -> Floats:
    """How far chi2 lies above its mean, in a Gaussian's sigmas, after Wilson and Hilferty."""
    ndf = np.maximum(fits["ndf"], 1)
    variance = 2 / (9 * ndf)
    return np.asarray((np.cbrt(fits["chi2"] / ndf) - 1 + variance) / np.sqrt(variance))
