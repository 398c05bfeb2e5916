"""Per-channel settings from a spreadsheet."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._hooks.source import BOARD_NAMES, BOARD_STRIDE
from sipmreco._io.text import read_table
from sipmreco._io.text.headings import UNITS, Heading, parse_heading, readings, unit_factor
from sipmreco._settings.curves import FILE_KEYS
from sipmreco._settings.hints import SYNONYMS, advice, key_homes

INPUT_KEYS = (
    *("sample_ns", "volts_per_count", "polarity", "adc_range", "dead", "low_gain_channel"),
    *("sample_range", "missing_value", "x_mm", "y_mm"),
    *("charge_per_pe", "charge_pedestal", "charge_noise"),
)
"""The keys of `[input]` that a channel may have of its own."""
CHANNEL_HEADINGS = ("channel", "ch", "chan", "channel_id", "channel_number", "channel_no")
_SHARES = ("pde", "crosstalk", "afterpulse", "gain_spread", "illuminated_fraction")


class KeyColumn(NamedTuple):
    """A column of settings: its key as `table.key`, and the factor from its unit to the key's."""

    key: str
    factor: float
    texts: list[str]

    def value(self, row: int, path: Path) -> Any:
        """The setting in this row, in the key's unit. A file that it names lies beside `path`."""
        if self.key.endswith(".file") or tuple(self.key.split(".")) in FILE_KEYS:
            return str(path.parent.absolute() / self.texts[row])
        value = number_or_text(self.texts[row])
        if self.factor != 1 and isinstance(value, str):
            raise SettingsError(f"{path}: {self.key} = '{value}' is not a number")
        return value if self.factor == 1 else float(f"{value * self.factor:.12g}")


def read_channel_table(path: Path) -> tuple[Tables, bool]:
    """`{channel: {"table.key": value}}` from the table's columns, and whether it names boards."""
    table = read_table(path, CHANNEL_HEADINGS)
    has_boards = names_boards(table)
    numbers = take_channels(table, path)
    columns = key_columns(table, path)
    channels: Tables = {}
    for row, number in enumerate(numbers or ()):
        if number is None:
            raise SettingsError(f"{path}: row {row + 1} below the header has no channel number")
        if str(number) in channels:
            raise SettingsError(f"{path}: channel {number} has two rows")
        channels[str(number)] = {c.key: c.value(row, path) for c in columns if c.texts[row]}
    return channels, has_boards


def names_boards(table: dict[str, list[str]]) -> bool:
    """Whether the table has a column of boards.

    Such a table numbers its channels with `BOARD_STRIDE`, whichever boards an input holds.
    """
    return any(parse_heading(heading).name in BOARD_NAMES for heading in table)


def take_channels(table: dict[str, list[str]], path: Path) -> list[int | None] | None:
    """Take the columns `channel` and `board` out of the table; None where a row has none."""
    channels = _take_numbers(table, CHANNEL_HEADINGS, path)
    boards = _take_numbers(table, BOARD_NAMES, path)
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


def _take_numbers(
    table: dict[str, list[str]], names: Sequence[str], path: Path
) -> list[int | None] | None:
    """Take the column that has one of these `names` out of the table, if there is one."""
    found = [heading for heading in table if parse_heading(heading).name in names]
    if len(found) > 1:
        raise SettingsError(f"{path}: the column '{names[0]}' is there twice")
    if not found:
        return None
    texts = table.pop(found[0])
    numbers = {text: channel_number(text, path) for text in set(texts) - {""}}
    return [numbers.get(text) for text in texts]


def channel_number(text: str, path: Path) -> int:
    """The channel that this text names. Spreadsheets may write 3.0 for 3."""
    number = number_or_text(text)
    if not isinstance(number, int | float) or not number >= 0 or number % 1 != 0:
        raise SettingsError(f"{path}: '{text}' is not a channel number")
    return int(number)


def key_columns(table: dict[str, list[str]], path: Path) -> list[KeyColumn]:
    """The key of each column: the heading `Breakdown (mV)` gives `sipm.breakdown_v`."""
    homes = key_homes()
    columns: dict[str, KeyColumn] = {}
    for heading, texts in table.items():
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
        key = f"{home or homes[key]}.{key}"
        if key in columns:
            raise SettingsError(f"{path}: the column '{key}' is there twice")
        columns[key] = KeyColumn(key, factor or 1.0, texts)
    return list(columns.values())


def _meanings(heading: str, homes: dict[str, str]) -> Iterator[tuple[str, float]]:
    """Each key that a heading may stand for, the likeliest first, with the factor of its unit."""
    for name, unit in readings(heading):
        name = SYNONYMS.get(name, name)
        if name in homes and not unit:
            yield name, 1.0
        elif f"{name}_{unit}" in homes:
            yield f"{name}_{unit}", 1.0
        elif name in _SHARES and unit in UNITS["share"]:
            yield name, UNITS["share"][unit]
        for key in homes if unit else ():
            key_heading = Heading(*key.rsplit("_", 1)) if "_" in key else Heading(key, "")
            if name not in (key_heading.name, key):
                continue
            if factor := unit_factor(unit, key_heading.unit):
                yield key, factor


def number_or_text(text: str) -> Any:
    """The text as an int or a float where it is one, and else as it is."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
