"""The shapes of light, as `name:number:number` in ns."""

import math
import re
from collections.abc import Callable

import numpy as np

from sipmreco._errors import SettingsError, suggestion
from sipmreco._io.text.sheet import Sheet
from sipmreco._physics.jit import Floats

Light = Callable[[np.random.Generator, int], Floats]
"""Draws that many arrival times in ns after the start of the light, in any order."""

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


def parse_light(text: str) -> Light:
    """The light that `text` describes; not `times`, which has no shape to draw from."""
    name, *words = (word.strip() for word in re.split(r"[:,]", text.lower()))
    name = _ALIASES.get(name, name)
    if name not in USAGE:
        raise SettingsError(f"simulate.light: unknown shape '{name}'; {suggestion(name, USAGE)}")
    wrong = SettingsError(f"simulate.light = '{text}': write {USAGE[name]}, with times in ns")
    try:
        numbers = [float(word) for word in (words[:2] if name == "double" else words)]
    except ValueError:
        raise wrong from None
    if not all(math.isfinite(number) and 0 <= number < 1e12 for number in numbers):
        raise wrong
    match name, numbers:
        case "box", [width]:
            return lambda random, count: width * random.random(count)
        case "exponential", [decay]:
            return lambda random, count: random.exponential(decay, count)
        case "gaussian", [sigma]:
            return lambda random, count: random.normal(4 * sigma, sigma, count)
        case "scintillator", [decay]:
            return _scintillator(0.0, decay, 0.0, 0.0)
        case "scintillator", [rise, decay]:
            return _scintillator(rise, decay, 0.0, 0.0)
        case "scintillator", [rise, decay, slow_decay, slow_share] if slow_share <= 1:
            return _scintillator(rise, decay, slow_decay, slow_share)
        case "double", [delay, *ratio]:
            flash = parse_light(":".join(words[2:]) or _PAPER_FLASH)
            return _double(flash, delay, ratio[0] if ratio else 1.0)
    raise wrong


def given_times(light: str | tuple[float, ...]) -> Floats | None:
    """The photons' times, where `light` lists them or names their file."""
    if not isinstance(light, str):
        return np.array(light, dtype=np.float64)
    name, _, path = light.partition(":")
    if name.strip().lower() != "times":
        return None
    sheet = Sheet.of_numbers(path.strip())
    times = sheet.take(sheet.unused[0]) if len(sheet.unused) == 1 else sheet.find(("time", "t"))
    if times is None:
        raise SettingsError(f"{path}: photon times are one column, in ns")
    sheet.finish()
    return sheet.converted(times, "time", "ns")


def _scintillator(rise: float, decay: float, slow_decay: float, slow_share: float) -> Light:
    def draw(random: np.random.Generator, count: int) -> Floats:
        slow = random.binomial(count, slow_share)
        times = random.standard_exponential(count)
        times[:slow] *= slow_decay
        times[slow:] *= decay
        return times + random.exponential(rise, count)

    return draw


def _double(flash: Light, delay: float, ratio: float) -> Light:
    def draw(random: np.random.Generator, count: int) -> Floats:
        first = round(count / (1 + ratio))
        return np.concatenate([flash(random, first), delay + flash(random, count - first)])

    return draw
