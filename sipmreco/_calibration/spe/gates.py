"""The search for the gate and the baseline that separate the p.e. peaks best."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from sipmreco._calibration.flash import Flash
from sipmreco._calibration.templates.check import densest_mean
from sipmreco._calibration.traces import digitizer_step
from sipmreco._physics.jit import Floats

_BINS = 600
_SMOOTHING_BINS = (1.5, 3.0, 6.0, 12.0, 24.0)
_SIGNIFICANT = 4.0
_SHALLOWEST_VALLEY = 0.8
_FAINT = 0.25


@dataclass(frozen=True)
class Gated:
    """Each waveform's sum over one gate, above one kind of baseline."""

    charges: Floats
    baselines: Floats
    gate: tuple[int, int]
    peaks: Floats
    significance: Floats

    @property
    def clarity(self) -> float:
        """The significance of all valleys between evenly spaced peaks, added up."""
        if len(self.peaks) < 2:
            return -math.inf
        phases = (self.peaks - self.peaks[np.argmax(self.significance)]) / self.spacing()
        return float(np.cos(2 * np.pi * phases) @ self.significance - self.significance.max())

    def spacing(self) -> float:
        """The distance of neighbouring peaks; a shoulder between two does not halve it."""
        offsets = self.peaks - self.peaks[np.argmax(self.significance)]
        distances = np.diff(self.peaks)
        match = np.cos(2 * np.pi * offsets / distances[:, None]) @ self.significance
        rough = distances[match >= match.max() - 0.1 * abs(match.max())].max()
        weights = np.rint(offsets / rough) * self.significance
        return float(weights @ offsets / (weights @ np.rint(offsets / rough)))


def best_gate(samples: Floats, flash: Flash) -> Gated:
    """Try gates of many lengths above the run's baseline and above each waveform's own."""
    quantum = digitizer_step(samples)
    dither = np.random.default_rng(0).uniform(-quantum / 2, quantum / 2, (2, len(samples)))

    def summed(first: int, after: int, row: int) -> Floats:
        # Sums of whole counts make a comb of their own, which the dither fills in.
        return np.asarray(samples[:, first:after].sum(axis=1) + dither[row])

    windows = list(flash.baseline_windows(samples.shape[1]))
    baselines = [summed(first, after, 0) / (after - first) for first, after in windows]
    baselines.append(np.full(len(samples), densest_mean(baselines[0])))
    tried = []
    for gate in _gates(flash, samples.shape[1]):
        sums = summed(*gate, 1)
        for baseline in baselines:
            charges = sums - (gate[1] - gate[0]) * baseline
            tried.append(Gated(charges, baseline, gate, *_peaks(charges)))
    return max(tried, key=lambda gated: gated.clarity)


def _gates(flash: Flash, count: int) -> Iterator[tuple[int, int]]:
    """From the start, which holds the whole charge, or from the top, which jitter spares."""
    lengths = np.unique(np.geomspace(3, max(3, flash.stop - flash.top), 10).round().astype(int))
    for first in (flash.start, flash.top):
        yield from ((first, min(count, flash.top + int(length))) for length in lengths)


def histogram_range(charges: Floats) -> tuple[float, float]:
    """All but the outliers, with a margin."""
    low, high = np.quantile(charges, [0.001, 0.998])
    margin = 0.1 * (high - low) or 1.0
    return low - margin, high + margin


def _strong(peaks: Floats, significance: Floats) -> tuple[Floats, Floats]:
    """Dark counts that a window cuts make faint peaks below zero, and between the true ones."""
    if len(peaks) < 2:
        return peaks, significance
    left, right = np.maximum.accumulate(significance), np.maximum.accumulate(significance[::-1])
    is_stray = significance < 0.6 * np.minimum(left, right[::-1])
    # The p.e. peaks may fade slowly above the strongest, but below it a faint one is no witness.
    is_early = np.arange(len(peaks)) < np.argmax(significance)
    is_stray |= is_early & (significance < _FAINT * significance.max())
    is_stray |= (peaks < min(0.0, peaks[np.argmin(np.abs(peaks))])) & (significance < left[-1])
    return peaks[~is_stray], significance[~is_stray]


def _peaks(charges: Floats) -> tuple[Floats, Floats]:
    """The peaks' positions, and how far each rises above its valley in standard deviations."""
    counts, edges = np.histogram(charges, _BINS, histogram_range(charges))
    found = []
    for width in _SMOOTHING_BINS:
        smooth = gaussian_filter1d(counts.astype(float), width, mode="constant")
        places, measures = find_peaks(smooth, prominence=0)
        height, rise = smooth[places], measures["prominences"]
        significance = rise / np.sqrt((2 * height - rise) / (2 * math.sqrt(math.pi) * width))
        real = (significance > _SIGNIFICANT) & (height - rise < _SHALLOWEST_VALLEY * height)
        positions = (edges[places] + edges[places + 1])[real] / 2
        found.append(_strong(positions, significance[real]))
    return max(found, key=lambda peaks: peaks[1].sum() - peaks[1].max(initial=0.0))
