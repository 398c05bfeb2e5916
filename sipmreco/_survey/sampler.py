"""Choosing the few entries of an input that stand for all of it."""

from typing import Protocol

import numpy as np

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
    probe = source.read(0, min(4, source.n_entries))
    entries = max(1, probe.n_entries)
    by_waveforms = n_waveforms * entries // max(len(probe), entries)
    by_samples = _SURVEY_SAMPLES * entries // max(1, len(probe.samples))
    wanted = max(_PLACES, min(by_waveforms, by_samples))
    if source.n_entries <= wanted:
        return [(source.read(0, source.n_entries), 0)]
    count = wanted // _PLACES
    starts = np.linspace(0, source.n_entries - count, _PLACES).astype(int).tolist()
    return [(source.read(start, start + count), start) for start in starts]
