"""One pass through the outputs, which gathers all that the report says and shows."""

import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sipmreco._hooks.settings_base import Tables
from sipmreco._io.reco_file import MetaRow
from sipmreco._io.root.opening import reading
from sipmreco._io.urls import public_name
from sipmreco._production.summary import Summary, tally
from sipmreco._report.channel_sums import ChannelSums
from sipmreco._report.constants import listed_channels, read_constants, read_positions
from sipmreco._report.faults import Judge, Judgement
from sipmreco._report.outputs import Run, Stretch, as_piece, list_contents, result_columns
from sipmreco._report.spectra import Corrections, Spectra, quantities_in
from sipmreco._report.stray_hits import StrayHits
from sipmreco._report.timeline import Timeline

Progress = Callable[[int, int], None]
"""Hears the entries that are done, and their total."""

_MOST_SETTINGS_CHARACTERS = 2**21
_MOST_SETTINGS = 8


@dataclass(frozen=True)
class UsedSettings:
    """Resolved settings, and the first output that has them."""

    output: str
    text: str
    versions: str


class Reading:
    """All sums over the outputs, and the judgement of each run. Nothing grows with the entries."""

    def __init__(self, paths: Sequence[str], channel_table: Tables, progress: Progress) -> None:
        """`channel_table` may give positions, which win over those in the outputs."""
        self.paths = paths
        self.contents = list_contents(paths)
        self.channels = self.contents.channels
        self.positions = read_positions(channel_table, self.channels)
        self.listed_channels = set[int]()
        self.summary = Summary("")
        self.sums = ChannelSums(len(self.channels))
        self.timeline = Timeline([run.n_entries for run in self.contents.runs], len(self.channels))
        self.spectra = Spectra()
        self.corrections = Corrections()
        self.is_corrected = False
        self.settings: list[UsedSettings] = []
        self.has_more_settings = False
        self._progress = progress
        self._last_settings = ""
        self._tables = Tables()
        self.judgements = [self._read_run(run) for run in self.contents.runs]

    @property
    def light_unit(self) -> str:
        """That of `Piece.photons`."""
        return "photons" if self.is_corrected else "p.e."

    def _read_run(self, run: Run) -> Judgement:
        sums = ChannelSums(len(self.channels))
        stray_hits = StrayHits(len(self.channels))
        for stretch in run.stretches:
            self._read_stretch(stretch, sums, stray_hits)
        self.sums.include(sums)
        constants = read_constants(self._tables, self.channels)
        judge = Judge(self.channels, self.positions, constants, sums, stray_hits.counts())
        return judge.judgement()

    def _read_stretch(self, stretch: Stretch, sums: ChannelSums, stray_hits: StrayHits) -> None:
        section = stretch.section()
        if section.row.settings != self._last_settings:
            self._take_settings(stretch.path, section.row)
        layout = section.row.layout
        quantities = list(quantities_in(layout, self._tables))
        is_corrected = {"n_photons", "n_pe"} <= result_columns(layout).keys()
        self.is_corrected |= is_corrected
        for rows in tally(self.summary, section.row, section.entries()):
            piece = as_piece(rows, layout, self.channels)
            sums.add(piece)
            stray_hits.add(piece)
            self.timeline.add(piece)
            self.spectra.add(rows, quantities)
            if is_corrected:
                self.corrections.add(piece)
            self._progress(self.sums.n_entries + sums.n_entries, int(self.timeline.edges[-1]))

    def _take_settings(self, path: str, row: MetaRow) -> None:
        self._last_settings = row.settings
        with reading(path):
            self._tables = tomllib.loads(row.settings)
        self.listed_channels |= listed_channels(self._tables)
        is_unplaced = np.isnan(self.positions)
        self.positions[is_unplaced] = read_positions(self._tables, self.channels)[is_unplaced]
        if any(used.text == row.settings for used in self.settings):
            return
        n_kept = sum(len(used.text) for used in self.settings)
        is_small = n_kept + len(row.settings) < _MOST_SETTINGS_CHARACTERS
        if not self.settings or (is_small and len(self.settings) < _MOST_SETTINGS):
            self.settings.append(UsedSettings(public_name(path), row.settings, row.versions))
        else:
            self.has_more_settings = True
