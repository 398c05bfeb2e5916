"""The fit of the charge spectrum, which gives the light and the crosstalk."""

import math
from dataclasses import dataclass

import numpy as np

from sipmreco._calibration.gauss_newton import Minimum, minimise
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.spe.comb import MOST_PE, NEXT_STEP, WIDEST_PEAK_PE, charges_in_pe
from sipmreco._calibration.spe.gates import Gated
from sipmreco._calibration.spe.spectrum_model import (
    BINS_PER_PE,
    SpectrumModel,
    deviance_residuals,
)
from sipmreco._calibration.spe.steadiness import is_steady
from sipmreco._physics.jit import Floats, Marks

_FAINTEST_PHOTONS = 0.03
_WORST_CHI2_NDF = 3.0
_MODEL_ERROR = 0.1
"""With 1e5 events, the bins of a clean real spectrum differ from the model by about a tenth."""
_GROSS_CHI2_NDF = 15.0
"""Even without that allowance, chi2/ndf stays below this."""
_N_SHAPES = 4
_SHAPE_PRIOR = 0.5
"""On the logarithms of the last four parameters, for runs without afterpulses or dark counts."""

# Start, step, lowest and highest value.
_PARAMETERS = {
    "zero": (0.0, 1e-3, -0.7, 0.7),
    "gain": (1.0, 2e-4, 0.7, 1.3),
    "light": (1.0, 1e-3, 1e-3, MOST_PE),
    "crosstalk": (0.05, 5e-4, 0.0, 0.49),
    "noise": (0.1, 5e-4, 5e-3, 0.6),
    "variance_per_pe": (1e-3, 1e-5, 0.0, 0.1),
    "dark_counts": (0.02, 1e-3, 0.0, 3.0),
    "dark_in_baseline": (0.01, 1e-3, 0.0, 3.0),
    "afterpulses_per_pe": (0.02, 5e-4, 0.0, 0.5),
    "dark_a": (0.6, 5e-3, 0.1, 5.0),
    "dark_b": (0.8, 5e-3, 0.2, 5.0),
    "afterpulse_a": (1.3, 1e-2, 1.0, 4.0),
    "afterpulse_b": (1.6, 1e-2, 1.0, 5.0),
}
_START, _STEPS, _LOWEST, _HIGHEST = np.array([_PARAMETERS[key] for key in SpectrumModel._fields]).T
_LIGHT_AND_CROSSTALK = slice(2, 4)


@dataclass(frozen=True)
class Spectrum:
    """The fitted spectrum."""

    charges_pe: Floats
    centres_pe: Floats
    counts: Floats
    expected: Floats
    values: Floats
    """The mean light and the crosstalk."""
    covariance: Floats
    resolution_pe: float
    chi2: float
    ndf: int
    poissonian: bool
    """Whether the peaks' areas are those of a steady source with crosstalk."""
    doubt: str


def fit_spectrum(gated: Gated, is_clipped: Marks) -> Spectrum:
    """Fit up to the charge at which clipping begins.

    Raises `NotMeasurableError` if the spectrum is not that of a SiPM in dim flashes.
    """
    charges = charges_in_pe(gated, is_clipped)
    highest = min(float(np.quantile(charges, 0.999)) + 1.5, MOST_PE)
    if is_clipped.mean() > 0.002:
        highest = min(highest, max(2.5, float(np.quantile(charges[is_clipped], 0.02))))
    edges = np.arange(-BINS_PER_PE, round(highest * BINS_PER_PE) + 1) / BINS_PER_PE
    centres = (edges[:-1] + edges[1:]) / 2
    counts = np.histogram(charges, edges)[0].astype(float)

    start = SpectrumModel(*_START)._replace(
        light=max(0.01, 0.9 * float(np.clip(charges, -1, highest).mean())),
        noise=max(0.01, 1.4 * float(np.median(np.abs(charges - np.rint(charges))))),
    )
    best = _minimum(counts, edges, start)
    model = SpectrumModel(*best.values)
    expected = counts.sum() * model.shares(edges)
    nearest_peak = np.maximum(np.rint(centres), 0).astype(int)
    seen_areas = np.bincount(nearest_peak, counts).astype(float)
    fitted_areas = np.bincount(nearest_peak, expected).astype(float)
    poissonian = best.converged and is_steady(seen_areas, fitted_areas, model)
    if not poissonian:  # the fit has bent the peaks to make up for their areas
        model = start._replace(variance_per_pe=0.0)

    resolution_pe = math.sqrt(model.noise**2 + model.variance_per_pe) / model.gain
    if resolution_pe > WIDEST_PEAK_PE:
        reason = f"the p.e. peaks are not resolved: they are {resolution_pe:.2f} p.e. wide. "
        raise NotMeasurableError("no_peaks", reason + NEXT_STEP)
    if poissonian:
        _require_plausible(model)

    is_filled = expected > 1
    squares = best.residuals[:-_N_SHAPES][is_filled] ** 2
    chi2 = float(squares.sum())
    ndf = max(1, len(squares) - len(model))
    tolerant_chi2 = float(np.sum(squares / (1 + _MODEL_ERROR**2 * expected[is_filled])))
    misfits = tolerant_chi2 > _WORST_CHI2_NDF * ndf or chi2 > _GROSS_CHI2_NDF * ndf
    covariance = best.covariance[_LIGHT_AND_CROSSTALK, _LIGHT_AND_CROSSTALK]
    return Spectrum(
        charges_pe=(charges - model.zero) / model.gain,
        centres_pe=(centres - model.zero) / model.gain,
        counts=counts,
        expected=expected,
        values=best.values[_LIGHT_AND_CROSSTALK],
        covariance=covariance * max(1.0, chi2 / ndf),
        resolution_pe=resolution_pe,
        chi2=chi2,
        ndf=ndf,
        poissonian=poissonian,
        doubt=_doubt(poissonian, misfits, chi2 / ndf),
    )


def _minimum(counts: Floats, edges: Floats, start: SpectrumModel) -> Minimum:
    """The likeliest parameters for a histogram. The last residuals are those of the priors."""

    def residuals(values: Floats) -> Floats:
        expected = counts.sum() * SpectrumModel(*values).shares(edges)
        priors = np.log(values[-_N_SHAPES:] / _START[-_N_SHAPES:]) / _SHAPE_PRIOR
        return np.append(deviance_residuals(counts, expected), priors)

    limits = np.array([_LOWEST, _HIGHEST])
    best = minimise(residuals, np.array(start), _STEPS, limits)
    for _ in range(3):
        if not best.converged:
            best = minimise(residuals, best.values, _STEPS, limits)
    return best


def _doubt(poissonian: bool, misfits: bool, chi2_ndf: float) -> str:
    """The warning about a fitted spectrum, or an empty text if there is none."""
    if not poissonian:
        return (
            "the peaks' areas do not show a steady pulsed source (particles, an unsteady pulser, "
            "or a trigger on the signal?), so crosstalk and light level are not measured; the "
            "template does not need them"
        )
    if misfits:
        return (
            f"the fit misses the spectrum (chi2/ndf = {chi2_ndf:.1f}); look in the picture for a "
            "gain that drifts, or for pickup"
        )
    return ""


def _require_plausible(model: SpectrumModel) -> None:
    """Refuse a fit that ran into a bound, or that shows next to no light.

    A rate may well be zero, and the last parameters only shape the tails.
    """
    for name in model._fields[:-_N_SHAPES]:
        _, step, lowest, highest = _PARAMETERS[name]
        value = getattr(model, name)
        if value > highest - step or (name in ("zero", "gain") and value < lowest + step):
            raise NotMeasurableError(
                "at_bound",
                f"the fit's parameter '{name}' ran into its bound, so the spectrum is not that of "
                "a SiPM in dim light. " + NEXT_STEP,
            )
    if model.light < _FAINTEST_PHOTONS:
        reason = f"{model.light:.3f} photons an event are too few to tell from dark counts"
        raise NotMeasurableError("no_light", reason + "; raise the light")
