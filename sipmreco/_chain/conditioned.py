"""A chain whose constants follow the conditions of each waveform."""

import dataclasses
import threading
from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sipmreco._chain.batching import channel_numbers
from sipmreco._chain.chain import Chain
from sipmreco._chain.monitored import MonitoredChain, can_take_readings
from sipmreco._chain.sums import Outages
from sipmreco._errors import SettingsError
from sipmreco._messages import Message, Setting
from sipmreco._physics.jit import Ints
from sipmreco._physics.screen.results import Dark
from sipmreco._settings.conditions.conditioned_config import ConditionedConfig, Conditions, State
from sipmreco._settings.config import Config
from sipmreco._settings.dead_channels import DeadChannels
from sipmreco._settings.gain_pairs import with_partners
from sipmreco.plugin import Batch, Flag, Waveforms

# So many are kept ready, which bounds the memory.
_MOST_DETECTORS = 4000
_FEWEST_CHAINS = 3
_MOST_CHAINS = 512


class _Ready(NamedTuple):
    """What is prepared for one state of the conditions."""

    chain: Chain | None
    """None where no waveform has constants."""
    uncovered_channels: Ints
    for_any_readings: MonitoredChain | None = None
    """Only the state at which a range was learnt may have this."""


_NOTHING = _Ready(None, np.zeros(0, np.int64))


def make_chain(config: Config) -> Chain:
    """The chain for these settings, with or without conditions."""
    return ConditionedChain(config) if isinstance(config, ConditionedConfig) else Chain(config)


def refuse_uncovered(conditions: Conditions, where: str, value: int | float) -> SettingsError:
    """The error for a run number or time that no row covers.

    The table is at fault, so this is no `InputError`, which would let the input be skipped.
    """
    return SettingsError(
        f"{where}: no row of the conditions covers {conditions.describe(value, {})}; add one, or "
        "flag such waveforms with " + Message(Setting("conditions.uncovered", "flag"))
    )


class ConditionedChain(Chain):
    """Makes the chain of a state when that is first met, and keeps the latest ones."""

    def __init__(self, config: ConditionedConfig) -> None:
        super().__init__(config)
        self._conditions = config.conditions
        self.branches = tuple(dict.fromkeys([*self.branches, *self._conditions.branches]))
        self._ready: OrderedDict[State, _Ready] = OrderedDict()
        self._lock = threading.Lock()
        self._dead_in_range: dict[int, DeadChannels] = {}
        affordable = _MOST_DETECTORS // len(config.rows)
        self._most_chains = min(max(affordable, _FEWEST_CHAINS), _MOST_CHAINS)

    def reconstructed(
        self,
        waveforms: Waveforms,
        first_entry: int,
        among: Ints | None = None,
        dark: Dark | None = None,
    ) -> Iterator[tuple[Ints, Batch]]:
        conditions = self._conditions
        channels = channel_numbers(waveforms)
        counts = waveforms.counts
        readings = conditions.readings(waveforms.branches, counts)
        is_left = np.ones(len(channels), np.bool_)
        ranges = conditions.states(waveforms.branches, counts, readings={}) if readings else ()
        for state, value, members in ranges:
            _, uncovered, monitored = self._as_learnt(state, value)
            if monitored:
                is_covered = ~np.isin(channels[members], uncovered)
                covered = members[is_covered]
                batches, left = monitored.reconstructed(waveforms, first_entry, covered, readings)
                yield from batches
                yield from self._uncovered(waveforms, first_entry, members[~is_covered], value)
                is_left[members] = False
                is_left[left] = True

        # All others pass the chain of their own state, which also says why a reading is impossible.
        left = np.flatnonzero(is_left)
        for state, value, members in conditions.states(waveforms.branches, counts, readings, left):
            chain, uncovered, _ = self._prepared(state, value)
            is_covered = ~np.isin(channels[members], uncovered) & (chain is not None)
            if chain is not None:
                yield from chain.reconstructed(waveforms, first_entry, members[is_covered], dark)
            yield from self._uncovered(waveforms, first_entry, members[~is_covered], value)

    def _as_learnt(self, of_range: State, value: int | float) -> _Ready:
        """What is prepared for a range, with the readings at which it was learnt."""
        monitored = self._conditions.learnt_for(value).get("monitored", {})
        if self._conditions.monitored_keys != monitored.keys():
            return _NOTHING
        try:
            return self._prepared(of_range._replace(monitored=tuple(monitored.items())), value)
        except SettingsError:  # they are those of another range; the true readings may be possible
            return _NOTHING

    def _uncovered(
        self, waveforms: Waveforms, first_entry: int, among: Ints, value: int | float
    ) -> Iterator[tuple[Ints, Batch]]:
        """Refuse or flag the waveforms `among`, which have no constants at this run or time."""
        if len(among) == 0:
            return
        if self._conditions.settings.uncovered == "refuse":
            entry = np.searchsorted(np.cumsum(waveforms.counts), among[0], "right")
            where = f"entry {first_entry + entry}, channel {channel_numbers(waveforms)[among[0]]}"
            raise refuse_uncovered(self._conditions, where, value)
        yield from self._flagged(waveforms, first_entry, among)

    def config_of(self, waveforms: Waveforms, position: int) -> Config:
        for state, value, members in self._conditions.states(waveforms.branches, waveforms.counts):
            chain = self._prepared(state, value).chain if position in members else None
            if chain is not None:
                return chain.config_of(waveforms, position)
        raise SettingsError("the conditions give this waveform no constants")

    def _outages(self, waveforms: Waveforms) -> Outages:
        values = self._conditions.values(waveforms.branches, waveforms.n_entries)
        ranges = self._conditions.rows.range_numbers(values)
        outages = []
        for first in np.unique(ranges, return_index=True)[1]:
            number = int(ranges[first])
            if number not in self._dead_in_range:
                tables = self._conditions.given_at(values[first], {})
                self._dead_in_range[number] = DeadChannels(tables)
            outages.append((ranges == number, self._dead_in_range[number]))
        return outages

    def _flagged(
        self, waveforms: Waveforms, first_entry: int, among: Ints
    ) -> Iterator[tuple[Ints, Batch]]:
        """Batches that give the waveforms `among` a count of zero and the flag `UNCOVERED`.

        They pass the stages as empty waveforms, so it does not matter whose constants they get.
        """
        channels = channel_numbers(waveforms)
        empty = Waveforms(
            samples=waveforms.samples[:0],
            offsets=np.zeros(len(waveforms) + 1, np.int64),
            per_entry=waveforms.per_entry,
            channel=np.full(len(waveforms), next(iter(self._config.channels), 0)),
            sample_ns=np.ones(len(waveforms)),
        )
        for positions, batch in super().reconstructed(empty, first_entry, among):
            fields = {"channel": channels[positions], "flags": batch["flags"] | int(Flag.UNCOVERED)}
            if "gate_flags" in batch.fields:
                fields["gate_flags"] = batch["gate_flags"] | int(Flag.UNCOVERED)
            yield positions, dataclasses.replace(batch, fields={**batch.fields, **fields})

    def _prepared(self, state: State, value: int | float) -> _Ready:
        """The chain of this state. The one that was used longest ago makes room for a new one."""
        with self._lock:
            if state not in self._ready:
                self._ready[state] = self._make(dict(state.monitored), value)
                if len(self._ready) > self._most_chains:
                    self._ready.popitem(last=False)
            self._ready.move_to_end(state)
            return self._ready[state]

    def _make(self, monitored: dict[str, float], value: int | float) -> _Ready:
        conditions = self._conditions
        uncovered = conditions.rows.uncovered_channels(value)
        if uncovered is None:
            return _NOTHING
        try:
            config = Config(conditions.settled_at(value, monitored))
            chain = Chain(config)
        except SettingsError as error:
            # The survey has tried this range, so the fault lies with a monitor's value.
            if monitored and conditions.settings.uncovered == "flag":
                return _NOTHING
            hint = Message(
                "; to flag such waveforms, give ", Setting("conditions.uncovered", "flag")
            )
            raise SettingsError(
                Message(
                    f"at {conditions.describe(value, monitored)}: ",
                    error,
                    hint if monitored else "",
                )
            ) from None
        if differing := {field.name for field in {*chain.fields} ^ {*self.fields}}:
            raise SettingsError(
                f"at {conditions.describe(value, monitored)}: the output would differ from that of "
                f"other ranges in {', '.join(sorted(differing))}"
            )
        low_of = self._config.low_gain_of
        other_pairs = {high for high, _ in low_of.items() ^ config.low_gain_of.items()}
        if other_pairs - set(uncovered.tolist()) or config.sums != self._config.sums:
            raise SettingsError(
                f"at {conditions.describe(value, monitored)}: input.low_gain_channel or [sums] "
                "differ from those of other ranges; reconstruct such runs apart"
            )
        ready = _Ready(chain, np.array(with_partners(uncovered, low_of), np.int64))
        is_as_learnt = monitored and monitored == conditions.learnt_for(value).get("monitored")
        if is_as_learnt and can_take_readings(config):
            return ready._replace(for_any_readings=MonitoredChain(config, chain))
        return ready
