"""What a run's resolved settings say about each channel.

The settings are read as plain tables, so that a report needs none of the run's plugins.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco._settings.merging import merge


@dataclass(frozen=True)
class Constants:
    """Arrays over the channels. NaN stands for what the settings do not say."""

    is_marked_dead: Marks
    overvoltage_v: Floats
    template_area: Floats
    """Of one p.e., in V ns."""
    energy_per_photon: Floats
    white_noise: Floats
    """In raw counts."""
    may_hold_light: Marks
    """Whether the noise was learnt from the run itself, so that bright light may have raised it."""
    dark_pe_per_ns: Floats
    """Dark counts and steady light, from the shot noise that they make."""
    dark_pe_per_ns_err: Floats
    has_pedestal_run: Marks


def read_constants(tables: Tables, channels: Ints) -> Constants:
    """From the resolved settings of any release."""
    settings = [_of_channel(tables, number) for number in channels]
    # The release 0.1.0 kept the noise in [pedestal].
    models = tables.get("pedestal", {}).get("models", {}) | tables.get("noise_models", {})
    noises = [models.get(str(number), {}) for number in channels]
    has_pedestal_run = np.array([noise.get("is_calibrated", False) for noise in noises])
    has_noise_models = bool(models) or "conditions" in tables
    return Constants(
        is_marked_dead=np.array([one.get("input", {}).get("dead", False) for one in settings]),
        overvoltage_v=_each(settings, "sipm", _overvoltage_v),
        template_area=_each(settings, "readout", _template_area),
        energy_per_photon=_each(settings, "energy", lambda energy: energy.get("per_photon")),
        white_noise=_numbers([noise.get("roughness") for noise in noises]),
        may_hold_light=~has_pedestal_run & has_noise_models,
        dark_pe_per_ns=_numbers(
            [noise.get("shot_noise", 0) if noise else None for noise in noises]
        ),
        dark_pe_per_ns_err=_numbers([noise.get("shot_noise_err") for noise in noises]),
        has_pedestal_run=has_pedestal_run,
    )


def read_positions(tables: Tables, channels: Ints) -> Floats:
    """[channel, (x, y)] in mm, or NaN. Channels with only one coordinate lie on a line."""
    positions = np.full((len(channels), 2), np.nan)
    for place, number in enumerate(channels):
        keys = tables.get("channels", {}).get(str(number), {}).get("input", {})
        if "x_mm" in keys or "y_mm" in keys:
            positions[place] = [_coordinate(keys, key, number) for key in ("x_mm", "y_mm")]
    return positions


def listed_channels(tables: Tables) -> set[int]:
    """The channels that the settings place on the map, and of which they expect a count."""
    inputs = {int(n): one.get("input", {}) for n, one in tables.get("channels", {}).items()}
    listed = {number for number, keys in inputs.items() if "x_mm" in keys or "y_mm" in keys}
    low_gains = {keys.get("low_gain_channel") for keys in inputs.values()}
    selected = tables.get("input", {}).get("select_channels") or listed
    return listed.intersection(selected) - low_gains


def _coordinate(keys: Tables, key: str, number: int) -> float:
    value = keys.get(key, 0.0)
    if not isinstance(value, int | float) or not np.isfinite(value):
        raise SettingsError(f"channel {number}: {key} = {value!r} is not a finite number")
    return float(value)


def _of_channel(tables: Tables, number: int) -> Tables:
    of_channel = tables.get("channels", {}).get(str(number), {})
    shared = {name: tables.get(name, {}) for name in ("input", "sipm", "readout", "energy")}
    # Merging two types of readout would ask the plugins what they share.
    readout = shared.pop("readout") | of_channel.get("readout", {})
    return merge(shared, of_channel) | {"readout": readout}


def _each(settings: Sequence[Tables], table: str, value_in: Callable[[Tables], Any]) -> Floats:
    return _numbers([value_in(one[table]) for one in settings])


def _numbers(values: Sequence[Any]) -> Floats:
    return np.array(
        [value if isinstance(value, int | float) else np.nan for value in values], float
    )


def _overvoltage_v(sipm: Tables) -> Any:
    if "bias_v" in sipm and "breakdown_v" in sipm:
        return sipm["bias_v"] - sipm["breakdown_v"]
    return sipm.get("overvoltage_v")


def _template_area(readout: Tables) -> float | None:
    if readout.get("type") != "template" or readout.get("relative") or "values" not in readout:
        return None
    values = np.abs(readout["values"])
    volts_per_unit = readout.get("peak_v", 0) / values.max() or readout.get("volts_per_unit", 0)
    return float(values.sum() * volts_per_unit * readout.get("sample_ns", 0)) or None
