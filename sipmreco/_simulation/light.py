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
_LARGEST_NUMBER = 1e12


def parse_light(text: str) -> Light:
    """The light that `text` describes; not `times`, which has no shape to draw from."""
    name, *words = (word.strip() for word in re.split(r"[:,]", text.lower()))
    name = _ALIASES.get(name, name)
    if name not in USAGE:
        raise SettingsError(f"simulate.light: unknown shape '{name}'; {suggestion(name, USAGE)}")
    usage_error = SettingsError(f"simulate.light = '{text}': write {USAGE[name]}, with times in ns")
    number_words = words[:2] if name == "double" else words  # the rest is the shape of its flashes
    try:
        numbers = [float(word) for word in number_words]
    except ValueError:
        raise usage_error from None
    if not all(math.isfinite(number) and 0 <= number < _LARGEST_NUMBER for number in numbers):
        raise usage_error
    match name, numbers:
        case "box", [width_ns]:
            return lambda random, count: width_ns * random.random(count)
        case "exponential", [decay_ns]:
            return lambda random, count: random.exponential(decay_ns, count)
        case "gaussian", [sigma_ns]:
            return lambda random, count: random.normal(4 * sigma_ns, sigma_ns, count)
        case "scintillator", [decay_ns]:
            return _scintillator(0.0, decay_ns, 0.0, 0.0)
        case "scintillator", [rise_ns, decay_ns]:
            return _scintillator(rise_ns, decay_ns, 0.0, 0.0)
        case "scintillator", [rise_ns, decay_ns, slow_decay_ns, slow_share] if slow_share <= 1:
            return _scintillator(rise_ns, decay_ns, slow_decay_ns, slow_share)
        case "double", [delay_ns, *ratio]:
            flash = parse_light(":".join(words[2:]) or _PAPER_FLASH)
            return _double(flash, delay_ns, ratio[0] if ratio else 1.0)
    raise usage_error


def given_times(light: str | tuple[float, ...]) -> Floats | None:
    """The photons' times, where `light` lists them or names their file."""
    if not isinstance(light, str):
        return np.array(light, dtype=np.float64)
    name, _, path = light.partition(":")
    if name.strip().lower() != "times":
        return None
    sheet = Sheet.of_numbers(path.strip())
    has_one_column = len(sheet.unused) == 1
    times = sheet.take(sheet.unused[0]) if has_one_column else sheet.find(("time", "t"))
    if times is None:
        raise SettingsError(f"{path}: photon times are one column, in ns")
    sheet.finish()
    return sheet.converted(times, "time", "ns")


def _scintillator(
    rise_ns: float, decay_ns: float, slow_decay_ns: float, slow_share: float
) -> Light:
    def draw(random: np.random.Generator, count: int) -> Floats:
        n_slow = random.binomial(count, slow_share)
        times_ns = random.standard_exponential(count)
        times_ns[:n_slow] *= slow_decay_ns
        times_ns[n_slow:] *= decay_ns
        return times_ns + random.exponential(rise_ns, count)

    return draw


def _double(flash: Light, delay_ns: float, second_over_first: float) -> Light:
    def draw(random: np.random.Generator, count: int) -> Floats:
        n_first = round(count / (1 + second_over_first))
        first_ns = flash(random, n_first)
        second_ns = delay_ns + flash(random, count - n_first)
        return np.concatenate([first_ns, second_ns])

    return draw
