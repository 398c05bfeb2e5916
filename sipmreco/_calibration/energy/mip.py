"""The most probable light of minimum-ionising particles."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks
from scipy.special import gammaln, ndtr, xlogy

from sipmreco._calibration.energy.dark_counts import DarkCounts, measure_dark_counts
from sipmreco._calibration.energy.histogram_fit import HistogramFit, fit_histogram
from sipmreco._calibration.energy.spectrum import Spectrum
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._physics.jit import Floats

_LANDAU_MODE = -0.22278
_FEWEST_PHOTONS = 4.0
_FEWEST_EVENTS = 30
_LOG_STEP = 0.02
_SMOOTHING_STEPS = 4
_LEAST_PROMINENCE = 3.5
"""In Poisson errors, above the valley towards the pedestal."""
_FIT_RANGE = (0.3, 2.6)
"""In units of the spectrum's top."""
_TAIL_SIGMAS = 10
"""Of photon statistics. So far the fit reaches at least, to see the tail of a dim peak."""
_N_BINS = 46
_LANDAU_WIDTHS = (0.01, 0.3)
"""Over the most probable value."""
_LEAST_CHI2_GAIN = 9.0
_WORST_MISFIT = 0.06


class Mip(NamedTuple):
    """Landau's distribution, convolved with photon statistics. The unit is the photon."""

    position: float
    """Landau's most probable value above the empty events. The spectrum's top lies higher."""
    error: float
    landau_width: float
    """The unit of Landau's variable; the FWHM is 4.02 times as large."""
    landau_width_error: float
    sigma: float
    """Of the photon statistics and all else that widens the peak, at the position."""
    sigma_error: float
    events: float
    dark: DarkCounts | None
    """The mean of the empty events, which is in every count. None if the run has too few."""
    misfit: float
    """See `HistogramFit.misfit`."""
    curve_x: Floats
    curve_y: Floats
    """In events for each photon."""


class _Top(NamedTuple):
    position: float
    valley: float
    """Where the spectrum is lowest between this top and the one before, or the pedestal."""


def find_mip(spectrum: Spectrum) -> Mip:
    """The peak of single particles, or a `NotMeasurableError`."""
    found = []
    refusal = NotMeasurableError(
        "no_peak", f"its {spectrum.n_events} events show no peak that is clear of the pedestal"
    )
    for top in _tops(spectrum):
        try:
            found.append(_Window(spectrum, top).mip())
        except NotMeasurableError as error:
            refusal = error
    if not found:
        raise refusal
    single, *higher = found
    if any(other.events > single.events for other in higher):
        raise NotMeasurableError(
            "ambiguous_mip",
            f"its peaks at {single.position:.3g} and {higher[0].position:.3g} photons could "
            "both be that of single particles",
        )
    return single


def _tops(spectrum: Spectrum) -> list[_Top]:
    """The maxima from which the spectrum falls significantly to both sides, in ascending order."""
    if spectrum.events_between(_FEWEST_PHOTONS, np.inf) < _FEWEST_EVENTS:
        return []
    logs = np.arange(0, np.log(2 * spectrum.quantile(1)), _LOG_STEP)
    edges = np.exp(logs)
    widths = np.diff(edges)
    smooth = gaussian_filter1d(spectrum.histogram(edges), _SMOOTHING_STEPS, mode="nearest")
    density = smooth / widths
    error = np.sqrt((smooth + 0.05) / (2 * np.sqrt(np.pi) * _SMOOTHING_STEPS)) / widths
    places, found = find_peaks(density, prominence=0)
    tops = []
    previous = 0
    for place, prominence in zip(places, found["prominences"], strict=True):
        valley = previous + int(np.argmin(density[previous:place]))
        if prominence > _LEAST_PROMINENCE * error[place] and edges[place] > _FEWEST_PHOTONS:
            tops.append(_Top(edges[place], edges[valley]))
            previous = place
    return tops


class _Window:
    """The histogram around one top.

    The parameters are the events, the most probable value, Landau's width and the sigma, and then
    the height and the fall of a background. They are in units of the histogram and of its top.
    """

    def __init__(self, spectrum: Spectrum, top: _Top) -> None:
        self._spectrum = spectrum
        self._top = top.position
        lowest = max(_FIT_RANGE[0], top.valley / top.position)
        self._poisson_sigma = self._top**-0.5
        highest = max(_FIT_RANGE[1], 1 + _TAIL_SIGMAS * self._poisson_sigma)
        self._edges = np.linspace(lowest, highest, _N_BINS + 1)
        self._x = (self._edges[1:] + self._edges[:-1]) / 2
        self._observed = spectrum.histogram(self._top * self._edges)
        self._n_events = self._observed.sum()

    def mip(self) -> Mip:
        """The fit, with a background only if the histogram demands one."""
        start = np.array([1.0, 0.9, 0.07, 1.2 * self._poisson_sigma])
        bare = self._fit(start)
        on_background = self._fit(np.r_[bare.values, 0.2, 1])
        fit = on_background if on_background.chi2 < bare.chi2 - _LEAST_CHI2_GAIN / 2 else bare
        self._require_landau(fit)
        events, position, width, sigma = fit.values[:4]
        errors = self._top * fit.errors
        by_background = self._top * abs(on_background.values[1] - position) / np.sqrt(3)
        dark = self._dark_counts(fit)
        dark_photons, dark_error = dark or (0.0, 0.0)
        return Mip(
            position=self._top * position - dark_photons,
            error=math.hypot(errors[1], by_background, dark_error),
            landau_width=self._top * width,
            landau_width_error=errors[2],
            sigma=self._top * sigma,
            sigma_error=errors[3],
            events=self._n_events * events,
            dark=dark,
            misfit=fit.misfit,
            curve_x=self._top * self._x,
            curve_y=self._curve(fit.values) / (self._top * np.diff(self._edges)),
        )

    def _require_landau(self, fit: HistogramFit) -> None:
        """Dark counts and an LED make peaks without a tail, and a threshold makes a mere edge."""
        peak = f"its peak at {self._top:.3g} photons"
        width = fit.values[2]
        start = np.r_[fit.values[:2], 0, 1.5 * fit.values[3], fit.values[4:]]
        without_tail = self._fit(start, widest=1e-4)
        if without_tail.chi2 < fit.chi2 + _LEAST_CHI2_GAIN or width < _LANDAU_WIDTHS[0]:
            raise NotMeasurableError("no_landau", f"{peak} shows no Landau tail")
        is_too_wide = width > _LANDAU_WIDTHS[1] * fit.values[1]
        is_edge = self._chi2_of_threshold() < fit.chi2 - 2 * _LEAST_CHI2_GAIN
        if is_too_wide or is_edge or fit.misfit > _WORST_MISFIT:
            raise NotMeasurableError(
                "no_landau",
                f"{peak} does not have Landau's shape (chi2 {fit.chi2:.0f} for {fit.ndf} degrees "
                "of freedom); a threshold may cut it",
            )

    def _dark_counts(self, fit: HistogramFit) -> DarkCounts | None:
        def crossing(photons: Floats) -> Floats:
            density = _landau_density(photons / self._top, fit.values)
            return np.asarray(self._n_events / self._top * density)

        return measure_dark_counts(self._spectrum, self._top * self._edges[0], crossing)

    def _fit(self, start: Floats, widest: float = 1.0) -> HistogramFit:
        lowest = np.array([0.01, 0.4, 1e-5, 0.8 * self._poisson_sigma, 0, 0])[: len(start)]
        highest = np.array([5, 1.5, widest, 1.0, 50, 30])[: len(start)]
        return fit_histogram(self._observed, self._curve, start, lowest, highest)

    def _curve(self, values: Floats) -> Floats:
        density = _landau_density(self._x, values)
        if len(values) > 4:
            # Grazing particles and noise stay below a whole deposit, so they cannot make a tail.
            higher = 1 - np.cumsum(density * np.diff(self._edges)) / values[0]
            density += values[4] * np.exp(-values[5] * (self._x - self._x[0])) * higher
        return np.asarray(self._n_events * np.diff(self._edges) * density)

    def _chi2_of_threshold(self) -> float:
        """The chi2 of the rival to a peak: a falling exponential, cut by a blurred threshold."""

        def curve(values: Floats) -> Floats:
            height, threshold, blur, fall = values
            above = self._x - threshold
            return np.asarray(
                self._observed.max() * height * ndtr(above / blur) / np.exp(fall * above)
            )

        start = np.array([1.5, 0.85, 0.08, 2])
        highest = np.array([20, 1.5, 0.5, 20])
        return fit_histogram(self._observed, curve, start, np.full(4, 0.005), highest).chi2


def _landau_density(x: Floats, values: Floats) -> Floats:
    """The peak without its background, for the parameters of a `_Window`."""
    events, position, width, sigma = values[:4]
    lambdas, shares = _landau_points()
    means = position + width * (lambdas - _LANDAU_MODE)
    # The count is a Poisson number of quanta, so its variance grows with the deposit.
    quantum = sigma**2 / position
    density = _poisson(x[:, None] / quantum, np.maximum(means, 0) / quantum) @ shares
    return np.asarray(events * density / quantum)


def _poisson(number: Floats, mean: Floats) -> Floats:
    """Poisson's probability, continued to numbers that are not whole."""
    return np.asarray(np.exp(xlogy(number, mean) - mean - gammaln(number + 1)))


def landau_cdf(lambdas: Floats) -> Floats:
    """The share of Landau's distribution below each of these values, by Zolotarev's integral."""
    angles = np.pi * (np.arange(4000) + 0.5) / 4000
    exponents = np.log(angles / np.sin(angles)) - angles / np.tan(angles) - lambdas[:, None]
    return np.asarray(np.exp(-np.exp(np.minimum(exponents, 10))).mean(axis=1))


@functools.cache
def _landau_points() -> tuple[Floats, Floats]:
    """Values of Landau's variable, which are denser near the peak, and the share of each."""
    edges = 4 * np.sinh(np.arange(-0.9, 4.5, 0.025))
    return (edges[1:] + edges[:-1]) / 2, np.diff(landau_cdf(edges))
