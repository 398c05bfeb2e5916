"""What else makes a peak in a muon run: steady light, and the edge of a threshold.

The `edges` of the histograms are in units of the spectrum's top.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtr

from sipmreco._calibration.energy.histogram_fit import fit_histogram
from sipmreco._physics.jit import Floats

LEAST_VARIANCE = 0.64
"""Relative to Poisson's. It is below 1 because the size of a p.e. may be known only roughly."""

_MOST_CROSSTALK = 0.3
_MOST_JITTER = 0.06
"""Of an LED's flashes, or the like width of a gamma line."""


class Rival(NamedTuple):
    """How well it fits, and whether the width that it needs is one that it may well have."""

    chi2: float
    has_likely_width: bool


def fit_steady_light(
    observed: Floats, edges: Floats, top_photons: float, sigma: float, background: Floats
) -> Rival:
    """An LED or dark counts: photon statistics with crosstalk, and any symmetric blur.

    `sigma` is a guess of the whole width. The `background`, in events, may be scaled.
    """
    x = (edges[1:] + edges[:-1]) / 2

    def curve(values: Floats) -> Floats:
        events, mean, crosstalk, blur, backgrounds = values
        # The cumulants of Poisson's photons, each with Borel's chain of crosstalk.
        by_photons = mean / top_photons / (1 - crosstalk) ** 2
        third_cumulant = (1 + 2 * crosstalk) * by_photons**2 / mean
        variance = by_photons * LEAST_VARIANCE + blur * sigma**2
        # A Poisson distribution, stretched and moved, has the same three.
        quantum = max(third_cumulant / variance, 1e-3 * sigma)
        n_quanta = variance / quantum**2
        density = poisson(np.maximum(n_quanta + (x - mean) / quantum, -0.999), n_quanta) / quantum
        peak = observed.sum() * events * np.diff(edges) * density
        return np.asarray(peak + backgrounds * background)

    start = np.array([1, 1, 0.1, max(0.1, 1 - 1 / (top_photons * sigma**2)), 1])
    lowest = np.array([0.01, 0.4, 0, 0, 0])
    highest = np.array([5, 2, _MOST_CROSSTALK, 20, 5])
    fit = fit_histogram(observed, curve, start, lowest, highest)
    _, mean, crosstalk, blur, _ = fit.values
    variance = LEAST_VARIANCE * mean / top_photons / (1 - crosstalk) ** 2 + blur * sigma**2
    most_variance = mean / top_photons / (1 - _MOST_CROSSTALK) ** 2 + _MOST_JITTER**2
    return Rival(fit.chi2, variance < most_variance)


def fit_threshold(observed: Floats, edges: Floats, top_photons: float) -> Rival:
    """A falling exponential, cut by a blurred threshold.

    Its width is likely if the edge is sharper than photon statistics allow that of a peak to be.
    """
    x = (edges[1:] + edges[:-1]) / 2
    fullest = np.diff(edges) * np.max(observed / np.diff(edges))

    def curve(values: Floats) -> Floats:
        height, threshold, blur, fall = values
        above = x - threshold
        return np.asarray(fullest * height * ndtr(above / blur) / np.exp(fall * above))

    start = np.array([1.5, 0.85, 0.08, 2])
    highest = np.array([20, 1.5, 0.5, 20])
    fit = fit_histogram(observed, curve, start, np.full(4, 0.005), highest)
    _, threshold, blur, _ = fit.values
    return Rival(fit.chi2, blur**2 < LEAST_VARIANCE * threshold / top_photons)


def poisson(number: Floats, mean: Floats) -> Floats:
    """Poisson's probability, continued to numbers that are not whole."""
    logs = number * np.log(np.maximum(mean, 1e-30)) - mean - gammaln(number + 1)
    return np.asarray(np.exp(np.maximum(logs, -100)))  # an underflow is slow
