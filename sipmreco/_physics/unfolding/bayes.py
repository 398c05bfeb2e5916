"""The paper's Bayesian unfolding (section 5.1.1) of one equalized trace.

One p.e. is `decay**k` there, so the response matrix and its transpose are recursive filters.
"""

import math

import numpy as np

from sipmreco._physics.jit import Floats, subroutine
from sipmreco._physics.sums import decaying_sum

_GOOD_CHI2_NDF = 2.0
_LEAST_IMPROVEMENT = 1e-3
_MODEL_TOLERANCE = 0.01
"""The share of a sample by which the response itself may be wrong."""


@subroutine
def _bayes_step(trace: Floats, fit: Floats, decay: float, seen: Floats, charge_pe: Floats) -> None:
    """One iteration. `seen` is the inverse of the part of each step's pulse inside the window."""
    for k in range(len(trace)):
        fit[k] = max(0.0, trace[k]) / (fit[k] + 1e-300)
    decaying_sum(fit[::-1], decay, fit[::-1])
    for k in range(len(trace)):
        charge_pe[k] *= fit[k] * seen[k]


@subroutine
def fill_window_shares(decay: float, shares: Floats, inverse: Floats) -> None:
    """The response to steady light, and what `_bayes_step` needs of it."""
    for k in range(len(shares)):
        shares[k] = 1.0
    decaying_sum(shares, decay, shares)
    for k in range(len(shares)):
        inverse[k] = 1 / shares[np.uint64(len(shares) - 1 - k)]


@subroutine
def _chi2_ndf(trace: Floats, fit: Floats, steady: Floats, offset: float, noise: float) -> float:
    total = 0.0
    for k in range(len(trace)):
        tolerance = _MODEL_TOLERANCE * (trace[k] - offset * steady[k])
        total += (trace[k] - fit[k]) ** 2 / (noise * noise + tolerance * tolerance)
    return total / len(trace)


@subroutine
def unfold_informed(
    trace: Floats,
    decay: float,
    noise: float,
    ripple: float,
    steady: Floats,
    seen: Floats,
    fit: Floats,
    charge_pe: Floats,
) -> float:
    """Iterate from the regularised linear inverse; return chi2/ndf. Overwrites `trace`.

    `ripple` is the part of the `noise` that the prior does not follow.
    """
    length = len(trace)
    # Smooth only what is noise: edges and bright parts go into the prior as they are.
    for k in (0, 1, length - 2, length - 1):
        fit[k] = trace[k]
    t1, t2, t3, t4, smoothed = trace[1:], trace[2:], trace[3:], trace[4:], fit[2:]
    for k in range(length - 4):
        mean = 0.2 * (trace[k] + t1[k] + t2[k] + t3[k] + t4[k])
        is_noise = (abs(mean - t2[k]) < 3.5 * ripple) & (abs(mean) * (1 - decay) < 2 * noise)
        smoothed[k] = mean if is_noise else t2[k]
    charge_pe[0], later_charge, later_fit = fit[0], charge_pe[1:], fit[1:]
    squares, fourths = 1e-300 + fit[0] ** 2, fit[0] ** 4
    for k in range(length - 1):
        later_charge[k] = charge = later_fit[k] - decay * fit[k]
        squares, fourths = squares + charge**2, fourths + charge**4

    # Steady light added to prior and data keeps both positive, so that noise and ringing stay
    # signed: clipping them would bias the count.
    offset = 8 * noise + 0.5 * math.sqrt(fourths / squares)
    negative = 0
    for k in range(length):
        negative += charge_pe[k] < -0.999 * offset
        charge_pe[k] = max(charge_pe[k] + offset, 1e-3 * offset)
        trace[k] += offset * steady[k]
        fit[k] += offset * steady[k]
    if negative:
        decaying_sum(charge_pe, decay, fit)
    chi2_ndf = _chi2_ndf(trace, fit, steady, offset, ripple)
    for _ in range(8):
        _bayes_step(trace, fit, decay, seen, charge_pe)
        if chi2_ndf < _GOOD_CHI2_NDF:
            break
        decaying_sum(charge_pe, decay, fit)
        before, chi2_ndf = chi2_ndf, _chi2_ndf(trace, fit, steady, offset, ripple)
        if chi2_ndf > before * (1 - _LEAST_IMPROVEMENT):
            break
    for k in range(length):
        charge_pe[k] -= offset
    return chi2_ndf


@subroutine
def unfold_flat(
    trace: Floats, decay: float, noise: float, seen: Floats, fit: Floats, charge_pe: Floats
) -> float:
    """Iterate from a flat prior until one of the paper's two stopping rules holds.

    The paper neglects noise. Here steady light is added and taken away again, or the clipped
    noise would count as some tens of photons. Overwrites `trace`.
    """
    level = 5 * noise
    for k in range(len(trace)):
        trace[k] += level
        charge_pe[k] = 1.0
    charge_pe[0] /= 1 - decay
    decaying_sum(charge_pe, decay, fit)
    chi2_ndf = math.inf
    for _ in range(100_000):
        _bayes_step(trace, fit, decay, seen, charge_pe)
        for k in range(len(trace)):  # subnormal numbers are very slow
            charge_pe[k] = max(charge_pe[k], 1e-100)
        decaying_sum(charge_pe, decay, fit)
        total, signal_samples = 0.0, 0
        for k in range(len(trace)):
            is_signal = trace[k] > level + 3 * noise
            total += ((trace[k] - fit[k]) / noise) ** 2 if is_signal else 0.0
            signal_samples += is_signal
        before, chi2_ndf = chi2_ndf, total / max(1, signal_samples)
        if not _GOOD_CHI2_NDF <= chi2_ndf <= before * (1 - _LEAST_IMPROVEMENT):
            break
    for k in range(len(trace)):
        charge_pe[k] -= level * (1 - decay if k else 1.0)
    return chi2_ndf
