"""The light of a simulation: drawn from a formula, or at given times."""

from collections.abc import Callable

import numpy as np

from sipmreco._hooks.light_formulas import parse_formula
from sipmreco._physics.jit import Floats
from sipmreco._settings.light import read_photon_times, times_file

Light = Callable[[np.random.Generator, int], Floats]
"""Draws that many arrival times in ns after the start of the light, in any order."""


def parse_light(text: str) -> Light:
    """The light that `text` describes; not `times`, which has no shape to draw from."""
    return parse_formula(text, "simulate.light").draw


def given_times(light: str | tuple[float, ...]) -> Floats | None:
    """The photons' times, where `light` lists them or names their file."""
    if not isinstance(light, str):
        return np.array(light, dtype=np.float64)
    path = times_file(light)
    return None if path is None else read_photon_times(path)
