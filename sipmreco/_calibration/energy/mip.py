"""The most probable light of minimum-ionising particles."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks, peak_widths

from sipmreco._calibration.energy.dark_counts import DarkCounts, measure_dark_counts
from sipmreco._calibration.energy.deposits import LARGEST_CUT, deposit_shares
from sipmreco._calibration.energy.histogram_fit import HistogramFit, fit_histogram
from sipmreco._calibration.energy.mip_rivals import (
    LEAST_VARIANCE,
    fit_steady_light,
    fit_threshold,
    poisson,
)
from sipmreco._calibration.energy.spectrum import Spectrum
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._physics.jit import Floats

NO_TAIL = "no_tail"
"""The name of the refusal that other channels may lift."""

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
_MOST_REACH_SIGMAS = 16
"""Of the whole peak. What lies further from a narrow one is not its tail."""
_N_BINS = 46
_LANDAU_WIDTHS = (0.01, 0.3)
"""Over the most probable value."""
_LEAST_CHI2_GAIN = 9.0
_HINT_CHI2_GAIN = 2.0
_WORST_MISFIT = 0.06
_WIDE_LANDAU = 0.1
_USUAL_CUT = (1.0, 2.0)
"""A mean and a sigma, which matter only where the spectrum does not show the tail's end."""
_USUAL_EXCESS_NOISE = (1.15, 0.25)
"""The same for the variance of the count, relative to Poisson's."""
_USUAL_BLUR = 0.07
"""Of the light, by uneven collection and the like. It may be several times larger."""
_LEAST_SHARE_WITH_TAIL = 0.2
"""Of the channels with a peak. Among many that see an LED, a few show a tail by chance."""


class Mip(NamedTuple):
    """The deposits of `deposit_shares`, blurred by photon statistics. The unit is the photon."""

    position: float
    """The most probable deposit above the empty events. The spectrum's top lies higher."""
    error: float
    landau_width: float
    """The FWHM of the deposits is from 3.6 to 4.0 times as large."""
    landau_width_error: float
    cut: float
    """See `deposit_shares`."""
    cut_error: float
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
    tail_chi2: float
    """By so much its own shape fits better than steady light does."""
    may_be_threshold: bool

    @property
    def shows_tail(self) -> bool:
        """Whether its own shape rules out steady light."""
        return self.tail_chi2 > _LEAST_CHI2_GAIN


class Shape(NamedTuple):
    """The deposits that the channels of a run have in common: a mean and a sigma of each number."""

    width: tuple[float, float]
    """Over the most probable value."""
    cut: tuple[float, float]


class _Top(NamedTuple):
    position: float
    valley: float
    """Where the spectrum is lowest between this top and the one before, or the pedestal."""
    sigma: float
    """Roughly, from its width at half height, and over its position."""


def find_mip(spectrum: Spectrum, shape: Shape | None = None) -> Mip:
    """The peak of single particles, or a `NotMeasurableError`.

    A spectrum's only peak need not show its tail if it fits the `shape` of other channels.
    """
    found = []
    refusal = NotMeasurableError(
        "no_peak", f"its {spectrum.n_events} events show no peak that is clear of the pedestal"
    )
    tops = _tops(spectrum)
    for top in tops:
        try:
            found.append(_Window(spectrum, top).mip(shape, is_alone=len(tops) == 1))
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


def only_peak(spectrum: Spectrum) -> Mip | None:
    """The fit of a spectrum's only peak, with or without a tail. None if it cannot be a MIP."""
    tops = _tops(spectrum)
    if len(tops) != 1:
        return None
    try:
        return _Window(spectrum, tops[0]).mip(None, is_alone=True, needs_tail=False)
    except NotMeasurableError:
        return None


def common_shape(peaks: Sequence[Mip]) -> Shape | None:
    """The shape of the channels' peaks, or None if even together they show no tail."""
    peaks = [peak for peak in peaks if not peak.may_be_threshold]
    if not peaks:
        return None
    clear = [peak for peak in peaks if peak.shows_tail]
    if len(clear) < _LEAST_SHARE_WITH_TAIL * len(peaks):
        typical_chi2 = np.median([peak.tail_chi2 for peak in peaks])
        if typical_chi2 < max(_HINT_CHI2_GAIN, _LEAST_CHI2_GAIN / len(peaks)):
            return None
        clear = peaks
    widths = np.array([mip.landau_width / mip.position for mip in clear])
    width_error = np.median([mip.landau_width_error / mip.position for mip in clear])
    cuts = np.array([mip.cut for mip in clear])
    cut_error = np.median([mip.cut_error for mip in clear])
    return Shape(
        width=(float(np.median(widths)), float(max(widths.std(), width_error))),
        cut=(float(np.median(cuts)), float(max(cuts.std(), cut_error))),
    )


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
    sigmas = peak_widths(density, places)[0] * _LOG_STEP / 2.355
    tops = []
    previous = 0
    for place, prominence, sigma in zip(places, found["prominences"], sigmas, strict=True):
        valley = previous + int(np.argmin(density[previous:place]))
        if prominence > _LEAST_PROMINENCE * error[place] and edges[place] > _FEWEST_PHOTONS:
            tops.append(_Top(edges[place], edges[valley], sigma))
            previous = place
    return tops


class _Window:
    """The histogram around one top.

    The parameters are the events, the most probable value, Landau's width, the sigma and the cut,
    and then the height and the fall of a background. They are in units of the histogram and of its
    top.
    """

    def __init__(self, spectrum: Spectrum, top: _Top) -> None:
        self._spectrum = spectrum
        self._top = top.position
        self._poisson_sigma = self._top**-0.5
        self._sigma = max(top.sigma, self._poisson_sigma)
        lowest = max(_FIT_RANGE[0], top.valley / top.position)
        highest = max(_FIT_RANGE[1], 1 + _TAIL_SIGMAS * self._poisson_sigma)
        highest = min(highest, 1 + _MOST_REACH_SIGMAS * self._sigma)
        # The bins are finest at the top, so that they resolve a narrow peak.
        first, last = np.arcsinh((np.array([lowest, highest]) - 1) / (2 * self._sigma))
        self._edges = 1 + 2 * self._sigma * np.sinh(np.linspace(first, last, _N_BINS + 1))
        self._x = (self._edges[1:] + self._edges[:-1]) / 2
        self._bin_widths = np.diff(self._edges)
        self._observed = spectrum.histogram(self._top * self._edges)
        self._n_events = self._observed.sum()
        self._name = f"its peak at {self._top:.3g} photons"

    def mip(self, shape: Shape | None, is_alone: bool, needs_tail: bool = True) -> Mip:
        """The peak, unless a rival explains it.

        Beside other peaks, one whose tail is not clear is taken for the pedestal.
        """
        fit, by_background = self._best_fit(None)
        may_be_threshold = self._judge_threshold(fit)
        background = self._curve(fit.values) - self._curve(fit.values[:5])
        steady = fit_steady_light(self._observed, self._edges, self._top, self._sigma, background)
        is_wide_enough = fit.values[2] > _LANDAU_WIDTHS[0]
        tail_chi2 = steady.chi2 - fit.chi2 if is_wide_enough else 0.0
        shows_tail = tail_chi2 > _LEAST_CHI2_GAIN
        is_likely = tail_chi2 > _HINT_CHI2_GAIN and not steady.has_likely_width
        if shape and not shows_tail:
            shared, shared_by_background = self._best_fit(shape)
            chi2 = shared.chi2 + np.sum(_distances_from(shape, shared.values) ** 2)
            if chi2 < min(fit.chi2, steady.chi2) + _LEAST_CHI2_GAIN:
                fit = shared
                by_background = shared_by_background
                is_likely = True
        if needs_tail and not shows_tail and not (is_likely and is_alone):
            raise NotMeasurableError(
                NO_TAIL,
                f"{self._name} shows no Landau tail, so it may be an LED or dark counts; if it is "
                "not, record more events",
            )
        events, position, width, sigma, cut = fit.values[:5]
        errors = self._top * fit.errors
        dark = self._dark_counts(fit)
        dark_photons, dark_error = dark or (0.0, 0.0)
        return Mip(
            position=self._top * position - dark_photons,
            error=math.hypot(errors[1], self._top * by_background, dark_error),
            landau_width=self._top * width,
            landau_width_error=errors[2],
            cut=cut,
            cut_error=fit.errors[4],
            sigma=self._top * sigma,
            sigma_error=errors[3],
            events=self._n_events * events,
            dark=dark,
            misfit=fit.misfit,
            curve_x=self._top * self._x,
            curve_y=self._curve(fit.values) / (self._top * self._bin_widths),
            tail_chi2=tail_chi2,
            may_be_threshold=may_be_threshold,
        )

    def _best_fit(self, shape: Shape | None) -> tuple[HistogramFit, float]:
        """The fit, with a background only if that is demanded, and the position's error from it."""
        start = np.array([1.0, 0.95, 0.4 * self._sigma, 1.1 * self._poisson_sigma, 0.3])
        bare = self._fit(start, shape)
        on_background = self._fit(np.r_[bare.values, 0.2, 1], shape)
        fit = on_background if on_background.chi2 < bare.chi2 - _LEAST_CHI2_GAIN / 2 else bare
        return fit, abs(on_background.values[1] - fit.values[1]) / np.sqrt(3)

    def _judge_threshold(self, fit: HistogramFit) -> bool:
        """Refuse the edge of a threshold. Returns whether it may be one all the same."""
        edge = fit_threshold(self._observed, self._edges, self._top)
        gain = fit.chi2 - edge.chi2
        width = fit.values[2] / fit.values[1]
        is_wide = width > _WIDE_LANDAU
        # A hint is enough only where the peak's width and the edge's both speak for a threshold.
        if edge.has_likely_width:
            least_gain = _HINT_CHI2_GAIN if is_wide else _LEAST_CHI2_GAIN
        else:
            least_gain = 2 * _LEAST_CHI2_GAIN
        if gain > least_gain:
            raise NotMeasurableError(
                "no_landau", f"{self._name} rises too sharply for a peak; a threshold may cut it"
            )
        if width > _LANDAU_WIDTHS[1] or fit.misfit > _WORST_MISFIT:
            raise NotMeasurableError(
                "no_landau",
                f"{self._name} does not have Landau's shape (a width of {width:.0%}, and chi2 "
                f"{fit.chi2:.0f} for {fit.ndf} degrees of freedom); look at the picture",
            )
        if is_wide:
            return bool(gain > -_HINT_CHI2_GAIN)
        return bool(edge.has_likely_width and gain > _HINT_CHI2_GAIN)

    def _dark_counts(self, fit: HistogramFit) -> DarkCounts | None:
        def crossing(photons: Floats) -> Floats:
            density = _peak_density(photons / self._top, fit.values)
            return np.asarray(self._n_events / self._top * density)

        return measure_dark_counts(self._spectrum, self._top * self._edges[0], crossing)

    def _fit(self, start: Floats, shape: Shape | None) -> HistogramFit:
        def priors(values: Floats) -> Floats:
            excess_noise, spread = np.array(_USUAL_EXCESS_NOISE) * values[1] / self._top
            of_sigma = np.arcsinh((values[3] ** 2 - excess_noise) / (spread + _USUAL_BLUR**2))
            if shape:
                return np.append(_distances_from(shape, values), of_sigma)
            return np.array([(values[4] - _USUAL_CUT[0]) / _USUAL_CUT[1], of_sigma])

        least_sigma = LEAST_VARIANCE**0.5 * self._poisson_sigma
        lowest = np.array([0.01, 0.4, 1e-5, least_sigma, 0, 0, 0])[: len(start)]
        highest = np.array([5, 1.5, 1, 1, LARGEST_CUT, 50, 30])[: len(start)]
        return fit_histogram(self._observed, self._curve, start, lowest, highest, priors)

    def _curve(self, values: Floats) -> Floats:
        density = _peak_density(self._x, values)
        if len(values) > 5:
            # Grazing particles and noise stay below a whole deposit, so they cannot make a tail.
            higher = 1 - np.cumsum(density * self._bin_widths) / values[0]
            density += values[5] * np.exp(-values[6] * (self._x - self._x[0])) * higher
        return np.asarray(self._n_events * self._bin_widths * density)


def _distances_from(shape: Shape, values: Floats) -> Floats:
    """Of the width and the cut of a `_Window`, in sigmas."""
    means, sigmas = np.transpose(shape)
    return np.asarray((np.array([values[2] / values[1], values[4]]) - means) / sigmas)


def _peak_density(x: Floats, values: Floats) -> Floats:
    """The peak without its background, for the parameters of a `_Window`."""
    events, position, width, sigma, cut = values[:5]
    distances, shares = deposit_shares(cut)
    # The count is a Poisson number of quanta, so its variance grows with the deposit.
    quantum = sigma**2 / position
    means = np.maximum(position + width * distances, 0) / quantum
    return np.asarray(events * poisson(x[:, None] / quantum, means) @ shares / quantum)
