"""The peaks of a spectrum that have the shape of a gamma line."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from sipmreco._calibration.energy.bumps import Bump, find_bumps
from sipmreco._calibration.energy.histogram_fit import HistogramFit, fit_histogram
from sipmreco._calibration.energy.spectrum import BLUR_PHOTONS, Spectrum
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
_LEAST_CHI2_GAIN = 3.0
"""By so much a peak must fit better than a Compton edge, and than a threshold."""
_SURE_CHI2_GAIN = 9.0
_SURE_HEIGHT_PER_STEP = 1.5
"""An edge bulges by less than the continuum falls at it."""
_EDGE_GAMMAS_MC2 = (0.3, 6.0)
"""The energies whose Compton edges are tried, in units of the electron's mass."""
_EDGE_STEPS = np.linspace(0, 1, 30)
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
    misfit: float
    """See `HistogramFit.misfit`."""
    curve_x: Floats
    curve_y: Floats
    events_before: float
    """Between the pedestal and its fit's window."""
    events_after: float = 0.0
    """Above its own flank, so with those of a neighbour in its window."""
    is_sure: bool = False
    """False where its shape alone does not rule out an edge."""

    @property
    def begins_the_spectrum(self) -> bool:
        """Whether it lacks a continuum on its low side, as it does just above a threshold."""
        return self.events_before < 0.05 * self.events

    def within(self, spectrum: Spectrum) -> Self:
        """The same peak, with the `events_after` of that spectrum."""
        flank_end = self.position + _WINDOW_SIGMAS * self.sigma
        return self._replace(events_after=spectrum.events_between(flank_end, np.inf))


def find_photopeaks(spectrum: Spectrum) -> list[Peak]:
    """The peaks in ascending order. The counts are photons, at least roughly."""
    bumps = find_bumps(spectrum)[:_MOST_BUMPS]
    peaks: list[Peak] = []
    for bump in bumps:
        if bump.sigma < _NARROWEST * np.sqrt(bump.position) / 2:
            continue
        peak = _fit_peak(spectrum, bump, bumps)
        if peak and all(abs(peak.position - other.position) > other.sigma for other in peaks):
            peaks.append(peak)
    peaks = [peak for peak in peaks if not any(_may_be_backscatter(peak, of) for of in peaks)]
    return sorted(peaks, key=lambda peak: peak.position)


def _neighbours(bump: Bump, others: list[Bump]) -> list[float]:
    """On each side, the place of the most significant bump that reaches into this one's window."""
    by_side: dict[bool, float] = {}
    for other in others:
        distance = (other.position - bump.position) / bump.sigma
        is_alike = 0.5 < other.sigma / bump.sigma < 2.5
        if is_alike and 2 < abs(distance) < _NEIGHBOUR_SIGMAS:
            by_side.setdefault(distance > 0, other.position)
    return list(by_side.values())


def _may_be_backscatter(peak: Peak, of: Peak) -> bool:
    """Gammas that come back from the surroundings make a true peak, but not of a given line."""
    lowest, highest = _BACKSCATTER_PLACES
    ratio = peak.position / of.position
    is_weak = peak.events < _MOST_BACKSCATTER_EVENTS * of.events
    is_wider_than_a_line = peak.sigma > 1.5 * of.sigma * np.sqrt(ratio)
    return bool(
        lowest < ratio < highest
        and (is_weak or is_wider_than_a_line)
        and peak.height < _MOST_BACKSCATTER_CONTRAST * max(peak.below, peak.above)
    )


def _stands_out(peak: Peak) -> bool:
    return bool(
        _NARROWEST * np.sqrt(peak.position) < peak.sigma < _WIDEST * peak.position
        and peak.events > _LEAST_SIGNIFICANCE * peak.events_error
        and peak.height > abs(peak.below - peak.above)
    )


def _fit_peak(spectrum: Spectrum, bump: Bump, bumps: list[Bump]) -> Peak | None:
    """Fit until the window suits the peak that is found in it. None if it is no photopeak."""
    others = [other for other in bumps if other is not bump]
    for _ in range(_MOST_ROUNDS):
        window = _Window(spectrum, bump, _neighbours(bump, others))
        fit = window.fit_peak()
        widening, shift = fit.values[:2]
        # A window that is too wide but fits is kept. Ever narrower ones would close in on chance.
        narrowest = 0.5 if fit.chi2 < fit.ndf + 2 * np.sqrt(2 * fit.ndf) else 0.85
        if abs(shift) < 0.4 and narrowest < widening < 1.15:
            break
        bump = Bump(bump.position + shift * bump.sigma, widening * bump.sigma, bump.significance)
        if not 0 < bump.sigma < 1.5 * _WIDEST * bump.position:
            return None
    else:
        return None
    peak = window.peak(fit)
    if not _stands_out(peak):
        return None
    chi2_gain = window.chi2_of_compton_edge(fit) - fit.chi2
    if peak.begins_the_spectrum:
        if peak.misfit > 0:  # a threshold cuts something, and the rest does not show what
            return None
        chi2_gain = min(chi2_gain, window.chi2_of_threshold(fit) - fit.chi2)
    if chi2_gain < _LEAST_CHI2_GAIN:
        return None
    is_high = peak.height > _SURE_HEIGHT_PER_STEP * abs(peak.below - peak.above)
    return peak._replace(
        error=float(np.hypot(peak.error, window.continuum_error(fit))),
        is_sure=is_high and chi2_gain > _SURE_CHI2_GAIN,
    )


class _Values(NamedTuple):
    """A window's parameters. Lengths are in its guessed sigma, and heights in its fullest bin."""

    widening: float
    shift: float
    height: float
    below: float
    above: float
    neighbours: Floats
    """For each one: its shift, its height, and the continuum beyond it."""

    @classmethod
    def of(cls, values: Floats) -> Self:
        widening, shift, height, below, above = values[:5]
        return cls(widening, shift, height, below, above, values[5:].reshape(-1, 3))

    def flat(self) -> Floats:
        return np.append(self[:5], self.neighbours)


class _Window:
    """The histogram around a bump and its neighbours, of which each side has one at most."""

    def __init__(self, spectrum: Spectrum, bump: Bump, neighbours: list[float]) -> None:
        self._spectrum = spectrum
        self._position = bump.position
        self._sigma = bump.sigma
        self._neighbours = neighbours
        self._bin_width = bump.sigma / _BINS_PER_SIGMA
        places = [bump.position, *neighbours]
        reach = _WINDOW_SIGMAS * bump.sigma
        edges = np.arange(min(places) - reach, max(places) + reach, self._bin_width)
        self._x = edges[:-1] + self._bin_width / 2
        self._observed = spectrum.histogram(edges)
        self._fullest = max(1.0, self._observed.max())

    def fit_peak(self) -> HistogramFit:
        """The continuum makes a step under each peak, as gammas that lost a little energy do."""
        heights = np.interp([self._position, *self._neighbours], self._x, self._observed)
        height, *others = 0.8 * heights / self._fullest + 0.01
        neighbours = np.array([[0, other, 0.2 * other] for other in others])
        return self._fit(self._on_a_step, _Values(1, 0, height, height / 5, height / 5, neighbours))

    def continuum_error(self, fit: HistogramFit) -> float:
        """Of the position, if the continuum is anything between the step and a straight line."""
        best = _Values.of(fit.values)
        other = _Values.of(self._fit(self._on_a_slope, best).values)
        return float(self._sigma * abs(other.shift - best.shift) / np.sqrt(3))

    def chi2_of_compton_edge(self, fit: HistogramFit) -> float:
        """The best that an edge does in place of the peak."""
        start = _Values.of(fit.values)._replace(widening=0.7, shift=0.5, below=0.5)
        return self._fit(self._compton_edge, start).chi2

    def chi2_of_threshold(self, fit: HistogramFit) -> float:
        """The best that a falling spectrum above a threshold does in place of the peak."""
        start = _Values.of(fit.values)._replace(widening=0.5, shift=-0.5, below=0.5)
        return self._fit(self._threshold, start).chi2

    def peak(self, fit: HistogramFit) -> Peak:
        """The peak of that fit."""
        best = _Values.of(fit.values)
        errors = _Values.of(fit.errors)
        density = self._fullest / self._bin_width
        sigma = best.widening * self._sigma
        # The bins' width adds to that of the peak (Sheppard), and so does the blur.
        variance = sigma**2 - self._bin_width**2 / 12 - BLUR_PHOTONS**2
        events_per_height = density * sigma * np.sqrt(2 * np.pi)
        return Peak(
            position=float(self._position + self._sigma * best.shift),
            error=float(self._sigma * errors.shift),
            sigma=float(np.sqrt(max(variance, 0))),
            sigma_error=float(self._sigma * errors.widening),
            events=float(events_per_height * best.height),
            events_error=float(events_per_height * errors.height),
            height=float(density * best.height),
            below=float(density * best.below),
            above=float(density * best.above),
            misfit=fit.misfit,
            curve_x=self._x,
            curve_y=density * self._with_neighbours(self._on_a_step(best), best),
            events_before=self._spectrum.events_between(self._position / 4, self._x[0]),
        ).within(self._spectrum)

    def _fit(self, shape: Callable[[_Values], Floats], start: _Values) -> HistogramFit:
        def curve(flat: Floats) -> Floats:
            values = _Values.of(flat)
            return self._fullest * self._with_neighbours(shape(values), values)

        for_each = (len(self._neighbours), 1)
        lowest = _Values(0.2, -1.5, 0, 0, 0, np.tile([-1.5, 0, 0], for_each))
        highest = _Values(2.0, 1.5, 5, 1, 1, np.tile([1.5, 5, 1], for_each))
        return fit_histogram(self._observed, curve, start.flat(), lowest.flat(), highest.flat())

    def _with_neighbours(self, curve: Floats, values: _Values) -> Floats:
        for guess, (shift, height, beyond) in zip(self._neighbours, values.neighbours, strict=True):
            sigma = values.widening * self._sigma * np.sqrt(guess / self._position)
            distance = (self._x - guess - self._sigma * shift) / sigma
            passed = ndtr(distance if guess > self._position else -distance)
            curve = curve + (beyond - curve) * passed + height * np.exp(-(distance**2) / 2)
        return curve

    def _distance(self, values: _Values) -> Floats:
        """Of each bin from the peak, in its sigmas."""
        return ((self._x - self._position) / self._sigma - values.shift) / values.widening

    def _on_a_step(self, values: _Values) -> Floats:
        distance = self._distance(values)
        continuum = values.below + (values.above - values.below) * ndtr(distance)
        return np.asarray(continuum + values.height * np.exp(-(distance**2) / 2))

    def _on_a_slope(self, values: _Values) -> Floats:
        reach = _WINDOW_SIGMAS * self._sigma
        continuum = np.interp(self._x - self._position, [-reach, reach], values[3:5])
        return np.asarray(continuum + values.height * np.exp(-(self._distance(values) ** 2) / 2))

    def _compton_edge(self, values: _Values) -> Floats:
        """Here `below` chooses the gamma's energy, and `above` is a floor."""
        lowest, highest = _EDGE_GAMMAS_MC2
        gamma_mc2 = lowest * (highest / lowest) ** values.below
        edge = self._position + self._sigma * values.shift
        sigma = values.widening * self._sigma
        first = max(0, min(self._x[0], edge) - 3 * sigma) / edge
        recoils = first + (1 - first) * _EDGE_STEPS
        blur = -np.diff(ndtr((self._x[:, None] - edge * recoils) / sigma), axis=1)
        shape = blur @ _klein_nishina((recoils[1:] + recoils[:-1]) / 2, gamma_mc2)
        return np.asarray(values.above + values.height * shape)

    def _threshold(self, values: _Values) -> Floats:
        """Here `below` is how fast the spectrum falls, and `above` is a floor."""
        distance = self._distance(values)
        falling = values.height * np.exp(-values.below * values.widening * distance)
        return np.asarray(ndtr(distance) * (values.above + falling))


def _klein_nishina(recoils: Floats, gamma_mc2: float) -> Floats:
    """The spectrum of the electrons. It and their energies, `recoils`, are 1 at the edge."""
    kept = 1 - np.append(recoils, 1) * 2 * gamma_mc2 / (1 + 2 * gamma_mc2)
    cosine = 1 - (1 / kept - 1) / gamma_mc2
    cross_section = kept + 1 / kept - 1 + cosine**2
    return np.asarray(cross_section[:-1] / cross_section[-1])
