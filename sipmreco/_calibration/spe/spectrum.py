"""The fit of the charge spectrum: Gaussian peaks with tails, weighted by light and crosstalk."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, gammaln, ndtr, xlogy

from sipmreco._calibration.gauss_newton import minimise
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.spe.gates import Gated
from sipmreco._messages import Command, Message
from sipmreco._physics.jit import Floats, Ints

_BINS_PER_PE = 20
_MOST_PE = 60
_FAINTEST_PHOTONS = 0.03
_LEAST_CLARITY = 6.5
"""The best of all gates reaches about 4.5 on spectra without peaks."""
_WIDEST_PEAK_PE = 0.3
_FURTHEST_ZERO_PE = 0.3
_HIGHEST_FIRST_PE = 10
_COMB_SIGMAS = 4.0
_WORST_CHI2_NDF, _WORST_MISPLACED = 3.0, 0.06
_MODEL_ERROR, _GROSS_CHI2_NDF = 0.1, 15.0
"""With 1e5 events, the bins of a clean real spectrum differ from the model by about a tenth."""
_STRAY_SHARE = 1e-3
_NEXT_STEP = Message(
    "It takes 0.3 to 8 p.e. an event, a thousand events, and one p.e. well above the noise. "
    "Where that cannot be had, use ",
    Command("calibrate pulse"),
    " on brighter flashes",
)
_SHAPE_PRIOR = 0.5
"""On the logarithms of the four shapes below, for runs without afterpulses or dark counts."""

# Start, step, lowest, highest; charges are in units of the peaks' rough spacing.
_PARAMETERS = {
    "zero": (0.0, 1e-3, -0.7, 0.7),
    "gain": (1.0, 2e-4, 0.7, 1.3),
    "light": (1.0, 1e-3, 1e-3, _MOST_PE),
    "crosstalk": (0.05, 5e-4, 0.0, 0.49),
    "noise": (0.1, 5e-4, 5e-3, 0.6),
    "variance_per_pe": (1e-3, 1e-5, 0.0, 0.1),
    "dark_counts": (0.02, 1e-3, 0.0, 3.0),
    "dark_in_baseline": (0.01, 1e-3, 0.0, 3.0),
    "afterpulses_per_pe": (0.02, 5e-4, 0.0, 0.5),
    # Either adds less than one p.e. to the gate, by a beta distribution.
    "dark_a": (0.6, 5e-3, 0.1, 5.0),
    "dark_b": (0.8, 5e-3, 0.2, 5.0),
    "afterpulse_a": (1.3, 1e-2, 1.0, 4.0),
    "afterpulse_b": (1.6, 1e-2, 1.0, 5.0),
}


@dataclass(frozen=True)
class Spectrum:
    """The fitted spectrum. `values` holds the mean light and the crosstalk."""

    charges_pe: Floats
    centres_pe: Floats
    counts: Floats
    expected: Floats
    values: Floats
    covariance: Floats
    resolution_pe: float
    chi2: float
    ndf: int
    poissonian: bool
    """Whether the peaks' areas are those of a steady source with crosstalk."""
    doubt: str


def pe_probabilities(light: float, crosstalk: float, count: int) -> Floats:
    """For 0 to `count - 1` p.e., from a Poisson number of photons.

    Each avalanche starts j more with the chance (1 - p) p^j, as in the paper's simulation, so n
    photons end as k avalanches with the chance n/k C(2k-n-1, k-1) p^(k-n) (1-p)^k.
    """
    k, n = np.arange(1, count)[:, None], np.arange(1, count)
    extra = np.maximum(k - n, 0)
    cascade = np.log(n / k) + gammaln(k + extra) - gammaln(k) - gammaln(extra + 1)
    cascade += xlogy(extra, crosstalk) + k * math.log1p(-crosstalk)
    photons = n * math.log(light) - light - gammaln(n + 1)
    return np.append(math.exp(-light), np.where(k >= n, np.exp(cascade + photons), 0).sum(axis=1))


def fit_spectrum(gated: Gated, clipped: Ints) -> Spectrum:
    """Fit up to the charge at which the `clipped` waveforms begin."""
    charges = _on_the_comb(gated)
    _require_a_comb(charges)
    highest = min(float(np.quantile(charges, 0.999)) + 1.5, _MOST_PE)
    if len(clipped) > 0.002 * len(charges):
        highest = min(highest, max(2.5, float(np.quantile(charges[clipped], 0.02))))
    edges = np.arange(-_BINS_PER_PE, round(highest * _BINS_PER_PE) + 1) / _BINS_PER_PE
    counts = np.histogram(charges, edges)[0].astype(float)
    nearest = np.maximum(np.rint((edges[:-1] + edges[1:]) / 2), 0).astype(int)
    seen = np.bincount(nearest, counts).astype(float)

    def residuals(values: Floats) -> Floats:
        expected = counts.sum() * _shares(values, edges)
        deviance = 2 * (expected - counts + xlogy(counts, counts / expected))
        shapes = np.log(values[-4:] / start[-4:]) / _SHAPE_PRIOR
        return np.append(np.sign(counts - expected) * np.sqrt(np.maximum(deviance, 0)), shapes)

    start, steps, lowest, top = np.array(list(_PARAMETERS.values())).T
    start[2] = max(0.01, 0.9 * float(np.clip(charges, -1, highest).mean()))
    off_comb = np.abs(charges - np.rint(charges))
    start[4] = noise = max(0.01, 1.4 * float(np.median(off_comb)))
    best = minimise(residuals, start, steps, np.array([lowest, top]))
    for _ in range(3):
        if not best.converged:
            best = minimise(residuals, best.values, steps, np.array([lowest, top]))
    expected = counts.sum() * _shares(best.values, edges)
    predicted = np.bincount(nearest, expected)
    misplaced = np.abs(seen - predicted).sum() - 1.5 * np.sqrt(predicted).sum()
    poissonian = bool(best.converged and misplaced < _WORST_MISPLACED * counts.sum())
    zero, gain, light, _, fitted_noise, variance_per_pe = best.values[:6]
    if poissonian:
        noise = math.sqrt(fitted_noise**2 + variance_per_pe) / gain
    else:
        zero, gain = 0.0, 1.0
    if noise > _WIDEST_PEAK_PE:
        reason = f"the p.e. peaks are not resolved: they are {noise:.2f} p.e. wide. " + _NEXT_STEP
        raise NotMeasurableError("no_peaks", reason)
    if poissonian:
        _refuse_bounds(best.values)
    if poissonian and light < _FAINTEST_PHOTONS:
        reason = (
            f"{light:.3f} photons an event are too few to tell from dark counts; raise the light"
        )
        raise NotMeasurableError("no_light", reason)
    filled = expected > 1
    chi2, ndf = float(np.sum(best.residuals[:-4][filled] ** 2)), max(1, filled.sum() - len(start))
    variance = expected + (_MODEL_ERROR * expected) ** 2
    misfit = float(np.sum(best.residuals[:-4] ** 2 * expected / variance, where=filled)) / ndf
    return Spectrum(
        charges_pe=(charges - zero) / gain,
        centres_pe=((edges[:-1] + edges[1:]) / 2 - zero) / gain,
        counts=counts,
        expected=expected,
        values=best.values[2:4],
        covariance=best.covariance[2:4, 2:4] * max(1.0, chi2 / ndf),
        resolution_pe=noise,
        chi2=chi2,
        ndf=int(ndf),
        poissonian=poissonian,
        doubt=_doubt(
            poissonian, bool(misfit > _WORST_CHI2_NDF or chi2 > _GROSS_CHI2_NDF * ndf), chi2 / ndf
        ),
    )


def _doubt(poissonian: bool, misfits: bool, chi2_ndf: float) -> str:
    if not poissonian:
        return (
            "the peaks' areas are not those of a steady pulsed source (a trigger on the signal?), "
            "so crosstalk and light level are not measured; the template does not need them"
        )
    return misfits * (
        f"the fit misses the spectrum (chi2/ndf = {chi2_ndf:.1f}); look in the picture for a gain "
        "that drifts, or for pickup"
    )


def _on_the_comb(gated: Gated) -> Floats:
    """Charges in p.e. The baseline, not the lowest peak, says which peak is which."""
    if gated.clarity < _LEAST_CLARITY:
        raise NotMeasurableError(
            "no_peaks", "the spectrum has no resolved p.e. peaks. " + _NEXT_STEP
        )
    spacing = gated.spacing()
    tallest = gated.peaks[np.argmax(gated.significance)] / spacing
    lowest = tallest + round(gated.peaks[0] / spacing - tallest)
    zero = lowest - round(lowest)
    if abs(zero) > _FURTHEST_ZERO_PE or lowest < -0.5:
        raise NotMeasurableError(
            "no_zero",
            "the peaks do not count up from the baseline, so their p.e. numbers are unknown; "
            "record more baseline before the pulse, or dim the light until some events are empty",
        )
    if np.quantile(gated.charges, 0.02) / spacing > _HIGHEST_FIRST_PE:
        raise NotMeasurableError(
            "too_bright",
            f"the strong peaks begin near {lowest:.0f} p.e., too far from zero to number; "
            "dim the light",
        )
    return np.asarray(gated.charges / spacing - zero)


def _require_a_comb(charges: Floats) -> None:
    """Any spectrum may have empty events and one hump. Only p.e. give more teeth than these two.

    Over each whole p.e., a smooth spectrum makes the cosine of the charge's phase average to zero.
    """
    numbers = np.rint(charges)
    lit = numbers[(numbers >= 1) & (numbers <= _MOST_PE)].astype(int)
    others = charges[(numbers >= 1) & (numbers != np.argmax(np.bincount(lit, minlength=1)))]
    agreement = np.cos(2 * np.pi * others).sum()
    widest = math.exp(-2 * (math.pi * _WIDEST_PEAK_PE) ** 2) / 2
    if agreement <= max(_COMB_SIGMAS * math.sqrt(len(others) / 2), widest * len(others)):
        raise NotMeasurableError(
            "not_pe_peaks",
            "the spectrum has no comb of p.e. peaks: beside the empty events and one hump, a "
            "smooth curve describes it as well. " + _NEXT_STEP,
        )


def _refuse_bounds(values: Floats) -> None:
    """A rate may well be zero, and the last four only shape the tails. Other bounds are faults."""
    for (name, (_, step, lowest, highest)), value in zip(
        _PARAMETERS.items(), values[:-4], strict=False
    ):
        if value > highest - step or (name in ("zero", "gain") and value < lowest + step):
            raise NotMeasurableError(
                "at_bound",
                f"the fit's parameter '{name}' ran into its bound, so the spectrum is not that of "
                "a SiPM in dim light. " + _NEXT_STEP,
            )


def _shares(values: Floats, edges: Floats) -> Floats:
    """The share of the events in each bin."""
    zero, gain, light, crosstalk, noise, variance, dark, in_baseline, afterpulses = values[:-4]
    count, margin = len(edges) - 1, 4 * _BINS_PER_PE
    wide = edges[0] + np.arange(-margin, count + 2 * margin + 1) / _BINS_PER_PE
    pe = np.arange(math.ceil(edges[-1] / gain) + 3)[:, None]
    peaks = np.diff(ndtr((wide - zero - gain * pe) / np.sqrt(noise**2 + pe * variance)))
    parts = np.clip((np.arange(len(wide)) - 0.5) / _BINS_PER_PE / gain, 0, 1)
    dark_count, afterpulse = (
        np.fft.rfft(np.diff(betainc(a, b, parts))) - 1 for a, b in values[-4:].reshape(2, 2)
    )
    # Adding a Poisson number of charges is an exponential in Fourier space.
    added = dark * dark_count + in_baseline * dark_count.conj() + afterpulses * pe * afterpulse
    total = pe_probabilities(light, crosstalk, len(pe)) @ (np.fft.rfft(peaks) * np.exp(added))
    shares = np.maximum(np.fft.irfft(total, len(wide) - 1)[margin : margin + count], 1e-30)
    return np.asarray((1 - _STRAY_SHARE) * shares / shares.sum() + _STRAY_SHARE / count)
