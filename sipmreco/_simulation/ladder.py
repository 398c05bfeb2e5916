"""One run that steps through several brightnesses."""

from collections.abc import Iterator, Mapping
from typing import Any

from numpy.typing import NDArray

from sipmreco._hooks.settings_base import Tables
from sipmreco._settings.merging import merge
from sipmreco._simulation.simulator import Simulator


class Ladder(Simulator):
    """So many events at each number of photons, one rung after the other."""

    def __init__(self, tables: Tables, events_by_photons: Mapping[int, int]) -> None:
        photon_range = min(events_by_photons), max(events_by_photons)
        all_rungs = {"photons": photon_range, "events": sum(events_by_photons.values())}
        super().__init__(merge(tables, {"simulate": all_rungs}))
        self._rungs = [
            merge(tables, {"simulate": {"photons": photons, "events": events, "seed": seed}})
            for seed, (photons, events) in enumerate(events_by_photons.items())
        ]

    @property
    def stored_tables(self) -> Tables:
        """Without `[simulate]`, which cannot describe a ladder."""
        return {name: table for name, table in super().stored_tables.items() if name != "simulate"}

    def pieces(self) -> Iterator[dict[str, NDArray[Any]]]:
        """The branches of all entries."""
        for tables in self._rungs:
            yield from Simulator(tables).pieces()
