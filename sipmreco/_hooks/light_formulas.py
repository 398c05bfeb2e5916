"""The shapes of light, as `name:number:number` in ns."""

import math
import re

from sipmreco._errors import SettingsError, suggestion
from sipmreco._physics.light.shapes import (
    Box,
    Double,
    Exponential,
    Formula,
    Gaussian,
    Scintillation,
)

USAGE = {
    "box": "box:WIDTH",
    "exponential": "exponential:DECAY",
    "gaussian": "gaussian:SIGMA",
    "scintillator": "scintillator:RISE:DECAY[:SLOW_DECAY:SLOW_SHARE]",
    "double": "double:DELAY[:SECOND_OVER_FIRST[:SHAPE]]",
    "times": "times:FILE",
}
_ALIASES = {"exp": "exponential", "gauss": "gaussian", "scint": "scintillator"}
_PAPER_FLASH = "exponential:3.44"
_LARGEST_NUMBER = 1e12


def parse_formula(text: str, key: str) -> Formula:
    """The light that `text` describes; not `times`, which is no formula. Messages name `key`."""
    name, *words = (word.strip() for word in re.split(r"[:,]", text.lower()))
    name = _ALIASES.get(name, name)
    if name not in USAGE:
        raise SettingsError(f"{key}: unknown shape '{name}'; {suggestion(name, USAGE)}")
    usage_error = SettingsError(f"{key} = '{text}': write {USAGE[name]}, with times in ns")
    number_words = words[:2] if name == "double" else words  # the rest is the shape of its flashes
    try:
        numbers = [float(word) for word in number_words]
    except ValueError:
        raise usage_error from None
    if not all(math.isfinite(number) and 0 <= number < _LARGEST_NUMBER for number in numbers):
        raise usage_error
    match name, numbers:
        case "box", [width_ns]:
            return Box(width_ns)
        case "exponential", [decay_ns]:
            return Exponential(decay_ns)
        case "gaussian", [sigma_ns]:
            return Gaussian(sigma_ns)
        case "scintillator", [decay_ns]:
            return Scintillation(0.0, decay_ns)
        case "scintillator", [rise_ns, decay_ns]:
            return Scintillation(rise_ns, decay_ns)
        case "scintillator", [rise_ns, decay_ns, slow_decay_ns, slow_share] if slow_share <= 1:
            return Scintillation(rise_ns, decay_ns, slow_decay_ns, slow_share)
        case "double", [delay_ns, *ratio]:
            flash = parse_formula(":".join(words[2:]) or _PAPER_FLASH, key)
            return Double(flash, delay_ns, ratio[0] if ratio else 1.0)
    raise usage_error
