"""Which channels some settings mark as dead, without making their detectors."""

import numpy as np

from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Ints, Marks
from sipmreco._settings.validation import validate
from sipmreco.plugin import InputSettings


class DeadChannels:
    """Under zero suppression, only the settings can tell that a channel is dead."""

    def __init__(self, tables: Tables) -> None:
        self._is_usual = _is_dead(tables, False)
        is_dead = {
            int(number): _is_dead(of_channel, self._is_usual)
            for number, of_channel in tables.get("channels", {}).items()
        }
        self.listed = np.array(sorted(n for n in is_dead if is_dead[n]), np.int64)
        """The dead ones among the channels that have settings."""
        self._alive = np.array([n for n in is_dead if not is_dead[n]], np.int64)

    def includes(self, channels: Ints) -> Marks:
        """Whether each of these is dead."""
        if self._is_usual:
            return ~np.isin(channels, self._alive)
        return np.isin(channels, self.listed)


def _is_dead(tables: Tables, default: bool) -> bool:
    given = tables.get("input", {}).get("dead", default)
    if isinstance(given, bool):
        return given
    return validate(InputSettings, {"dead": given}, "input").dead
