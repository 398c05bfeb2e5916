"""From a source's waveforms to the output's fields."""

import dataclasses
from collections.abc import Iterable, Iterator

import awkward as ak

from sipmreco._chain.band import Band, band_fields
from sipmreco._chain.batching import Batcher
from sipmreco._chain.energies import Energies
from sipmreco._chain.gains import LOW_GAIN, GainPairs
from sipmreco._chain.links import make_links
from sipmreco._chain.records import Collector, record_fields
from sipmreco._hooks.stage import PER_GATE
from sipmreco._physics.jit import Ints
from sipmreco._settings.config import Config
from sipmreco._settings.stage_order import CHANNEL, FLAGS, INPUT_FIELDS
from sipmreco.plugin import Batch, Field, Waveforms

_PER_PULSE = "pulse"


class Chain:
    """The whole reconstruction of a run. Threads may share one."""

    def __init__(self, config: Config, also: Iterable[str] = ()) -> None:
        """`also` names fields to give beside the output's, such as `charge_pe`."""
        self._config = config
        self._batcher = Batcher(config)
        self.branches = config.output.copy_branches
        """The input's branches that must be read beside the waveforms."""
        self._pairs = GainPairs(config.low_gain_of) if config.low_gain_of else None
        extra = {*also, *(["profile"] if config.output.profile else [])}
        given = [field for stage in config.stages.values() for field in stage.gives]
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
        self._given = tuple(by_name.values())
        self.fields = record_fields(self._given, tuple(config.gates))
        self.fields += (LOW_GAIN,) if self._pairs else ()
        """The fields of the records that `process` returns."""
        self._chain = make_links(config, config.stages, by_name)
        self._band = Band(config) if config.varied else None

    def process(self, waveforms: Waveforms, first_entry: int) -> ak.Array:
        """One record for each entry, with the stages' fields and the copied branches."""
        collector = Collector(self._given, tuple(self._config.gates), waveforms)
        for positions, batch in self.reconstructed(waveforms, first_entry):
            collector.add(positions, batch)
        return collector.records(self._config.output.copy_branches, self._pairs)

    def reconstructed(
        self, waveforms: Waveforms, first_entry: int, among: Ints | None = None
    ) -> Iterator[tuple[Ints, Batch]]:
        """Each batch after the last stage, with the positions of its waveforms."""
        for positions, batch in self._batcher.batches(waveforms, first_entry, among):
            batch = self._through_stages(batch)
            yield positions, self._energies.add(batch) if self._energies else batch

    def config_of(self, waveforms: Waveforms, position: int) -> Config:
        """The constants with which that waveform is reconstructed."""
        return self._config

    def _through_stages(self, batch: Batch) -> Batch:
        """The batch with the fields of all stages, and with the band if that is asked for."""
        signals = batch
        for index, link in enumerate(self._chain):
            if self._band and index == self._band.first_stage:
                signals = batch
            batch = link(batch)
        if not self._band:
            return batch
        ends = self._band.fields(signals, batch["n_photons"])
        return dataclasses.replace(batch, fields={**batch.fields, **ends})


def _is_written(field: Field, config: Config) -> bool:
    is_switched_off = field.per == _PER_PULSE or (field.per == PER_GATE and not config.gates)
    return field.stored and not is_switched_off
