"""The signal of cells whose breakdown voltages spread, and how to undo that spread."""

import numpy as np
from scipy.special import ndtr

from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.pde import paper_curve

_NODES = np.linspace(-4.5, 4.5, 61)
"""The breakdown voltages at which the Gaussian is sampled, in its sigmas."""
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_GRID_POINTS = 600
_MOST_STEPS = 30


def gain_factor(overvoltage_v: Floats, crosstalk_per_v: float) -> Floats:
    """The charge of a detected photon with its crosstalk, up to a constant factor.

    An avalanche's charge and its chance of crosstalk p both grow in proportion to the overvoltage.
    Each avalanche starts p / (1 - p) more, which makes (1 - p) / (1 - 2 p) in all.
    """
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
    """The signal at each of the ascending `volts`, if all cells broke down at the mean voltage.

    This is the paper's Bayesian iteration (section 5.1.1), on a fine grid of voltages and with a
    Gaussian of the sigma `spread_v` as the response. It starts from the measured `signal`, and
    stops once folding the estimate gives back the foot of the curve within its `errors`. Only the
    change of the estimate is added to the signal, so that interpolating does not alter the points.
    """
    margin_v = 5 * spread_v
    grid_v, step_v = np.linspace(
        volts[0] - margin_v, volts[-1] + margin_v, _GRID_POINTS, retstep=True
    )
    start = np.maximum(_on_grid(grid_v, volts, signal), 1e-9 * signal.max())
    edges_v = np.append(grid_v, grid_v[-1] + step_v) - step_v / 2
    response = _response(edges_v, volts, spread_v)
    efficiency = response.sum(axis=0) + 1e-12
    measured = np.maximum(signal, 0.0)
    is_foot = signal <= max(signal.min(), 0.1 * signal.max())
    estimate = start
    for _ in range(_MOST_STEPS):
        folded = response @ estimate
        pulls = (measured - folded) / errors
        if np.mean(pulls[is_foot] ** 2) < 0.7:
            break
        ratios = measured / np.maximum(folded, 1e-300)
        estimate = estimate * (ratios @ response + 1e-12) / efficiency
    return np.asarray(signal + np.interp(volts, grid_v, estimate - start))


def _on_grid(grid_v: Floats, volts: Floats, signal: Floats) -> Floats:
    """The signal, interpolated to `grid_v`.

    Past the scan's end it goes on rising as over the last volt, or folding would pull the last
    points down.
    """
    is_late = volts >= min(volts[-3], volts[-1] - 1.0)
    slope = np.polyfit(volts[is_late], signal[is_late], 1)[0]
    beyond_v = np.maximum(grid_v - volts[-1], 0.0)
    return np.asarray(np.interp(grid_v, volts, signal) + slope * beyond_v)


def _response(edges_v: Floats, volts: Floats, spread_v: float) -> Floats:
    """The share of a Gaussian about each of the `volts` that lies in each bin, as [point, bin].

    Where points are more than two sigmas apart, the Gaussian is made narrower. The corners that
    interpolating leaves there are no spread to undo.
    """
    coarseness = np.maximum(np.gradient(volts) / (2 * spread_v), 1.0)
    sigmas_v = spread_v / coarseness[:, None] ** 2
    return np.asarray(np.diff(ndtr((edges_v - volts[:, None]) / sigmas_v)))
