"""Channels that record one sensor twice, with a high and a low gain."""

from collections.abc import Container, Iterable, Mapping

import numpy as np

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._settings import energy, light
from sipmreco._settings.merging import merge
from sipmreco._settings.validation import as_table

_KEY = "low_gain_channel"


def with_partners(channels: Iterable[int], low_of: Mapping[int, int]) -> list[int]:
    """The channels and their low gains, which have no sensor's constants but theirs."""
    numbers = set(map(int, channels))
    return sorted(numbers | {low_of[high] for high in numbers & low_of.keys()})


def with_low_gains(tables: Tables, stages: Container[str]) -> tuple[Tables, dict[int, int]]:
    """Give each low-gain channel the sensor, light and energy scale of its high-gain channel.

    Returns the tables of all channels, and the low-gain channel of each high-gain one.
    """
    if _KEY in tables.get("input", {}):
        raise SettingsError(f"input.{_KEY} belongs to the high-gain channel, in [channels.N.input]")
    channels = dict(tables.get("channels", {}))
    of_sensor = ["sipm", *(name for name in (light.TABLE, energy.TABLE) if name not in stages)]
    low_of = {}
    for number, high_gain in tables.get("channels", {}).items():
        low = as_table(high_gain.get("input", {}), "input").get(_KEY)
        if low is None:
            continue
        if not isinstance(low, int | float) or low < 0 or low % 1:
            raise SettingsError(f"channels.{number}.input.{_KEY} = {low!r} is no channel number")
        low = int(low)
        low_of[int(number)] = low
        partner = channels.get(str(low), {})
        if not high_gain["input"].get("dead"):  # the settings of a dead channel hold no sensor
            partner = {name: table for name, table in partner.items() if name not in of_sensor}
        inherited = {name: table for name, table in high_gain.items() if name in of_sensor}
        channels[str(low)] = merge(inherited, partner)
    selected = np.ravel(tables.get("input", {}).get("select_channels") or []).tolist()
    for pair in low_of.items():
        if (pair[0] in selected) != (pair[1] in selected):
            raise SettingsError(f"input.select_channels must name both gains of {pair}, or neither")
    numbers = [*low_of, *low_of.values()]
    if len(set(numbers)) < len(numbers):
        twice = next(number for number in numbers if numbers.count(number) > 1)
        raise SettingsError(f"input.{_KEY}: channel {twice} is named for two roles")
    return channels, low_of
