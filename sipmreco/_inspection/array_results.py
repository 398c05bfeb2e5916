"""What `reconstruct` has returned, seen as the pictures see an output file."""

from collections.abc import Sequence
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import InputError, SettingsError, suggestion
from sipmreco._inspection.results import Counts, flags_of_sum, judging_flags, one_for_each_entry


class ArrayResults(Counts):
    """Records of counts, perhaps with a reference for the light that is not among their fields."""

    REFERENCE = "the reference"
    name = "the counts"

    def __init__(self, counts: Any, reference: Any = None) -> None:
        if not isinstance(counts, ak.Array) or "flags" not in counts.fields:
            raise InputError(
                "counts are the whole records that `reconstruct` returns, not one of their "
                "fields, or outputs of `reco`; "
                "with outputs, the reference is a branch's name"
            )
        self._fields = {name: counts[name] for name in counts.fields}
        self._tables = counts.attrs.get("settings", {})
        if reference is not None:
            self._fields[self.REFERENCE] = ak.Array(reference)
            if len(reference) != len(counts):
                raise SettingsError(
                    f"the reference has {len(reference)} entries, the counts {len(counts)}; "
                    "it needs one number for each entry or each waveform"
                )

    def unit(self, name: str) -> str:
        if name.endswith("energy"):
            return str(self._tables.get("energy", {}).get("unit", ""))
        return "p.e." if name.endswith("n_pe") else "photons" if "n_photons" in name else ""

    def values(
        self, names: Sequence[str], channel: int | None, reference: str | None = None
    ) -> dict[str, NDArray[Any]]:
        if reference:
            self._require_reference(reference)
        wanted = {name: name for name in names} | ({"reference": reference} if reference else {})
        return self._columns(wanted, "flags", "channel", channel)

    def flagged(self, name: str, channel: int | None) -> tuple[NDArray[Any], NDArray[Any], str]:
        per = name.partition("_")[0]
        if f"{per}_channel" in self._fields:
            judge = f"{per}_flags"
            wanted = {name: name} | ({judge: judge} if judge in self._fields else {})
            found = self._columns(wanted, name, f"{per}_channel", channel)
            return found[name], found.get(judge, np.zeros(len(found[name]), int)), per
        of_sum = flags_of_sum(name, self._tables, channel)
        if of_sum and name in self._fields:
            return self._fields[name].to_numpy(), self._fields[of_sum].to_numpy(), "event"
        judge = judging_flags(name, self._tables.get("gates", {}), self._fields)
        found = self.values((name, judge), channel)
        return found[name], found[judge], "waveform"

    def has(self, name: str) -> bool:
        return name in self._fields

    def entry_values(self, name: str) -> NDArray[Any]:
        self._require_reference(name)
        return one_for_each_entry(self._fields[name], name)

    def _require_reference(self, name: str) -> None:
        if name not in self._fields:
            raise InputError(
                f"{self.name} have no field '{name}'; pass the measure of the light as an "
                "array, as in linearity(counts, events.monitor)"
            )

    def _columns(
        self, wanted: dict[str, str], like: str, numbers: str, channel: int | None
    ) -> dict[str, NDArray[Any]]:
        """The `wanted` fields, each with as many values as the field `like`."""
        for name in (name for name in wanted.values() if name not in self._fields):
            raise InputError(
                f"{self.name} have no field '{name}'; {suggestion(name, self._fields)}"
            )
        shape = self._fields[like]
        found = {"channel": np.zeros(ak.count(shape), np.int64)}
        for key, name in (
            wanted | ({"channel": numbers} if numbers in self._fields else {})
        ).items():
            try:
                found[key] = ak.ravel(ak.broadcast_arrays(self._fields[name], shape)[0]).to_numpy()
            except ValueError:
                found[key] = np.zeros(0)
            if len(found[key]) != ak.count(shape):
                raise SettingsError(f"'{name}' needs one number for each entry or each waveform")
        chosen = found["channel"] == (found["channel"] if channel is None else channel)
        if not chosen.any():
            which = "" if channel is None else f" of channel {channel}"
            raise SettingsError(f"{self.name} have no waveform{which}")
        return {key: values[chosen] for key, values in found.items()}
