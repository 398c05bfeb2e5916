"""A bounded part of the inputs' waveforms, spread evenly over all of them."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sipmreco._errors import InputError, SettingsError, may_be_skipped
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.urls import public_name
from sipmreco._settings.config import check_tables
from sipmreco._settings.merging import merge
from sipmreco._settings.sources import open_source, with_source
from sipmreco._settings.stored import numbering_of, over_stored
from sipmreco._survey.sampler import spread_evenly
from sipmreco.plugin import Waveforms

_PIECE_SAMPLES = 2**21
_PLACES = 64


@dataclass(frozen=True)
class Piece:
    """Consecutive entries of one input."""

    waveforms: Waveforms
    first_entry: int
    path: str
    tables: Tables
    """The user's settings over those that this input carries; no type has filled them in."""

    @property
    def numbering(self) -> Tables:
        """A result for a channel needs this too, or an input with one board would number anew."""
        stride = self.tables.get("input", {}).get("board_stride")
        return {"input": {"board_stride": stride}} if stride else {}


class _Range(NamedTuple):
    path: str
    tables: Tables
    start: int
    stop: int
    samples_per_entry: int
    boards: set[int]


def read_pieces(
    paths: Sequence[str], tables: Tables, *, max_samples: int, branches: tuple[str, ...] = ()
) -> Iterator[Piece]:
    """All entries, or evenly spread runs of them that hold about `max_samples` in all.

    The paths come from `expand_inputs`. Each piece is small, and none is empty.
    """
    if tables.get("conditions"):
        raise SettingsError(
            "a calibration measures one set of constants, so leave [conditions] out of its settings"
        )
    ranges = list(_ranges(paths, tables, branches))
    if not ranges:
        raise InputError(f"{input_names(paths)}: there are no entries to calibrate with")
    total = sum((one.stop - one.start) * one.samples_per_entry for one in ranges)
    share = min(1.0, max_samples / total)
    numbering = numbering_of(set().union(*(one.boards for one in ranges)))
    for path, own_tables, start, stop, samples_per_entry, _ in ranges:
        own_tables = merge(numbering, own_tables)
        wanted = max(1, round(share * (stop - start)))
        places = max(-(-wanted * samples_per_entry // _PIECE_SAMPLES), _PLACES if share < 1 else 1)
        with open_source(path, own_tables) as source:
            for first, after in start + np.array(spread_evenly(stop - start, wanted, places)):
                waveforms = source.read(int(first), int(after), branches)
                yield Piece(waveforms, int(first), path, own_tables)


def input_names(paths: Sequence[str]) -> str:
    """The inputs, for a message."""
    more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
    return public_name(paths[0]) + more


def _ranges(paths: Sequence[str], tables: Tables, branches: tuple[str, ...]) -> Iterator[_Range]:
    settings, passed = check_tables(tables, paths[0]), 0
    for path in paths:
        try:
            with open_source(path, tables) as source:
                merged = over_stored(source.stored_settings(), with_source(tables, path))
                count = source.n_entries
                start = max(0, settings.entry_start - passed)
                stop = count if settings.entry_stop is None else settings.entry_stop - passed
                stop, passed = min(stop, count), passed + count
                if start >= stop:
                    continue
                probe, boards = source.read(start, min(start + 8, stop), branches), source.boards()
        except InputError as error:
            if not settings.skip_bad_inputs or not may_be_skipped(error):
                raise
            logging.getLogger("sipmreco").warning("skipped: %s", error)
            continue
        yield _Range(
            path, merged, start, stop, max(16, len(probe.samples) // probe.n_entries), boards
        )
