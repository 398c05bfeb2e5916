"""Counting charges that are in p.e. already, for `correct_charge` and `export`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._chain.charges import ChargesInPe
from sipmreco._chain.conditioned import make_chain
from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats, Ints
from sipmreco._settings import defaults, energy, light, noise_models, sums
from sipmreco._settings.channel_table import INPUT_KEYS
from sipmreco._settings.charges import takes_charges
from sipmreco._settings.conditions.conditioned_config import make_config
from sipmreco._settings.merging import merge
from sipmreco._settings.registry import registry
from sipmreco._settings.validation import as_table

_ECHOES = ("n_pe", "channel")
"""Fields that only repeat what the caller has given."""


class ChargeCounter:
    """The chain for charges, from the settings of any run, also one over waveforms."""

    def __init__(self, tables: Tables) -> None:
        self.config = make_config(for_charges(tables))
        self._chain = make_chain(self.config)
        self.branches = self._chain.branches
        """Those that the conditions follow."""
        self.fields = [field for field in self._chain.of_batches if field.name not in _ECHOES]

    def __call__(
        self, n_pe: Floats, channels: Ints, branches: Mapping[str, Any]
    ) -> dict[str, NDArray[Any]]:
        """The `fields` of each charge. All arrays have one dimension, and one length."""
        for name in self.branches:
            if name not in branches:
                raise SettingsError(
                    f"the conditions follow '{name}'; give it, as in branches={{'{name}': 1}}"
                )
        offsets = np.arange(len(n_pe) + 1)
        charges = ChargesInPe(samples=n_pe, offsets=offsets, channel=channels, branches=branches)
        counts = {field.name: np.empty(len(n_pe), field.dtype) for field in self.fields}
        for positions, batch in self._chain.reconstructed(charges, 0):
            is_a_run = positions[-1] - positions[0] == len(positions) - 1  # they ascend
            places = slice(positions[0], positions[-1] + 1) if is_a_run else positions
            for name, values in counts.items():
                values[places] = batch[name]
        return counts


def for_charges(tables: Tables) -> Tables:
    """The settings without all that concerns only files, waveforms or whole entries."""
    reco = as_table(tables.get("reco", {}), "reco")
    unused = {"gates", "output", sums.TABLE, noise_models.TABLE}
    if not takes_charges(tables):
        reco.pop("stages", None)
        unused |= registry().stages.by_name.keys() - {light.TABLE, energy.TABLE}
    reco.pop("preset", None)

    def used(part: Tables) -> Tables:
        inputs = as_table(part.get("input", {}), "input")
        kept = {name: table for name, table in part.items() if name not in unused}
        return kept | {"input": {key: inputs[key] for key in inputs if key in INPUT_KEYS}}

    channels = {number: used(part) for number, part in tables.get("channels", {}).items()}
    kept = used(tables) | {"reco": reco} | ({"channels": channels} if channels else {})
    stand_in = {"source": defaults.SOURCE, "charge_branch": "n_pe", "charge_per_pe": 1.0}
    return merge({"input": stand_in}, kept)
