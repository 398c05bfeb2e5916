"""What a user is told about the settings, since they may be possible and yet not meant."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from sipmreco._hooks.detector import template_of
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Command, Message
from sipmreco._settings import defaults
from sipmreco._settings.sensors import estimated_keys, operated_sensor
from sipmreco.plugin import Detector, Template

_HIGHEST_USUAL_OVERVOLTAGE_V = 20
_MOST_CUT_AREA = 0.01
_END_SIGMAS = 4.0


def describe_detectors(channels: Sequence[Tables]) -> str:
    """The sensors and readouts in use, with the overvoltage that may only be a type's default."""
    volts: dict[str, set[float]] = {}
    for sipm in (tables["sipm"] for tables in channels):
        volts.setdefault(sipm["type"], set()).add(operated_sensor(sipm).overvoltage_v)
    sensors = [_describe_sensor(kind, overvoltages_v) for kind, overvoltages_v in volts.items()]
    readouts = dict.fromkeys(tables["readout"]["type"] for tables in channels)
    return f"sensor: {', '.join(sensors)}; readout: {', '.join(readouts)}"


def _describe_sensor(kind: str, overvoltages_v: set[float]) -> str:
    if kind == defaults.STAND_IN_SENSOR:
        return "ideal (saturation is not corrected)"
    ends_v = sorted({min(overvoltages_v), max(overvoltages_v)})
    return f"{kind} at {' to '.join(f'{end_v:g}' for end_v in ends_v)} V above breakdown"


def sensor_notes(sensors: Sequence[Tables]) -> Iterator[str]:
    """What to say of the sensors, from each channel's completed `[sipm]`."""
    estimated: dict[str, dict[str, None]] = {}
    for sipm in (sipm for sipm in sensors if "checked_photons" not in sipm):
        estimated.setdefault(sipm["type"], {}).update(dict.fromkeys(estimated_keys(sipm)))
    listed = "; ".join(f"{kind}: {', '.join(keys)}" for kind, keys in estimated.items() if keys)
    if listed:
        yield Message(
            f"correcting with estimated constants ({listed}); for bright pulses, check them with ",
            Command("calibrate scan"),
        )

    yield from dict.fromkeys(filter(None, map(_beyond_pde_table, sensors)))

    unbiased = [sipm for sipm in sensors if "bias_v" not in sipm]
    highest_v = max((sipm["overvoltage_v"] for sipm in unbiased), default=0)
    if highest_v > _HIGHEST_USUAL_OVERVOLTAGE_V:
        yield (
            f"sipm.overvoltage_v = {highest_v:g} is unusually high; "
            "the supply's voltage is sipm.bias_v"
        )
    operated = {(sipm["type"], sipm["overvoltage_v"]) for sipm in unbiased}
    breakdowns = {(sipm["type"], sipm.get("breakdown_v")) for sipm in unbiased}
    if len(operated) == 1 < len(breakdowns):
        yield (
            "the channels' breakdown_v has no effect without sipm.bias_v: "
            f"all are taken to run at an overvoltage of {highest_v:g} V"
        )


def _beyond_pde_table(sipm: Tables) -> str | None:
    if sipm.get("pde_curve") != "table":
        return None
    first_v = sipm["pde_table"][0][0]
    last_v = sipm["pde_table"][-1][0]
    if first_v <= operated_sensor(sipm).overvoltage_v <= last_v:
        return None
    return (
        f"the overvoltage lies outside sipm.pde_table ({first_v:g} to {last_v:g} V); "
        "its first column counts from breakdown"
    )


def template_notes(detectors: Sequence[Detector]) -> Iterator[str]:
    """A warning of templates that end before their pulse does."""
    templates = dict.fromkeys(filter(None, map(template_of, detectors)))
    cut = [end for end in map(_unfaded_end, templates) if end]
    if cut:
        level, length_ns = max(cut)
        subject = "the template has" if len(templates) == 1 else f"{len(cut)} of the templates have"
        yield Message(
            f"warning: {subject} not faded at the end: after {length_ns:g} ns, {level:.2%} of the "
            "peak is left. The rest of each pulse is then counted as light or as baseline. Give a "
            "longer template on a baseline of zero, or let ",
            Command("calibrate spe"),
            " or ",
            Command("calibrate pulse"),
            " measure it",
        )


def _unfaded_end(template: Template) -> tuple[float, float] | None:
    """Its last level over its peak, and its length in ns, if much of its area lies beyond."""
    volts = np.array(template.volts)
    if len(volts) < 3 or volts[-1] == 0:
        return None
    size = max(1, (len(volts) - int(np.argmax(volts))) // 8)
    last = volts[-size:].mean()
    before = volts[-2 * size : -size].mean()
    # Second differences hold six times the variance of white noise, and little of a smooth tail.
    noise = np.std(np.diff(volts[-2 * size :], 2)) / math.sqrt(6) if size > 2 else 0.0
    if abs(last) <= _END_SIGMAS * noise / math.sqrt(size):
        return None
    # The tail goes on falling as it does, but is followed for no more than the template's length.
    decay = min(last / before, 1.0) if last * before > 0 else 1.0
    beyond = abs(last) * size * np.sum(decay ** np.arange(1, len(volts) // size + 1))
    if beyond <= _MOST_CUT_AREA * volts[volts > 0].sum():
        return None
    return float(abs(last) * math.sqrt(decay) / volts.max()), len(volts) * template.sample_ns
