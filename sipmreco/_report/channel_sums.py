"""Sums over each channel's waveforms, and the means that follow from them."""

import numpy as np

from sipmreco._physics.jit import Floats, Ints
from sipmreco._report.binning import COARSE
from sipmreco._report.outputs import Piece

N_FLAG_BITS = 32


class ChannelSums:
    """Arrays over the channels. Their size does not depend on the number of entries."""

    def __init__(self, n_channels: int) -> None:
        self.n_entries = 0
        self.n_waveforms = np.zeros(n_channels)
        self.n_flagged = np.zeros(n_channels)
        self.n_with_flag = np.zeros((n_channels, N_FLAG_BITS))
        self.n_counted = np.zeros(n_channels)
        """Waveforms that have a count. All that follows is of these."""
        self.n_lit = np.zeros(n_channels)
        self.photons = np.zeros(n_channels)
        self.photons_squared = np.zeros(n_channels)
        self.n_pe = np.zeros(n_channels)
        self.pedestal = np.zeros(n_channels)
        self.log_noise = np.zeros(n_channels)
        self.spectra = np.zeros((n_channels, COARSE.n_bins))

    def add(self, piece: Piece) -> None:
        """Take in the next entries."""
        self.n_entries += piece.n_entries
        self.n_waveforms += self._sums(piece.place)
        self.n_flagged += self._sums(piece.place[piece.flags != 0])
        for bit in range(int(piece.flags.max(initial=0)).bit_length()):
            self.n_with_flag[:, bit] += self._sums(piece.place[piece.flags & (1 << bit) != 0])

        counted = piece.has_count
        place = piece.place[counted]
        photons = piece.photons[counted]
        self.n_counted += self._sums(place)
        self.n_lit += self._sums(place[piece.time_ns[counted] >= 0])
        self.photons += self._sums(place, photons)
        self.photons_squared += self._sums(place, photons**2)
        self.n_pe += self._sums(place, piece.n_pe[counted])
        self.pedestal += self._sums(place, piece.pedestal[counted])
        self.log_noise += self._sums(place, np.log(np.maximum(piece.noise[counted], 1e-30)))
        np.add.at(self.spectra, (place, COARSE.bin_of(photons)), 1.0)

    def include(self, other: "ChannelSums") -> None:
        """Add the sums of other entries."""
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)

    @property
    def light(self) -> Floats:
        """The mean photons in an entry. An entry that lacks the channel counts as dark."""
        return self.photons / max(1, self.n_entries)

    @property
    def light_err(self) -> Floats:
        """The statistical error of `light`."""
        n_entries = max(1, self.n_entries)
        variance = np.maximum(self.photons_squared / n_entries - self.light**2, 0)
        return np.asarray(np.sqrt(variance / n_entries))

    @property
    def noise(self) -> Floats:
        """The geometric mean, which a few spoilt waveforms hardly move."""
        noise = np.exp(ratio(self.log_noise, self.n_counted))
        return np.where(noise > 1e-29, noise, np.nan)

    @property
    def correction(self) -> Floats:
        """The photons for each p.e., in all of a channel's light; NaN where it has next to none."""
        return np.where(self.n_pe > self.n_counted, ratio(self.photons, self.n_pe), np.nan)

    def typical_flash(self) -> tuple[Floats, Floats]:
        """The photons of a typical flash, and the relative error of that number.

        Half of a channel's light comes in brighter flashes. Waveforms without light do not move
        this, so it needs no threshold and does not depend on how often the channel is hit.
        """
        edges = COARSE.edges
        centres = np.maximum(edges[:-1] + edges[1:], 0) / 2
        light = self.spectra * centres
        running = np.cumsum(light, axis=1)
        quartiles = np.full((len(light), 3), np.nan)
        for place in np.flatnonzero(running[:, -1] > 0):
            wanted = running[place, -1] * np.array([0.25, 0.5, 0.75])
            quartiles[place] = np.interp(wanted, running[place], edges[1:])
        lower, median, upper = quartiles.T
        n_flashes = ratio(running[:, -1] ** 2, light @ centres)
        # The error of a median is about the distance between the quartiles, over the root of n.
        # The second term says that a few flashes cannot show that distance.
        relative_err = np.log(upper / lower) / np.sqrt(n_flashes) + 1 / n_flashes
        return median, relative_err

    def _sums(self, place: Ints, values: Floats | None = None) -> Floats:
        return np.bincount(place, values, len(self.n_waveforms)).astype(np.float64)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """NaN where the denominator is not positive."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.nan))
