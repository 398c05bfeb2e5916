"""Per-channel settings from a spreadsheet."""

import re
from pathlib import Path
from typing import Any

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings import Tables
from sipmreco._io.text import read_table
from sipmreco._settings.curves import FILE_KEYS
from sipmreco._settings.hints import advice, key_homes

INPUT_KEYS = ("sample_ns", "volts_per_count", "polarity", "adc_range", "dead")
"""The keys of `[input]` that a channel may have of its own."""
_CHANNEL_HEADINGS = ("channel", "ch", "chan", "channel_id", "channel_number")


def read_channel_table(path: Path) -> Tables:
    """`{channel: {"table.key": value}}` from the columns `channel` and `key` or `table.key`."""
    columns, homes = _columns(path), key_homes()
    numbers = columns.pop("channel")
    for name in columns:
        if "." not in name and name not in homes:
            raise SettingsError(
                f"{path}: unknown column '{name}'; to keep it as a remark, start its name with "
                f"'note'; {advice(name, homes)}"
            )
    channels: Tables = {}
    for row, text in enumerate(numbers):
        number = _cell(text)
        if not isinstance(number, int | float) or number < 0 or number % 1 != 0:
            raise SettingsError(f"{path}: '{text}' is not a channel number")
        if str(int(number)) in channels:
            raise SettingsError(f"{path}: channel {int(number)} has two rows")
        channel = channels[str(int(number))] = {}
        for name, cells in columns.items():
            key = name if "." in name else f"{homes[name]}.{name}"
            if cells[row]:
                beside_table = key.endswith(".file") or tuple(key.split(".")) in FILE_KEYS
                channel[key] = (
                    str(path.parent.absolute() / cells[row]) if beside_table else _cell(cells[row])
                )
    return channels


def _columns(path: Path) -> dict[str, list[str]]:
    """By their keys: the heading `Breakdown (V)` is `breakdown_v`."""
    columns: dict[str, list[str]] = {}
    for heading, cells in read_table(path, _CHANNEL_HEADINGS).items():
        name = re.sub(r"[_()\[\]/]+", "_", heading).strip("_")
        name = "channel" if heading in _CHANNEL_HEADINGS else name
        if name in columns:
            raise SettingsError(f"{path}: the column '{name}' is there twice")
        columns[name] = cells
    return columns


def _cell(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
