"""Uneven light on a sensor: for each cell, and as a few zones (docs/method.md, equation 14)."""

import functools
import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats

MAX_ZONES = 12
_MOST_CELLS = 256**2
"""Zones are chosen from no more cells than this."""
_INTENSITIES = 512
"""Those cells are sorted into so many intensities."""
_ZONE_ERROR = 0.001
"""Zones are added until they move a count by less than this share."""
_TRIAL_OCCUPANCIES = np.array([0.1, 0.3, 1.0, 3.0, 6.0])
"""The photons for each cell and recovery time at which that is tested."""

Pattern = float | tuple[tuple[float, ...], ...] | None
"""The sigma of a centred spot as a share of the sensor's side, or a map, or even light."""


class Zones(NamedTuple):
    """Groups of cells that stand for the whole sensor. They need not cover its darkest part."""

    cells: Floats
    """The share of the cells in each."""
    light: Floats
    """The light on one of its cells, over the mean of all cells."""


def cell_light(pattern: Pattern, cells: int) -> Floats:
    """The light on each of so many `cells`, over their mean. They lie row by row in a square."""
    columns = math.ceil(math.sqrt(cells))
    rows = math.ceil(cells / columns)
    across = (np.arange(columns) + 0.5) / columns
    down = (np.arange(rows) + 0.5) / rows
    if isinstance(pattern, tuple):
        grid = np.array(pattern)
        light = _tile_shares(rows, len(grid)) @ grid @ _tile_shares(columns, grid.shape[1]).T
    else:
        squares = (down[:, None] - 0.5) ** 2 + (across - 0.5) ** 2
        light = np.exp((squares.min() - squares) / (2 * (pattern or math.inf) ** 2))
    light = light.ravel()[:cells] + 1e-12 * light.max()
    return np.asarray(light / light.mean())


def _tile_shares(cells: int, tiles: int) -> Floats:
    """[cell, tile]: the share of each tile of a map that falls on each cell, along one side."""
    covered = (np.arange(cells + 1)[:, None] * tiles / cells - np.arange(tiles)).clip(0, 1)
    return np.diff(covered, axis=0)


@functools.lru_cache(maxsize=4)
def cumulative_light(pattern: Pattern, cells: int) -> Floats:
    """The running sum of the cells' shares of the light, which ends at 1; empty for even light."""
    return np.zeros(0) if pattern is None else np.cumsum(cell_light(pattern, cells)) / cells


@functools.lru_cache(maxsize=4096)
def zones_of(pattern: Pattern, cells: int) -> Zones:
    """The fewest zones that saturate as so many `cells` do under this pattern.

    They are the nodes of a Gauss quadrature in the root of the intensity, weighted by the light.
    """
    if pattern is None:
        return Zones(np.ones(1), np.ones(1))
    light = cell_light(pattern, min(cells, _MOST_CELLS))
    classes = (np.sqrt(light / light.max()) * _INTENSITIES).astype(np.int64)
    counts = np.bincount(classes)
    sums = np.bincount(classes, light)
    exact = Zones(counts[counts > 0] / len(light), sums[counts > 0] / counts[counts > 0])
    charge, slope = _saturated(exact)
    roots = np.sqrt(exact.light)
    basis = [np.sqrt(exact.cells * exact.light)]
    for _ in range(min(MAX_ZONES - 1, len(roots))):  # Lanczos' way to Golub and Welsch's matrix
        known = np.array(basis)
        nodes, vectors = np.linalg.eigh(known * roots @ known.T)
        zones = Zones(vectors[0] ** 2 / nodes**2, nodes**2)
        if np.all(np.abs(_saturated(zones)[0] - charge) < _ZONE_ERROR * slope):
            break
        following = roots * basis[-1]
        for _ in range(2):  # the second pass takes out what rounding left
            following = following - known.T @ (known @ following)
        basis.append(following / np.linalg.norm(following))
    return zones


def _saturated(zones: Zones) -> tuple[Floats, Floats]:
    """The charge for each cell that a simple sensor with a dead time gives under these `zones`.

    Also returns its derivative by the logarithm of the light. Both have a value for each of the
    `_TRIAL_OCCUPANCIES`.
    """
    busy = _TRIAL_OCCUPANCIES[:, None] * zones.light
    return busy / (1 + busy) @ zones.cells, busy / (1 + busy) ** 2 @ zones.cells
