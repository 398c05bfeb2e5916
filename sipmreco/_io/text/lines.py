"""The lines and cells of a table of text."""

import csv
import math
import re
from pathlib import Path

from sipmreco._errors import SipmrecoError
from sipmreco._io.text.decoding import plain, read_text

WHITESPACE = " "
_COMMENT = ("#", "%", "//")
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
WITH_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
NOT_FINITE = re.compile(r"[-+]?(nan|n/a|inf(inity)?)\b|#(n/a|div/0|value|ref|num|name)", re.I)
_NEEDS_PARSING = re.compile(r"""[\s"']""")

Lines = list[tuple[int, str]]
Rows = list[tuple[int, list[str]]]


class LineError(Exception):
    """A mistake in one line of a file."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def read_lines(path: str | Path, error: type[SipmrecoError]) -> Lines:
    lines = enumerate(plain(read_text(path, error=error)).split("\n"), 1)
    filled = [(number, line) for number, line in lines if line.strip(' \t,;|"-=')]
    if not filled:
        raise error(f"{path}: is empty")
    return filled


def without_comments(lines: Lines) -> Lines:
    # A spreadsheet's #N/A is a missing value, not a remark.
    return [
        (number, line)
        for number, line in lines
        if not line.lstrip(' \t"').startswith(_COMMENT) or NOT_FINITE.match(line.lstrip(' \t"'))
    ]


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        line = line.replace("\t", " ").strip()
    if not _NEEDS_PARSING.search(line):
        return line.split(delimiter)
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip().strip("'").strip() for cell in cells]


def split_rows(lines: Lines, delimiter: str) -> Rows:
    rows = ((number, split_cells(line, delimiter)) for number, line in lines)
    return [(number, row) for number, row in rows if any(row)]


def with_decimal_points(rows: Rows, delimiter: str) -> Rows:
    """Decimal commas made points, unless a mark might as well separate thousands."""
    cells = [(number, cell) for number, row in rows for cell in row]
    commas = [
        (number, cell) for number, cell in cells if "," in cell and WITH_COMMA.fullmatch(cell)
    ]
    if not commas:
        return rows
    points = [(number, cell) for number, cell in cells if "." in cell and NUMBER.fullmatch(cell)]
    comma_is_decimal = delimiter == ";" or not all(_MAYBE_THOUSANDS.fullmatch(c) for _, c in commas)
    if points or not comma_is_decimal:
        for number, cell in commas + points:
            if _MAYBE_THOUSANDS.fullmatch(cell):
                raise LineError(
                    number,
                    f"{cell!r} may be a decimal or hold a thousands separator; "
                    "write decimal points throughout, and no thousands separators",
                )
    return [
        (number, [cell.replace(",", ".") if WITH_COMMA.fullmatch(cell) else cell for cell in row])
        for number, row in rows
    ]


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) and math.isfinite(float(cell))


def holds_only_numbers(line: str) -> bool:
    return all(NUMBER.fullmatch(word) for word in re.findall(r"""[^\s,;|"']+""", line))
