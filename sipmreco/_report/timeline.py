"""Each channel's light, flags, pedestal and noise over the course of the entries."""

from collections.abc import Sequence

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco._report.outputs import Piece

_MOST_PERIODS = 60
_FEWEST_ENTRIES = 25


class Timeline:
    """Sums as [period, channel]. No period reaches from one run into the next."""

    def __init__(self, run_entries: Sequence[int], n_channels: int) -> None:
        self.run_edges = np.cumsum([0, *run_entries])
        period_entries = max(_FEWEST_ENTRIES, self.run_edges[-1] / _MOST_PERIODS)
        starts = [
            np.linspace(start, start + size, max(1, int(size / period_entries)), endpoint=False)
            for start, size in zip(self.run_edges, run_entries, strict=False)
        ]
        self.edges: Ints = np.append(np.concatenate(starts), self.run_edges[-1]).astype(np.int64)
        """The first entry of each period, counted through all outputs, and the end of the last."""
        shape = len(self.edges) - 1, n_channels
        self.n_waveforms = np.zeros(shape)
        self.n_flagged = np.zeros(shape)
        self.n_counted = np.zeros(shape)
        self.photons = np.zeros(shape)
        self.photons_squared = np.zeros(shape)
        self.pedestal = np.zeros(shape)
        self._total_squared = np.zeros(shape[0])
        """For each period, the sum of the squares of its entries' light in all channels."""
        self._n_entries = 0

    def add(self, piece: Piece) -> None:
        """Take in the next entries."""
        entries = self._n_entries + np.arange(piece.n_entries)
        period = np.searchsorted(self.edges, entries, side="right") - 1
        flat_index = period[piece.entry] * self.photons.shape[1] + piece.place
        self._n_entries += piece.n_entries
        totals = np.bincount(piece.entry, piece.photons * piece.has_count, piece.n_entries)
        self._total_squared += np.bincount(period, totals**2, len(self._total_squared))

        def sums(values: Floats | Marks | None) -> Floats:
            flat = np.bincount(flat_index, values, self.photons.size)
            return flat.reshape(self.photons.shape).astype(np.float64)

        self.n_waveforms += sums(None)
        self.n_flagged += sums(piece.flags != 0)
        self.n_counted += sums(piece.has_count)
        self.photons += sums(piece.photons * piece.has_count)
        self.photons_squared += sums(piece.photons**2 * piece.has_count)
        self.pedestal += sums(piece.pedestal * piece.has_count)

    def total_light(self) -> tuple[Floats, Floats]:
        """For each period, an entry's mean light in all channels, and its statistical error."""
        entries = np.diff(self.edges)
        mean = self.photons.sum(axis=1) / entries
        variance = np.maximum(self._total_squared / entries - mean**2, 0)
        return mean, np.sqrt(variance / entries)

    def relative_light(self) -> tuple[Floats, Floats]:
        """[period, channel]: the light over the channel's mean in that run, and its error.

        Both are NaN for a channel that has no light in that run.
        """
        entries = np.diff(self.edges)[:, None]
        first_periods = np.searchsorted(self.edges, self.run_edges[:-1])
        run = np.searchsorted(self.run_edges, self.edges[:-1], side="right") - 1
        run_entries = np.diff(self.run_edges)[:, None]
        mean = (np.add.reduceat(self.photons, first_periods) / run_entries)[run]
        mean_square = (np.add.reduceat(self.photons_squared, first_periods) / run_entries)[run]
        light = self.photons / entries
        # One bright flash raises its period's light, and shows in that period's variance.
        variance = np.maximum(mean_square - mean**2, self.photons_squared / entries - light**2)
        error = np.sqrt(np.maximum(variance, 0) / entries)
        mean = np.where(mean > 0, mean, np.nan)
        return light / mean, error / mean
