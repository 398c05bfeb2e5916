"""The shape that one or several mean flashes give, as parameters and as `[light]`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sipmreco._calibration.light.formulas import Formula, FormulaFit, best_formula
from sipmreco._calibration.light.free_shape import FreeFit, fit_pieces
from sipmreco._calibration.light.mean_flash import MeanFlash
from sipmreco._calibration.result import Parameter
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats

_MISFIT_SIGMAS = 4.0
_MOST_BINS = 4096
_BINS_PER_SAMPLE = 4
_BINS_PER_WIDTH = 16
_ROUGHEST_LOG = 0.5
"""A parameter whose logarithm has a larger error is not determined."""


@dataclass(frozen=True)
class Shape:
    """The best formula, and free pieces in its place if it does not describe the light."""

    by_formula: FormulaFit
    free: FreeFit | None

    @property
    def fit(self) -> FormulaFit | FreeFit:
        """The one that holds."""
        return self.free or self.by_formula

    @property
    def start_ns(self) -> float:
        """When the light starts, on the clock of the mean flashes."""
        if self.free is None:
            return self.by_formula.start_ns + self.by_formula.formula.span_ns[0]
        times_ns = np.linspace(*self.free.shape.span_ns, 16 * _MOST_BINS)
        return float(times_ns[np.argmax(self.free.shape.arrived(times_ns) > 1e-3)])

    def binned(self, sample_ns: float) -> tuple[Floats, Floats, Floats]:
        """The edges of even bins after the start, the light in them, and its variations."""
        first_ns, last_ns = (self.free.shape if self.free else self.by_formula.formula).span_ns
        varied = [] if self.free else self.by_formula.varied()
        first_ns = min([first_ns, *(formula.span_ns[0] for formula in varied)])
        formula = self.by_formula.formula
        width_ns = (formula.span_ns[1] - formula.span_ns[0]) / 10
        bin_ns = min(sample_ns / _BINS_PER_SAMPLE, width_ns / _BINS_PER_WIDTH)
        bin_ns = float(f"{max(bin_ns, (last_ns - first_ns) / _MOST_BINS, 1e-3):.2g}")
        # One edge lies at time zero, where a formula's light starts at once.
        edges_ns = bin_ns * np.arange(math.floor(first_ns / bin_ns), last_ns / bin_ns + 1)
        if self.free:
            values = self.free.shares(edges_ns)
            return edges_ns - self.start_ns, values, self.free.variations(edges_ns)
        values = np.maximum(np.diff(formula.arrived(edges_ns)), 0.0)
        variations = np.diff([one.arrived(edges_ns) for one in varied]) - values
        return edges_ns - formula.span_ns[0], values, variations

    def settings(self, sample_ns: float) -> Tables:
        """The keys of `[light]` for this shape and its error."""
        edges_ns, values, variations = self.binned(sample_ns)
        return {
            "bin_ns": _rounded(np.diff(edges_ns[:2]), 2)[0],
            "start_ns": round(float(edges_ns[0]), 4) + 0.0,
            "values": _rounded(values / values.max(), 4),
            "variations": [_rounded(change / values.max(), 2) for change in variations],
        }

    def parameters(self, sample_ns: float) -> list[Parameter]:
        """The mean time of the photons, and the values of the formula."""
        edges_ns, values, variations = self.binned(sample_ns)
        middles_ns = (edges_ns[1:] + edges_ns[:-1]) / 2
        lights = np.vstack([values, values + variations])
        means_ns = lights @ middles_ns / lights.sum(axis=1)
        if not self.free:  # a blur moves the start too
            starts_ns = [one.span_ns[0] for one in self.by_formula.varied()]
            means_ns[1:] -= np.subtract(starts_ns, self.by_formula.formula.span_ns[0])
        error_ns = float(np.linalg.norm(means_ns[1:] - means_ns[0]))
        # For free pieces, the formula is only a summary.
        of_formula = [
            one for one in _of_formula(self.by_formula) if one.determined or not self.free
        ]
        is_determined = bool(error_ns < max(_ROUGHEST_LOG * means_ns[0], sample_ns))
        return [Parameter("mean_ns", means_ns[0], error_ns, "ns", is_determined), *of_formula]

    def record(self) -> Tables:
        """What describes the light, and how well."""
        formula = None if self.free else _as_text(self.by_formula.formula)
        return {
            "described_by": "free pieces" if self.free else "a formula",
            "formula": formula,
            "chi2": self.fit.chi2,
            "ndf": self.fit.ndf,
        }


def fits(fit: FormulaFit | FreeFit) -> bool:
    """Whether chance may give its chi2."""
    return fit.chi2 < fit.ndf + _MISFIT_SIGMAS * math.sqrt(2 * fit.ndf)


def fit_shape(means: Sequence[MeanFlash], rough: Floats, start_err_ns: float) -> Shape:
    """The shape of these `means`. `rough` is some light that fits the first of them."""
    by_formula = best_formula(means, rough, start_err_ns)
    if fits(by_formula):
        return Shape(by_formula, None)
    brightnesses = [mean.brightness(by_formula.shares(mean.edges_ns)) for mean in means]
    # The end of the light is where the pieces stop, so its decay is at most a part of the window.
    decay_ns = min(by_formula.formula.span_ns[1] / 13, means[0].edges_ns[-1])
    free = min(
        (fit_pieces(means, factor * decay_ns, brightnesses) for factor in (1, 0.1)),
        key=lambda fit: fit.chi2 + 2 * len(fit.shape.rates),
    )
    is_better = free.chi2 / free.ndf < 0.7 * by_formula.chi2 / by_formula.ndf
    return Shape(by_formula, free if is_better else None)


def _of_formula(fit: FormulaFit) -> list[Parameter]:
    """Its times, and the share of each slow decay in all light."""
    values = fit.formula.values
    covariance = fit.covariance[:-1, :-1]
    share_keys = [key for key in values if key.endswith("_share")]
    shares = dict(zip(share_keys, (s for _, s in fit.formula.decays[1:]), strict=True))
    parameters = []
    for key, value in (dict(values) | shares).items():
        # The slopes of its logarithm by those of the fitted values.
        slopes = np.array(
            [(other == key) - (key in shares) * shares.get(other, 0) for other in values]
        )
        log_error = math.sqrt(slopes @ covariance @ slopes)
        unit = "" if key in shares else "ns"
        parameters.append(Parameter(key, value, value * log_error, unit, log_error < _ROUGHEST_LOG))
    return parameters


def _as_text(formula: Formula) -> str | None:
    """As `light.shape` takes it, if it can."""
    values = formula.values
    if values.keys() == {"blur_ns"}:
        return f"gaussian:{values['blur_ns']:.4g}"
    if "blur_ns" in values or len(formula.decays) not in (1, 2):
        return None
    slow = [number for part in formula.decays[1:] for number in part]
    numbers = [values["rise_ns"], values["decay_ns"], *slow]
    return ":".join(["scintillator", *(f"{number:.4g}" for number in numbers)])


def _rounded(values: Floats, digits: int) -> list[float]:
    return [float(f"{value:.{digits}g}") + 0.0 for value in np.where(abs(values) < 1e-9, 0, values)]
