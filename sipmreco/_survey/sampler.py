"""Choosing the few entries of an input that stand for all of it."""

from itertools import pairwise
from typing import Protocol

import numpy as np

from sipmreco._physics.jit import Ints
from sipmreco.plugin import Waveforms

_PLACES = 4
_SURVEY_WAVEFORMS = 1024
_SURVEY_SAMPLES = 2**21
Survey = list[tuple[Waveforms, int]]
"""Pieces of the input, each with its first entry."""


class Readable(Protocol):
    """A source, or the reader of one of its branches."""

    n_entries: int

    def read(self, start: int, stop: int) -> Waveforms:
        """Entries `start` to `stop`."""


def take_survey(source: Readable, n_waveforms: int = _SURVEY_WAVEFORMS) -> Survey:
    """A bounded number of entries from the start, the end and between."""
    stretches = spread_evenly(source.n_entries, survey_entries(source, n_waveforms), _PLACES)
    if sum(stop - start for start, stop in stretches) == source.n_entries:
        stretches = [(0, source.n_entries)]
    return [(source.read(start, stop), start) for start, stop in stretches]


def survey_entries(source: Readable, n_waveforms: int = _SURVEY_WAVEFORMS) -> int:
    """How many entries a survey takes."""
    probe = source.read(0, min(4, source.n_entries))
    entries = max(1, probe.n_entries)
    by_waveforms = n_waveforms * entries // max(len(probe), entries)
    by_samples = _SURVEY_SAMPLES * entries // max(1, len(probe.samples))
    return max(_PLACES, min(by_waveforms, by_samples))


def spread_over(entries: Ints, wanted: int) -> Ints:
    """Those of `entries` that a survey would take if they were all that an input holds."""
    stretches = spread_evenly(len(entries), wanted, _PLACES)
    return np.concatenate([entries[start:stop] for start, stop in stretches])


def spread_evenly(n_entries: int, wanted: int, n_places: int) -> list[tuple[int, int]]:
    """The starts and stops of stretches with about `wanted` entries in all, or with every entry."""
    n_places = max(1, min(n_places, wanted, n_entries))
    if n_entries <= wanted:
        return list(pairwise(np.linspace(0, n_entries, n_places + 1).round().astype(int).tolist()))
    count = wanted // n_places
    starts = np.linspace(0, n_entries - count, n_places).astype(int).tolist()
    return [(start, start + count) for start in starts]
