"""Per-channel settings from a spreadsheet."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._hooks.source import BOARD_NAMES, BOARD_STRIDE
from sipmreco._io.text import read_table
from sipmreco._io.text.headings import Heading, parse_heading, readings, unit_factor
from sipmreco._settings.curves import FILE_KEYS
from sipmreco._settings.hints import SYNONYMS, advice, key_homes

INPUT_KEYS = (
    *("sample_ns", "volts_per_count", "polarity", "adc_range", "dead", "low_gain_channel"),
    *("sample_range", "missing_value", "x_mm", "y_mm"),
)
"""The keys of `[input]` that a channel may have of its own."""
CHANNEL_HEADINGS = ("channel", "ch", "chan", "channel_id", "channel_number", "channel_no")
_SHARES = ("pde", "crosstalk", "afterpulse", "gain_spread", "illuminated_fraction")


class KeyColumn(NamedTuple):
    """A column of settings: its key as `table.key`, and the factor from its unit to the key's."""

    key: str
    factor: float
    cells: list[str]

    def value(self, row: int, path: Path) -> Any:
        """Files lie beside the table."""
        if self.key.endswith(".file") or tuple(self.key.split(".")) in FILE_KEYS:
            return str(path.parent.absolute() / self.cells[row])
        value = number_or_text(self.cells[row])
        if self.factor != 1 and isinstance(value, str):
            raise SettingsError(f"{path}: {self.key} = '{value}' is not a number")
        return value if self.factor == 1 else float(f"{value * self.factor:.12g}")


def read_channel_table(path: Path) -> tuple[Tables, bool]:
    """`{channel: {"table.key": value}}` from the table's columns, and whether it names boards."""
    table = read_table(path, CHANNEL_HEADINGS)
    has_boards = names_boards(table)
    numbers = channel_cells(table, path)
    columns = key_columns(table, path)
    channels: Tables = {}
    for row, number in enumerate(numbers or ()):
        if number is None:
            raise SettingsError(f"{path}: row {row + 1} below the header has no channel number")
        if str(number) in channels:
            raise SettingsError(f"{path}: channel {number} has two rows")
        channels[str(number)] = {c.key: c.value(row, path) for c in columns if c.cells[row]}
    return channels, has_boards


def names_boards(table: dict[str, list[str]]) -> bool:
    """Such a table numbers its channels with `BOARD_STRIDE`, whichever boards an input holds."""
    return any(parse_heading(heading).name in BOARD_NAMES for heading in table)


def channel_cells(table: dict[str, list[str]], path: Path) -> list[int | None] | None:
    """Take the columns `channel` and `board` out of the table; None stands for an empty cell."""
    channels, boards = (_taken(table, names, path) for names in (CHANNEL_HEADINGS, BOARD_NAMES))
    if boards is None:
        return channels
    channels = channels or [None] * len(boards)
    if any(n is not None and b is None for n, b in zip(channels, boards, strict=True)):
        raise SettingsError(f"{path}: a row has a channel, but no board")
    if any(n is None and b is not None for n, b in zip(channels, boards, strict=True)):
        raise SettingsError(f"{path}: a row has a board, but no channel")
    return [
        n if n is None else n + BOARD_STRIDE * (b or 0)
        for n, b in zip(channels, boards, strict=True)
    ]


def _taken(
    table: dict[str, list[str]], names: Sequence[str], path: Path
) -> list[int | None] | None:
    found = [heading for heading in table if parse_heading(heading).name in names]
    if len(found) > 1:
        raise SettingsError(f"{path}: the column '{names[0]}' is there twice")
    if not found:
        return None
    cells = table.pop(found[0])
    numbers = {text: channel_number(text, path) for text in set(cells) - {""}}
    return [numbers.get(text) for text in cells]


def channel_number(text: str, path: Path) -> int:
    """Spreadsheets may write 3.0 for 3."""
    number = number_or_text(text)
    if not isinstance(number, int | float) or not number >= 0 or number % 1 != 0:
        raise SettingsError(f"{path}: '{text}' is not a channel number")
    return int(number)


def key_columns(table: dict[str, list[str]], path: Path) -> list[KeyColumn]:
    """The key of each column: the heading `Breakdown (mV)` gives `sipm.breakdown_v`."""
    homes = key_homes()
    columns: dict[str, KeyColumn] = {}
    for heading, cells in table.items():
        home, _, bare_heading = (
            heading.rpartition(".") if "." in parse_heading(heading).name else ("", "", heading)
        )
        key, factor = next(_meanings(bare_heading, homes), (parse_heading(bare_heading).name, None))
        if home.startswith("sipm.") and home != "sipm.errors":  # a cell model names its own keys
            key = bare_heading.strip().lower()
            factor = 1.0
        if factor is None and (parse_heading(bare_heading).unit or not home):
            raise SettingsError(
                f"{path}: unknown column '{heading}'; to keep it as a remark, start its name with "
                f"'note'; {advice(key, homes)}"
            )
        if (key := f"{home or homes[key]}.{key}") in columns:
            raise SettingsError(f"{path}: the column '{key}' is there twice")
        columns[key] = KeyColumn(key, factor or 1.0, cells)
    return list(columns.values())


def _meanings(heading: str, homes: dict[str, str]) -> Iterator[tuple[str, float]]:
    for name, unit in readings(heading):
        name = SYNONYMS.get(name, name)
        if name in homes and not unit:
            yield name, 1.0
        elif f"{name}_{unit}" in homes:
            yield f"{name}_{unit}", 1.0
        elif name in _SHARES and (factor := unit_factor(unit, "fraction")):
            yield name, factor
        for key in homes if unit else ():
            key_heading = Heading(*key.rsplit("_", 1)) if "_" in key else Heading(key, "")
            if name in (key_heading.name, key) and (factor := unit_factor(unit, key_heading.unit)):
                yield key, factor


def number_or_text(text: str) -> Any:
    """A cell's value."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
