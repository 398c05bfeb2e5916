"""Entering a calibration's file into a table of conditions, with all else left as it was typed."""

import csv
import io
import os
from pathlib import Path

from sipmreco._errors import SettingsError
from sipmreco._io.output import whole_file
from sipmreco._io.text import read_text
from sipmreco._io.text.headings import parse_heading
from sipmreco._io.text.lines import WHITESPACE, read_lines, split_fields, without_comments
from sipmreco._io.text.named_columns import find_header, header_fields
from sipmreco._messages import Argument, Message
from sipmreco._settings.channel_table import CHANNEL_HEADINGS
from sipmreco._settings.conditions.rows import Rows
from sipmreco._settings.conditions.table import (
    EDGE_HEADINGS,
    FILES_COLUMN,
    FILES_JOINER,
    edge_value,
    read_conditions,
)


class NewRow:
    """A row that names a calibration's file for some runs.

    Making one checks that it fits into the table, so do that before a long calibration.
    """

    def __init__(self, table: Path, span: str, settings_file: str) -> None:
        self._edges = span.split(".." if ".." in span else ":")
        if len(self._edges) == 1:
            self._edges *= 2
        try:
            self._first, self._last = map(edge_value, self._edges, ["first", "last", ""])
        except ValueError:
            raise SettingsError(
                Message(Argument("runs"), f" {span}: write one run, or FIRST:LAST")
            ) from None
        self._table = table
        self._name = os.path.relpath(Path(settings_file).resolve(), table.resolve().parent)
        if FILES_JOINER in self._name or "\n" in self._name:
            raise SettingsError(f"{settings_file}: a table of conditions cannot name this file")
        self._text()

    def write(self) -> None:
        """Create or extend the table."""
        text = self._text()
        with whole_file(self._table, overwrite=True) as partial:
            partial.write_text(text, encoding="utf-8")

    def _text(self) -> str:
        """The whole table, with the file's name in a new row or in that of the same runs."""
        if not self._table.exists():
            Rows([self._as_block()])
            return f"first,last,{FILES_COLUMN}\n{_line([*self._edges, self._name], ',')}\n"
        blocks, _ = read_conditions(self._table, lambda files: {})
        lines = read_lines(self._table, SettingsError)
        position, delimiter = find_header(self._table, lines, EDGE_HEADINGS["first"], SettingsError)
        if delimiter == WHITESPACE:
            raise SettingsError(f"{self._table}: rows can be added only between commas or tabs")
        text = read_text(self._table, error=SettingsError).rstrip("\n").split("\n")
        names = [parse_heading(name).name for name in header_fields(lines[position][1], delimiter)]
        rows = dict(without_comments(lines[position + 1 :]))
        if FILES_COLUMN not in names:
            names.append(FILES_COLUMN)
            text[lines[position][0] - 1] += delimiter + FILES_COLUMN
            rows = {number: line + delimiter for number, line in rows.items()}
        at = [
            next(i for i, n in enumerate(names) if n in headings)
            for headings in EDGE_HEADINGS.values()
        ]
        files = names.index(FILES_COLUMN)
        is_new = True
        for number, line in rows.items():
            values = split_fields(line, delimiter)
            has_channel = any(
                value
                for name, value in zip(names, values, strict=False)
                if name in CHANNEL_HEADINGS
            )
            if not has_channel and [values[i] for i in at] == self._edges:
                earlier = [name for name in values[files].split(FILES_JOINER) if name]
                values[files] = FILES_JOINER.join(dict.fromkeys([*earlier, self._name]))
                line = _line(values, delimiter)
                is_new = False
            text[number - 1] = line
        if is_new:
            Rows([*blocks, self._as_block()])
            filled = dict(zip([*at, files], [*self._edges, self._name], strict=True))
            text.append(_line([filled.get(i, "") for i in range(len(names))], delimiter))
        return "\n".join(text) + "\n"

    def _as_block(self) -> dict[str, list[int | float]]:
        return {"first": [self._first], "last": [self._last], "channel": [-1], "keys": []}


def _line(values: list[str], delimiter: str) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="").writerow(values)
    return text.getvalue()
