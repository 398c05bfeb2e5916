"""Tables of bare numbers, which may have a title and headings above them."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import SettingsError, SipmrecoError
from sipmreco._io.text.headings import is_unit
from sipmreco._io.text.lines import (
    NOT_FINITE,
    NUMBER,
    WHITESPACE,
    WITH_COMMA,
    LineError,
    Lines,
    holds_only_numbers,
    is_number,
    read_lines,
    split_rows,
    with_decimal_points,
    without_comments,
)
from sipmreco._io.text.named_columns import header_fields, with_units, without_index


def read_numbers(
    path: str | Path, *, error: type[SipmrecoError] = SettingsError
) -> NDArray[np.float64]:
    """Rows by columns of finite numbers, below any title or header."""
    values, _, _ = _read(path, error)
    return values


def read_headed_numbers(path: str | Path) -> dict[str, list[str]]:
    """The fields under each heading, as `read_table` gives them; `#1`, `#2`, ... without any."""
    values, above, delimiter = _read(path, SettingsError)
    width = values.shape[1]
    headings = _headings(above, delimiter, width)
    if not headings and above and width > 1:
        number, line = above[-1]
        if _names_a_unit(line):
            raise SettingsError(
                f"{path}: line {number} names a unit, but is no heading for each of the {width} "
                "columns; separate its headings as the numbers are separated"
            )
    names = headings or [f"#{number}" for number in range(1, width + 1)]
    if headings and len(set(names)) < width:
        names = [
            f"#{number}_({name})" if is_unit(name) else f"{name}#{number}"
            for number, name in enumerate(names, 1)
        ]
    columns = [list(map(repr, column)) for column in values.T.tolist()]
    return without_index(path, dict(zip(names, columns, strict=True)))


def _headings(above: Lines, delimiter: str, width: int) -> list[str]:
    """The headings of `width` columns, from the lines above the numbers; empty without any."""
    headings: list[str] = []
    # Nearest first: a row of units may stand between the headings and the numbers.
    for _, line in reversed(above[-2:]):
        fields = _split_into(width, line, delimiter)
        if fields is None or any(map(is_number, fields)):
            break
        if headings:
            return with_units(fields, headings)
        headings = fields
        if not all(map(is_unit, fields)):
            break
    return headings


def _split_into(width: int, line: str, likely_delimiter: str) -> list[str] | None:
    """The line's headings, by the first delimiter that gives `width` of them."""
    for delimiter in (likely_delimiter, "\t", ";", ",", WHITESPACE):
        fields = header_fields(line, delimiter)
        if len(fields) >= width and not any(fields[width:]):
            return fields[:width]
    return None


def _names_a_unit(line: str) -> bool:
    return bool(re.search(r"[(\[/_]\s*([mu\u00b5p]?s|[mu\u00b5]V)\b", line))


def _read(path: str | Path, error: type[SipmrecoError]) -> tuple[NDArray[np.float64], Lines, str]:
    """The numbers, all lines above them, and their delimiter."""
    everything = read_lines(path, error)
    lines = [(number, line.partition(" #")[0]) for number, line in without_comments(everything)]
    first = next((i for i, (_, line) in enumerate(lines) if holds_only_numbers(line)), None)
    if first is None:
        raise error(f"{path}: holds no row of numbers alone; remove any column of text")
    delimiter = _delimiter_of_numbers([line for _, line in lines[first:]])
    try:
        rows = with_decimal_points(split_rows(lines[first:], delimiter), delimiter)
        used = sorted({i for _, row in rows for i, field in enumerate(row) if field})
        for number, row in split_rows(lines[:first], delimiter):
            _refuse_mistyped_first_row(number, [field for field in row if field], len(used))
        values = np.array([_row_of_numbers(number, row, used) for number, row in rows])
    except LineError as cause:
        raise error(f"{path}: {cause}") from None
    first_number, _ = lines[first]
    above = [(number, line) for number, line in everything if number < first_number]
    return values, above, delimiter


def _delimiter_of_numbers(lines: list[str]) -> str:
    """What separates the numbers in these lines, where a comma may also be a decimal mark."""
    for delimiter in ";|":
        if any(delimiter in line for line in lines):
            return delimiter
    words = [word for line in lines for word in line.split()]
    if not all(NUMBER.fullmatch(word) or WITH_COMMA.fullmatch(word) for word in words):
        return "," if any("," in line and "\t" not in line for line in lines) else WHITESPACE
    # "3,5" is one number or two. Of two columns the first is a time or a voltage, which ascends.
    if len(words) == len(lines) and any(WITH_COMMA.fullmatch(word) for word in words):
        firsts = [float(word.partition(",")[0].strip("+") or 0) for word in words]
        if sum(a < b for a, b in pairwise(firsts)) > 0.8 * (len(firsts) - 1):
            return ","
    return WHITESPACE


def _refuse_mistyped_first_row(number: int, row: list[str], width: int) -> None:
    """Refuse a line above the numbers that looks like a mistyped row of them, not a title."""
    looks_numeric = re.fullmatch(r"[-+.]*\d\S{0,24}", row[0]) or NOT_FINITE.match(row[0])
    # As in "about 1.5, 0.11".
    has_a_word = len(row) == width > 1 and all(is_number(field.split()[-1]) for field in row)
    if (len(row) <= width and looks_numeric) or (has_a_word and is_number(row[-1])):
        raise LineError(
            number, f"{' '.join(row)!r} is not a row of numbers; if it is a title, start it with #"
        )


def _row_of_numbers(number: int, row: list[str], used: list[int]) -> list[float]:
    filled = [field for field in row if field]
    for field in filled:
        if not is_number(field):
            raise LineError(number, f"{field[:40]!r} is not a finite number")
    if len(filled) != len(used):
        raise LineError(number, f"has {len(filled)} numbers, but other rows have {len(used)}")
    return [float(field) for field in filled]
