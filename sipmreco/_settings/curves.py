"""Keys whose numbers may stand in a file. The resolved settings hold the numbers themselves."""

import re
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path

import numpy as np

from sipmreco._errors import SettingsError
from sipmreco._io.text import read_numbers
from sipmreco._io.text.decoding import read_text
from sipmreco._physics.jit import Floats

_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "µv": 1e-6}


def _pde_table(path: Path) -> Floats:
    columns = read_numbers(path)
    if columns.shape[1] != 2 or columns[:, 0].max() < 1 < columns[:, 1].max():
        raise SettingsError(f"{path}: a PDE table has two columns: overvoltage in V, then PDE")
    return columns


def _linearity_table(path: Path) -> Floats:
    columns = read_numbers(path)
    if columns.shape[1] != 2:
        raise SettingsError(f"{path}: a linearity_table has two columns: volts in, then volts out")
    lines = read_text(path, error=SettingsError).lower().splitlines()
    above = takewhile(lambda line: not re.match(r"[\s\"',;|]*[-+.]*\d", line), lines)
    words = re.findall(r"[^\W\d_]+", " ".join(above))
    units = [_VOLTS[word] for word in words if word in _VOLTS][-2:]
    sides = [
        side for word in words for side in ("in", "out") if word in (side, f"v{side}", f"{side}put")
    ]
    return (columns * (units or 1.0))[:, :: -1 if sides[-2:] == ["out", "in"] else 1]


def _light_map(path: Path) -> Floats:
    grid = read_numbers(path)
    for name, first in (("row", grid[0]), ("column", grid[:, 0])):
        if len(first) > 2 and first[0] in (0, 1) and (np.diff(first) == 1).all():
            raise SettingsError(
                f"{path}: the first {name} counts up like an index; a light_map holds only light"
            )
    return grid


FILE_KEYS: dict[tuple[str, str], Callable[[Path], Floats]] = {
    ("sipm", "pde_table"): _pde_table,
    ("sipm", "light_map"): _light_map,
    ("readout", "linearity_table"): _linearity_table,
}
