"""Fitting the mean flashes with formulas: a rise and up to three decays, a Gaussian, or a box."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from sipmreco._calibration.light.mean_flash import MeanFlash
from sipmreco._physics.jit import Floats
from sipmreco._physics.light.shapes import Gaussian, LightShape, Scintillation

_COST_OF_PARAMETER = 9.0
"""In chi2."""
_LOG_SIGMA = 2.5
"""Where the data do not tell a parameter, its logarithm stays so near to the first guess."""
_LARGEST_LOG_CHANGE = 1.5
_HIDDEN_DECAYS = 3.0
"""Light with so many times the longest decay may hide in the noise, and counts to the error."""
_BLUR_SIGMAS = np.linspace(-4, 4, 33)
_BLUR_WEIGHTS = np.diff(ndtr(np.concatenate([[-np.inf], _BLUR_SIGMAS[1:] - 0.125, [np.inf]])))
_SLOW = (("slow_decay_ns", "slow_share"), ("slowest_decay_ns", "slowest_share"))


@dataclass(frozen=True)
class Formula(LightShape):
    """Which `values` it has says what it is. It starts at time zero, or four sigmas of blur before.

    A share is counted against a fast light of 1.
    """

    values: Mapping[str, float]
    hidden_share: float = 0.0

    @property
    def decays(self) -> list[tuple[float, float]]:
        """Each decay time with its share of all light."""
        values = self.values
        if "decay_ns" not in values:
            return []
        parts = [(values["decay_ns"], 1.0)]
        parts += [(values[time], values[share]) for time, share in _SLOW if time in values]
        return [(time_ns, share / sum(s for _, s in parts)) for time_ns, share in parts]

    @property
    def longest_ns(self) -> float:
        """The time that the end of the light goes by."""
        return max(value for key, value in self.values.items() if key.endswith("_ns"))

    @property
    def span_ns(self) -> tuple[float, float]:
        blur_ns = 4 * self.values.get("blur_ns", 0.0)
        fading_ns = max([self.values.get("rise_ns", 0.0), *(time for time, _ in self.decays)])
        return -blur_ns, blur_ns + self.values.get("width_ns", 0.0) + 13 * fading_ns

    def arrived(self, times_ns: Floats) -> Floats:
        blur_ns = self.values.get("blur_ns", 0.0)
        if self.values.keys() == {"blur_ns"}:
            arrived = Gaussian(blur_ns).arrived(times_ns + 4 * blur_ns)
        elif blur_ns:
            arrived = self._sharp(times_ns[:, None] - blur_ns * _BLUR_SIGMAS) @ _BLUR_WEIGHTS
        else:
            arrived = self._sharp(times_ns)
        if not self.hidden_share:
            return np.asarray(arrived)
        hidden = Scintillation(0.0, _HIDDEN_DECAYS * self.longest_ns).arrived(times_ns)
        return np.asarray(arrived + self.hidden_share * (hidden - arrived))

    def _sharp(self, times_ns: Floats) -> Floats:
        rise_ns = self.values["rise_ns"]
        if "width_ns" not in self.values:
            parts = [s * Scintillation(rise_ns, time).arrived(times_ns) for time, s in self.decays]
            return np.asarray(np.sum(parts, axis=0))

        def ramp(since_ns: Floats) -> Floats:
            """The integral of light that is switched on at time zero."""
            since_ns = np.maximum(since_ns, 0.0)
            return np.asarray(since_ns + rise_ns * np.expm1(-since_ns / rise_ns))

        width_ns = self.values["width_ns"]
        return np.asarray((ramp(times_ns) - ramp(times_ns - width_ns)) / width_ns)


class FormulaFit(NamedTuple):
    """A formula that was fitted to one or several channels."""

    formula: Formula
    start_ns: float
    """Its time zero, on the clock of the mean flashes."""
    chi2: float
    ndf: int
    covariance: Floats
    """Of the logarithms of its values, and last of the hidden share."""

    def shares(self, edges_ns: Floats) -> Floats:
        """Its light in these bins."""
        return np.maximum(np.diff(self.formula.arrived(edges_ns - self.start_ns)), 0.0)

    def varied(self) -> list[Formula]:
        """The formula, moved by one sigma along each independent direction of its errors."""
        # The hidden share goes first, so that it moves once, and upwards.
        factor = np.linalg.cholesky(self.covariance[::-1, ::-1])[::-1]
        varied = []
        for move in factor.T:
            move = move / max(1.0, np.abs(move).max() / _LARGEST_LOG_CHANGE, 5 * move[-1])
            values = np.multiply(list(self.formula.values.values()), np.exp(move[:-1]))
            varied.append(Formula(dict(zip(self.formula.values, values, strict=True)), move[-1]))
        return varied


def best_formula(means: Sequence[MeanFlash], rough: Floats, start_err_ns: float) -> FormulaFit:
    """The formula that fits best for its number of parameters.

    `rough` is some light that fits the first of the `means`. The light starts at time zero within
    `start_err_ns`, unless it is blurred or a box.
    """
    edges_ns = means[0].edges_ns
    arrived = np.append(0.0, np.cumsum(rough)) / rough.sum()
    early_ns, middle_ns, late_ns = np.interp([0.1, 0.5, 0.8], arrived, edges_ns)
    width_ns = max(late_ns - early_ns, np.diff(edges_ns).min())

    def fit(values: Mapping[str, float], start_ns: float, is_free: bool = False) -> FormulaFit:
        return _fit(means, Formula(values), start_ns, 10 * width_ns if is_free else start_err_ns)

    plain = fit({"rise_ns": min(0.5, 0.2 * width_ns), "decay_ns": width_ns / 1.5}, 0.0)
    fits = [
        plain,
        fit({"blur_ns": width_ns / 2.1}, middle_ns, is_free=True),
        fit(
            {"rise_ns": 0.02 * width_ns, "width_ns": width_ns / 0.7}, early_ns - width_ns / 7, True
        ),
    ]
    latest = plain
    for time, share in _SLOW:
        quicker = {key: value * 0.8 for key, value in latest.formula.values.items()}
        starts = [{time: ratio * latest.formula.longest_ns, share: 0.3} for ratio in (2, 8)]
        slower = min((fit(quicker | start, latest.start_ns) for start in starts), key=_cost)
        if _cost(slower) > _cost(latest):
            break
        fits.append(slower)
        latest = slower
    blur = {"blur_ns": 0.5 * latest.formula.values["rise_ns"]}
    fits.append(fit({**latest.formula.values, **blur}, latest.start_ns, is_free=True))
    return min(fits, key=_cost)


def _cost(fit: FormulaFit) -> float:
    """Where nothing fits, the errors are too small, and only the ratio of two chi2 tells."""
    chi2 = min(fit.chi2, fit.ndf * (1 + math.log(max(1.0, fit.chi2 / fit.ndf))))
    return chi2 + _COST_OF_PARAMETER * len(fit.formula.values)


def _fit(
    means: Sequence[MeanFlash], guess: Formula, start_ns: float, start_err_ns: float
) -> FormulaFit:
    """Fit the logarithms of the values, and the start in units of its error."""
    first_logs = np.log(list(guess.values.values()))
    grids = {mean.edges_ns.tobytes(): mean.edges_ns for mean in means}

    def formula_at(point: Floats, hidden_share: float = 0.0) -> Formula:
        values = np.exp(first_logs + point[:-1]).tolist()
        return Formula(dict(zip(guess.values, values, strict=True)), hidden_share)

    def residuals(point: Floats, hidden_share: float = 0.0) -> Floats:
        formula = formula_at(point, hidden_share)
        at_ns = start_ns + point[-1] * start_err_ns
        shares = {key: np.diff(formula.arrived(grid - at_ns)) for key, grid in grids.items()}
        of_data = [mean.residuals(shares[mean.edges_ns.tobytes()]) for mean in means]
        return np.concatenate([*of_data, point[:-1] / _LOG_SIGMA, [at_ns / start_err_ns]])

    start = np.zeros(len(first_logs) + 1)
    found = least_squares(residuals, start, bounds=(-8, 8), ftol=1e-4, xtol=1e-5, max_nfev=40)
    chi2 = 2 * float(found.cost)
    ndf = max(1, sum(len(mean.target) - 2 for mean in means) - len(start))
    by_hidden = (residuals(found.x, 1e-3) - found.fun) / 1e-3
    slopes = np.vstack([np.column_stack([found.jac, by_hidden]), np.append(0 * start, 10.0)])
    covariance = np.linalg.inv(slopes.T @ slopes) * max(1.0, chi2 / ndf)
    kept = np.delete(np.arange(len(start) + 1), len(start) - 1)
    covariance = covariance[np.ix_(kept, kept)]
    formula, order = _ordered(formula_at(found.x))
    at_ns = start_ns + float(found.x[-1]) * start_err_ns
    return FormulaFit(formula, at_ns, chi2, ndf, covariance[np.ix_(order, order)])


def _ordered(formula: Formula) -> tuple[Formula, list[int]]:
    """The same light, with the shorter of rise and decay as its rise; and the new order."""
    values = formula.values
    order = list(range(len(values) + 1))
    if len(formula.decays) != 1 or values["rise_ns"] <= values.get("decay_ns", math.inf):
        return formula, order
    order[:2] = 1, 0
    return Formula({**values, "rise_ns": values["decay_ns"], "decay_ns": values["rise_ns"]}), order
