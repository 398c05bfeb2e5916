"""The settings of a run whose constants change from entry to entry."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats, Ints
from sipmreco._settings.conditions.keys import ConditionsSettings
from sipmreco._settings.conditions.packing import unpacked
from sipmreco._settings.conditions.rows import EXACT, Rows, plain_number
from sipmreco._settings.config import Config
from sipmreco._settings.detectors import with_readout_files_read
from sipmreco._settings.energy import refuse_change_of_unit
from sipmreco._settings.loading import FORMAT_VERSION
from sipmreco._settings.merging import merge
from sipmreco._settings.validation import validate


class State(NamedTuple):
    """All that decides a waveform's constants, beside its channel."""

    range_number: int
    monitored: tuple[tuple[str, float], ...]
    """Keys of `[sipm]`, with the rounded values of their branches."""


class Conditions:
    """`[conditions]`, with the settings that it is laid over."""

    def __init__(self, tables: Tables) -> None:
        settings = validate(ConditionsSettings, tables["conditions"], "conditions")
        self.settings = settings
        self.base = {name: table for name, table in tables.items() if name != "conditions"}
        self.rows = Rows(settings.rows)
        monitors = {
            "bias_v": (settings.bias_branch, settings.bias_step_v),
            "temperature_c": (settings.temperature_branch, settings.temperature_step_c),
        }
        self._monitors = {key: (name, step) for key, (name, step) in monitors.items() if name}
        self.monitored_keys = set(self._monitors)
        self.branches = (*filter(None, [settings.branch]), *(n for n, _ in self._monitors.values()))
        try:
            values = np.array([record["at"] for record in settings.learnt], EXACT)
        except (KeyError, TypeError, ValueError):
            raise SettingsError("conditions.learnt is written by sipmreco; remove it") from None
        self._learnt_ranges = self.rows.range_numbers(values)

    def values(self, branches: Mapping[str, Any], n_entries: int) -> NDArray[Any]:
        """The run number or time of each entry."""
        name = self.settings.branch
        if name is None:
            return np.zeros(n_entries, np.int64)
        return _spread(name, branches[name], np.ones(n_entries, np.int64))

    def readings(self, branches: Mapping[str, Any], per_entry: Ints) -> dict[str, Floats]:
        """Each waveform's rounded value of the monitored keys of `[sipm]`; infinite for NaN."""
        readings = {}
        for key, (name, step) in self._monitors.items():
            steps = np.rint(_spread(name, branches[name], per_entry).astype(np.float64) / step)
            readings[key] = np.round(np.where(np.isfinite(steps), steps, np.inf) * step, 6)
        return readings

    def states(
        self,
        branches: Mapping[str, Any],
        per_entry: Ints,
        readings: Mapping[str, Floats] | None = None,
        among: Ints | None = None,
    ) -> Iterator[tuple[State, int | float, Ints]]:
        """Each state that occurs, with one of its run numbers or times, and its waveforms.

        By default these are all waveforms, and the `readings` of all monitors tell states apart.
        """
        if readings is None:
            readings = self.readings(branches, per_entry)
        values = self.values(branches, len(per_entry))
        ranges = np.repeat(self.rows.range_numbers(values), per_entry).astype(np.float64)
        keys = np.column_stack([ranges, *readings.values()])
        values = np.repeat(values, per_entry)
        order = np.lexsort(keys.T) if among is None else among[np.lexsort(keys[among].T)]
        changes = np.flatnonzero((keys[order][1:] != keys[order][:-1]).any(axis=1)) + 1
        for group in np.split(order, changes) if len(order) else ():
            number, *monitored = keys[group[0]].tolist()
            state = State(int(number), tuple(zip(readings, monitored, strict=True)))
            yield state, plain_number(values[group[0]]), group

    def learnt_for(self, value: int | float) -> Tables:
        """What was learnt in the range of this run number or time, or else in the nearest one."""
        if not self.settings.learnt:
            return {}
        distances = np.abs(self._learnt_ranges - self.rows.range_numbers(np.array([value], EXACT)))
        return self.settings.learnt[int(np.argmin(distances))]

    def given_at(self, value: int | float, monitored: Mapping[str, float]) -> Tables:
        """The settings at this run number or time.

        The rows of the table win over the user's settings, and the `monitored` values over both.
        """
        of_range = self.rows.settings_at(value)
        refuse_change_of_unit(self.base, of_range)
        tables = _over_all_channels(self.base, of_range)
        return _over_all_channels(tables, {"sipm": dict(monitored)} if monitored else {})

    def settled_at(self, value: int | float, monitored: Mapping[str, float]) -> Tables:
        """`given_at`, with what was learnt for this range, or else for the nearest one."""
        tables = self.given_at(value, monitored)
        learnt = self.learnt_for(value)
        return merge(tables, unpacked(learnt["settings"])) if learnt else tables

    def describe(self, value: int | float, monitored: Mapping[str, float]) -> str:
        """The branches' values, for a message."""
        pairs = [(self.settings.branch, value)] * bool(self.settings.branch)
        pairs += [(self._monitors[key][0], number) for key, number in monitored.items()]
        return " and ".join(f"{name} = {number}" for name, number in pairs)


class ConditionedConfig(Config):
    """The checked settings of a run with conditions.

    Its channels have the constants of the first range, and its `tables` describe all ranges.
    """

    def __init__(self, tables: Tables) -> None:
        conditions = Conditions(tables)
        self.conditions = conditions
        first = conditions.settings.learnt[0] if conditions.settings.learnt else {}
        value = first.get("at", conditions.rows.any_value())
        super().__init__(conditions.settled_at(value, first.get("monitored", {})))
        self._whole = tables

    @property
    def notes(self) -> list[str]:
        """What the user should be told once, including each setting that the table overrides."""
        conditions = self.conditions
        notes = super().notes
        settings = conditions.settings
        shared = conditions.rows.shared_settings()
        replaced = {
            f"{name}.{key}"
            for channel in conditions.base.get("channels", {}).values()
            for name in channel.keys() & shared.keys()
            for key, value in channel[name].items()
            if merge(channel[name], shared[name], name).get(key) != value
        }
        if replaced:
            notes.append(
                "warning: rows of the conditions that hold for all channels replace the channels' "
                f"own {', '.join(sorted(replaced))}; give those channels rows of their own"
            )
        if settings.bias_branch and conditions.rows.keys & {"sipm.overvoltage_v", "sipm.bias_v"}:
            notes.append("warning: conditions.bias_branch replaces the voltages of the table")
        if settings.temperature_branch and not any("bias_v" in row.given_sipm for row in self.rows):
            notes.append("warning: without a bias, the temperature does not move the overvoltage")
        return notes

    @functools.cached_property
    def tables(self) -> Tables:
        """The whole settings as plain data that needs no other file and gives the same run.

        The values of the sensor's type are not filled in, so they follow each range's overvoltage.
        """
        tables = merge(self._whole, with_readout_files_read(self._whole))
        tables = {name: table for name, table in tables.items() if name != "calibration"}
        return merge(
            {"format_version": FORMAT_VERSION, **tables}, {"input": {"source": self.source}}
        )


def make_config(tables: Tables) -> Config:
    """The checked settings of a run, with or without conditions."""
    return ConditionedConfig(tables) if tables.get("conditions") else Config(tables)


def _over_all_channels(earlier: Tables, later: Tables) -> Tables:
    """Merge a range's settings, `later`, over the run's.

    What holds for a range wins over what a channel has for all ranges.
    """
    shared = {name: table for name, table in later.items() if name != "channels"}
    if shared and "channels" in earlier:
        channels = {
            number: merge(
                channel_tables,
                {name: table for name, table in shared.items() if name in channel_tables},
            )
            for number, channel_tables in earlier["channels"].items()
        }
        earlier = earlier | {"channels": channels}
    return merge(earlier, later)


def _spread(name: str, branch: Any, per_entry: Ints) -> NDArray[Any]:
    """A branch's value for each waveform, from one number for each entry or for each waveform."""
    if isinstance(branch, np.ndarray) and branch.ndim == 1 and branch.dtype.kind in "iuf":
        return np.repeat(branch, per_entry)
    array = ak.Array(branch)
    if not array.fields and array.ndim <= 2:
        values = np.asarray(ak.to_numpy(ak.ravel(array)))
        counts = ak.to_numpy(ak.num(array)) if array.ndim == 2 else np.ones(len(array))
        if values.dtype.kind in "iuf" and (counts == 1).all():
            return np.repeat(values, per_entry)
        if values.dtype.kind in "iuf" and np.array_equal(counts, per_entry):
            return values
    raise SettingsError(
        f"conditions: the branch '{name}' holds {array.type.content}; it must hold one number for "
        "each entry or, for a bias or temperature, one for each waveform that is selected"
    )
