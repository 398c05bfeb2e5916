"""The fit of the paper's PDE curve, the breakdown voltage and its spread to a bias scan."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from iminuit import Minuit
from scipy.optimize import least_squares, minimize

from sipmreco._calibration.gauss_newton import minimise
from sipmreco._calibration.pde.breakdown_spread import deconvolved, spread_signal
from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.pde import PAPER_COEFFICIENTS, paper_curve

PAPER_SPREAD_V = 0.17
NAMES = ("breakdown", "spread", "offset", "scale", "c2", "c3", "c4", "c5")
"""The fit's parameters, in the order of every array `values`. The first two are in V. The signal is
the offset plus the scale times gain and PDE. c2 to c5 are those of the paper's curve (equation
B.1), and c2 to c4 are held as logarithms. c1 is zero: it would only shift the breakdown."""
PRIOR_WIDTHS = np.array([np.inf, 0.1, np.inf, np.inf, 1.5, 1.5, 0.7, 0.25])
"""Each parameter is tied to the paper's value with this error. It is so wide that it matters only
where the data say nothing."""

_CENTRES = np.array(
    [0, PAPER_SPREAD_V, 0, 1, *np.log(PAPER_COEFFICIENTS[2:5]), PAPER_COEFFICIENTS[5]]
)
_STEPS = np.array([1e-4, 1e-4, 1e-6, 1e-5, 1e-4, 1e-4, 1e-4, 1e-5])
_LIMITS = np.array([[-np.inf, 0.01, -1, 1e-3, -4, -3, -4, 0], [np.inf, 1.5, 1, 1e3, 6, 7, 2, 1]])
_UNSEEN_OFFSET = 1e-3
"""Of the highest signal: where no point lies below breakdown, the offset is taken as about zero."""
_LEAST_ERROR = 2e-5
_WIDEST_INTERVAL_V = 1.0
_MOST_MINOS_CALLS = 100_000


@dataclass(frozen=True)
class CurveFit:
    """The result of `fit_curve`. Signals are in units of the highest one."""

    values: Floats
    """The parameters of `NAMES`."""
    covariance: Floats
    errors: Floats
    """Of the points: as given, or else from their scatter."""
    chi2: float
    ndf: int
    converged: bool
    has_minos_error: bool
    """If not, the breakdown's error is that of a parabola, and may be too small."""
    model: Callable[[Floats, Floats], Floats]
    """The signal for some parameters, at some voltages."""


def coefficients(values: Floats, at_v: float) -> tuple[float, ...]:
    """The paper's c0 to c5 for the fit's `values`, with a PDE of 1 at the overvoltage `at_v`."""
    c1 = 0.0
    c2, c3, c4 = np.exp(values[4:7]).tolist()
    c5 = float(values[7])
    c0 = 1 / float(paper_curve(np.array(at_v), (1.0, c1, c2, c3, c4, c5)))
    return c0, c1, c2, c3, c4, c5


def fit_curve(
    volts: Floats, signal: Floats, errors: Floats | None, crosstalk_per_v: float
) -> CurveFit:
    """Fit the PDE curve to a bias scan, in which `volts` ascend and `signal` rises to 1.

    Without `errors`, they are taken from the scatter about the fit. The deconvolved points give the
    start. The curve is then folded with the spread and compared with the measured points, because
    deconvolving correlates their errors.
    """
    sigma = np.hypot(2e-3, 0.01 * signal) if errors is None else np.maximum(errors, _LEAST_ERROR)
    rough_v = _rough_breakdown_v(volts, signal, sigma)
    span_v = max(0.5, volts[-1] - rough_v)
    widths = PRIOR_WIDTHS.copy()
    if np.count_nonzero(volts < rough_v - PAPER_SPREAD_V) < 2:
        widths[NAMES.index("offset")] = _UNSEEN_OFFSET

    def model(values: Floats, at_v: Floats) -> Floats:
        breakdown_v, spread_v, offset, scale = values[:4]
        shape = coefficients(values, span_v)
        curve = spread_signal(at_v - breakdown_v, shape, spread_v, crosstalk_per_v)
        return np.asarray(offset + scale / span_v * curve)

    def residuals(values: Floats) -> Floats:
        of_points = (model(values, volts) - signal) / sigma
        of_priors = (values - _CENTRES) / widths
        return np.append(of_points, of_priors)

    def total_chi2(values: Floats) -> float:
        return float(np.sum(residuals(values) ** 2))

    def descend(start: Floats) -> Floats:
        found = least_squares(residuals, start, bounds=_LIMITS, x_scale="jac", max_nfev=150)
        return np.asarray(found.x)

    values = min(map(descend, _starts(rough_v)), key=total_chi2)
    ndf = max(1, len(volts) - len(NAMES) + 1)
    if errors is None:
        for _ in range(3):  # `residuals` uses the new errors, so errors and fit settle in turns
            sigma = _scatter(model(values, volts) - signal, signal) * math.sqrt(len(volts) / ndf)
            values = descend(values)
    best = minimise(residuals, values, _STEPS, _LIMITS)
    chi2 = float(np.sum(best.residuals[: len(volts)] ** 2))
    inflation = max(1.0, chi2 / ndf)
    covariance = best.covariance * inflation
    error_v = minos_error_v(
        lambda values: total_chi2(values) / inflation,
        best.values,
        np.sqrt(covariance.diagonal()),
    )
    if error_v is not None:
        covariance = _with_breakdown_error(covariance, error_v)
    return CurveFit(
        values=best.values,
        covariance=covariance,
        errors=sigma,
        chi2=chi2,
        ndf=ndf,
        converged=best.converged,
        has_minos_error=error_v is not None,
        model=model,
    )


def _starts(breakdown_v: float) -> Iterator[Floats]:
    """Four sets of parameters to start from. Their curves differ, since chi2 has several minima."""
    for c2, (c3, c5) in itertools.product((1.6, 12.0), ((15.0, 0.84), (2.0, 0.97))):
        yield np.array([breakdown_v, *_CENTRES[1:4], math.log(c2), math.log(c3), _CENTRES[6], c5])


def _rough_breakdown_v(volts: Floats, signal: Floats, errors: Floats) -> float:
    """A first estimate of the breakdown voltage.

    Near breakdown, gain and PDE both rise in proportion to the overvoltage, so the signal's square
    root is a line. It is followed down to zero from 15 % and 45 % of its highest value.
    """
    offset = min(signal[0], np.median(signal[:4]))
    sharp = deconvolved(volts, signal - offset, errors, PAPER_SPREAD_V)
    root = np.sqrt(np.maximum.accumulate(np.maximum(sharp, 0.0)))
    low_v, high_v = np.interp([0.15 * root[-1], 0.45 * root[-1]], root, volts)
    return float(low_v - (high_v - low_v) / 2)


def _scatter(differences: Floats, signal: Floats) -> Floats:
    """Errors for points that have none, from their `differences` from the fit.

    Each is a constant error and a share of the `signal`, added in quadrature. These two numbers are
    those that make the differences likeliest.
    """

    def sigmas(logarithms: Floats) -> Floats:
        constant, share = np.exp(logarithms)
        return np.asarray(np.hypot(constant, share * signal))

    def minus_log_likelihood(logarithms: Floats) -> float:
        errors = sigmas(logarithms)
        return float(np.sum((differences / errors) ** 2 / 2 + np.log(errors)))

    start = np.full(2, math.log(max(differences.std(), _LEAST_ERROR)))
    bounds = [(math.log(_LEAST_ERROR), 0.0)] * 2
    return sigmas(minimize(minus_log_likelihood, start, bounds=bounds).x)


def minos_error_v(chi2: Callable[[Floats], float], values: Floats, errors: Floats) -> float | None:
    """The error of the breakdown voltage, or None if MINOS finds none.

    The curve's foot can mimic a shift, so chi2 is no parabola. The error is half the longer side
    of the interval of two standard deviations. `values` are the best fit's, and `errors` those
    that a parabola gives.
    """
    minuit = Minuit(chi2, values, name=NAMES)
    # The model has kinks, and the valley is narrow. With Minuit's defaults, MINOS often fails.
    minuit.strategy = 2
    minuit.precision = 1e-9
    minuit.errors = np.minimum(errors, 100 * _STEPS)
    minuit.limits = _LIMITS.T
    minuit.limits["breakdown"] = values[0] + np.array([-1, 1]) * _WIDEST_INTERVAL_V
    if not minuit.migrad().valid:
        return None
    interval = minuit.minos("breakdown", cl=2, ncall=_MOST_MINOS_CALLS).merrors["breakdown"]
    if not interval.is_valid:
        return None
    ends_v = minuit.values["breakdown"] + np.array([interval.lower, interval.upper])
    return float(np.abs(ends_v - values[0]).max() / 2)


def _with_breakdown_error(covariance: Floats, error_v: float) -> Floats:
    """The covariance with this error of the breakdown voltage, and the same correlations."""
    factors = np.ones(len(NAMES))
    factors[0] = error_v / math.sqrt(covariance[0, 0])
    return np.asarray(covariance * np.outer(factors, factors))
