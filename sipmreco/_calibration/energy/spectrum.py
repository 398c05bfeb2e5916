"""A channel's counts as a histogram, so fine that any other can be made from it."""

from typing import Self

import numpy as np
from numpy.typing import NDArray

from sipmreco._physics.jit import Floats, Ints

N_FINE_BINS = 2**17
BLUR_PHOTONS = 0.5
"""The sigma by which each count is blurred, so that no p.e. peaks beat against a fit's bins."""

_STEP = 5e-4
"""The relative width of a fine bin. Below `_KNEE_PHOTONS`, all are equally wide."""
_KNEE_PHOTONS = 50.0
_BLUR_SIGMAS = np.linspace(-3, 3, 13)
_BLUR_WEIGHTS = np.exp(-(_BLUR_SIGMAS**2) / 2) / np.exp(-(_BLUR_SIGMAS**2) / 2).sum()


def fine_bins(counts: Floats) -> Ints:
    """The number of each count's bin, from 0 to below `N_FINE_BINS`."""
    numbers = np.floor(np.arcsinh(counts / _KNEE_PHOTONS) / _STEP) + N_FINE_BINS // 2
    return np.asarray(np.clip(numbers, 0, N_FINE_BINS - 1), np.int64)


def _photons_at(bins: NDArray[np.floating]) -> Floats:
    return np.asarray(_KNEE_PHOTONS * np.sinh((bins - N_FINE_BINS // 2) * _STEP))


class Spectrum:
    """The `events` in some fine `bins`. A bin may be named several times."""

    def __init__(self, bins: Ints, events: Ints) -> None:
        filled, place = np.unique(bins, return_inverse=True)
        self._events = np.bincount(place, events, len(filled))
        self._centres = _photons_at(filled + 0.5)
        self._edges = _photons_at(filled[:, None] + np.array([0.0, 1.0])).ravel()
        up_to = np.cumsum(self._events)
        self._events_below = np.column_stack([up_to - self._events, up_to]).ravel()
        self.n_events = int(self._events.sum())

    @classmethod
    def of(cls, counts: Floats) -> Self:
        """The spectrum of those counts that are finite."""
        bins = fine_bins(counts[np.isfinite(counts)])
        return cls(bins, np.ones_like(bins))

    def histogram(self, edges: Floats) -> Floats:
        """The events between each edge and the next."""
        if not self.n_events:
            return np.zeros(len(edges) - 1)
        blurred = edges[:, None] + BLUR_PHOTONS * _BLUR_SIGMAS
        below = np.interp(blurred, self._edges, self._events_below) @ _BLUR_WEIGHTS
        return np.asarray(np.maximum(np.diff(below), 0))

    def events_between(self, low: float, high: float) -> float:
        """The ends are in photons, and may be infinite."""
        return float(self._events[self._is_between(low, high)].sum())

    def mean_between(self, low: float, high: float) -> float:
        """The mean count of those events, or zero if there are none."""
        chosen = self._is_between(low, high)
        events = self._events[chosen]
        return float(self._centres[chosen] @ events / max(1.0, float(events.sum())))

    def quantile(self, share: float) -> float:
        """The count below which that share of the events lies. There must be some."""
        return float(np.interp(share * self.n_events, self._events_below, self._edges))

    def _is_between(self, low: float, high: float) -> NDArray[np.bool_]:
        return (low <= self._centres) & (self._centres < high)
