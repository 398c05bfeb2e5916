"""Choosing the few entries of a run's inputs that stand for all of them."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Protocol, TypeVar

import numpy as np

from sipmreco._chain.batching import channel_numbers
from sipmreco._physics.jit import Ints
from sipmreco.plugin import Waveforms

_PLACES = 4
_MOST_INPUTS = 16
_SURVEY_WAVEFORMS = 1024
_SURVEY_SAMPLES = 2**21
"""A survey takes the fewer of these two, at first."""
_CHANNEL_WAVEFORMS = 32
_MOST_SAMPLES = 2**23
"""It then grows until it has so many waveforms of each channel, or so many samples."""
Survey = list[tuple[Waveforms, int]]
"""Pieces of the input, each with its first entry."""
_Item = TypeVar("_Item")


class Readable(Protocol):
    """A source, or the reader of one of its branches."""

    n_entries: int

    def read(self, start: int, stop: int) -> Waveforms:
        """Entries `start` to `stop`."""


def take_survey(source: Readable, n_waveforms: int = _SURVEY_WAVEFORMS) -> Survey:
    """A bounded number of entries from the start, the end and between."""
    return read_spread(source, survey_entries(source, n_waveforms))


def read_spread(source: Readable, n_entries: int) -> Survey:
    """About so many entries from the start, the end and between."""
    stretches = spread_evenly(source.n_entries, n_entries, _PLACES)
    if sum(stop - start for start, stop in stretches) == source.n_entries:
        stretches = [(0, source.n_entries)]
    return [(source.read(start, stop), start) for start, stop in stretches]


def survey_entries(source: Readable, n_waveforms: int = _SURVEY_WAVEFORMS) -> int:
    """How many entries a survey takes at first."""
    probe = source.read(0, min(4, source.n_entries))
    entries = max(1, probe.n_entries)
    by_waveforms = n_waveforms * entries // max(len(probe), entries)
    by_samples = _SURVEY_SAMPLES * entries // max(1, len(probe.samples))
    return max(_PLACES, min(by_waveforms, by_samples))


def with_every_channel(take: Callable[[float], Survey]) -> Survey:
    """A survey with enough of every channel. `take` gives one of so many times the first size."""
    survey = take(1)
    channels = [channel_numbers(waveforms) for waveforms, _ in survey]
    counts = np.unique(np.concatenate([np.zeros(0, np.int64), *channels]), return_counts=True)[1]
    if len(counts) < 2:
        return survey
    n_samples = max(1, sum(len(waveforms.samples) for waveforms, _ in survey))
    times = min(_CHANNEL_WAVEFORMS / counts.min(), _MOST_SAMPLES / n_samples)
    return take(times) if times > 1 else survey


def some_inputs(inputs: Sequence[_Item], n_entries: float) -> list[tuple[_Item, int]]:
    """At most `_MOST_INPUTS` of the `inputs`, spread evenly, each with its share of `n_entries`."""
    count = min(len(inputs), _MOST_INPUTS, math.ceil(n_entries))
    places = np.linspace(0, len(inputs) - 1, count).round().astype(int)
    return [(inputs[place], math.ceil(n_entries / count)) for place in places]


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
