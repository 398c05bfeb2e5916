"""Telling from its size in which unit a time is written."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._physics.jit import Ints

NO_UNIT = -1
SECONDS = 0
_FIRST_S = 6e8  # in 1989
_LAST_S = 4e9  # in 2096
_UNITS = (
    ("seconds since 1970", _FIRST_S, _LAST_S),
    ("milliseconds since 1970", 1e3 * _FIRST_S, 1e3 * _LAST_S),
    ("microseconds since 1970", 1e6 * _FIRST_S, 1e6 * _LAST_S),
    ("nanoseconds since 1970", 1e9 * _FIRST_S, 1e9 * _LAST_S),
    ("day numbers of a spreadsheet", 32_509, 71_955),
    ("Julian days", 2_447_527, 2_486_974),
    ("dates as YYYYMMDD", 1989_01_01, 2096_12_31),
    ("dates as YYYYMMDDhhmm", 1989_01_01e4, 2097_01_01e4),
    ("dates as YYYYMMDDhhmmss", 1989_01_01e6, 2097_01_01e6),
)
"""Each unit, and how it writes the years from 1989 to 2096. No two of these spans overlap."""
UNIX_TIMES = range(4)
"""The units that count from 1970. Unlike the others, they can hardly be run numbers."""


def units_of(values: NDArray[Any]) -> Ints:
    """The number of the unit in which each value is a time of our age, or else `NO_UNIT`."""
    units = np.full(len(values), NO_UNIT)
    for number, (_, first, last) in enumerate(_UNITS):
        units[(first <= values) & (values <= last)] = number
    return units


def unit_name(unit: int) -> str:
    """For a message."""
    return "no times" if unit == NO_UNIT else _UNITS[unit][0]
