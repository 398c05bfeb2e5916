"""Settings files."""

import re
import tomllib
from pathlib import Path
from typing import Any

from sipmreco._errors import SettingsError, SipmrecoError
from sipmreco._io.text.decoding import plain, read_text

_STRING_OR_COMMENT = re.compile(
    r"""("{3}(?s:.*?)"{3}|'{3}(?s:.*?)'{3}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)"""
)
_FIXES = (
    (r"^[^=]*=\s*(#|$)", "write a value after the ="),
    (r"[\u2018-\u201f\xab\xbb]", 'replace the typographic quotes with straight ones (")'),
    (r"=\s*[-+]?\d+,\d", "write a decimal point, not a comma, and no thousands separator"),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "write a digit on both sides of the decimal point"),
    (r"=\s*[-+]?0\d", "write the number without leading zeros"),
    (r"=\s*[-+]?\d[\d.]*[ ']\d", "write the number without a thousands separator"),
    (r"=\s*[-+]?\d[\d.]*\s*[^\d\s.#eE]", "write the number alone; the key's name gives the unit"),
    (r"=\s*(True|TRUE|False|FALSE)\b", "write true and false in lower case"),
    (r'=\s*"[^"]*\\', "put a path with backslashes in single quotes"),
    (r"=\s*(?!true|false)[A-Za-z/]", 'put text in quotes ("...")'),
    (r"^\s*[^=\[#]*$", "write `key = value`, and start a title or a remark with #"),
)


def read_toml(path: str | Path, *, error: type[SipmrecoError] = SettingsError) -> dict[str, Any]:
    """The tables of a TOML file. A mistake gets a message with its line and, if known, its fix."""
    pieces = _STRING_OR_COMMENT.split(read_text(path, error=error))
    pieces[::2] = map(plain, pieces[::2])  # strings and comments stay as they were typed
    text = "".join(pieces)
    try:
        return tomllib.loads(text)
    except ValueError as cause:
        raise error(f"{path}: {_explain(str(cause), text)}") from None
    except RecursionError:
        raise error(f"{path}: is nested too deeply to be settings") from None


def _explain(message: str, text: str) -> str:
    """The parser's `message` about `text`, reworded with the line and how to mend it."""
    lines = text.split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", message)
    if place is None:
        return f"is not valid TOML: {message}"
    number = int(place[1] or len(text.rstrip().split("\n")))
    line = lines[number - 1].strip()
    cause = message[: place.start()]
    if re.search("overwrite|twice", cause):
        fix = "this is given twice"
    else:
        fix = next((fix for pattern, fix in _FIXES if re.search(pattern, line[:200])), cause)
    return f"line {number} is not valid TOML: {line[:100]!r}: {fix}"
