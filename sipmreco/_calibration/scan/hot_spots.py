"""A free pattern of light: nested spots, each of which holds any share of it."""

import numpy as np

from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.light_pattern import cell_light

_SIDE = 16
HOT_SHARES = (1 / 256, 1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)
"""The share of the cells that each spot covers."""
SMALLEST_UNSEEN = 1 / 64
"""A limit allows for spots from this size on, even if nothing hints at one. There has to be such a
size, since a small enough spot saturates in the dimmest flash and then changes no shape."""


def spot_name(share: float) -> str:
    """The name of the constant for the light in a spot of that size."""
    return f"hot_{share:.2g}"


def light_map(weights: Floats, spot_sigma: float | None) -> list[list[float]]:
    """The map in which each spot has so many times the light of the declared pattern.

    Only how the light is shared among the cells matters, so the spots all lie in the middle.
    """
    from_middle = (np.arange(_SIDE) - (_SIDE - 1) / 2) ** 2
    inner_first = np.argsort((from_middle[:, None] + from_middle).ravel(), kind="stable")
    light = cell_light(spot_sigma, _SIDE**2)
    for weight, share in zip(weights, HOT_SHARES, strict=True):
        light[inner_first[: round(share * _SIDE**2)]] += weight / share
    return [[float(f"{value:.5g}") for value in row] for row in light.reshape(_SIDE, _SIDE)]
