"""Whether the fit of a known shape may stand in for a count that the unfolding cannot give.

That takes a small error, no sign of another shape, and samples that could have shown one. The
further a flash exceeds the rail, the less they can show. All functions take `FIT` records.
"""

import math

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Marks, Records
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
_CHANCE_MISFITS = 0.01
_HIDDEN_MISFITS = 0.01
_MOST_MISFITS = 0.05
"""Shares of a channel's flashes: those that refute the right shape by chance, those that may have
another one unseen, and those that may show another one in any case."""
_ENOUGH_FLASHES = 100
_CLEAR_MISFITS = 5
"""A channel with so many flashes, or so many misfits, is judged by itself alone."""
_BRIGHT_QUANTILE = 0.9


def is_trusted(fits: Records, is_doubted: Marks) -> Marks:
    """Whether each fit gives a count. One of a doubted channel must prove its shape by itself."""
    photons = fits["photons"]
    free_err = fits["longer_err"] * np.abs(fits["photons_per_longer"])
    of_cable = fits["cable_err"] * np.abs(fits["photons_per_cable"])
    is_seen = (free_err < _SEEN_ERROR * photons) & (fits["steeper_err"] < _SEEN_RISE_ERROR)
    is_tested = is_seen | (fits["over_ceiling"] < _MOST_OVER_CEILING)
    is_proven = np.maximum(free_err, of_cable) < _PROVING_ERROR * photons
    is_proven &= fits["steeper_err"] < _PROVING_RISE_ERROR
    is_tested &= is_proven | ~is_doubted
    is_refuted = has_other_shape(fits, np.where(is_doubted, HINT_SIGMAS, SEEN_SIGMAS))
    return np.asarray(fits["is_enclosed"] & is_precise(fits) & is_tested & ~is_refuted)


def is_precise(fits: Records) -> Marks:
    """Whether each count's error, with those of shape and pulse, is small enough to use it."""
    return np.asarray(fits["photons_err"] < LARGEST_ERROR * fits["photons"])


def has_other_shape(fits: Records, sigmas: Floats | float = SEEN_SIGMAS) -> Marks:
    """Whether each trace refutes the shape.

    Chi2 and the worst residual test for any other one. Light of another length, a cable and a
    hidden second flash have sharper tests, which count from so many `sigmas`, unless they find no
    harm.
    """
    is_changed = _shows(fits, "longer", sigmas) | _shows(fits, "cable", sigmas)
    is_steeper = np.abs(fits["steeper"]) > sigmas * fits["steeper_err"]
    is_steeper &= np.abs(fits["steeper"]) > HARMLESS_SHARE
    is_off = (_chi2_sigmas(fits) > SEEN_SIGMAS) | (fits["worst_sigmas"] > _WORST_SIGMAS)
    return np.asarray(is_changed | is_steeper | is_off)


def doubted_channels(fits: Records, channels: Ints) -> list[int]:
    """The channels in which a sample of flashes shows light of other shapes.

    Those with too few flashes to tell are also judged together.
    """
    is_usable = is_precise(fits)
    doubted = []
    undecided = []
    for number in np.unique(channels).tolist():
        of_channel = fits[is_usable & (channels == number)]
        is_refuted = _refute_shape(of_channel)
        if is_refuted:
            doubted.append(number)
        is_clear = is_refuted and np.count_nonzero(has_other_shape(of_channel)) >= _CLEAR_MISFITS
        if len(of_channel) < _ENOUGH_FLASHES and not is_clear:
            undecided.append(number)
    if _refute_shape(fits[is_usable & np.isin(channels, undecided)]):
        doubted += undecided
    return sorted(set(doubted))


def _refute_shape(fits: Records) -> bool:
    """Whether too many flashes refute the shape singly, or all together show a harmful change."""
    clipped = fits[fits["over_ceiling"] > 0]
    allowed = _harmless_misfits(clipped) * len(fits)
    if np.count_nonzero(has_other_shape(fits)) > allowed + HINT_SIGMAS * math.sqrt(allowed):
        return True
    if _show_together(clipped, "longer"):
        moves = clipped["longer"] * clipped["photons_per_longer"] / clipped["photons"]
        if abs(np.median(moves)) > LARGEST_ERROR:
            return True
    if not (len(clipped) and _show_together(fits, "cable")):
        return False
    # All flashes pass the same cable, and it moves the brightest most.
    cable = np.average(fits["cable"], weights=fits["cable_err"] ** -2)
    moves = np.abs(cable * clipped["photons_per_cable"] / clipped["photons"])
    return bool(np.quantile(moves, _BRIGHT_QUANTILE) > HARMLESS_SHARE)


def _harmless_misfits(clipped: Records) -> float:
    """The share of a channel's flashes that may refute its shape.

    Where the rise passes between two samples, other light may hide as often as it is seen.
    """
    n_blind = np.count_nonzero(clipped["steeper_err"] > _SEEN_RISE_ERROR)
    if not n_blind:
        return _MOST_MISFITS
    return float(min(_CHANCE_MISFITS + _HIDDEN_MISFITS * len(clipped) / n_blind, _MOST_MISFITS))


def _shows(fits: Records, change: str, sigmas: Floats | float) -> Marks:
    """Whether each trace shows the `change` by so many `sigmas`, and that would harm its count."""
    moved = np.abs(fits[change] * fits[f"photons_per_{change}"])
    is_seen = np.abs(fits[change]) > sigmas * fits[f"{change}_err"]
    return np.asarray(is_seen & (moved > HARMLESS_SHARE * fits["photons"]))


def _show_together(fits: Records, change: str) -> bool:
    """Whether these traces together show the `change`. No single one can decide that."""
    pulls = np.clip(fits[change] / fits[f"{change}_err"], -SEEN_SIGMAS, SEEN_SIGMAS)
    return bool(abs(pulls.sum()) > SEEN_SIGMAS * math.sqrt(len(fits)))


def _chi2_sigmas(fits: Records) -> Floats:
    """How far chi2 lies above its mean, in a Gaussian's sigmas, after Wilson and Hilferty."""
    ndf = np.maximum(fits["ndf"], 1)
    variance = 2 / (9 * ndf)
    return np.asarray((np.cbrt(fits["chi2"] / ndf) - 1 + variance) / np.sqrt(variance))
