"""Energies from the counts of photons, with each channel's scale."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from sipmreco._errors import SettingsError
from sipmreco._hooks.stage import PER_GATE
from sipmreco._io.columns import as_lists, from_lists
from sipmreco._physics.jit import Floats
from sipmreco._settings.config import Config
from sipmreco.plugin import Batch, Field, Flag

_COUNTS = ("n_photons", "gate_n_photons", "pulse_n_photons")
_LARGEST_ERROR = 1e30
"""No branch holds an infinity, and errors have single precision."""


def energy_fields(counts: Sequence[Field], unit: str) -> dict[str, Field]:
    """The energy that goes with each count of photons or its error, by the name of that."""
    fields = {}
    for field in counts:
        if field.name.removesuffix("_err") not in _COUNTS:
            continue
        count = field.name.replace("gate_", "NAME_")
        fields[field.name] = dataclasses.replace(
            field,
            name=field.name.replace("n_photons", "energy"),
            unit=unit,
            description=f"`{count}` times `energy.per_photon`",
        )
    return fields


class Energies:
    """Adds an energy to each count of photons that the output holds."""

    def __init__(self, config: Config, written: Sequence[Field]) -> None:
        self._by_count = energy_fields(written, config.energy_unit or "")
        self.fields = list(self._by_count.values())
        for name, stage in config.stages.items():
            taken = {field.name for field in stage.gives} & {field.name for field in self.fields}
            if taken:
                raise SettingsError(
                    f"the stage '{name}' gives '{min(taken)}' itself; leave out that stage, or "
                    "the table [energy]"
                )
        self._per_photon = np.array([row.energy.per_photon or 0.0 for row in config.rows])

    def add(self, batch: Batch) -> Batch:
        """The batch with its energies. Where a channel has no scale, they are zero and flagged."""
        per_photon = self._per_photon[batch.rows]
        added = {
            field.name: _scaled(batch[count], per_photon, field)
            for count, field in self._by_count.items()
        }
        lacks_scale = (per_photon == 0) & (batch.lengths > 0)
        if lacks_scale.any():
            added |= _with_flag(batch, lacks_scale * np.uint32(Flag.UNCOVERED))
        return dataclasses.replace(batch, fields={**batch.fields, **added})


def _scaled(photons: Any, per_photon: Floats, field: Field) -> Any:
    """A field of photons, times the scale of the waveform that each of its values belongs to."""
    if field.per == PER_GATE:
        return _in_type(photons * per_photon[:, None], field)
    if field.per:
        values, counts = from_lists(photons)
        return as_lists(_in_type(values * np.repeat(per_photon, counts), field), counts)
    return _in_type(photons * per_photon, field)


def _in_type(energies: Floats, field: Field) -> Any:
    if field.name.endswith("_err"):
        energies = np.minimum(energies, _LARGEST_ERROR)
    return energies.astype(field.dtype)


def _with_flag(batch: Batch, bits: Any) -> dict[str, Any]:
    """The flags of the waveforms, their gates and their pulses, with each waveform's `bits`."""
    flags = {"flags": batch["flags"] | bits}
    if "gate_flags" in batch.fields:
        flags["gate_flags"] = batch["gate_flags"] | bits[:, None]
    if "pulse_flags" in batch.fields:
        values, counts = from_lists(batch["pulse_flags"])
        flags["pulse_flags"] = as_lists(values | np.repeat(bits, counts), counts)
    return flags
