"""The peaks of a spectrum that have the shape of a gamma line."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from sipmreco._calibration.energy.bumps import Bump, find_bumps
from sipmreco._calibration.energy.histogram_fit import HistogramFit, fit_histogram
from sipmreco._physics.jit import Floats

_WINDOW_SIGMAS = 3.2
_BINS_PER_SIGMA = 3
_NEIGHBOUR_SIGMAS = 5.5
_MOST_BUMPS = 12
_MOST_ROUNDS = 4
_WIDEST = 0.25
"""Sigma over position. A wider peak is not clear of the pedestal."""
_NARROWEST = 0.4
"""Sigma over that of Poisson. Narrower are single p.e. peaks, and counts stuck at a limit."""
_LEAST_SIGNIFICANCE = 3.0
_LEAST_HEIGHT_PER_STEP = 1.5
_LEAST_CHI2_GAIN = 9.0
"""By so much a peak must fit better than a Compton edge, and than a threshold."""
_EDGE_GAMMAS_MC2 = (0.3, 6.0)
"""The energies whose Compton edges are tried, in units of the electron's mass."""
_EDGE_STEPS = 30
_BACKSCATTER_PLACES = (0.08, 0.6)
"""Relative to the photopeak, for gammas from 2.6 MeV down to 0.2 MeV."""
_MOST_BACKSCATTER_EVENTS = 0.5
"""Relative to the photopeak."""
_MOST_BACKSCATTER_CONTRAST = 3.0
"""Its height over the Compton continuum on which it stands."""


class Peak(NamedTuple):
    """A Gaussian on a continuum, in the unit of the counts."""

    position: float
    error: float
    sigma: float
    sigma_error: float
    events: float
    events_error: float
    height: float
    """In events for each unit of the counts, as are `below`, `above` and `curve_y`."""
    below: float
    """The continuum on its low side."""
    above: float
    chi2: float
    ndf: int
    curve_x: Floats
    curve_y: Floats


def find_photopeaks(counts: Floats) -> list[Peak]:
    """The peaks in ascending order. The counts are photons, at least roughly."""
    counts = np.sort(counts[np.isfinite(counts)])
    bumps = find_bumps(counts)[:_MOST_BUMPS]
    peaks: list[Peak] = []
    for bump in bumps:
        if bump.sigma < _NARROWEST * np.sqrt(bump.position) / 2:
            continue
        peak = _fit_peak(counts, bump, bumps)
        if peak and all(abs(peak.position - other.position) > other.sigma for other in peaks):
            peaks.append(peak)
    peaks = [peak for peak in peaks if not any(_may_be_backscatter(peak, of) for of in peaks)]
    return sorted(peaks, key=lambda peak: peak.position)


def _is_neighbour(other: Bump, bump: Bump) -> bool:
    distance = abs(other.position - bump.position) / bump.sigma
    return 2 < distance < _NEIGHBOUR_SIGMAS and 0.5 < other.sigma / bump.sigma < 2.5


def _may_be_backscatter(peak: Peak, of: Peak) -> bool:
    """Gammas that come back from the surroundings make a true peak, but not of a given line."""
    lowest, highest = _BACKSCATTER_PLACES
    return (
        lowest < peak.position / of.position < highest
        and peak.events < _MOST_BACKSCATTER_EVENTS * of.events
        and peak.height < _MOST_BACKSCATTER_CONTRAST * max(peak.below, peak.above)
    )


def _stands_out(peak: Peak) -> bool:
    return bool(
        _NARROWEST * np.sqrt(peak.position) < peak.sigma < _WIDEST * peak.position
        and peak.events > _LEAST_SIGNIFICANCE * peak.events_error
        and peak.height > _LEAST_HEIGHT_PER_STEP * abs(peak.below - peak.above)
    )


def _fit_peak(counts: Floats, bump: Bump, bumps: list[Bump]) -> Peak | None:
    """Fit until the window suits the peak that is found in it. None if it is no photopeak."""
    others = [other for other in bumps if other is not bump]
    for _ in range(_MOST_ROUNDS):
        neighbours = [other.position for other in others if _is_neighbour(other, bump)]
        window = _Window(counts, np.array([bump.position, *neighbours]), bump.sigma)
        fit = window.fit_peak()
        widening, shift = fit.values[[0, 3]]
        if abs(shift) < 0.4 and 0.85 < widening < 1.15:
            break
        bump = Bump(bump.position + shift * bump.sigma, widening * bump.sigma, bump.significance)
        if not 0 < bump.sigma < 1.5 * _WIDEST * bump.position:
            return None
    else:
        return None
    peak = window.peak(fit)
    to_beat = fit.chi2 + _LEAST_CHI2_GAIN
    if not _stands_out(peak) or window.chi2_of_compton_edge(fit) < to_beat:
        return None
    if _begins_the_spectrum(peak, counts) and window.chi2_of_threshold(fit) < to_beat:
        return None
    return peak._replace(error=float(np.hypot(peak.error, window.continuum_error(fit))))


def _begins_the_spectrum(peak: Peak, sorted_counts: Floats) -> bool:
    """Whether next to nothing lies between it and the pedestal."""
    first, after = np.searchsorted(sorted_counts, [peak.position / 4, peak.curve_x[0]])
    return bool(after - first < 0.05 * peak.events)


class _Window:
    """The histogram around a peak, which is the first of `positions`, and its neighbours.

    The parameters are the width, the continuum's two ends, and then each peak's shift and height.
    Width and shifts are in units of the guessed `sigma`, and the others of the fullest bin.
    """

    def __init__(self, sorted_counts: Floats, positions: Floats, sigma: float) -> None:
        self._positions = positions
        self._sigma = sigma
        self._bin_width = sigma / _BINS_PER_SIGMA
        if self._bin_width > 1:  # counts that are whole numbers then fill the bins evenly
            self._bin_width = round(self._bin_width)
        reach = _WINDOW_SIGMAS * sigma
        edges = np.arange(positions.min() - reach, positions.max() + reach, self._bin_width)
        self._x = edges[:-1] + self._bin_width / 2
        self._observed = np.diff(np.searchsorted(sorted_counts, edges)).astype(float)
        self._fullest = max(1.0, self._observed.max())

    def fit_peak(self) -> HistogramFit:
        """The continuum makes a step under each peak, as gammas that lost a little energy do."""
        ends = np.array([self._observed[:3].mean(), self._observed[-3:].mean()]) / self._fullest
        heights = np.interp(self._positions, self._x, self._observed) / self._fullest
        start = np.r_[1, ends + 0.01, np.zeros(len(heights)), heights + 0.01]
        return self._fit(self._on_steps, start)

    def continuum_error(self, fit: HistogramFit) -> float:
        """Of the position, if the continuum is anything between the step and a straight line."""
        moved = self._fit(self._on_a_slope, fit.values).values[3] - fit.values[3]
        return float(self._sigma * abs(moved) / np.sqrt(3))

    def chi2_of_compton_edge(self, fit: HistogramFit) -> float:
        """The best that an edge does in place of the first peak."""
        start = np.r_[0.7, 0.5, min(fit.values[1:3]), 0.5, fit.values[4:]]
        return self._fit(self._with_compton_edge, start).chi2

    def chi2_of_threshold(self, fit: HistogramFit) -> float:
        """The best that a falling spectrum above a threshold does in place of the first peak."""
        start = np.r_[0.5, 0.5, fit.values[2], -0.5, fit.values[4:]]
        return self._fit(self._with_threshold, start).chi2

    def _fit(self, curve: Callable[[Floats], Floats], start: Floats) -> HistogramFit:
        n_peaks = len(self._positions)
        lowest = np.r_[0.2, 0, 0, np.full(n_peaks, -1.5), np.zeros(n_peaks)]
        highest = np.r_[2.0, 1, 1, np.full(n_peaks, 1.5), np.full(n_peaks, 5)]
        return fit_histogram(
            self._observed, lambda values: self._fullest * curve(values), start, lowest, highest
        )

    def peak(self, fit: HistogramFit) -> Peak:
        """The first peak of that fit."""
        height_at = 3 + len(self._positions)
        widening, below, above, shift = fit.values[:4]
        errors = fit.errors
        density = self._fullest / self._bin_width
        # A bin's width adds to that of the peak (Sheppard).
        sigma = np.sqrt((widening * self._sigma) ** 2 - self._bin_width**2 / 12)
        events_per_height = density * widening * self._sigma * np.sqrt(2 * np.pi)
        return Peak(
            position=float(self._positions[0] + self._sigma * shift),
            error=float(self._sigma * errors[3]),
            sigma=float(sigma),
            sigma_error=float(self._sigma * errors[0]),
            events=float(events_per_height * fit.values[height_at]),
            events_error=float(events_per_height * errors[height_at]),
            height=float(density * fit.values[height_at]),
            below=float(density * below),
            above=float(density * above),
            chi2=fit.chi2,
            ndf=fit.ndf,
            curve_x=self._x,
            curve_y=density * self._on_steps(fit.values),
        )

    def _distances(self, values: Floats) -> Floats:
        """From each peak in its sigmas, as [bin][peak]."""
        shifts = values[3 : 3 + len(self._positions)]
        sigmas = values[0] * self._sigma * np.sqrt(self._positions / self._positions[0])
        return np.asarray((self._x[:, None] - self._positions - self._sigma * shifts) / sigmas)

    def _gaussians(self, values: Floats) -> Floats:
        """As [bin][peak]."""
        heights = values[3 + len(self._positions) :]
        return np.asarray(heights * np.exp(-(self._distances(values) ** 2) / 2))

    def _on_steps(self, values: Floats) -> Floats:
        below, above = values[1:3]
        passed = ndtr(self._distances(values)).mean(axis=1)
        return np.asarray(below + (above - below) * passed + self._gaussians(values).sum(axis=1))

    def _on_a_slope(self, values: Floats) -> Floats:
        continuum = np.linspace(values[1], values[2], len(self._x))
        return np.asarray(continuum + self._gaussians(values).sum(axis=1))

    def _with_compton_edge(self, values: Floats) -> Floats:
        """The continuum's first parameter chooses the gamma's energy, and its second is a floor."""
        lowest, highest = _EDGE_GAMMAS_MC2
        gamma_mc2 = lowest * (highest / lowest) ** values[1]
        edge = self._positions[0] + self._sigma * values[3]
        sigma = values[0] * self._sigma
        recoils = np.linspace(max(0, min(self._x[0], edge) - 3 * sigma) / edge, 1, _EDGE_STEPS)
        blur = -np.diff(ndtr((self._x[:, None] - edge * recoils) / sigma), axis=1)
        shape = blur @ _klein_nishina((recoils[1:] + recoils[:-1]) / 2, gamma_mc2)
        height = values[3 + len(self._positions)]
        return np.asarray(values[2] + height * shape + self._gaussians(values)[:, 1:].sum(axis=1))

    def _with_threshold(self, values: Floats) -> Floats:
        """The continuum's first parameter is how fast it falls, and its second is a floor."""
        above_threshold = (self._x - self._positions[0]) / self._sigma - values[3]
        height = values[3 + len(self._positions)]
        continuum = values[2] + height * np.exp(-values[1] * above_threshold)
        passes = ndtr(self._distances(values)[:, 0])
        return np.asarray(passes * continuum + self._gaussians(values)[:, 1:].sum(axis=1))


def _klein_nishina(recoils: Floats, gamma_mc2: float) -> Floats:
    """The spectrum of the electrons. It and their energies, `recoils`, are 1 at the edge."""
    kept = 1 - np.append(recoils, 1) * 2 * gamma_mc2 / (1 + 2 * gamma_mc2)
    cosine = 1 - (1 / kept - 1) / gamma_mc2
    cross_section = kept + 1 / kept - 1 + cosine**2
    return np.asarray(cross_section[:-1] / cross_section[-1])
