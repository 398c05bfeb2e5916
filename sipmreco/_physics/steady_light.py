"""Measuring steady light by the noise that it makes (docs/method.md, equation 16)."""

import functools

import numpy as np

from sipmreco._physics.jit import Floats, Marks
from sipmreco._physics.noise.baseline import lengthened
from sipmreco._physics.sensor.response import Response, Shape, duration_ns, outline, sampled
from sipmreco._physics.thresholds import HINT_SIGMAS
from sipmreco._physics.unfolding.channel_model import EARLIER, Models
from sipmreco._physics.unfolding.lit_samples import as_samples
from sipmreco._physics.unfolding.trace_fit import Fitted

_SIGMAS = 4.0
"""Steady light must be this significant, and the variances must not refute it by as much."""
_LEAST_WHOLE = 0.6
"""The dark samples must show this share of the whole variance that the light would give them."""
_FLASH_SIGMAS = 8.0
"""Light of this significance is a flash, and no fluctuation of steady light."""
_FEWEST_BENDS = 20
_OUTLIER_SIGMAS = 5.0
_FADED = 2e-4
"""A flash disturbs the bends until its pulse, or its undershoot, has fallen to this share."""


def since_flashes(models: Models, fitted: Fitted, missing: Marks) -> Floats:
    """[trace, sample]: the samples since the last one in which a flash arrived or rose.

    It is zero for samples that were not fitted. All traces have the first row of the `models`.
    """
    found = fitted.findings
    model = models.records[0]
    has_flash = found["n_pe"] > _FLASH_SIGMAS * found["n_pe_err"]
    has_flash |= found["lit_share"] > 0.25
    # A flash is over where the light's running sum is highest. What follows is its dent in the
    # steady light. But its faint end may go on unseen.
    last_bins = EARLIER + fitted.light_pe.cumsum(axis=1).argmax(axis=1)
    flashes = lengthened(fitted.lit & (np.arange(fitted.lit.shape[1]) <= last_bins[:, None]))
    lit = as_samples(models, fitted._replace(lit=flashes), missing.shape[1])[0] & has_flash[:, None]
    places = np.arange(missing.shape[1])
    for start, stop in models.expected[0]:
        lit |= (places >= start) & (places <= stop)
    since = places - np.maximum.accumulate(np.where(lit, places, -(2**30)), axis=1)
    is_usable = ~missing & (places < fitted.traces["stop"][:, None])
    is_usable &= ~np.roll(lit, -model["block"], axis=1)
    return np.asarray(np.maximum(0.0, since - model["rise"] * model["block"]) * is_usable)


def shot_noise(
    response: Response, sample_ns: float, volts: Floats, since_flash: Floats
) -> tuple[float, float]:
    """The variance, in p.e. squared, that steady light gives each sample, and its error.

    Noise of another kind gives zero, with the variance that it may hide as the error. So does an
    afterglow, which the second half of the window refutes.
    `since_flash` counts the samples since the last one in which a flash arrived or rose.
    """
    variance, error = _from_bends(response, sample_ns, volts, since_flash)
    if variance:
        is_late = np.arange(volts.shape[1]) >= volts.shape[1] // 2
        late, late_error = _from_bends(response, sample_ns, volts, since_flash * is_late)
        if late + HINT_SIGMAS * late_error < variance:
            return 0.0, variance
    return variance, error


def _from_bends(
    response: Response, sample_ns: float, volts: Floats, since_flash: Floats
) -> tuple[float, float]:
    """The same for all samples alike.

    A bend is the sum of some samples, less the mean of the sums before and after them. It ignores
    level and slope, and by Campbell's theorem its variance is this one times that of one pulse.
    """
    lasting, energy, spans = _pulse_bends(response.shape, sample_ns, volts.shape[1])
    summed_v, summed_lit, rows = _running(volts), _running(since_flash <= lasting), []
    for span, of_pulse in spans.items():
        step = max(1, span // 2)
        is_dark = summed_lit[:, 3 * span :: step] == summed_lit[:, : -3 * span : step]
        squares = _bends(summed_v, span, step)[is_dark] ** 2
        if len(squares) >= _FEWEST_BENDS:
            kept = squares[squares <= _OUTLIER_SIGMAS**2 * squares.sum() / len(squares)]
            usual, error = kept.sum() / len(kept) + 1e-60, (4 / len(squares)) ** 0.5 + 0.01
            rows.append(np.array([of_pulse * response.scale**2, 1.5 * span, usual]) / usual / error)
    if len(rows) < 2:
        return 0.0, 1e30
    parts, weights = np.array(rows)[:, :2], np.array(rows)[:, 2]
    sizes = np.linalg.norm(parts, axis=0)
    solver = np.linalg.pinv(parts / sizes) / sizes[:, None]
    (rate, white), error = solver @ weights, float(np.linalg.norm(solver[0]))
    chi2 = np.sum((parts @ [rate, white] - weights) ** 2)
    fits = chi2 < (_SIGMAS + np.sqrt(len(rows) - 2)) ** 2
    # Quick noise of the electronics bends alike, but moves the baseline less between events.
    whole = np.var(volts[since_flash > lasting]) / (abs(rate) * energy * response.scale**2 + 1e-300)
    fits &= whole > _LEAST_WHOLE * (1 - np.sqrt(2 / len(volts)))
    if fits and rate > _SIGMAS * error:
        return float(rate), error
    return 0.0, min(1e30, max(error, float(rate)))


@functools.lru_cache(maxsize=256)
def _pulse_bends(shape: Shape, sample_ns: float, width: int) -> tuple[int, float, dict[int, float]]:
    """The samples that a pulse lasts, the sum of its squares, and that of its bends by span."""
    pulse = sampled(shape, sample_ns, min(2**16, round(duration_ns(shape) / sample_ns) + 8))
    longest, spans = int(min(2 * outline(shape, sample_ns).tail + 2, width / 3)), {}
    for span in (1 << n for n in range(longest.bit_length())):
        spans[span] = float(np.sum(_bends(_running(np.pad(pulse, 3 * span)[None]), span, 1) ** 2))
    lasting = int(np.flatnonzero(np.abs(pulse) >= _FADED * pulse.max())[-1])
    return lasting, float(pulse @ pulse), spans


def _running(values: Floats | Marks) -> Floats:
    """Each row's running sum, from zero on."""
    summed = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(values, axis=1, out=summed[:, 1:])
    return summed


def _bends(summed: Floats, span: int, step: int) -> Floats:
    count = max(0, summed.shape[1] - 3 * span)
    a, b, c, d = (summed[:, n * span : n * span + count : step] for n in range(4))
    return np.asarray(c - b - (b - a + d - c) / 2)
