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
"""What the voltages of a measurement are."""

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
    """The inputs that the user's `names` stand for, where these may also be tables.

    `expand_inputs` treats a `.txt` file as a list of inputs. If all the names are such files and
    hold rows of numbers, they are tables instead, and each is returned once.
    """
    if all(map(_is_txt_with_numbers, names)):
        return list(dict.fromkeys(names))
    return expand_inputs(names)


def _is_txt_with_numbers(name: str) -> bool:
    """Whether `name` is a local `.txt` file in which some line begins with two numbers."""
    if not (name.lower().endswith(".txt") and os.path.isfile(name)):  # noqa: PTH113
        return False
    return bool(_ROW_OF_NUMBERS.search(read_text(name, error=InputError)))


def are_tables(paths: Sequence[str], tables: Tables) -> bool:
    """Whether the inputs are tables of text, and not waveforms. A mixture is refused.

    The files' endings decide, unless the settings `tables` name a source plugin to read them.
    """
    answers = {
        isinstance(path, GivenTable) or PurePath(path).suffix.lower() in _TABLE_ENDINGS
        for path in paths
    }
    if len(answers) > 1:
        raise SettingsError("give tables or waveforms, not both")
    input_table = tables.get("input")
    names_a_source = isinstance(input_table, dict) and "source" in input_table
    return answers.pop() and not names_a_source


def supply_column(sheet: Sheet, *bias_names: str) -> tuple[Supply | None, Floats]:
    """Find a table's column of the bias, or else of the overvoltage.

    Returns which of the two it is, and its values in V; or None and no values. `bias_names` are
    further headings that mean the bias.
    """
    for supply, usual_names in SUPPLY_NAMES.items():
        names = (*usual_names, *bias_names) if supply == "bias_v" else usual_names
        if column := sheet.find(names):
            return supply, sheet.converted(column, "voltage", "v")
    return None, np.zeros(0)


def find_branch(piece: Piece, names: Sequence[str]) -> str | None:
    """The first of `names` that is a branch in the piece's file, as it is spelt there; or None.

    Each name is tried in lower case, capitalised and in upper case. A source has no list of its
    branches, so it is asked to read each.
    """
    spellings = [form(name) for name in names for form in (str.lower, str.capitalize, str.upper)]
    with open_source(piece.path, piece.tables) as source:
        for name in spellings:
            try:
                source.read(0, 0, (name,))
            except (InputError, SettingsError):
                continue
            return name
    return None
