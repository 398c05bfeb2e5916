"""From a table of conditions to blocks of columns, as the recorded settings hold them."""

import math
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.text.headings import parse_heading
from sipmreco._io.text.named_columns import read_table_in_blocks
from sipmreco._settings.channel_table import (
    KeyColumn,
    key_columns,
    names_boards,
    number_or_text,
    take_channels,
)
from sipmreco._settings.conditions.packing import packed
from sipmreco._settings.curves import FILE_KEYS

ALL_CHANNELS = -1
FILES_COLUMN = "settings"
FILES_JOINER = " + "
_EDGE_WORDS = {"first": ("first", "from", "start", "since"), "last": ("last", "to", "until", "end")}
EDGE_HEADINGS = {
    edge: [form.format(word) for word in words for form in ("{}", "{}_run", "run_{}", "{}_time")]
    for edge, words in _EDGE_WORDS.items()
}
_ONE_RUN = "run"
_BLOCK_ROWS = 50_000


def read_conditions(
    path: Path, read_files: Callable[[list[Path]], Tables]
) -> tuple[list[Any], bool]:
    """The blocks, and whether the table or its files number channels by their boards.

    Each block has `first`, `last` and `channel`, the names in `keys`, and their `values`.
    """
    known = [*EDGE_HEADINGS["first"], *EDGE_HEADINGS["last"], _ONE_RUN]
    blocks = []
    has_boards = False
    for table in read_table_in_blocks(path, known, _BLOCK_ROWS):
        if _ONE_RUN in table and not table.keys() & EDGE_HEADINGS.keys():
            table["first"] = table.pop(_ONE_RUN)
            table["last"] = table["first"]
        first, begins_by_date = _edges(table, "first", path)
        last, ends_by_date = _edges(table, "last", path)
        has_boards |= names_boards(table)
        channels = take_channels(table, path) or [None] * len(first)
        files = table.pop(FILES_COLUMN, None)
        columns = key_columns(table, path)
        keys = [column.key for column in columns]
        values = [_values(c, path) for c in columns]
        if files:
            keys.insert(0, FILES_COLUMN)
            values.insert(0, [text and read_files(_files(text, path)) for text in files])
            has_boards |= any(
                tables.get("input", {}).get("board_stride") for tables in values[0] if tables
            )
        block = {"first": first, "last": last, "keys": keys, "values": values}
        block |= {"units": ["unix seconds"]} if begins_by_date or ends_by_date else {}
        blocks.append(
            packed(block | {"channel": [ALL_CHANNELS if n is None else n for n in channels]})
        )
    return blocks, has_boards


def edge_value(text: str, edge: str) -> int | float:
    """A number, or a date and time as seconds since 1970; UTC unless it names a zone.

    As the `last` edge, a date alone includes its whole day.
    """
    number = number_or_text(text)
    if not isinstance(number, str) and not math.isnan(number):
        return number  # type: ignore[no-any-return]
    moment = datetime.fromisoformat(text)
    if edge == "last" and len(text) <= len("2026-05-01"):
        return math.nextafter((moment + timedelta(days=1)).replace(tzinfo=UTC).timestamp(), 0)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _edges(table: dict[str, list[str]], edge: str, path: Path) -> tuple[list[int | float], bool]:
    """Take that column out of the table, and say whether it holds dates."""
    found = [heading for heading in table if parse_heading(heading).name in EDGE_HEADINGS[edge]]
    if len(found) != 1:
        raise SettingsError(f"{path}: needs one column '{edge}', and has {', '.join(table)}")
    texts = table.pop(found[0])
    by_text = {"": math.inf if edge == "last" else -math.inf}
    for text in set(texts) - {""}:
        try:
            by_text[text] = edge_value(text, edge)
        except ValueError:
            raise SettingsError(
                f"{path}: '{text}' in the column '{edge}' is no number, and no date as 2026-05-01"
            ) from None
    has_dates = any(text and isinstance(number_or_text(text), str) for text in by_text)
    return [by_text[text] for text in texts], has_dates


def _values(column: KeyColumn, path: Path) -> list[Any]:
    """The value in each row of a column.

    Empty text stays empty. Curves are read now, so that the record needs no file.
    """
    read = FILE_KEYS.get(tuple(column.key.split(".")))  # type: ignore[arg-type]
    by_text: dict[str, Any] = {"": ""}
    for row, text in enumerate(column.texts):
        if text not in by_text:
            value = column.value(row, path)
            by_text[text] = read(Path(value)).tolist() if read else value
    return [by_text[text] for text in column.texts]


def _files(text: str, path: Path) -> list[Path]:
    return [path.parent / name.strip() for name in text.split(FILES_JOINER)]
