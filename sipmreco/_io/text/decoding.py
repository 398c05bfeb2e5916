"""From the bytes of a text file to a string."""

import codecs
from pathlib import Path

from sipmreco._errors import SettingsError, SipmrecoError

MAX_TEXT_BYTES = 2**28

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_LOOKALIKES = {
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000, 0x0B, 0x0C], " "),
    **dict.fromkeys([0xAD, *range(0x200B, 0x2010), 0x2060], ""),
    **dict.fromkeys([0x2010, 0x2011, 0x2012, 0x2013, 0x2212], "-"),
    **{0xFEE0 + ord(bracket): bracket for bracket in "()[]"},  # as East Asian keyboards type them
}


def read_text(path: str | Path, *, error: type[SipmrecoError] = SettingsError) -> str:
    """The file's text in any usual encoding, with plain newlines and no byte-order mark."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(2**16)
            _refuse_binary(raw, path, error)
            raw += file.read(MAX_TEXT_BYTES)
    except OSError as cause:
        raise error(f"{path}: cannot be read: {cause.strerror}") from None
    if len(raw) > MAX_TEXT_BYTES:
        raise error(f"{path}: is larger than the {MAX_TEXT_BYTES >> 20} MiB allowed for text")
    encoding = _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise error(f"{path}: is not valid {encoding.upper()}; save it as UTF-8") from None
        # Numbers and keys are the same in every legacy code page; only remarks can differ.
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def plain(text: str) -> str:
    """The text with the spaces, minus signs and brackets of a plain keyboard."""
    return text.translate(_LOOKALIKES)


def _marked_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16; else None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    even = raw[:200:2]
    odd = raw[1:200:2]
    if 0 not in even and odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    if 0 not in odd and even.count(0) > len(even) / 2:
        return "utf-16-be"
    return None


def _refuse_binary(head: bytes, path: str | Path, error: type[SipmrecoError]) -> None:
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise error(f"{path}: is a workbook or an archive, not text; save it as CSV")
    if head.startswith(b"version https://git-lfs"):
        raise error(f"{path}: is a Git LFS pointer, not the file itself; run `git lfs pull`")
    if b"\0" in head.rstrip(b"\0") and _marked_encoding(head) is None:
        raise error(f"{path}: is a binary file, not text")
