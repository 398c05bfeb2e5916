"""The totals of `[sums]`: one number for each entry, from the counts of its waveforms."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sipmreco._chain.band import NO_LIMIT
from sipmreco._chain.doubts import DOUBT_ENERGY, DOUBT_PHOTONS
from sipmreco._chain.gains import GainPairs
from sipmreco._errors import SettingsError
from sipmreco._io.schema import EntryField
from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco._physics.quality import HARMLESS_SHARE
from sipmreco._settings.config import Config
from sipmreco._settings.dead_channels import DeadChannels
from sipmreco._settings.sums import Members
from sipmreco.plugin import Field, Flag

_MEANINGS = {
    "n_photons": "The total of the sum's channels",
    "n_photons_err": "Their errors, added in quadrature",
    "energy": "The total of their energies",
    "energy_err": "The errors of those, added in quadrature",
    "n_photons_up": "The total of the upper ends of their bands",
    "n_photons_down": "The total of the lower ends",
    "flags": "0 means that the sum can be trusted",
}
_SHIFT = "n_photons_shift_"
_DOUBTS = {"n_photons": DOUBT_PHOTONS.name, "energy": DOUBT_ENERGY.name}


class Hits(NamedTuple):
    """The counts that the output holds, with one row for each sensor of each entry."""

    fields: Mapping[str, Any]
    per_entry: Ints
    are_numbered: bool
    """Whether the input names their channels, and so can leave out those without light."""


Outages = Sequence[tuple[Marks, DeadChannels]]
"""Groups of entries, each with the channels that are marked dead in it."""


def is_summed(field_name: str) -> bool:
    """Whether a sum has a branch for this field of the waveforms."""
    return field_name in _MEANINGS or field_name.startswith(_SHIFT)


def summed_fields(name: str, written: Sequence[Field]) -> dict[str, EntryField]:
    """The branches of one sum, by the name of the waveforms' field that each comes from."""
    return {
        field.name: EntryField(
            f"{name}_{field.name}",
            field.unit,
            _MEANINGS.get(field.name, "The total of their shifts"),
            field.dtype,
        )
        for field in written
        if is_summed(field.name)
    }


class Sums:
    """Adds up the sums of a run."""

    def __init__(self, config: Config, written: Sequence[Field], pairs: GainPairs | None) -> None:
        # A plugin's field of that name need not be a quantity that adds up.
        is_foreign = config.energy_unit is None
        written = [one for one in written if not (is_foreign and one.name.startswith("energy"))]
        self._fields = {name: summed_fields(name, written) for name in config.sums}
        self.fields = [field for of_sum in self._fields.values() for field in of_sum.values()]
        self._needs = {"channel", *_DOUBTS.values()}.union(*self._fields.values())
        if "n_photons" not in self._needs:
            raise SettingsError("[sums] need the branch n_photons, which no stage writes")
        self._members = {name: _sensors(members, pairs) for name, members in config.sums.items()}
        self._selected = getattr(config.input, "select_channels", None)
        self._low_gains = list(config.low_gain_of.values())

    def totals(self, hits: Hits, outages: Outages) -> dict[str, Any]:
        """The branches of all sums."""
        n_entries = len(hits.per_entry)
        all_entries = np.repeat(np.arange(n_entries), hits.per_entry)
        columns: dict[str, Any] = {}
        for name, fields in self._fields.items():
            members = self._members[name]
            chosen = slice(None) if members is None else np.isin(hits.fields["channel"], members)
            parts = {key: hits.fields[key][chosen] for key in self._needs}
            entries = all_entries[chosen]
            totals: dict[str, Any] = {
                source: _total(source, parts[source], entries, n_entries)
                for source in fields.keys() - {"flags"}
            }
            totals["flags"] = _flags(parts, totals, entries, n_entries)
            for is_in_group, dead in outages:
                required = self._required(members, dead, hits.are_numbered)
                is_short = _lacks_any(required, parts["channel"], entries, n_entries)
                totals["flags"][is_in_group & is_short] |= np.uint32(Flag.EMPTY)
            columns |= {one.name: totals[key].astype(one.dtype) for key, one in fields.items()}
        return columns

    def _required(self, members: Ints | None, dead: DeadChannels, are_numbered: bool) -> Ints:
        """The channels of a sum whose absence from an entry does not mean that they saw nothing."""
        if members is None:
            required = np.setdiff1d(dead.listed, self._low_gains)
            return required if self._selected is None else required[self._is_selected(required)]
        if not are_numbered:
            return members
        return members[dead.includes(members) | ~self._is_selected(members)]

    def _is_selected(self, channels: Ints) -> Marks:
        if self._selected is None:
            return np.ones(len(channels), bool)
        return np.isin(channels, self._selected)


def _sensors(members: Members, pairs: GainPairs | None) -> Ints | None:
    """A pair of gains counts once, whichever of its channels are named."""
    if members is None:
        return None
    channels = np.array(members, np.int64)
    return np.unique(pairs.sensors(channels)) if pairs else channels


def _add_up(values: Any, entries: Ints, n_entries: int) -> Floats:
    """In the order of the input, so that no bit depends on the chunk."""
    return np.bincount(entries, values, n_entries).astype(np.float64)


def _total(source: str, values: Any, entries: Ints, n_entries: int) -> Floats:
    """Errors are independent. The bands' ends add as they are, which holds for any correlation."""
    if source.endswith("_err") and not source.startswith(_SHIFT):
        variance = _add_up(np.square(values, dtype=np.float64), entries, n_entries)
        return np.minimum(np.sqrt(variance), NO_LIMIT)
    total = _add_up(values, entries, n_entries)
    return np.minimum(total, NO_LIMIT) if source == "n_photons_up" else total


def _flags(
    parts: Mapping[str, Any], totals: Mapping[str, Floats], entries: Ints, n_entries: int
) -> Any:
    """The flags of the channels that may hide any amount, and of those that together may harm."""
    is_unbounded = np.isinf(parts[DOUBT_PHOTONS.name])
    is_harmed = np.zeros(n_entries, bool)
    for quantity in totals.keys() & _DOUBTS.keys():
        doubt = _add_up(np.where(is_unbounded, 0, parts[_DOUBTS[quantity]]), entries, n_entries)
        error = totals.get(f"{quantity}_err", 0.0)
        is_harmed |= doubt > np.maximum(HARMLESS_SHARE * np.abs(totals[quantity]), error)
    is_told = (is_unbounded | is_harmed[entries]) & (parts["flags"] != 0)
    flags = np.zeros(n_entries, np.uint32)
    np.bitwise_or.at(flags, entries[is_told], parts["flags"][is_told])
    return flags


def _lacks_any(required: Ints, channels: Ints, entries: Ints, n_entries: int) -> Marks:
    """For each entry, whether one of the `required` channels, which are sorted, has no waveform."""
    if not len(required):
        return np.zeros(n_entries, bool)
    is_required = np.isin(channels, required)
    places = np.searchsorted(required, channels[is_required])
    seen = np.unique(entries[is_required] * len(required) + places)  # a channel may come twice
    return np.bincount(seen // len(required), minlength=n_entries) < len(required)
