"""Finding the columns and branches that label a measurement, under their usual names."""

import os
import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import Literal

import numpy as np

from sipmreco._calibration.loading import Piece
from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.inputs import expand_inputs
from sipmreco._io.text import read_text
from sipmreco._io.text.sheet import GivenTable, Sheet
from sipmreco._physics.jit import Floats
from sipmreco._settings.sources import open_source

Supply = Literal["bias_v", "overvoltage_v"]

SUPPLY_NAMES: dict[Supply, tuple[str, ...]] = {
    "bias_v": (
        *("bias_v", "bias", "vbias", "v_bias", "vb", "bias_voltage", "bias_voltage_v"),
        *("voltage", "voltage_v", "hv", "hv_v"),
    ),
    "overvoltage_v": (
        "overvoltage_v",
        "overvoltage",
        "vov",
        "v_ov",
        "vov_v",
        "ov",
        "ov_v",
        "over_voltage",
    ),
}
SAME_VOLTS = 0.02
"""Read-back voltages closer than this are one setting."""

_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".tab")
_ROW_OF_NUMBERS = re.compile(r"""^[ \t"]*[-+]?[\d.][-+\d.eE]*[ \t",;|]+[-+]?[\d.]""", re.MULTILINE)


def expand_with_tables(names: Sequence[str]) -> list[str]:
    """As `expand_inputs`, but `.txt` files with rows of numbers are tables, not lists of inputs."""

    def is_table(name: str) -> bool:
        if not (name.lower().endswith(".txt") and os.path.isfile(name)):  # noqa: PTH113
            return False
        return bool(_ROW_OF_NUMBERS.search(read_text(name, error=InputError)))

    return list(dict.fromkeys(names)) if all(map(is_table, names)) else expand_inputs(names)


def are_tables(paths: Sequence[str], tables: Tables) -> bool:
    """Whether the inputs are tables of text, and not waveforms."""
    kinds = {
        isinstance(path, GivenTable) or PurePath(path).suffix.lower() in _TABLE_ENDINGS
        for path in paths
    }
    if len(kinds) > 1:
        raise SettingsError("give tables or waveforms, not both")
    source = tables.get("input")
    return kinds.pop() and not (isinstance(source, dict) and "source" in source)


def supply_column(sheet: Sheet, *bias_names: str) -> tuple[Supply | None, Floats]:
    """The bias in V or else the overvoltage, where a table has either."""
    for supply, names in SUPPLY_NAMES.items():
        if column := sheet.find((*names, *(bias_names if supply == "bias_v" else ()))):
            return supply, sheet.converted(column, "voltage", "v")
    return None, np.zeros(0)


def find_branch(piece: Piece, names: Sequence[str]) -> str | None:
    """The first of `names` that is a branch; a source can only be asked for one, not for a list."""
    with open_source(piece.path, piece.tables) as source:
        for name in (
            form(name) for name in names for form in (str.lower, str.capitalize, str.upper)
        ):
            try:
                source.read(0, 0, (name,))
            except (InputError, SettingsError):
                continue
            return name
    return None
