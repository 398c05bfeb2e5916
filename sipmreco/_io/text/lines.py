"""The lines of a table of text, and their fields: what stands between two delimiters."""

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
    """The lines that hold more than delimiters and rules, each with its number from 1."""
    lines = enumerate(plain(read_text(path, error=error)).split("\n"), 1)
    filled = [(number, line) for number, line in lines if line.strip(' \t,;|"-=')]
    if not filled:
        raise error(f"{path}: is empty")
    return filled


def without_comments(lines: Lines) -> Lines:
    """The lines that are no remarks. A spreadsheet's #N/A is a missing value, and stays."""
    return [
        (number, line)
        for number, line in lines
        if not line.lstrip(' \t"').startswith(_COMMENT) or NOT_FINITE.match(line.lstrip(' \t"'))
    ]


def split_fields(line: str, delimiter: str) -> list[str]:
    """The fields of a line, without their quotes and the spaces around them."""
    if delimiter == WHITESPACE:
        line = line.replace("\t", " ").strip()
    if not _NEEDS_PARSING.search(line):
        return line.split(delimiter)
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        fields = line.split(delimiter)
    return [field.strip().strip("'").strip() for field in fields]


def split_rows(lines: Lines, delimiter: str) -> Rows:
    """The fields of each line that has any, with the line's number."""
    rows = ((number, split_fields(line, delimiter)) for number, line in lines)
    return [(number, row) for number, row in rows if any(row)]


def with_decimal_points(rows: Rows, delimiter: str) -> Rows:
    """The rows with points for decimal commas. A mark that may separate thousands is refused."""
    fields = [(number, field) for number, row in rows for field in row]
    commas = [
        (number, field) for number, field in fields if "," in field and WITH_COMMA.fullmatch(field)
    ]
    if not commas:
        return rows
    points = [
        (number, field) for number, field in fields if "." in field and NUMBER.fullmatch(field)
    ]
    all_may_be_thousands = all(_MAYBE_THOUSANDS.fullmatch(field) for _, field in commas)
    comma_is_decimal = delimiter == ";" or not all_may_be_thousands
    if points or not comma_is_decimal:
        for number, field in commas + points:
            if _MAYBE_THOUSANDS.fullmatch(field):
                raise LineError(
                    number,
                    f"{field!r} may be a decimal or hold a thousands separator; "
                    "write decimal points throughout, and no thousands separators",
                )
    return [(number, [_with_point(field) for field in row]) for number, row in rows]


def _with_point(field: str) -> str:
    return field.replace(",", ".") if WITH_COMMA.fullmatch(field) else field


def is_number(field: str) -> bool:
    """Whether this is a finite number, written with a decimal point if any."""
    return bool(NUMBER.fullmatch(field)) and math.isfinite(float(field))


def holds_only_numbers(line: str) -> bool:
    """Whether all of a line is numbers, whatever its delimiter."""
    return all(NUMBER.fullmatch(word) for word in re.findall(r"""[^\s,;|"']+""", line))
