"""The search for the gate that separates the p.e. peaks best."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from sipmreco._calibration.traces.flash_outline import Flash
from sipmreco._calibration.traces.summary import Summary
from sipmreco._physics.jit import Floats

_BINS = 600
_SMOOTHING_BINS = (1.5, 3.0, 6.0, 12.0, 24.0)
_SIGNIFICANT = 4.0
_SHALLOWEST_VALLEY = 0.8
"""Beside a peak, the spectrum must fall below this share of its height."""
_STRAY = 0.6
_FAINT = 0.25
"""These two are shares of the significance of other peaks."""


class Peaks(NamedTuple):
    """The peaks of a spectrum, in ascending order."""

    positions: Floats
    significances: Floats
    """How far each rises above its valley, in standard deviations."""

    @property
    def strongest(self) -> float:
        """The position of the most significant one."""
        return float(self.positions[np.argmax(self.significances)])

    def clarity(self) -> float:
        """The significance of all valleys between evenly spaced peaks, added up."""
        if len(self.positions) < 2:
            return -math.inf
        phases = (self.positions - self.strongest) / self.spacing()
        return float(np.cos(2 * np.pi * phases) @ self.significances - self.significances.max())

    def spacing(self) -> float:
        """The distance of neighbouring peaks; a shoulder between two does not halve it."""
        offsets = self.positions - self.strongest
        distances = np.diff(self.positions)
        # Of the distances whose comb matches the peaks nearly best, the widest is taken.
        matches = np.cos(2 * np.pi * offsets / distances[:, None]) @ self.significances
        rough = distances[matches >= matches.max() - 0.1 * abs(matches.max())].max()
        teeth = np.rint(offsets / rough)
        weights = teeth * self.significances
        return float(weights @ offsets / (weights @ teeth))


@dataclass(frozen=True)
class Gated:
    """Each waveform's sum over one gate, and the peaks in the spectrum of these sums."""

    charges: Floats
    gate: tuple[int, int]
    peaks: Peaks


def best_gate(summary: Summary) -> Gated:
    """Try gates of many lengths, and keep the one whose peaks are clearest."""
    signals = summary.signals
    step = summary.traces.step
    # Sums of whole counts make a comb of their own, which this dither fills in.
    dither = np.random.default_rng(0).uniform(-step / 2, step / 2, len(signals))
    tried = []
    for first, after in _gates(summary.flash, signals.shape[1]):
        charges = signals[:, first:after].sum(axis=1) + dither
        tried.append(Gated(charges, (first, after), _peaks_of(charges)))
    return max(tried, key=lambda gated: gated.peaks.clarity())


def _gates(flash: Flash, n_samples: int) -> Iterator[tuple[int, int]]:
    """From the start, which holds the whole charge, or from the top, which jitter spares."""
    lengths = np.unique(np.geomspace(3, max(3, flash.stop - flash.top), 10).round().astype(int))
    for first in (flash.start, flash.top):
        for length in lengths.tolist():
            yield first, min(n_samples, flash.top + length)


def histogram_range(charges: Floats) -> tuple[float, float]:
    """All but the outliers, with a margin."""
    low, high = np.quantile(charges, [0.001, 0.998])
    margin = 0.1 * (high - low) or 1.0
    return low - margin, high + margin


def _peaks_of(charges: Floats) -> Peaks:
    """The significant peaks, at the smoothing that shows most of them beside the strongest."""
    counts, edges = np.histogram(charges, _BINS, histogram_range(charges))
    centres = (edges[:-1] + edges[1:]) / 2
    found = []
    for width in _SMOOTHING_BINS:
        smooth = gaussian_filter1d(counts.astype(float), width, mode="constant")
        places, measures = find_peaks(smooth, prominence=0)
        heights = smooth[places]
        valleys = heights - measures["prominences"]
        # The smoothing averages the Poisson noise of about 2 sqrt(pi) width bins.
        errors = np.sqrt((heights + valleys) / (2 * math.sqrt(math.pi) * width))
        significances = (heights - valleys) / errors
        is_real = (significances > _SIGNIFICANT) & (valleys < _SHALLOWEST_VALLEY * heights)
        found.append(_without_strays(Peaks(centres[places][is_real], significances[is_real])))
    return max(found, key=lambda one: one.significances.sum() - one.significances.max(initial=0.0))


def _without_strays(peaks: Peaks) -> Peaks:
    """Dark counts that a window cuts make faint peaks below zero, and between the true ones."""
    positions, significances = peaks
    if len(positions) < 2:
        return peaks
    strongest_below = np.maximum.accumulate(significances)
    strongest_above = np.maximum.accumulate(significances[::-1])[::-1]
    is_stray = significances < _STRAY * np.minimum(strongest_below, strongest_above)
    # The p.e. peaks may fade slowly above the strongest, but below it a faint one is no witness.
    is_early = positions < peaks.strongest
    is_stray |= is_early & (significances < _FAINT * significances.max())
    nearest_to_zero = positions[np.argmin(np.abs(positions))]
    is_stray |= (positions < min(0.0, nearest_to_zero)) & (positions != peaks.strongest)
    return Peaks(positions[~is_stray], significances[~is_stray])
