"""The mean of a channel's dim flashes, as a linear problem with independent errors."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.ndimage import maximum_filter1d, median_filter

from sipmreco._calibration.light.expectation import Expectation
from sipmreco._calibration.light.flashes import Flashes
from sipmreco._hooks.detector import template_of
from sipmreco._physics.jit import Floats, Marks

_CORRECTION_ERROR = 0.1
"""The share of what saturation and afterpulses change that is in doubt."""
_ALIGNMENT_ERROR = 0.3
"""Aligning flashes by their own photons distorts their mean by this share of the time's error."""
_BIN_ERROR = 0.02
_TEMPLATE_ERROR = 0.1
"""The shares of a step of the samples, and of a measured pulse, to which an edge is in place."""
_TEMPLATE_RIPPLE = 0.005
"""The share of its peak by which each step of a measured pulse may be off."""
_PILE_UP_SHARE = 0.1
_PILE_UP_SIGMAS = 6.0
"""A flash that is off by this share of its height, and by so many sigmas, holds a second one."""


@dataclasses.dataclass(frozen=True)
class MeanFlash:
    """The mean as a linear sensor would have given it. Its baseline is left free."""

    edges_ns: Floats
    """Of the bins of light."""
    design: Floats
    """[row, bin]: what all of the light in each bin gives."""
    target: Floats
    """[row]: what was measured. Each has an error of one."""
    times_ns: Floats
    volts: Floats
    errors_v: Floats
    pulses_v: Floats
    """These four are in blocks, for the picture; `pulses_v` is [bin, block]."""

    def residuals(self, shares: Floats) -> Floats:
        """For light with these shares in the bins, at the brightness that fits best."""
        expected = self.design @ shares
        return np.asarray(self.target - self.brightness(shares) * expected)

    def brightness(self, shares: Floats) -> float:
        """The factor on these shares that fits best."""
        expected = self.design @ shares
        return float(expected @ self.target / (expected @ expected + 1e-300))

    def earlier(self, by_ns: float) -> "MeanFlash":
        """The same mean, on a clock that shows so much less."""
        return dataclasses.replace(
            self, edges_ns=self.edges_ns - by_ns, times_ns=self.times_ns - by_ns
        )

    def fitted_v(self, shares: Floats) -> tuple[Floats, float]:
        """The blocks for this light, and the baseline on which the mean then seems to lie."""
        volts = self.brightness(shares) * (shares @ self.pulses_v)
        weights = 1 / self.errors_v**2
        return volts, float(np.average(self.volts - volts, weights=weights))

    def misfit_v(self, shares: Floats) -> float:
        """How far a typical block is from this light, beyond its error."""
        volts, level_v = self.fitted_v(shares)
        squares = (self.volts - level_v - volts) ** 2
        excess = np.average(
            squares - self.errors_v**2, weights=1 / (self.errors_v**2 + squares.mean())
        )
        return math.sqrt(max(0.0, excess))


def rough_mean(flashes: Flashes, expectation: Expectation) -> MeanFlash:
    """A first one, for light of which nothing is known. It ignores saturation and correlations."""
    volts = flashes.volts.mean(axis=0)
    variances = flashes.noise_v**2 / np.diff(flashes.block_edges) / len(flashes.volts)
    covariance = np.diag(variances + (0.003 * volts.max()) ** 2 + (0.01 * volts) ** 2)
    return _whitened(flashes, expectation, volts, covariance)


def mean_flash(
    flashes: Flashes, expectation: Expectation, shares: Floats, misfit_v: float
) -> MeanFlash:
    """The mean of dim `flashes`, with the corrections and errors that hold for these `shares`.

    Each block may also be off by `misfit_v`, for no known reason.
    """
    expected_v = expectation.volts(flashes, shares)
    correction_v = (expected_v - expectation.linear_v(flashes, shares)).mean(axis=0)
    of_flash = _covariance_of_flashes(flashes, expectation, shares, expected_v)

    pulses_v = expectation.mean_pulses_v(flashes) * expectation.faint_yield * flashes.photons.mean()
    template = template_of(flashes.detector)
    step_ns = template.sample_ns if template else 0.0
    half_ns = max(flashes.time_err_ns, flashes.sample_ns / 8, step_ns / 2)
    fitted_v = shares @ pulses_v
    later_v, earlier_v = (
        expectation.moved(shares, delay_ns=ns) @ pulses_v for ns in (half_ns, -half_ns)
    )
    slope_v = (later_v - earlier_v) / (2 * half_ns)
    blur_ns = math.hypot(
        _ALIGNMENT_ERROR * flashes.time_err_ns,
        _BIN_ERROR * flashes.sample_ns,
        _TEMPLATE_ERROR * step_ns,
    )
    # The tail is smooth, so only the edge can be distorted. A template also misses its own bends.
    is_rising = np.arange(len(slope_v)) <= np.argmax(fitted_v) + 1
    bends_v = (later_v + earlier_v - 2 * fitted_v) * (step_ns / (2 * half_ns)) ** 2
    bends_v = maximum_filter1d(np.abs(bends_v), 3)
    covariance = of_flash / len(flashes.volts)
    covariance += np.diag((blur_ns * slope_v * is_rising) ** 2 + bends_v**2)
    covariance += np.diag(flashes.pattern_err_v**2 / np.diff(flashes.block_edges))
    if template:  # more flashes do not average its ripple out, but longer light does
        steps = np.floor((expectation.edges_ns[:-1] - expectation.start_ns(shares)) / step_ns)
        widths = np.maximum(1.0, np.diff(expectation.edges_ns) / step_ns)
        in_steps = np.bincount((steps - steps[0]).astype(np.int64), shares / np.sqrt(widths))
        ripple_v = _TEMPLATE_RIPPLE * pulses_v.max() * np.linalg.norm(in_steps)
        covariance += ripple_v**2 * np.eye(len(covariance))
    doubts_v = [_CORRECTION_ERROR * correction_v, 2 * blur_ns * slope_v]
    for doubt_v in (*doubts_v, *expectation.tilted_v(flashes, shares)):
        covariance += np.outer(doubt_v, doubt_v)
    volts = flashes.volts.mean(axis=0) - correction_v
    return _whitened(flashes, expectation, volts, covariance, misfit_v)


def are_single(flashes: Flashes, expectation: Expectation, shares: Floats) -> Marks:
    """Which flashes have no other one in their window."""
    expected_v = expectation.volts(flashes, shares)
    residuals_v = flashes.volts - expected_v
    scales = np.sqrt(flashes.photons / flashes.photons.mean())[:, None]
    residuals_v -= np.median(residuals_v, axis=1, keepdims=True)
    residuals_v -= np.median(residuals_v / scales**2, axis=0) * scales**2
    usual_v = 1.5 * np.median(np.abs(residuals_v) / np.maximum(scales, 1), axis=0)
    usual_v = np.maximum(usual_v, np.sqrt(np.diag(expectation.covariance(flashes, shares))))
    allowed_v = _PILE_UP_SIGMAS * usual_v * np.maximum(scales, 1)
    allowed_v = np.maximum(allowed_v, _PILE_UP_SHARE * expected_v.max(axis=1, keepdims=True))
    return np.asarray((np.abs(residuals_v) < allowed_v).all(axis=1))


def whitening(covariance: Floats) -> Floats:
    """The matrix that turns blocks into independent numbers, each from those before it."""
    steadied = covariance + 1e-12 * np.diag(np.diag(covariance))
    factor = np.linalg.cholesky(steadied)
    return np.asarray(solve_triangular(factor, np.eye(len(factor)), lower=True))


def without(rows: Floats, directions: Sequence[Floats]) -> Floats:
    """Each of the `rows`, less what these directions can explain of it."""
    basis = np.linalg.qr(np.transpose(directions))[0]
    return np.asarray(rows - rows @ basis @ basis.T)


def _covariance_of_flashes(
    flashes: Flashes, expectation: Expectation, shares: Floats, expected_v: Floats
) -> Floats:
    """That of the model, raised to what the flashes show.

    Theirs alone would be too noisy to invert. So it gives only the variance of each whitened block,
    and the few directions in which they scatter more than chance allows.
    """
    matrix = whitening(expectation.covariance(flashes, shares))
    free = [matrix.sum(axis=1), matrix @ expected_v.mean(axis=0)]
    residuals = without((flashes.volts - expected_v) @ matrix.T, free)
    sizes = flashes.photons / flashes.photons.mean()
    residuals -= sizes[:, None] * residuals.mean(axis=0)
    sigmas = np.sqrt(np.maximum(median_filter(residuals.var(axis=0), 3, mode="mirror"), 0.25))
    count, width = residuals.shape
    values, vectors = np.linalg.eigh(np.cov(residuals / sigmas, rowvar=False))
    is_real = values > 1.3 * (1 + np.sqrt(width / count)) ** 2  # the edge of Marchenko and Pastur
    whitened = np.eye(width) + vectors * (is_real * (values - 1)) @ vectors.T
    colouring = np.linalg.inv(matrix) * sigmas
    return np.asarray(colouring @ whitened @ colouring.T)


def _whitened(
    flashes: Flashes,
    expectation: Expectation,
    volts: Floats,
    covariance: Floats,
    misfit_v: float = 0.0,
) -> MeanFlash:
    matrix = whitening(covariance + misfit_v**2 * np.eye(len(volts)))
    level = [matrix.sum(axis=1)]
    pulses_v = expectation.mean_pulses_v(flashes) * expectation.faint_yield * flashes.photons.mean()
    return MeanFlash(
        edges_ns=expectation.edges_ns,
        design=without(pulses_v @ matrix.T, level).T,
        target=without(matrix @ volts, level),
        times_ns=flashes.times_ns,
        volts=volts,
        errors_v=np.sqrt(np.diag(covariance)),
        pulses_v=pulses_v,
    )
