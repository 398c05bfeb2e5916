"""A column's heading: its name, and the unit that may follow it."""

import re
from typing import NamedTuple

_PREFIXES = {"k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}


def _with_prefixes(base: str, prefixes: str) -> dict[str, float]:
    return {prefix + base: _PREFIXES[prefix] for prefix in ("", *prefixes)}


def _spelt(*units: str, factor: float = 1.0) -> dict[str, float]:
    return dict.fromkeys(units, factor)


UNITS: dict[str, dict[str, float]] = {
    "time": _with_prefixes("s", "munp")
    | _with_prefixes("sec", "munp")
    | _spelt("second", "seconds"),
    "voltage": _with_prefixes("v", "kmu") | _spelt("volt", "volts"),
    "charge": _with_prefixes("c", "npf"),
    "area": _with_prefixes("vs", "np") | {"vns": 1e-9, "mvns": 1e-12, "vus": 1e-6},
    "current": _with_prefixes("a", "munp"),
    # Headings are read in lower case, and nobody means milliohm or millihertz here.
    "resistance": _with_prefixes("ohm", "k") | {"mohm": 1e6, "ohms": 1.0},
    "frequency": _with_prefixes("hz", "k") | {"mhz": 1e6, "ghz": 1e9},
    "capacitance": _with_prefixes("f", "unpf"),
    "length": _with_prefixes("m", "mu") | {"cm": 0.01},
    "temperature": _spelt("c", "degc", "celsius"),
    "share": {"percent": 0.01, "fraction": 1.0},
    "counts": _spelt("adc", "adu", "lsb", "counts", "count", "adccounts", "au", "arb", "arbunits"),
    "samples": _spelt("sample", "samples", "ticks", "bins"),
    "pe": _spelt("pe"),
    "photons": _spelt("photons"),
}
"""For each kind of quantity, its units as multiples of one of them."""
_ALL_UNITS = {unit for units in UNITS.values() for unit in units}
_SYMBOLS = str.maketrans(
    {"\u00b5": "u", "\u03bc": "u", "\u03c9": "ohm", "\u00b0": "deg", "%": "percent"}
)
_SET_APART = re.compile(r"(.+?)_*(?:[(\[{](.*)[)\]}]|/(.+)|,_*(.+)|_in_(.+))")


class Heading(NamedTuple):
    """A column's name and unit, in lower case. `unit` is empty where none is set apart."""

    name: str
    unit: str


def parse_heading(text: str) -> Heading:
    """The name and unit in a heading: `time_(s)`, `time_[s]` and `time/s` give `time` and `s`."""
    if match := _SET_APART.fullmatch(text):
        unit = plain_unit(next(group for group in match.groups()[1:] if group is not None))
        follows_comma_or_in = match[4] is not None or match[5] is not None
        if unit in _ALL_UNITS or not follows_comma_or_in:
            return Heading(_plain_name(match[1]), unit)
    return Heading(_plain_name(text), "")


def readings(text: str) -> list[Heading]:
    """The ways to read a heading: as it stands, and with its end for a unit, as in `time_us`."""
    heading = parse_heading(text)
    if heading.unit:
        return [heading]
    words = heading.name.split("_")
    cuts = [Heading("_".join(words[:-n]), plain_unit("".join(words[-n:]))) for n in (2, 1)]
    with_unit = [cut for cut in cuts if cut.name and cut.unit in _ALL_UNITS]
    return [heading, *with_unit]


def plain_unit(text: str) -> str:
    """The unit without brackets, dots and multiplication signs. A dash or a 1 means no unit."""
    unit = re.sub(r"[\s_.*\u00b7()\[\]-]", "", text.lower().translate(_SYMBOLS))
    return "" if unit == "1" else unit


def is_unit(text: str) -> bool:
    """Whether a field could belong to a row of units."""
    return plain_unit(text) in ("", *_ALL_UNITS) or text[0] + text[-1] in ("()", "[]")


def unit_factor(unit: str, wanted: str, kind: str | None = None) -> float | None:
    """The factor from `unit` to `wanted`; None if these measure different things."""
    for name, units in UNITS.items():
        if kind in (None, name) and unit in units and wanted in units:
            return float(f"{units[unit] / units[wanted]:.12g}")
    return None


def _plain_name(text: str) -> str:
    return re.sub(r"[_-]+", "_", text.translate(_SYMBOLS)).strip("_")
