"""Numbering the peaks of a spectrum, and making sure that they are those of single p.e."""

import math

import numpy as np
from scipy.special import pdtr

from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.spe.gates import Gated
from sipmreco._messages import Command, Message
from sipmreco._physics.jit import Floats, Marks

MOST_PE = 60
WIDEST_PEAK_PE = 0.3
NEXT_STEP = Message(
    "It takes 0.3 to 8 p.e. an event, a thousand events, and one p.e. well above the noise. "
    "Where that cannot be had, use ",
    Command("calibrate pulse"),
    " on brighter flashes",
)
_LEAST_CLARITY = 6.5
"""The best of all gates reaches about 4.5 on spectra without peaks."""
_FURTHEST_ZERO_PE = 0.3
_HIGHEST_FIRST_PE = 10
_COMB_SIGMAS = 4.0
_TRIGGER_LOSS = 5.0
"""A trigger's threshold may have thinned a peak by this factor."""
_RARE = 1e-3


def charges_in_pe(gated: Gated, is_clipped: Marks) -> Floats:
    """The charges in units of the peaks' spacing, counted from the peak of the empty events.

    Raises `NotMeasurableError` unless the peaks are those of single p.e.
    """
    charges_pe = _numbered(gated)
    _require_teeth(charges_pe)
    _require_no_sudden_end(charges_pe, charges_pe[is_clipped].min(initial=MOST_PE))
    return charges_pe


def _numbered(gated: Gated) -> Floats:
    """Charges in p.e. The baseline, not the lowest peak, says which peak is which."""
    peaks = gated.peaks
    if peaks.clarity() < _LEAST_CLARITY:
        reason = "the spectrum has no resolved p.e. peaks. " + NEXT_STEP
        raise NotMeasurableError("no_peaks", reason)
    spacing = peaks.spacing()
    strongest_pe = peaks.strongest / spacing
    zero_pe = strongest_pe - round(strongest_pe)
    lowest_pe = strongest_pe + round(peaks.positions[0] / spacing - strongest_pe)
    if np.quantile(gated.charges, 0.02) / spacing > _HIGHEST_FIRST_PE:
        raise NotMeasurableError(
            "too_bright",
            f"the strong peaks begin near {lowest_pe:.0f} p.e., too far from zero to number; "
            "dim the light",
        )
    if abs(zero_pe) > _FURTHEST_ZERO_PE or lowest_pe < -0.5:
        raise NotMeasurableError(
            "no_zero",
            "the peaks do not count up from the baseline, so they may not be those of p.e. If they "
            "are, record more baseline before the pulse, or dim the light until some events are "
            "empty",
        )
    return np.asarray(gated.charges / spacing - zero_pe)


def _require_teeth(charges_pe: Floats) -> None:
    """Any spectrum may have empty events and one hump. Only p.e. give more teeth than these two.

    Over each whole p.e., a smooth spectrum makes the cosine of the charge's phase average to zero.
    """
    numbers = np.rint(charges_pe)
    lit_numbers = numbers[(numbers >= 1) & (numbers <= MOST_PE)].astype(int)
    fullest = np.argmax(np.bincount(lit_numbers, minlength=1))
    others = charges_pe[(numbers >= 1) & (numbers != fullest)]
    agreement = np.cos(2 * np.pi * others).sum()
    by_chance = _COMB_SIGMAS * math.sqrt(len(others) / 2)
    of_widest_peaks = len(others) * math.exp(-2 * (math.pi * WIDEST_PEAK_PE) ** 2)
    if agreement <= max(by_chance, of_widest_peaks / 2):
        raise NotMeasurableError(
            "not_pe_peaks",
            "the spectrum has no comb of p.e. peaks: beside the empty events and one hump, a "
            "smooth curve describes it as well. " + NEXT_STEP,
        )


def _require_no_sudden_end(charges_pe: Floats, clipped_from_pe: float) -> None:
    """Gamma lines, or the levels of an LED, end more suddenly than any count of photons can.

    Poisson's law gives N(k + 1) / N(k) = k / (k + 1) times N(k) / N(k - 1) for the events in
    successive peaks. Crosstalk and an unsteady source only make the fall slower.
    """
    numbers = np.rint(charges_pe).clip(0, MOST_PE + 1).astype(int)
    counts = np.bincount(numbers, minlength=MOST_PE + 2)
    k = np.arange(2, min(MOST_PE, math.floor(clipped_from_pe) - 1))  # peak k + 1 must not clip
    ratios = counts[k] / np.maximum(counts[k - 1], 1) * k / (k + 1)
    # A trigger may have thinned out peak k - 1, and so made the ratio too large. Therefore it is
    # capped at one, and the next peak may hold several times less than even that predicts.
    fewest_expected = counts[k] * np.minimum(1.0, ratios) / _TRIGGER_LOSS
    at_or_above = counts[::-1].cumsum()[::-1]
    chance_of_so_few = pdtr(at_or_above[k + 1], fewest_expected)  # Poisson's cumulative probability
    is_sudden = chance_of_so_few < _RARE
    if is_sudden.any():
        raise NotMeasurableError(
            "not_pe_peaks",
            "the peaks end more suddenly than those of counted photons can, so they are lines or "
            "levels of a bright source. " + NEXT_STEP,
        )
