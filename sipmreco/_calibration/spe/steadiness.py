"""Whether the peaks' areas are those of a steady source, which alone shows the crosstalk."""

import numpy as np
from scipy.optimize import least_squares

from sipmreco._calibration.spe.spectrum_model import (
    SpectrumModel,
    deviance_residuals,
    pe_probabilities,
)
from sipmreco._physics.jit import Floats

_WORST_MISPLACED = 0.06
"""The share of the events that may lie in another peak than the fit expects."""
_DEMANDED_CHI2 = 2.0
"""Akaike's price of one more parameter. The two kinds of spectrum differ only a little."""
_HARMLESS_SHIFT = 0.02
"""In crosstalk."""
_NODES = np.linspace(-2.5, 12.0, 30)
_WEIGHTS = np.exp(-(_NODES + np.exp(-_NODES)) / 2)
"""Moyal's distribution, which stands for a brightness with a long tail, as muons give."""


def is_steady(seen: Floats, fitted: Floats, model: SpectrumModel) -> bool:
    """Whether a steady source explains the events in each peak, `seen`, as the fit has `fitted`.

    A brightness that varies widens the spectrum as crosstalk does. So the areas are fitted again
    with such a source. If that is better and moves the crosstalk, the source is not steady.
    """
    misplaced = np.abs(seen - fitted).sum() - 1.5 * np.sqrt(fitted).sum()
    if misplaced > _WORST_MISPLACED * seen.sum():
        return False
    # Noise, dark counts and afterpulses move events between the peaks, much alike for any source.
    migration = fitted / (pe_probabilities(model.light, model.crosstalk, len(seen)) + 1e-4)

    def residuals(point: Floats) -> Floats:
        light, crosstalk, spread = point
        lights = light * np.maximum(1 + spread * _NODES, 1e-3)
        chances = _WEIGHTS @ [pe_probabilities(one, crosstalk, len(seen)) for one in lights]
        expected = migration * (chances / _WEIGHTS.sum() + 1e-4)
        return deviance_residuals(seen, expected * seen.sum() / expected.sum())

    steady = residuals(np.array([model.light, model.crosstalk, 0.0]))
    start = [model.light, model.crosstalk / 2 + 1e-3, 0.1]
    varying = least_squares(residuals, start, bounds=([1e-3, 0, 0], [np.inf, 0.49, 1]), max_nfev=20)
    is_better = steady @ steady - 2 * varying.cost > _DEMANDED_CHI2
    return not (is_better and abs(varying.x[1] - model.crosstalk) > _HARMLESS_SHIFT)
