"""Keys whose numbers may stand in a file. The resolved settings hold the numbers themselves."""

from collections.abc import Callable
from pathlib import Path

from sipmreco._errors import SettingsError
from sipmreco._io.text import read_numbers
from sipmreco._physics.jit import Floats


def _pde_table(path: Path) -> Floats:
    columns = read_numbers(path)
    if columns.shape[1] != 2 or columns[:, 0].max() < 1 < columns[:, 1].max():
        raise SettingsError(f"{path}: a PDE table has two columns: overvoltage in V, then PDE")
    return columns


def _linearity_table(path: Path) -> Floats:
    columns = read_numbers(path)
    if columns.shape[1] != 2:
        raise SettingsError(f"{path}: a linearity_table has two columns: volts in, then volts out")
    return columns


FILE_KEYS: dict[tuple[str, str], Callable[[Path], Floats]] = {
    ("sipm", "pde_table"): _pde_table,
    ("sipm", "light_map"): read_numbers,
    ("readout", "linearity_table"): _linearity_table,
}
