"""Keys whose numbers may stand in a file. The resolved settings hold the numbers themselves."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from sipmreco._errors import SettingsError
from sipmreco._io.text import read_numbers
from sipmreco._io.text.sheet import Sheet, SheetColumn
from sipmreco._physics.jit import Floats

_OVERVOLTAGE = ("overvoltage", "over_voltage", "vov", "v_ov", "ov", "vover", "excess_voltage")
_BIAS = ("bias", "vbias", "v_bias", "bias_voltage", "hv")
_PDE = ("pde", "efficiency", "relative_pde")


def _sides(word: str) -> list[str]:
    forms = ("{}", "{}put", "v{}", "v_{}", "u{}", "u_{}", "volts_{}", "{}put_voltage", "voltage_{}")
    return [form.format(word) for form in forms]


def _pair(
    sheet: Sheet, first: Sequence[str], second: Sequence[str], usage: str
) -> list[SheetColumn]:
    """The two columns of a curve. They are found by name, or else by their order."""
    found = [sheet.find(first), sheet.find(second)]
    if None in found and len(sheet.unused) != found.count(None):
        raise sheet.fault(usage)
    columns = [column or sheet.take(sheet.unused[0]) for column in found]
    sheet.finish()
    return columns


def _pde_table(path: Path) -> Floats:
    sheet = Sheet.of_numbers(path)
    usage = "a PDE table has two columns: overvoltage in V, then PDE"
    bias = sheet.find(_BIAS)
    if bias and len(sheet.unused) < 2:
        raise sheet.fault(f"{usage}; take the breakdown voltage off the column '{bias.heading}'")
    volts, pde = _pair(sheet, _OVERVOLTAGE, _PDE, usage)
    volts_v = sheet.converted(volts, "voltage", "v")
    if volts_v.max() < 1 < pde.values.max() and not pde.unit:
        raise sheet.fault(usage)
    return np.column_stack([volts_v, pde.values * (0.01 if pde.unit == "percent" else 1.0)])


def _linearity_table(path: Path) -> Floats:
    sheet = Sheet.of_numbers(path)
    usage = "a linearity_table has two columns: volts in, then volts out"
    columns = _pair(sheet, _sides("in"), _sides("out"), usage)
    if len({bool(column.unit) for column in columns}) > 1 and "v" not in (c.unit for c in columns):
        raise sheet.fault("one column has a unit and the other has none; give both")
    return np.column_stack([sheet.converted(column, "voltage", "v") for column in columns])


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
