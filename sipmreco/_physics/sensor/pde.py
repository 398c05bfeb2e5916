"""The photon detection efficiency against overvoltage, up to a factor."""

import numpy as np

from sipmreco._physics.jit import Floats

PAPER_COEFFICIENTS = (1.27, 5.9e-3, 1.62, 15.3, 0.191, 0.838)
"""c0 to c5 for the S13360-6025PE, from appendix B of the paper."""


def paper_curve(
    overvoltage_v: Floats, coefficients: tuple[float, ...] = PAPER_COEFFICIENTS
) -> Floats:
    """The PDE at each overvoltage by the paper's fit function (appendix B); zero up to c1."""
    c0, c1, c2, c3, c4, c5 = coefficients
    above = np.maximum(overvoltage_v - c1, 0.0)
    rise = 1 - c5 * np.exp(-above / c3) - (1 - c5) * np.exp(-above / c4)
    return np.asarray(c0 * (np.tanh(above / c2) + 1) * rise)


def exponential_curve(overvoltage_v: Floats, scale_v: float) -> Floats:
    """The PDE `1 - exp(-V / scale_v)` at each overvoltage V; zero below breakdown."""
    return np.asarray(-np.expm1(-np.maximum(overvoltage_v, 0.0) / scale_v))


def tabulated_curve(overvoltage_v: Floats, points: tuple[tuple[float, float], ...]) -> Floats:
    """Straight lines from zero through (overvoltage, PDE) points, level beyond the last."""
    volts, efficiency = np.array(points if points[0][0] <= 0 else ((0.0, 0.0), *points)).T
    return np.asarray(np.interp(overvoltage_v, volts, efficiency))
