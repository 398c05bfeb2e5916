"""A bounded part of the inputs' waveforms, spread evenly over all of them."""

import logging
import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
from numpy.typing import NDArray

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
"""An input that is not read whole is read at so many places at least."""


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
    """The entries of one input that the settings choose."""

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
    for chosen in ranges:
        of_input = merge(numbering, chosen.tables)
        n_entries = chosen.stop - chosen.start
        wanted = max(1, round(share * n_entries))
        n_pieces = math.ceil(wanted * chosen.samples_per_entry / _PIECE_SAMPLES)
        if share < 1:
            n_pieces = max(n_pieces, _PLACES)
        with open_source(chosen.path, of_input) as source:
            for first, after in spread_evenly(n_entries, wanted, n_pieces):
                waveforms = source.read(chosen.start + first, chosen.start + after, branches)
                yield Piece(waveforms, chosen.start + first, chosen.path, of_input)


def input_names(paths: Sequence[str]) -> str:
    """The inputs, for a message."""
    more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
    return public_name(paths[0]) + more


def branch_values(piece: Piece, name: str, *, text: bool = False) -> NDArray[Any]:
    """One value for each waveform, from a branch with one for each entry or for each waveform.

    The values are numbers, or strings if `text` is set.
    """
    counts = piece.waveforms.counts
    values = ak.Array(piece.waveforms.branches[name])
    if values.ndim == 2 and np.all(ak.num(values) == 1):
        values = values[:, 0]
    flat = None
    if values.ndim == 1 and not values.fields:
        flat = np.repeat(ak.to_numpy(values), counts)
    elif values.ndim == 2 and not values.fields and np.all(ak.num(values) == counts):
        flat = ak.to_numpy(ak.flatten(values))
    if flat is None or flat.dtype.kind not in ("biufUS" if text else "biuf"):
        raise SettingsError(
            f"{public_name(piece.path)}: the branch '{name}' must hold one number for each entry, "
            f"not {values.type.content}"
        )
    return np.asarray(flat.astype(str if text else np.float64))


def _ranges(paths: Sequence[str], tables: Tables, branches: tuple[str, ...]) -> Iterator[_Range]:
    """The chosen entries of each input that has some. `entry_start` counts over all inputs."""
    settings = check_tables(tables, paths[0])
    entry_stop = sys.maxsize if settings.entry_stop is None else settings.entry_stop
    n_before = 0
    for path in paths:
        try:
            with open_source(path, tables) as source:
                merged = over_stored(source.stored_settings(), with_source(tables, path))
                start = max(0, settings.entry_start - n_before)
                stop = min(entry_stop - n_before, source.n_entries)
                n_before += source.n_entries
                if start >= stop:
                    continue
                probe = source.read(start, min(start + 8, stop), branches)
                boards = source.boards()
        except InputError as error:
            if not settings.skip_bad_inputs or not may_be_skipped(error):
                raise
            logging.getLogger("sipmreco").warning("skipped: %s", error)
            continue
        samples_per_entry = max(16, len(probe.samples) // probe.n_entries)
        yield _Range(path, merged, start, stop, samples_per_entry, boards)
