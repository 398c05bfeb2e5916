"""One chain for all readings of bias and temperature (docs/conditions.md)."""

from collections.abc import Iterator, Mapping

import numpy as np

from sipmreco._builtin.correct import Correct
from sipmreco._builtin.pedestal import Pedestal
from sipmreco._builtin.unfold import Unfold
from sipmreco._chain.batching import Batcher, SettingsRows, channel_numbers
from sipmreco._chain.chain import Chain
from sipmreco._physics.jit import Floats, Ints
from sipmreco._settings.conditions.monitored_sensors import MonitoredSensors, can_follow
from sipmreco._settings.config import Config
from sipmreco.plugin import Batch, Waveforms

_TAKE_OPERATING_POINTS = {Pedestal, Unfold, Correct}
"""Any other stage knows a waveform's constants only from `Run.detectors`."""


def can_take_readings(config: Config) -> bool:
    """Whether all that the chain of these settings does can follow each waveform's readings."""
    if config.takes_charges or config.varied or config.reco.preset == "paper":
        return False
    has_known_stages = set(config.stages.values()) <= _TAKE_OPERATING_POINTS
    return has_known_stages and all(map(can_follow, config.rows))


class MonitoredChain:
    """Serves for any readings with the `chain` of a `config` that was made for one of them."""

    def __init__(self, config: Config, chain: Chain) -> None:
        self._chain = chain
        self._batcher = Batcher(config)
        self._rows = SettingsRows(config)
        self._sensors = MonitoredSensors(config)

    def reconstructed(
        self, waveforms: Waveforms, first_entry: int, among: Ints, readings: Mapping[str, Floats]
    ) -> tuple[Iterator[tuple[Ints, Batch]], Ints]:
        """The batches as `Chain` gives them, and those `among` whose readings are impossible."""
        rows = self._rows(channel_numbers(waveforms)[among])
        readings = {key: values[among] for key, values in readings.items()}
        points, is_possible = self._sensors.at(rows, readings)
        # In this order a batch holds few wirings, and so needs few tables.
        order = np.lexsort((points.records["row"], points.records["wiring"]))
        taken = among[is_possible][order]
        batches = self._batcher.batches(waveforms, first_entry, taken, points[order])
        return self._chain.through_stages(batches), among[~is_possible]
