"""Measuring steady light by the noise that it makes (docs/method.md, equation 16)."""

import numpy as np

from sipmreco._physics.jit import Floats, Marks
from sipmreco._physics.sensor.response import Response, duration_ns, outline, sampled

_SIGMAS, _SHAPE_TOLERANCE = 4.0, 0.25
"""Steady light must be this significant, and describe each variance within this share and error."""
_LEAST_WHOLE = 0.6
"""The dark samples must show this share of the whole variance that the light would give them."""
_FEWEST_BENDS = 20
_OUTLIER_SIGMAS = 5.0
_FADED = 2e-4
"""A flash disturbs the bends until its pulse, or its undershoot, has fallen to this share."""


def shot_noise(
    response: Response, sample_ns: float, volts: Floats, since_flash: Floats
) -> tuple[float, float]:
    """The variance, in p.e. squared, that steady light gives each sample, and its error.

    A bend is the sum of some samples, less the mean of the sums before and after them. It ignores
    level and slope, and by Campbell's theorem its variance is this one times that of one pulse.
    Noise of another kind gives zero, with the variance that it may hide as the error.
    `since_flash` counts the samples since the last one in which a flash arrived or rose.
    """
    tail = outline(response.shape, sample_ns).tail
    pulse = response.scale * sampled(
        response.shape, sample_ns, min(2**16, round(duration_ns(response.shape) / sample_ns) + 8)
    )
    lasting = np.flatnonzero(np.abs(pulse) >= _FADED * pulse.max())[-1]
    rows = []
    for span in (1 << n for n in range(int(min(2 * tail + 2, volts.shape[1] / 3)).bit_length())):
        step = max(1, span // 2)
        is_dark = _sums(since_flash <= lasting, 3 * span)[:, ::step] == 0
        squares = _bends(volts, span)[:, ::step][is_dark] ** 2
        if len(squares) >= _FEWEST_BENDS:
            usual = np.mean(squares[squares <= _OUTLIER_SIGMAS**2 * squares.mean()]) + 1e-60
            of_pulse = np.sum(_bends(np.pad(pulse, 3 * span)[None], span) ** 2)
            error = np.sqrt(4 / len(squares)) + 0.01
            rows.append(np.array([of_pulse, 1.5 * span, usual]) / usual / error)
    if len(rows) < 2:
        return 0.0, 1e30
    parts, weights = np.array(rows)[:, :2], np.array(rows)[:, 2]
    sizes = np.linalg.norm(parts, axis=0)
    solver = np.linalg.pinv(parts / sizes) / sizes[:, None]
    (rate, white), error = solver @ weights, float(np.linalg.norm(solver[0]))
    fits = np.all(np.abs(parts @ [rate, white] - weights) < _SHAPE_TOLERANCE * weights + _SIGMAS)
    # Quick noise of the electronics bends alike, but moves the baseline less between events.
    whole = np.var(volts[since_flash > lasting]) / (abs(rate) * pulse @ pulse + 1e-300)
    fits &= whole > _LEAST_WHOLE * (1 - np.sqrt(2 / len(volts)))
    if fits and rate > _SIGMAS * error:
        return float(rate), error
    return 0.0, min(1e30, max(error, float(rate)))


def _sums(values: Floats | Marks, span: int) -> Floats:
    summed = np.cumsum(np.pad(values, ((0, 0), (1, 0))), axis=1, dtype=np.float64)
    return np.asarray(summed[:, span:] - summed[:, :-span])


def _bends(values: Floats, span: int) -> Floats:
    sums = _sums(values, span)
    return np.asarray(sums[:, span:-span] - (sums[:, : -2 * span] + sums[:, 2 * span :]) / 2)
