"""What the outputs hold, and their waveforms, a bounded number at a time."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import awkward as ak
import numpy as np

from sipmreco._errors import InputError
from sipmreco._flags import Flag
from sipmreco._io.columns import Column, Layout, Rows
from sipmreco._io.reco_file import Section, read_sections
from sipmreco._io.root.opening import open_root, reading
from sipmreco._io.urls import public_name
from sipmreco._physics.jit import Floats, Ints, Marks

MOST_RUNS = 50
_FEWEST_RUN_ENTRIES = 50
_LARGEST_VALUE = 1e15
"""Flagged counts may be huge, and their squares must stay finite."""


@dataclass(frozen=True)
class Stretch:
    """A row of an output's `meta`, without its settings, which may be large."""

    path: str
    index: int
    input: str
    uuid: str
    run_id: str
    entries: range
    """Counted within the input."""
    skip_reason: str

    def section(self) -> Section:
        """The whole row, and the way to its entries."""
        return _sections_of(self.path)[self.index]


@dataclass
class Run:
    """The entries within which channels are compared: those of one input, or of a few in a row."""

    stretches: list[Stretch] = field(default_factory=list)

    @property
    def n_entries(self) -> int:
        return sum(len(stretch.entries) for stretch in self.stretches)


@dataclass(frozen=True)
class Contents:
    """All that is known before the counts are read."""

    stretches: list[Stretch]
    runs: list[Run]
    channels: Ints
    """All channel numbers, in ascending order. Arrays over the channels have this order."""

    def run_name(self, index: int) -> str:
        """Its first and its last input, without their folder if all inputs share one."""
        folders = {stretch.input.rpartition("/")[0] for stretch in self.stretches}
        folder = f"{folders.pop()}/" if len(folders) == 1 else ""
        first = self.runs[index].stretches[0].input.removeprefix(folder)
        last = self.runs[index].stretches[-1].input.removeprefix(folder)
        return first if first == last else f"{first} to {last}"


@dataclass(frozen=True)
class Piece:
    """Consecutive entries. The arrays have one value for each of their waveforms."""

    n_entries: int
    entry: Ints
    """Counted from the start of the piece."""
    place: Ints
    """The channel's place in `Contents.channels`."""
    flags: Ints
    has_count: Marks
    photons: Floats
    """`n_photons`; `n_pe` for a chain that corrects nothing."""
    n_pe: Floats
    time_ns: Floats
    """Negative without light."""
    pedestal: Floats
    noise: Floats


def list_contents(paths: Sequence[str]) -> Contents:
    """Read the outputs' `meta` and their channel numbers."""
    _sections_of.cache_clear()  # a file may have been replaced since the last report
    stretches = []
    channels = set[int]()
    for path in paths:
        sections = _sections_of(path)
        stretches += [_stretch(section, index) for index, section in enumerate(sections)]
        if any(section.row.size for section in sections):
            channels |= _channels_in(path, sections[0].row.layout)
    if not channels:
        others = ", nor have the other outputs" if len(paths) > 1 else ""
        raise InputError(f"{public_name(paths[0])}: has no waveforms{others}")
    runs = _group_into_runs([stretch for stretch in stretches if stretch.entries])
    return Contents(stretches, runs, np.array(sorted(channels)))


def overlapping_inputs(stretches: Sequence[Stretch]) -> list[str]:
    """The inputs of which some entries are in more than one of the outputs."""
    covered_up_to: dict[str, int] = {}
    names = []
    for stretch in sorted(stretches, key=lambda stretch: stretch.entries.start):
        if stretch.uuid and stretch.entries:
            reached = covered_up_to.get(stretch.uuid, 0)
            if stretch.entries.start < reached:
                names.append(stretch.input)
            covered_up_to[stretch.uuid] = max(reached, stretch.entries.stop)
    return list(dict.fromkeys(names))


def as_piece(rows: Rows, layout: Layout, channels: Ints) -> Piece:
    """The branches that the report uses. One that the chain did not give is taken as zero."""
    flags = rows["flags"].astype(np.int64)
    counter = waveform_counter(layout)
    per_entry = rows[counter] if counter else np.ones(len(flags), np.int64)
    results = result_columns(layout)

    def branch(name: str, default: float = 0.0) -> Floats:
        return finite(rows[name]) if name in results else np.full(len(flags), default)

    numbers = rows["channel"] if "channel" in results else np.zeros(len(flags), np.int64)
    return Piece(
        n_entries=len(per_entry),
        entry=np.repeat(np.arange(len(per_entry)), per_entry),
        place=np.searchsorted(channels, numbers),
        flags=flags,
        has_count=flags & int(Flag.EMPTY) == 0,
        photons=branch("n_photons" if "n_photons" in results else "n_pe"),
        n_pe=branch("n_pe"),
        time_ns=branch("time_ns", -1.0),
        pedestal=branch("pedestal"),
        noise=branch("noise"),
    )


def result_columns(layout: Layout) -> dict[str, Column]:
    """By name, without the branches that were copied from the input and may mean anything."""
    return {column.name: column for column in layout if column.description != "Copied"}


def waveform_counter(layout: Layout) -> str:
    """The counter of the branches that have one value for each waveform; empty if it is 1."""
    return next(column.counter for column in layout if column.name == "flags")


def finite(values: Floats) -> Floats:
    """In double precision, and small enough to be squared and summed."""
    return np.clip(np.nan_to_num(values.astype(np.float64)), -_LARGEST_VALUE, _LARGEST_VALUE)


@functools.lru_cache(maxsize=1)
def _sections_of(path: str) -> list[Section]:
    return read_sections(path)


def _stretch(section: Section, index: int) -> Stretch:
    row = section.row
    entries = range(row.entry_start, row.entry_stop)
    return Stretch(section.path, index, row.input, row.uuid, row.run_id, entries, row.skip_reason)


def _channels_in(path: str, layout: Layout) -> set[int]:
    if "channel" not in result_columns(layout):
        return {0}
    channels = set[int]()
    with open_root(path) as directory, reading(path):
        branch = directory["reco"]["channel"]
        for start, stop in map(branch.basket_entry_start_stop, range(branch.num_baskets)):
            numbers = ak.ravel(branch.array(entry_start=start, entry_stop=stop)).to_numpy()
            channels.update(np.unique(numbers).tolist())
    return channels


def _group_into_runs(stretches: Sequence[Stretch]) -> list[Run]:
    """Inputs that are too short to judge, or too many to keep, are joined."""
    inputs = list(_group_by_input(stretches))
    inputs_per_run = math.ceil(len(inputs) / MOST_RUNS)
    runs = [Run()]
    n_inputs = 0
    for of_input in inputs:
        if n_inputs >= inputs_per_run and runs[-1].n_entries >= _FEWEST_RUN_ENTRIES:
            runs.append(Run())
            n_inputs = 0
        runs[-1].stretches += of_input
        n_inputs += 1
    return runs


def _group_by_input(stretches: Sequence[Stretch]) -> Iterator[list[Stretch]]:
    """The parts of a job folder cut an input into several stretches."""
    for _, group in itertools.groupby(stretches, lambda one: (one.run_id, one.input)):
        yield list(group)
