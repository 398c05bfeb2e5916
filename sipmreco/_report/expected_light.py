"""How much light each channel should have seen, by what the others saw.

A weak channel shows only against such an expectation, and a beam lights good channels very
unevenly. So there are three, and each holds only where the other channels bear it out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco._report.channel_sums import ratio
from sipmreco._report.peers import (
    FEWEST_CHANNELS,
    SIGMA_PER_MEDIAN_DEVIATION,
    median_of_known,
    robust_sigma,
)

_LEAST_PHOTONS = 0.5
"""Less light than this in an entry may be dark counts, whose rates differ among good sensors."""
_LARGEST_RELATIVE_ERR = 0.25
"""With a larger one, a channel may have had no flash by chance."""
_EVEN_FACTOR = 1.5
_EVEN_SHARE = 0.7
"""Light is even if this share of the channels lies within that factor of their median."""
_LARGEST_SCATTER = 0.2
"""A profile about which the channels scatter more does not describe them."""
_FEWEST_FOR_A_PROFILE = 16
_OUTLIER_SIGMAS = 3.0
_MOST_NEIGHBOURS = 8
_NEIGHBOUR_REACH = 1.5
"""In units of the usual distance, so that a square grid's diagonal neighbours count."""


@dataclass(frozen=True)
class Expectation:
    """Arrays over the channels; NaN for those of which nothing is expected."""

    photons: Floats
    relative_err: Floats
    """How far a good channel may be off, apart from its own statistics."""
    is_lower_bound: Marks
    """Where only the dimmest neighbour says how much to expect, so that a good channel has more."""
    basis: str
    """For the other channels, this completes the words "where ... 50 photons"."""

    def basis_of(self, place: int) -> str:
        """The words for one channel."""
        return "its dimmest neighbour has" if self.is_lower_bound[place] else self.basis


def expected_light(light: Floats, relative_err: Floats, positions: Floats) -> Expectation:
    """The best expectation that holds for each channel, from all channels' mean photons."""
    if even := even_light(light, relative_err):
        return even
    bound = _dimmest_neighbour(light, relative_err, positions)
    profile = _round_profile(light, relative_err, positions)
    if profile is None:
        return bound
    is_lower_bound = np.isnan(profile.photons)
    return Expectation(
        np.where(is_lower_bound, bound.photons, profile.photons),
        np.where(is_lower_bound, bound.relative_err, profile.relative_err),
        is_lower_bound,
        profile.basis,
    )


def even_light(light: Floats, relative_err: Floats) -> Expectation | None:
    """The median, if most channels agree with it."""
    is_measured = _is_measured(light, relative_err)
    if len(light) < FEWEST_CHANNELS or is_measured.mean() < _EVEN_SHARE:
        return None
    median = np.median(light[is_measured])
    offsets = np.log(light[is_measured] / median)
    if np.sum(np.abs(offsets) < np.log(_EVEN_FACTOR)) < _EVEN_SHARE * len(light):
        return None
    scatter = max(robust_sigma(offsets), float(np.median(relative_err[is_measured])))
    return Expectation(
        photons=np.full(len(light), median),
        relative_err=np.full(len(light), scatter),
        is_lower_bound=np.zeros(len(light), bool),
        basis="the others have",
    )


def _round_profile(light: Floats, relative_err: Floats, positions: Floats) -> Expectation | None:
    """Light that depends only on the distance from one point, as a shower's or a lamp's does."""
    is_fitted = _is_measured(light, relative_err) & ~np.isnan(positions[:, 0])
    if is_fitted.sum() < _FEWEST_FOR_A_PROFILE or not np.ptp(positions[is_fitted], axis=0).any():
        return None
    log_light = np.log(np.where(is_fitted, light, np.nan))
    profile = _Profile(positions, log_light, is_fitted)
    for _ in range(int(is_fitted.sum()) // 4):  # at least three quarters must fit
        offsets, leverage, scatter = profile.fit(is_fitted)
        sigmas = np.where(is_fitted, np.abs(offsets) / scatter / np.sqrt(1 + leverage), 0)
        if sigmas.max() < _OUTLIER_SIGMAS:
            break
        # One bad channel makes its neighbours look bad too, so only the worst are left out.
        is_fitted &= sigmas < max(_OUTLIER_SIGMAS, 0.8 * sigmas.max())
    else:
        return None
    if scatter > _LARGEST_SCATTER:
        return None
    expected = np.exp(np.where(is_fitted, log_light - offsets, profile.log_light()))
    misfit = _misfit_of_neighbours(light, expected, positions)
    statistics = _statistical_err(expected, light, relative_err, positions)
    # Above all its neighbours, as on the peak of a narrow shower, the profile is extrapolated.
    brightest = np.fmax.reduce(of_neighbours(light, positions), axis=1)
    holds = _is_measured(expected, statistics) & (expected < _EVEN_FACTOR * brightest)
    holds &= misfit < np.log(_EVEN_FACTOR)
    return Expectation(
        photons=np.where(holds, expected, np.nan),
        relative_err=np.max([scatter * np.sqrt(1 + leverage), statistics, misfit], axis=0),
        is_lower_bound=np.zeros(len(light), bool),
        basis="the light's profile gives",
    )


def _misfit_of_neighbours(light: Floats, expected: Floats, positions: Floats) -> Floats:
    """Their relative scatter about the profile. It is large at a second shower or a shadow."""
    offsets = np.log(np.maximum(ratio(light, expected), 1e-9))
    return SIGMA_PER_MEDIAN_DEVIATION * median_of_known(of_neighbours(np.abs(offsets), positions))


def _statistical_err(
    expected: Floats, light: Floats, relative_err: Floats, positions: Floats
) -> Floats:
    """The relative error of the expected light, if it came in flashes like the neighbours'.

    The channel itself cannot say this, since it may have had no flash by chance.
    """
    is_measured = _is_measured(light, relative_err)
    variance_per_photon = np.where(is_measured, relative_err**2 * light, np.nan)
    return np.sqrt(ratio(median_of_known(of_neighbours(variance_per_photon, positions)), expected))


def _dimmest_neighbour(light: Floats, relative_err: Floats, positions: Floats) -> Expectation:
    """Light of any smooth shape has no hole: a channel between others gets as much as one of them.

    This is only a lower bound, so it finds the dead channels but few of the weak ones.
    """
    around = of_neighbours(light, positions)
    dimmest = np.argmin(np.where(np.isnan(around), np.inf, around), axis=1)
    places = np.arange(len(light))
    least = around[places, dimmest]
    least_err = of_neighbours(relative_err, positions)[places, dimmest]
    holds = _is_measured(least, least_err) & _lies_between_neighbours(positions)
    # Nothing shows how much good channels differ here, so the most that is tolerated is assumed.
    error = np.hypot(least_err, _LARGEST_SCATTER)
    return Expectation(np.where(holds, least, np.nan), error, np.ones(len(light), bool), "")


def of_neighbours(values: Floats, positions: Floats) -> Floats:
    """[channel, neighbour]: the values of the adjacent channels, filled up with NaN."""
    return np.append(values, np.nan)[_neighbours(positions)]


def _neighbours(positions: Floats) -> Ints:
    """[channel, neighbour]: places among the channels, filled up with -1."""
    neighbours = np.full((len(positions), _MOST_NEIGHBOURS), -1)
    placed = np.flatnonzero(~np.isnan(positions[:, 0]))
    if len(placed) < 2:
        return neighbours
    ranks = np.arange(2, _MOST_NEIGHBOURS + 2)  # the nearest is the channel itself
    distances, found = KDTree(positions[placed]).query(positions[placed], ranks)
    nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
    is_near = np.isfinite(distances) & (distances <= _NEIGHBOUR_REACH * np.median(nearest))
    neighbours[placed] = np.where(is_near, np.append(placed, -1)[found], -1)
    return neighbours


def _lies_between_neighbours(positions: Floats) -> Marks:
    """Whether two neighbours lie in about opposite directions, which a corner's do not."""
    points = positions[:, 0] + 1j * positions[:, 1]
    steps = np.append(points, np.nan)[_neighbours(positions)] - points[:, None]
    angles = np.where(steps != 0, np.angle(steps), np.nan)
    cosines = np.cos(angles[:, :, None] - angles[:, None, :])
    return np.asarray((cosines < -0.9).any(axis=(1, 2)))


def _is_measured(light: Floats, relative_err: Floats) -> Marks:
    return (light > _LEAST_PHOTONS) & (relative_err < _LARGEST_RELATIVE_ERR)


class _Profile:
    """The logarithm of the light, as a spline in the distance from a centre.

    The parameters are the centre's x and y, and the spline's values at its knots.
    """

    def __init__(self, positions: Floats, log_light: Floats, is_fitted: Marks) -> None:
        self._log_light = log_light
        weights = np.exp(2 * (log_light[is_fitted] - np.nanmax(log_light)))
        centre = np.average(positions[is_fitted], axis=0, weights=weights)
        distances = np.hypot(*(positions[is_fitted] - centre).T)
        self._positions = (positions - centre) / distances.max()
        distances /= distances.max()
        # A profile bends most near its centre, so the knots lie closer there.
        n_knots = 3 + int(np.log(len(distances) / 8))
        shares = np.linspace(0, 1, n_knots) ** 1.5
        self._knots = distances.min() + shares * max(np.ptp(distances), 0.1)
        order = np.argsort(distances)
        heights = np.interp(self._knots, distances[order], log_light[is_fitted][order])
        self._parameters = np.concatenate([[0.0, 0.0], heights])

    def log_light(self) -> Floats:
        """The profile at each channel; NaN for those without a position."""
        return self._predicted(self._parameters)

    def fit(self, is_fitted: Marks) -> tuple[Floats, Floats, float]:
        """Fit these channels, and return what the fit would say of each if it had been left out.

        That is each channel's offset from the profile, the variance of the profile there over that
        of a channel, and the scatter of the channels.
        """

        def residuals(parameters: Floats) -> Floats:
            return (self._predicted(parameters) - self._log_light)[is_fitted]

        self._parameters = least_squares(residuals, self._parameters).x
        profile = self.log_light()
        steps = 1e-6 * np.eye(len(self._parameters))
        slopes = np.array([self._predicted(self._parameters + s) - profile for s in steps]).T / 1e-6
        leverage = np.sum((slopes @ np.linalg.pinv(slopes[is_fitted], rtol=1e-6)) ** 2, axis=1)
        # A fitted channel has pulled the profile towards itself by the share `leverage`.
        remaining = np.where(is_fitted, np.maximum(1 - leverage, 1e-6), 1.0)
        offsets = self._log_light - profile
        scatter = robust_sigma((offsets / np.sqrt(remaining))[is_fitted])
        return offsets / remaining, leverage / remaining, scatter

    def _predicted(self, parameters: Floats) -> Floats:
        distances = np.hypot(*(self._positions - parameters[:2]).T)
        spline = make_interp_spline(self._knots, parameters[2:], bc_type="natural")
        return np.asarray(spline(distances))
