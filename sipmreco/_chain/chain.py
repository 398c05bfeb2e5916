"""From a source's waveforms to the output's fields."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from itertools import starmap

import awkward as ak
import numpy as np

from sipmreco._chain.band import LIGHT_ERROR, Band, band_fields
from sipmreco._chain.batching import Batcher
from sipmreco._chain.charges import make_batcher
from sipmreco._chain.doubts import DOUBT_ENERGY, DOUBT_PHOTONS, Doubts
from sipmreco._chain.energies import Energies
from sipmreco._chain.gains import CHARGE_FIELDS, GainPairs
from sipmreco._chain.links import make_links, part_of
from sipmreco._chain.records import Collector, Contents
from sipmreco._chain.screening import Screen, can_screen
from sipmreco._chain.sums import Outages, Sums
from sipmreco._hooks.stage import PER_GATE
from sipmreco._physics.jit import Ints, Marks
from sipmreco._physics.screen.results import Dark, nothing_dark
from sipmreco._settings.config import Config
from sipmreco._settings.dead_channels import DeadChannels
from sipmreco._settings.stage_order import CHANNEL, CHARGE_INPUT_FIELDS, FLAGS, INPUT_FIELDS
from sipmreco.plugin import Batch, Field, Waveforms

_PER_PULSE = "pulse"


class Chain:
    """The whole reconstruction of a run. Threads may share one."""

    def __init__(self, config: Config, also: Iterable[str] = ()) -> None:
        """`also` names fields to give beside the output's, such as `charge_pe`."""
        self._config = config
        self._batcher = make_batcher(config)
        self.branches = config.output.copy_branches
        """The input's branches that must be read beside the waveforms."""
        self._pairs = GainPairs(config.low_gain_of) if config.low_gain_of else None
        also = tuple(also)
        extra = {*also, *(["profile"] if config.output.profile else [])}
        given = [field for stage in config.stages.values() for field in stage.gives]
        given = [*CHARGE_INPUT_FIELDS, *given] if config.takes_charges else given
        if config.output.pulses:
            extra |= {field.name for field in given if field.per == _PER_PULSE and field.stored}
        fields = [field for field in given if field.name in extra or _is_written(field, config)]
        fields += [field for field in INPUT_FIELDS if field.name in extra]
        if config.varied:
            fields += band_fields(config.varied, config.reco.shares)
        self._energies = None if config.energy_unit is None else Energies(config, fields)
        if self._energies:
            fields += self._energies.fields
        by_name = {field.name: field for field in (*fields, FLAGS, CHANNEL)}
        written = tuple(by_name.values())
        self.of_batches = written
        """The fields of the batches from `reconstructed` that an output holds."""
        sums = Sums(config, written, self._pairs) if config.sums else None
        self._doubts = Doubts(config) if sums else None
        unwritten = [DOUBT_PHOTONS, DOUBT_ENERGY] if sums else []
        if self._pairs:
            charges = {field.name: field for field in given if field.name in CHARGE_FIELDS}
            unwritten += [field for name, field in charges.items() if name not in by_name]
        self._contents = Contents(written, unwritten, tuple(config.gates), self._pairs, sums)
        self.fields = self._contents.fields
        """The fields of the records that `process` returns."""
        wanted = [field.name for field in (*written, *unwritten)]
        wanted += [LIGHT_ERROR] if config.varied else []
        self._chain = make_links(config, config.stages, wanted)
        self._band = Band(config) if config.varied else None
        self._screen = None
        if isinstance(self._batcher, Batcher) and can_screen(config) and not also:
            self._screen = Screen(config, self._batcher, self._chain[0])

    def process(self, waveforms: Waveforms, first_entry: int) -> ak.Array:
        """One record for each entry, with the stages' fields and the copied branches."""
        dark = nothing_dark(len(waveforms))
        collector = Collector(self._contents, waveforms, dark)
        for positions, batch in self.reconstructed(waveforms, first_entry, dark=dark):
            collector.add(positions, batch)
            del batch  # so that the next one gets its memory, which is still in the cache
        outages = self._outages(waveforms) if self._contents.sums else []
        return collector.records(self._config.output.copy_branches, outages)

    def reconstructed(
        self,
        waveforms: Waveforms,
        first_entry: int,
        among: Ints | None = None,
        dark: Dark | None = None,
    ) -> Iterator[tuple[Ints, Batch]]:
        """Each batch after the last stage, with the positions of its waveforms.

        If `dark` is given, simple waveforms take the quick path, and their batches hold little more
        than the output's fields. `dark` is filled in, and those with a stand-in there are left out.
        """
        if dark is None or self._screen is None:
            yield from self._staged(waveforms, first_entry, among)
            return
        among = np.arange(len(waveforms)) if among is None else among
        is_done = np.zeros(len(waveforms), np.bool_)
        unfolded = self._screen.unfolded(waveforms, first_entry, among, dark)
        yield from starmap(functools.partial(self._corrected, is_done), unfolded)
        standing = among[(dark.stand_ins[among] == among) & ~is_done[among]]
        flagged: list[int] = []
        for positions, batch in self._staged(waveforms, first_entry, standing):
            flagged.extend(positions[dark.is_dark[positions] & (batch["flags"] != 0)])
            yield positions, batch
            del batch
        if flagged:  # as in `_corrected`
            others = np.setdiff1d(np.flatnonzero(np.isin(dark.stand_ins, flagged)), flagged)
            dark.stand_ins[others] = others
            yield from self._staged(waveforms, first_entry, others)

    def _corrected(self, is_done: Marks, positions: Ints, batch: Batch) -> tuple[Ints, Batch]:
        """Finish a batch from the screen, and mark its `positions` in `is_done`.

        Waveforms that get a flag are left out, since their doubt depends on their samples.
        """
        batch = self._with_energies(self._chain[-1](batch))
        if batch["flags"].any():
            positions = positions[batch["flags"] == 0]
            batch = part_of(batch, batch["flags"] == 0)
        is_done[positions] = True
        return positions, self._with_doubts(batch)

    def _staged(
        self, waveforms: Waveforms, first_entry: int, among: Ints | None
    ) -> Iterator[tuple[Ints, Batch]]:
        """The waveforms `among`, batch by batch through all stages."""
        return self.through_stages(self._batcher.batches(waveforms, first_entry, among))

    def through_stages(self, batches: Iterable[tuple[Ints, Batch]]) -> Iterator[tuple[Ints, Batch]]:
        """Each of these batches after the last stage. Their positions are passed on."""
        return starmap(self._finished, batches)  # a loop would hold on to the last batch

    def _finished(self, positions: Ints, batch: Batch) -> tuple[Ints, Batch]:
        return positions, self._with_doubts(self._with_energies(self._through_links(batch)))

    def _with_energies(self, batch: Batch) -> Batch:
        return self._energies.add(batch) if self._energies else batch

    def _with_doubts(self, batch: Batch) -> Batch:
        return self._doubts.add(batch) if self._doubts else batch

    def config_of(self, waveforms: Waveforms, position: int) -> Config:
        """The constants with which that waveform is reconstructed."""
        return self._config

    def _outages(self, waveforms: Waveforms) -> Outages:
        return [(np.ones(waveforms.n_entries, bool), self._dead)]

    @functools.cached_property
    def _dead(self) -> DeadChannels:
        return DeadChannels(self._config.tables)

    def _through_links(self, batch: Batch) -> Batch:
        """The batch with the fields of all stages, and with the band if that is asked for."""
        signals = batch
        for index, link in enumerate(self._chain):
            if self._band and index == self._band.first_stage:
                signals = batch
            batch = link(batch)
        if not self._band:
            return batch
        ends = self._band.fields(signals, batch)
        return dataclasses.replace(batch, fields={**batch.fields, **ends})


def _is_written(field: Field, config: Config) -> bool:
    is_switched_off = field.per == _PER_PULSE or (field.per == PER_GATE and not config.gates)
    return field.stored and not is_switched_off
