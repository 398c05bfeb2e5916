"""One count from the high-gain and the low-gain waveform of a sensor."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sipmreco._errors import SettingsError
from sipmreco._physics.jit import Ints, Marks
from sipmreco.plugin import Field, Flag

LOW_GAIN = Field("low_gain", "", "Whether the count is from the low-gain waveform", "bool")
_LOST = Flag.CLIPPED | Flag.EMPTY


class Choice(NamedTuple):
    """The waveforms whose counts the output keeps."""

    positions: Ints
    """Their positions in the chunk."""
    is_low: Marks
    per_entry: Ints
    """How many of them each entry has."""


class GainPairs:
    """The low-gain channel of each high-gain one."""

    def __init__(self, low_of: Mapping[int, int]) -> None:
        self._low = np.array(sorted(low_of.values()))
        self._high = np.array(sorted(low_of, key=low_of.__getitem__))

    def sensors(self, channels: Ints) -> Ints:
        """The channels, with the number of the high gain for each low gain."""
        at = np.minimum(np.searchsorted(self._low, channels), len(self._low) - 1)
        return np.where(self._low[at] == channels, self._high[at], channels)

    def choose(self, channels: Ints, flags: Ints, per_entry: Ints | None) -> Choice:
        """The high gain, unless it has clipped, or is dead or absent."""
        if per_entry is None:
            raise SettingsError("input.low_gain_channel needs both waveforms in one entry")
        entries = np.repeat(np.arange(len(per_entry)), per_entry)
        sensors = self.sensors(channels)
        is_low = sensors != channels
        order = np.lexsort((is_low, sensors, entries))
        high = order[:-1]
        low = order[1:]
        is_pair = (entries[high] == entries[low]) & (sensors[high] == sensors[low])
        is_pair &= ~is_low[high] & is_low[low]
        high = high[is_pair]
        low = low[is_pair]
        positions = np.arange(len(channels))
        takes_low = (flags[high] & _LOST != 0) & (flags[low] & Flag.EMPTY == 0)
        positions[high[takes_low]] = low[takes_low]
        positions = np.delete(positions, low)
        kept = np.bincount(entries[positions], minlength=len(per_entry))
        return Choice(positions, is_low[positions], kept)
