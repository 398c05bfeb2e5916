"""The signal of cells whose breakdown voltages spread, and how to undo that spread."""

import numpy as np
from scipy.special import ndtr

from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.pde import paper_curve

_NODES = np.linspace(-4.5, 4.5, 61)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_GRID_POINTS = 600
_MOST_STEPS = 30


def gain_factor(overvoltage_v: Floats, crosstalk_per_v: float) -> Floats:
    """The charge of a detected photon with its crosstalk, up to a factor."""
    above = np.maximum(overvoltage_v, 0.0)
    crosstalk = np.minimum(crosstalk_per_v * above, 0.45)
    return np.asarray(above * (1 - crosstalk) / (1 - 2 * crosstalk))


def spread_signal(
    overvoltage_v: Floats, coefficients: tuple[float, ...], spread_v: float, crosstalk_per_v: float
) -> Floats:
    """Gain times PDE (equation B.1), averaged over a Gaussian of breakdown voltages."""
    cell_overvoltage_v = overvoltage_v[:, None] + spread_v * _NODES
    signal = gain_factor(cell_overvoltage_v, crosstalk_per_v) * paper_curve(
        cell_overvoltage_v, coefficients
    )
    return np.asarray(signal @ _WEIGHTS)


def deconvolved(volts: Floats, signal: Floats, errors: Floats, spread_v: float) -> Floats:
    """The signal of cells that all break down at the mean voltage; `volts` ascend.

    This is the paper's Bayesian iteration (section 5.1.1), with the Gaussian as the response. It
    starts from the data, and stops once refolding gives the foot back within its errors.
    """
    # Past the scan's end the signal goes on rising, or the last points would be pulled down.
    margin = 5 * spread_v
    late = volts >= min(volts[-3], volts[-1] - 1.0)
    grid, step = np.linspace(volts[0] - margin, volts[-1] + margin, _GRID_POINTS, retstep=True)
    slope = np.polyfit(volts[late], signal[late], 1)[0]
    estimate = np.interp(grid, volts, signal) + slope * np.maximum(grid - volts[-1], 0.0)
    start = estimate = np.maximum(estimate, 1e-9 * signal.max())
    edges = np.append(grid, grid[-1] + step) - step / 2
    # Where the steps are wide, the corners of the interpolation are no spread to undo.
    wide = np.maximum(np.gradient(volts) / (2 * spread_v), 1.0)
    response = np.diff(ndtr((edges - volts[:, None]) / (spread_v / wide[:, None] ** 2)))
    seen = response.sum(axis=0) + 1e-12
    measured = np.maximum(signal, 0.0)
    foot = signal <= max(signal.min(), 0.1 * signal.max())
    for _ in range(_MOST_STEPS):
        folded = response @ estimate
        if np.mean(((measured - folded) / errors)[foot] ** 2) < 0.7:
            break
        estimate = estimate * ((measured / np.maximum(folded, 1e-300)) @ response + 1e-12) / seen
    return np.asarray(signal + np.interp(volts, grid, estimate - start))
