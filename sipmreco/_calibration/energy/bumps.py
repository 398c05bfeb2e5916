"""The places where a spectrum bulges. Each may be a line, an edge or a threshold."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d, maximum_filter

from sipmreco._calibration.energy.spectrum import Spectrum
from sipmreco._physics.jit import Floats

_FEWEST_PHOTONS = 5.0
"""Below are the pedestal and the dark counts."""

_LOG_STEP = 0.003
_RELATIVE_WIDTHS = np.geomspace(0.006, 0.4, 19)
_LEAST_SIGNIFICANCE = 3.5
_CLEAR_SIGNIFICANCE = 5.0
_FILTER_PER_SIGMA = 3**0.5
"""The filter in which a Gaussian is sharpest is so much wider than it."""


class Bump(NamedTuple):
    """Rough values, to start a fit from."""

    position: float
    sigma: float
    significance: float


def find_bumps(spectrum: Spectrum) -> list[Bump]:
    """The bumps of any width, the most significant first."""
    if not spectrum.events_between(_FEWEST_PHOTONS + 1, np.inf):
        return []
    edges = np.arange(np.log(_FEWEST_PHOTONS), np.log(spectrum.quantile(1)) + 0.1, _LOG_STEP)
    histogram = spectrum.histogram(np.exp(edges))
    filtered = [_bulge(histogram, width / _LOG_STEP) for width in _RELATIVE_WIDTHS]
    bulges, errors = np.swapaxes(filtered, 0, 1)
    significance = bulges / errors
    # The significance of a line may grow with the filter until its surroundings swallow it.
    sharpness = bulges / _RELATIVE_WIDTHS[:, None] ** 0.75
    is_top = sharpness == maximum_filter(sharpness, size=3)
    bumps = []
    for row, column in np.argwhere(is_top & (significance > _LEAST_SIGNIFICANCE)):
        position = float(np.exp(edges[column] + _LOG_STEP / 2))
        sigma = position * _RELATIVE_WIDTHS[row] / _FILTER_PER_SIGMA
        bumps.append(Bump(position, sigma, significance[row, column]))
    bumps.sort(key=lambda bump: -bump.significance)
    return _distinct([bump for bump in bumps if not _is_blend(bump, bumps)])


def _bulge(histogram: Floats, width_bins: float) -> tuple[Floats, Floats]:
    """Minus the smoothed second derivative, and its Poisson error."""
    reach = int(np.ceil(4 * width_bins))
    distance = np.arange(-reach, reach + 1) / width_bins
    weights = (1 - distance**2) * np.exp(-(distance**2) / 2)
    weights -= weights.mean()
    variance = convolve1d(histogram, weights**2, mode="constant")
    return convolve1d(histogram, weights, mode="constant"), np.sqrt(variance + 1)


def _is_blend(bump: Bump, bumps: list[Bump]) -> bool:
    """Whether it is a narrower bump with its surroundings, seen through too wide a filter."""
    return any(
        other.significance > min(_CLEAR_SIGNIFICANCE, bump.significance)
        and other.sigma < 0.5 * bump.sigma
        and abs(other.position - bump.position) < 2 * bump.sigma
        for other in bumps
    )


def _distinct(bumps: list[Bump]) -> list[Bump]:
    """The first of all those that lie at one place."""
    kept: list[Bump] = []
    for bump in bumps:
        if all(abs(bump.position - one.position) > 2 * min(bump.sigma, one.sigma) for one in kept):
            kept.append(bump)
    return kept
