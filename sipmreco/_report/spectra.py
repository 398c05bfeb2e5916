"""Histograms over all channels: of counts and energies, and of the size of the correction."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sipmreco._flags import Flag
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.columns import Column, Layout, Rows
from sipmreco._physics.jit import Floats, Ints
from sipmreco._report.binning import COARSE, LINEAR_WIDTH_PHOTONS, Binning
from sipmreco._report.outputs import Piece, finite, result_columns, waveform_counter

MOST_SPECTRA = 12
_BINS_PER_E_FOLD = 1024
"""Fine enough for a sum with a resolution of 0.3 %."""
_LEAST_PE_TO_CORRECT = 20.0
"""The ratio of two smaller counts is mostly noise."""


@dataclass(frozen=True)
class Quantity:
    """A branch that gets a spectrum."""

    column: Column
    prefix: str
    """Such as `barrel_` for a sum or a gate of that name; else empty."""
    title: str
    items: str
    """What each of its values belongs to."""


class Spectrum:
    """The values of one quantity, without and with a flag."""

    def __init__(self, quantity: Quantity, linear_width: float) -> None:
        self.quantity = quantity
        self.binning = Binning(_BINS_PER_E_FOLD, linear_width)
        self.trusted = np.zeros(self.binning.n_bins, np.int64)
        self.flagged = np.zeros(self.binning.n_bins, np.int64)

    def add(self, values: Floats, flags: Ints) -> None:
        """Take in more values, with the flags that judge them."""
        bins = self.binning.bin_of(values)
        is_flagged = flags != 0
        if self.quantity.items == "Waveforms":  # a sum has a value though one channel has none
            is_flagged &= flags & int(Flag.EMPTY) == 0
        self.trusted += np.bincount(bins[flags == 0], minlength=self.binning.n_bins)
        self.flagged += np.bincount(bins[is_flagged], minlength=self.binning.n_bins)


class Spectra:
    """A spectrum for each quantity that any of the outputs has, up to `MOST_SPECTRA`."""

    def __init__(self) -> None:
        self.by_name_and_unit: dict[tuple[str, str], Spectrum] = {}
        self.left_out = set[str]()

    def add(self, rows: Rows, quantities: Iterable[Quantity]) -> None:
        """Take in the next entries."""
        for quantity in quantities:
            key = quantity.column.name, quantity.column.unit
            values = finite(rows[quantity.column.name])
            if key not in self.by_name_and_unit:
                if len(self.by_name_and_unit) == MOST_SPECTRA:
                    self.left_out.add(quantity.column.name)
                    continue
                photons = rows.get(f"{quantity.prefix}n_photons", values)
                linear_width = LINEAR_WIDTH_PHOTONS * _size_of_a_photon(values, finite(photons))
                self.by_name_and_unit[key] = Spectrum(quantity, linear_width)
            self.by_name_and_unit[key].add(values, rows[f"{quantity.prefix}flags"])


class Corrections:
    """The photons for each p.e., against the photons."""

    def __init__(self) -> None:
        self.n_waveforms = np.zeros(COARSE.n_bins)
        self.summed = np.zeros(COARSE.n_bins)
        self.least = np.full(COARSE.n_bins, np.inf)
        self.most = np.full(COARSE.n_bins, -np.inf)
        self.n_above = {1.1: 0, 2.0: 0}
        """How many waveforms have more photons for each p.e. than these."""

    def add(self, piece: Piece) -> None:
        """Take in the next entries."""
        is_usable = piece.flags & int(Flag.OVERRANGE | Flag.MISFIT) == 0
        chosen = is_usable & (piece.n_pe > _LEAST_PE_TO_CORRECT)
        factors = piece.photons[chosen] / piece.n_pe[chosen]
        bins = COARSE.bin_of(piece.photons[chosen])
        self.n_waveforms += np.bincount(bins, minlength=COARSE.n_bins)
        self.summed += np.bincount(bins, factors, COARSE.n_bins)
        np.minimum.at(self.least, bins, factors)
        np.maximum.at(self.most, bins, factors)
        for limit in self.n_above:
            self.n_above[limit] += int(np.count_nonzero(factors > limit))


def quantities_in(layout: Layout, tables: Tables) -> Iterator[Quantity]:
    """The energy, or else the count: of each sum, of the waveforms, and of each gate."""
    columns = result_columns(layout)
    parts = [
        *((f"{name}_", f"Sum {name}", "Entries") for name in tables.get("sums", {})),
        ("", "All channels", "Waveforms"),
        *((f"{name}_", f"Gate {name}", "Waveforms") for name in tables.get("gates", {})),
    ]
    for prefix, title, items in parts:
        counter = waveform_counter(layout) if items == "Waveforms" else ""
        for ending in ("energy", "n_photons", "n_pe"):
            column = columns.get(prefix + ending)
            if column and column.counter == counter and f"{prefix}flags" in columns:
                yield Quantity(column, prefix, title, items)
                break


def _size_of_a_photon(values: Floats, photons: Floats) -> float:
    """In the unit of `values`, so that the bins suit keV and GeV alike."""
    is_usable = (values != 0) & (photons != 0)
    if not is_usable.any():
        return 1.0
    return float(np.median(np.abs(values[is_usable] / photons[is_usable])))
