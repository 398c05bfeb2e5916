"""A separate survey for each range of a table of conditions."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._chain.conditioned import refuse_uncovered
from sipmreco._errors import InputError, blaming
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.root.nested import gather, offsets_of
from sipmreco._io.urls import public_name
from sipmreco._physics.jit import Ints
from sipmreco._settings.conditions.conditioned_config import Conditions
from sipmreco._settings.conditions.rows import plain_number
from sipmreco._settings.sources import open_source
from sipmreco._survey.condition_units import UnitCheck
from sipmreco._survey.sampler import (
    Survey,
    some_inputs,
    spread_over,
    survey_entries,
    with_every_channel,
)
from sipmreco.plugin import Source, Waveforms

_SCANNED_ENTRIES = 2**20
_KEPT_ENTRIES = 2**12
"""Of each range in each input, so many entries are candidates."""
_NEAR_ENTRIES = 256
"""Entries this near to each other are read in one piece, unless the survey itself is smaller."""


class RangeSurvey(NamedTuple):
    """Some waveforms of one range, with the branches of the conditions."""

    value: int | float
    survey: Survey


def survey_ranges(
    conditions: Conditions, paths: Sequence[str], tables: Tables, is_whole: bool
) -> Iterator[RangeSurvey]:
    """A survey for each range of the `conditions` that the files at `paths` hold.

    `is_whole` says that all their entries are to be reconstructed. One that no range covers is then
    refused at once, if the conditions ask for that.
    """
    found: dict[int, list[tuple[str, Ints]]] = {}
    values: dict[int, int | float] = {}
    wanted = 0
    units = UnitCheck(conditions)
    refusal = None
    for path in paths:
        with blaming(path), open_source(path, tables) as source:
            wanted = max(wanted, survey_entries(source))
            for number, value, entries in _ranges_in(source, conditions, units):
                if number not in values and conditions.rows.uncovered_channels(value) is None:
                    where = f"{public_name(path)}, entry {entries[0]}"
                    refusal = refusal or refuse_uncovered(conditions, where, value)
                    continue
                values.setdefault(number, value)
                found.setdefault(number, []).append((path, spread_over(entries, _KEPT_ENTRIES)))
    units.judge()  # first, since another unit is the deeper cause of uncovered entries
    if refusal and is_whole and conditions.settings.uncovered == "refuse":
        raise refusal
    for number in sorted(found):
        inputs = sorted(found[number], key=lambda one: one[0])
        take = functools.partial(_read_range, inputs, tables, conditions.branches, wanted)
        yield RangeSurvey(values[number], with_every_channel(take))


def _read_range(
    inputs: Sequence[tuple[str, Ints]],
    tables: Tables,
    branches: tuple[str, ...],
    wanted: int,
    times: float,
) -> Survey:
    """Read so many `times` the `wanted` entries of one range, with the named `branches`.

    `inputs` are the paths of the files, each with its entries in that range.
    """
    survey: Survey = []
    for (path, entries), share in some_inputs(inputs, times * wanted):
        with blaming(path), open_source(path, tables) as source:
            survey += _read_entries(source, spread_over(entries, share), branches)
    return survey


def _ranges_in(
    source: Source, conditions: Conditions, units: UnitCheck
) -> Iterator[tuple[int, int | float, Ints]]:
    """For each range that a source holds: its number, one value in it, and its entries.

    A long source is scanned in pieces, so a range may come more than once.
    """
    names = tuple(filter(None, [conditions.settings.branch]))
    for start in range(0, source.n_entries, _SCANNED_ENTRIES):
        stop = min(start + _SCANNED_ENTRIES, source.n_entries)
        branches = source.read_branches(start, stop, names) if names else {}
        values = conditions.values(branches, stop - start)
        units.add(values)
        numbers = conditions.rows.range_numbers(values)
        order = np.argsort(numbers, kind="stable")
        for in_range in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            yield int(numbers[in_range[0]]), plain_number(values[in_range[0]]), start + in_range


def _read_entries(source: Source, entries: Ints, branches: tuple[str, ...]) -> Survey:
    """Read these ascending `entries`, with one call for all that lie near each other."""
    survey = []
    pieces = entries // min(_NEAR_ENTRIES, len(entries))
    for near in np.split(entries, np.flatnonzero(np.diff(pieces)) + 1):
        first = int(near[0])
        stop = int(near[-1]) + 1
        found = source.read(first, stop, branches)
        if found.n_entries != stop - first:
            raise InputError(f"entries {first} to {stop} were read as {found.n_entries} entries")
        survey.append((_only(found, near - first), first))
    return survey


def _only(waveforms: Waveforms, entries: Ints) -> Waveforms:
    """The `waveforms` of only these `entries`, which count from the first that they hold."""
    is_chosen = np.isin(np.arange(waveforms.n_entries), entries)
    kept = np.flatnonzero(np.repeat(is_chosen, waveforms.counts))
    starts = waveforms.offsets[kept]
    lengths = np.diff(waveforms.offsets)[kept]
    times = waveforms.times_ns
    steps = waveforms.sample_ns
    channel = waveforms.channel
    return dataclasses.replace(
        waveforms,
        samples=gather(waveforms.samples, starts, lengths),
        offsets=offsets_of(lengths),
        per_entry=None if waveforms.per_entry is None else waveforms.per_entry[entries],
        channel=None if channel is None else channel[kept],
        sample_ns=None if steps is None else steps[kept],
        times_ns=None if times is None else gather(times, starts, lengths),
        branches={name: values[entries] for name, values in waveforms.branches.items()},
    )
