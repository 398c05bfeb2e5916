"""Choosing the few entries of an input that stand for all of it."""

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
    wanted = survey_entries(source, n_waveforms)
    if source.n_entries <= wanted:
        return [(source.read(0, source.n_entries), 0)]
    starts, count = _places(source.n_entries, wanted)
    return [(source.read(start, start + count), start) for start in starts]


def survey_entries(source: Readable, n_waveforms: int = _SURVEY_WAVEFORMS) -> int:
    """How many entries a survey takes."""
    probe = source.read(0, min(4, source.n_entries))
    entries = max(1, probe.n_entries)
    by_waveforms = n_waveforms * entries // max(len(probe), entries)
    by_samples = _SURVEY_SAMPLES * entries // max(1, len(probe.samples))
    return max(_PLACES, min(by_waveforms, by_samples))


def spread_over(entries: Ints, wanted: int) -> Ints:
    """Those of `entries` that a survey would take if they were all that an input holds."""
    if len(entries) <= wanted:
        return entries
    starts, count = _places(len(entries), wanted)
    return entries.take(np.add.outer(starts, np.arange(count)).ravel())


def _places(n_entries: int, wanted: int) -> tuple[list[int], int]:
    count = max(1, wanted // _PLACES)
    return np.linspace(0, n_entries - count, _PLACES).astype(int).tolist(), count
