"""One count from the high-gain and the low-gain waveform of a sensor."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sipmreco._errors import SettingsError
from sipmreco._physics.jit import Ints, Marks
from sipmreco.plugin import Field, Flag

LOW_GAIN = Field("low_gain", "", "Whether the count is from the low-gain waveform", "bool")
CHARGE_FIELDS = ("n_pe", "n_pe_err")
"""The fields by which the two gains check each other."""

_LOST = Flag.CLIPPED | Flag.EMPTY
_MAY_OVERSTATE = Flag.BAD_SAMPLES | Flag.NO_BASELINE | Flag.MISFIT | Flag.NOISY
_AGREEMENT = 0.8
"""Two gains that work and are calibrated agree far better than this ratio."""
_NOISE_SIGMAS = 5.0
_CLIPPED_SIGMAS = 3.0
"""A clipped charge, less so many errors, is about what lies below the rail. The rest proves
nothing, since an overloaded amplifier may stay at the rail for longer than the light would."""


class Choice(NamedTuple):
    """The waveforms whose counts the output keeps."""

    positions: Ints
    """Their positions in the chunk."""
    is_low: Marks
    is_refuted: Marks
    """Whether this is a high gain that lacks light which its low gain shows."""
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

    def choose(self, found: Mapping[str, Any], per_entry: Ints | None) -> Choice:
        """The high gain, unless it is dead or absent, or has clipped and the low gain works.

        `found` has each waveform's `channel`, `flags` and, if a stage gives them, `CHARGE_FIELDS`.
        """
        if per_entry is None:
            raise SettingsError("input.low_gain_channel needs both waveforms in one entry")
        channels = found["channel"]
        flags = found["flags"]
        entries = np.repeat(np.arange(len(per_entry)), per_entry)
        sensors = self.sensors(channels)
        is_low = sensors != channels
        high, low = _pairs(entries, sensors, is_low)

        takes_low = (flags[high] & _LOST != 0) & (flags[low] & Flag.EMPTY == 0)
        if "from_shape" in found:  # a count that needs no known shape is the better one
            takes_low |= found["from_shape"][high] & (flags[low] == 0) & ~found["from_shape"][low]
        takes_low &= ~_lacks_light(found, low, high)
        is_refuted = np.zeros(len(channels), bool)
        may_refute = (flags[high] & _LOST == 0) & (flags[low] & _MAY_OVERSTATE == 0)
        may_refute &= ~takes_low
        is_refuted[high] = may_refute & _lacks_light(found, high, low)

        positions = np.arange(len(channels))
        positions[high[takes_low]] = low[takes_low]
        positions = np.delete(positions, low)
        kept = np.bincount(entries[positions], minlength=len(per_entry))
        return Choice(positions, is_low[positions], is_refuted[positions], kept)


def _pairs(entries: Ints, sensors: Ints, is_low: Marks) -> tuple[Ints, Ints]:
    """The positions of the high and of the low gains that have their partner in their entry."""
    order = np.lexsort((is_low, sensors, entries))
    high = order[:-1]
    low = order[1:]
    is_pair = (entries[high] == entries[low]) & (sensors[high] == sensors[low])
    is_pair &= ~is_low[high] & is_low[low]
    return high[is_pair], low[is_pair]


def _lacks_light(found: Mapping[str, Any], judged: Ints, partners: Ints) -> Marks:
    """Whether the `judged` waveforms hold clearly less charge than their `partners` prove.

    Both see the same sensor, and a loose cable or a broken amplifier can only lose charge.
    """
    if not found.keys() >= set(CHARGE_FIELDS):
        return np.zeros(len(judged), bool)
    n_pe = found["n_pe"]
    n_pe_err = found["n_pe_err"]
    is_clipped = found["flags"] & Flag.CLIPPED != 0
    sigmas = np.where(is_clipped[partners], _CLIPPED_SIGMAS, _NOISE_SIGMAS)
    proven_pe = n_pe[partners] - sigmas * n_pe_err[partners]
    most_pe = n_pe[judged] + _NOISE_SIGMAS * n_pe_err[judged]
    return np.asarray((proven_pe > 0) & (most_pe < _AGREEMENT * proven_pe) & ~is_clipped[judged])
