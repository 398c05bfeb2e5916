"""Tables of text with named columns."""

import functools
import logging
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import SettingsError, SipmrecoError
from sipmreco._io.text.headings import is_unit, plain_unit, readings
from sipmreco._io.text.lines import (
    WHITESPACE,
    LineError,
    Lines,
    Rows,
    holds_only_numbers,
    is_number,
    read_lines,
    split_fields,
    split_rows,
    with_decimal_points,
    without_comments,
)

_DELIMITERS = (";", "\t", ",", "|", WHITESPACE)
_REMARKS = re.compile(r"(comment|remark|note).*")
_INDEX = re.compile(r"|index|unnamed:_\d+|level_0")


def read_table(
    path: str | Path, known: Iterable[str], *, error: type[SipmrecoError] = SettingsError
) -> dict[str, list[str]]:
    """The fields under each lower-cased column name; the header is the row with `known` names."""
    return next(read_table_in_blocks(path, known, sys.maxsize, error))


def read_table_in_blocks(
    path: str | Path, known: Iterable[str], n_rows: int, error: type[SipmrecoError] = SettingsError
) -> Iterator[dict[str, list[str]]]:
    """What `read_table` gives, `n_rows` at a time, for a table that would fill the memory."""
    lines = read_lines(path, error)
    position, delimiter = find_header(path, lines, known, error)
    below = without_comments(lines[position + 1 :])
    header_number, header_line = lines[position]
    header = header_fields(header_line, delimiter)
    for start in range(0, max(1, len(below)), n_rows):
        rows = split_rows(below[start : start + n_rows], delimiter)
        yield _columns(path, header_number, header, rows, delimiter, error)


def find_header(
    path: str | Path, lines: Lines, known: Iterable[str], error: type[SipmrecoError]
) -> tuple[int, str]:
    """The index of the line with the `known` column names, and its delimiter."""
    known = [name.lower() for name in known]
    found = _find_header(lines, set(known))
    if found is None:
        names = ", ".join(known[:12])
        raise error(f"{path}: has no header row; expected column names such as {names}")
    return found


def _columns(
    path: str | Path,
    header_number: int,
    header: list[str],
    rows: Rows,
    delimiter: str,
    error: type[SipmrecoError],
) -> dict[str, list[str]]:
    """The fields of each column, by its heading.

    A row of units is joined into `header`, so that it holds for later blocks too.
    """
    try:
        for name in header:
            if name and header.count(name) > 1:
                raise LineError(header_number, f"the column '{name}' is there twice")
        rows = [(number, row) for number, row in rows if not _repeats_header(row, header)]
        if rows and _holds_units(rows[0][1]):
            _, units = rows.pop(0)
            header[:] = with_units(header, units)
        for number, row in rows:
            if len(row) != len(header) or not all(header):
                _check_shape(number, row, header, delimiter)
        rows = with_decimal_points(rows, delimiter)
    except LineError as cause:
        raise error(f"{path}: {cause}") from None
    if not rows:
        raise error(f"{path}: has a header, but no rows")
    _, first_row = rows[0]
    # A first column without a name is kept if it is filled: it may hold row numbers.
    kept = {name: i for i, name in enumerate(header) if name or (i == 0 and first_row[0])}
    table = {name: [row[i] for _, row in rows] for name, i in kept.items()}
    return without_index(path, table)


def _repeats_header(row: list[str], header: list[str]) -> bool:
    """Whether a row is the header again, as where files were joined."""
    return not row[0][:1].isdigit() and header_fields(";".join(row), ";") == header


def _holds_units(row: list[str]) -> bool:
    return all(map(is_unit, row)) and not any(map(is_number, row))


def numbers(
    table: dict[str, list[str]],
    column: str,
    path: str | Path,
    *,
    error: type[SipmrecoError] = SettingsError,
) -> NDArray[np.float64]:
    """One column of `read_table`, in which every field must be a finite number."""
    if column not in table:
        raise error(f"{path}: has no column '{column}', only {', '.join(table)}")
    for row, field in enumerate(table[column], 1):
        if not is_number(field):
            cause = f"{field!r} is not a number" if field else "the cell is empty"
            raise error(f"{path}: column '{column}', row {row} below the header: {cause}")
    return np.array([float(field) for field in table[column]], dtype=np.float64)


def header_key(heading: str) -> str:
    """The heading in lower case, with underscores for spaces."""
    return "_".join(heading.lower().split())


def header_fields(line: str, delimiter: str) -> list[str]:
    """The keys of a line's headings. Between spaces, a unit stays with the name before it."""
    line = line.lstrip("#% ") if line.strip() != "%" else line
    if delimiter == WHITESPACE and not all(map(is_unit, line.split())):
        line = re.sub(r"\s+(?=[(\[/])|(?<=/)\s+", "_", line)
    return [header_key(field) for field in split_fields(line, delimiter)]


def with_units(header: list[str], units: list[str]) -> list[str]:
    """The headings, joined with the row of units below them."""
    padding = [""] * len(header)
    units = [plain_unit(unit) for unit in units] + padding
    return [f"{name}_({unit})" if unit else name for name, unit in zip(header, units, strict=False)]


def without_index(path: str | Path, table: dict[str, list[str]]) -> dict[str, list[str]]:
    """The table without its columns of remarks, and the row numbers that pandas writes."""

    def is_index(name: str) -> bool:
        are_whole = (is_number(field) and float(field).is_integer() for field in table[name])
        return bool(_INDEX.fullmatch(name)) and all(are_whole) and len(table) > 1

    ignored = [name for name in table if _REMARKS.fullmatch(name) or is_index(name)]
    tell_ignored(path, ignored)
    return {name: fields for name, fields in table.items() if name not in ignored}


def tell_ignored(path: str | Path, headings: Sequence[str]) -> None:
    """Name the columns that have no effect."""
    if headings:
        names = ", ".join(f"'{name}'" if name else "the row numbers" for name in headings)
        warn_of(path, f"ignored columns: {names}")


def warn_of(path: str | Path, message: str) -> None:
    """Warn once for each state of the file, since a run reads its tables several times."""
    version = Path(path).stat().st_mtime_ns if Path(path).is_file() else object()
    _warn_once(f"{path}: {message}", version)


@functools.lru_cache(maxsize=256)
def _warn_once(message: str, version: object) -> None:
    logging.getLogger("sipmreco").warning("warning: %s", message)


def _find_header(lines: Lines, known: set[str]) -> tuple[int, str] | None:
    """The line and delimiter that give the most known names: a title may hold one too."""
    best = (0, False, 0.0)
    found = None
    for position, (_, line) in enumerate(lines[:200]):
        below = without_comments(lines[position + 1 : position + 20])[:1]
        for delimiter in _DELIMITERS:
            names = [name for name in header_fields(line, delimiter) if name]
            hits = sum(any(way.name in known for way in readings(name)) for name in names)
            if hits:
                fields = [field for _, row in split_rows(below, delimiter) for field in row]
                above_numbers = len(fields) >= len(names) and any(
                    field and holds_only_numbers(field) for field in fields[:2]
                )
                score = (hits, above_numbers, hits / len(names))
                if score > best:
                    best = score
                    found = (position, delimiter)
    return found


def _check_shape(number: int, row: list[str], header: list[str], delimiter: str) -> None:
    """Refuse a row that lacks a field, or has one under no heading."""
    width = max(i for i, name in enumerate(header) if name) + 1
    if len(row) < width or any(row[width:]):
        hint = "; decimal commas need semicolons between the cells"
        raise LineError(
            number,
            f"has {len(row)} cells, but the header has {width}"
            + (hint if delimiter == "," and len(row) > width else ""),
        )
    for column, (name, field) in enumerate(zip(header, row, strict=False)):
        if field and not name and not (column == 0 and field.isdigit()):
            raise LineError(number, f"{field!r} is in a column that has no name")
