"""Counting the light that a channel shows on its own, and at no fixed time."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sipmreco._physics.jit import Floats, Marks
from sipmreco._report.outputs import Piece

_FLASH_PHOTONS = 10.0
"""So much light in one waveform is no dark count."""
_COINCIDENCE_NS = 20.0
_N_BINS = 64
_FINEST_BIN_NS = 8.0
_TRIGGERED_BINS = 8
"""Light that follows the trigger begins within so many bins, whatever the channel's cable."""


class StrayHits:
    """For each channel, a histogram of the onsets that no other channel's flash explains."""

    def __init__(self, n_channels: int) -> None:
        self._counts = np.zeros((n_channels, _N_BINS))
        self._bin_ns = _FINEST_BIN_NS

    def add(self, piece: Piece) -> None:
        """Take in the next entries."""
        is_lit = piece.has_count & (piece.time_ns >= 0)
        is_explained = (
            _first_flash_of_the_others_ns(piece, is_lit) < piece.time_ns + _COINCIDENCE_NS
        )
        is_alone = is_lit & ~is_explained
        onsets_ns = piece.time_ns[is_alone]
        while onsets_ns.max(initial=0) >= _N_BINS * self._bin_ns:
            self._widen_bins()
        bins = (onsets_ns / self._bin_ns).astype(np.int64)
        np.add.at(self._counts, (piece.place[is_alone], bins), 1.0)

    def counts(self) -> Floats:
        """Each channel's lone onsets, without those in its busiest stretch of time."""
        in_stretch = sliding_window_view(self._counts, _TRIGGERED_BINS, axis=1).sum(axis=2)
        return np.asarray(self._counts.sum(axis=1) - in_stretch.max(axis=1))

    def _widen_bins(self) -> None:
        pairs = self._counts[:, ::2] + self._counts[:, 1::2]
        self._counts = np.hstack([pairs, np.zeros_like(pairs)])
        self._bin_ns *= 2


def _first_flash_of_the_others_ns(piece: Piece, is_lit: Marks) -> Floats:
    """For each waveform, when the first flash in the rest of its entry began; else infinite."""
    flash_ns = np.where(is_lit & (piece.photons >= _FLASH_PHOTONS), piece.time_ns, np.inf)
    first_ns = _earliest_in_entry(piece, flash_ns)
    is_first = flash_ns == first_ns
    is_tied = np.bincount(piece.entry, is_first)[piece.entry] > 1
    second_ns = _earliest_in_entry(piece, np.where(is_first, np.inf, flash_ns))
    return np.where(is_first & ~is_tied, second_ns, first_ns)


def _earliest_in_entry(piece: Piece, times_ns: Floats) -> Floats:
    earliest_ns = np.full(piece.n_entries, np.inf)
    np.minimum.at(earliest_ns, piece.entry, times_ns)
    return earliest_ns[piece.entry]
