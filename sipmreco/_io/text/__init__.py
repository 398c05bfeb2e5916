"""Text as people type it and spreadsheets save it."""

from sipmreco._io.text.bare_numbers import read_numbers
from sipmreco._io.text.decoding import read_text
from sipmreco._io.text.named_columns import numbers, read_table
from sipmreco._io.text.toml import read_toml

__all__ = ["numbers", "read_numbers", "read_table", "read_text", "read_toml"]
