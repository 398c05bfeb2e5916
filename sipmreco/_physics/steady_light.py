"""Measuring steady light by the noise that it makes (docs/method.md, equation 16).

`shot_noise` is the entry point. A *bend* is the sum of `span` samples, less the mean of the sums
before and after them. It ignores the baseline's level and slope.
"""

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
_LEAST_VARIANCE_ERROR = 0.01
"""As a share. No pulse is known well enough to predict a variance better."""
_OUTLIER_SIGMAS = 5.0
_FADED = 2e-4
"""A flash disturbs the bends until its pulse, or its undershoot, has fallen to this share."""


def since_flashes(models: Models, fitted: Fitted, missing: Marks) -> Floats:
    """[trace, sample]: the number of samples since the last one in which a flash arrived or rose.

    It is huge before a trace's first flash. It is zero for samples that are `missing`, were not
    fitted, or lie just before a flash. All traces are of the first channel of the `models`.
    """
    found = fitted.findings
    model = models.records[0]
    has_flash = found["n_pe"] > _FLASH_SIGMAS * found["n_pe_err"]
    has_flash |= found["lit_share"] > 0.25
    # A flash is over where the light's running sum is highest. What follows is its dent in the
    # steady light. But its faint end may go on unseen.
    last_bins = EARLIER + fitted.light_pe.cumsum(axis=1).argmax(axis=1)
    is_not_over = np.arange(fitted.lit.shape[1]) <= last_bins[:, None]
    flash_bins = lengthened(fitted.lit & is_not_over)
    in_flash, _ = as_samples(models, fitted._replace(lit=flash_bins), missing.shape[1])
    in_flash &= has_flash[:, None]
    samples = np.arange(missing.shape[1])
    for start, stop in models.expected[0]:
        in_flash |= (samples >= start) & (samples <= stop)
    last_in_flash = np.maximum.accumulate(np.where(in_flash, samples, -(2**30)), axis=1)
    since_top = np.maximum(0.0, samples - last_in_flash - model["rise"] * model["block"])
    is_usable = ~missing & (samples < fitted.traces["stop"][:, None])
    is_usable &= ~np.roll(in_flash, -model["block"], axis=1)
    return np.asarray(since_top * is_usable)


def shot_noise(
    response: Response, sample_ns: float, volts: Floats, since_flash: Floats, is_dark_run: bool
) -> tuple[float, float]:
    """The variance, in p.e. squared, that steady light gives each sample, and its error.

    `response` is the pulse of one p.e. `volts` and `since_flash`, from `since_flashes`, are [trace,
    sample]. Noise of another kind gives zero, with the variance that it may hide as the error. So
    does an afterglow, which the second half of the window refutes, and a faint flash in a few
    traces, which the other traces refute. A dark run has neither, and would be refuted by chance.
    """
    variance, error = _from_bends(response, sample_ns, volts, since_flash)
    if variance and not is_dark_run:
        is_late = np.arange(volts.shape[1]) >= volts.shape[1] // 2
        late, late_error = _from_bends(response, sample_ns, volts, since_flash * is_late)
        if late + HINT_SIGMAS * late_error < variance:
            return 0.0, variance
        is_quiet = ~_are_loudest(response, sample_ns, volts, since_flash)
        rest, rest_error = _from_bends(response, sample_ns, volts, since_flash * is_quiet[:, None])
        if rest < variance / 2 and rest + HINT_SIGMAS * rest_error < variance:
            return 0.0, variance
    return variance, error


def _are_loudest(response: Response, sample_ns: float, volts: Floats, since_flash: Floats) -> Marks:
    """The tenth of the traces whose dark samples hold most variance; steady light is in all."""
    lasting = _pulse_bends(response.shape, sample_ns, volts.shape[1])[0]
    is_dark = since_flash > lasting
    means_v = np.sum(volts * is_dark, axis=1) / np.maximum(is_dark.sum(axis=1), 1)
    squares = np.sum((volts - means_v[:, None]) ** 2 * is_dark, axis=1)
    return np.asarray(squares > np.quantile(squares, 0.9, method="lower"))


def _from_bends(
    response: Response, sample_ns: float, volts: Floats, since_flash: Floats
) -> tuple[float, float]:
    """The result of `shot_noise`, without its test for an afterglow.

    By Campbell's theorem, a bend's variance is the shot noise times the squared bends of one pulse,
    plus a part from white noise. These two are fitted to the variances that the spans show.
    """
    pulse_samples, pulse_squares, pulse_bends = _pulse_bends(
        response.shape, sample_ns, volts.shape[1]
    )
    summed_v = _running_sums(volts)
    summed_disturbed = _running_sums(since_flash <= pulse_samples)
    equations = []
    for span, of_pulse in pulse_bends.items():
        squares = _dark_bends(summed_v, summed_disturbed, span) ** 2
        if len(squares) >= _FEWEST_BENDS:
            kept = squares[squares <= _OUTLIER_SIGMAS**2 * squares.sum() / len(squares)]
            variance = kept.sum() / len(kept) + 1e-60  # a trace may be exactly flat
            # Neighbouring bends overlap, which doubles the 2 / n of independent ones.
            relative_err = (4 / len(squares)) ** 0.5 + _LEAST_VARIANCE_ERROR
            equation = np.array([of_pulse * response.scale**2, 1.5 * span, variance])
            equations.append(equation / variance / relative_err)
    if len(equations) < 2:
        return 0.0, 1e30  # nothing is known
    shot, error, chi2 = _fit_shot_and_white(np.array(equations))
    # The root of a chi2 scatters by about one around the root of its degrees of freedom.
    is_shot_noise = chi2 < (_SIGMAS + np.sqrt(len(equations) - 2)) ** 2
    # Electronic noise can give the same bends. But only real pulses also give the dark samples
    # their whole variance, which so many traces measure to a share of sqrt(2 / traces).
    expected_variance = abs(shot) * pulse_squares * response.scale**2 + 1e-300
    shown_share = np.var(volts[since_flash > pulse_samples]) / expected_variance
    is_shot_noise &= shown_share > _LEAST_WHOLE * (1 - np.sqrt(2 / len(volts)))
    if is_shot_noise and shot > _SIGMAS * error:
        return shot, error
    return 0.0, min(1e30, max(error, shot))


def _dark_bends(summed_v: Floats, summed_lit: Floats, span: int) -> Floats:
    """The bends, half a span apart, that no flash touches, from all traces end to end.

    The arguments are running sums along each trace: of its volts, and of its disturbed samples.
    """
    stride = max(1, span // 2)
    is_dark = summed_lit[:, 3 * span :: stride] == summed_lit[:, : -3 * span : stride]
    return np.asarray(_bends(summed_v, span, stride)[is_dark])


def _fit_shot_and_white(equations: Floats) -> tuple[float, float, float]:
    """Solve `a * shot + b * white = c` by least squares, for rows (a, b, c) with errors of 1.

    Returns the shot noise, its error, and chi2.
    """
    design = equations[:, :2]
    measured = equations[:, 2]
    sizes = np.linalg.norm(design, axis=0)  # the two columns differ by many orders of magnitude
    solver = np.linalg.pinv(design / sizes) / sizes[:, None]
    shot, white = solver @ measured
    chi2 = np.sum((design @ [shot, white] - measured) ** 2)
    return float(shot), float(np.linalg.norm(solver[0])), float(chi2)


@functools.lru_cache(maxsize=256)
def _pulse_bends(shape: Shape, sample_ns: float, width: int) -> tuple[int, float, dict[int, float]]:
    """What Campbell's theorem needs of one pulse, for waveforms of `width` samples.

    Returns the number of samples that it lasts, the sum of its squared samples, and the sum of its
    squared bends for each span of 1, 2, 4, ... samples, up to two decay times.
    """
    pulse = sampled(shape, sample_ns, min(2**16, round(duration_ns(shape) / sample_ns) + 8))
    longest_span = int(min(2 * outline(shape, sample_ns).tail + 2, width / 3))
    squared_bends = {}
    for doublings in range(longest_span.bit_length()):
        span = 1 << doublings
        summed = _running_sums(np.pad(pulse, 3 * span)[None])
        squared_bends[span] = float(np.sum(_bends(summed, span, 1) ** 2))
    lasting = int(np.flatnonzero(np.abs(pulse) >= _FADED * pulse.max())[-1])
    return lasting, float(pulse @ pulse), squared_bends


def _running_sums(values: Floats | Marks) -> Floats:
    """Each row's running sum, from zero on."""
    summed = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(values, axis=1, out=summed[:, 1:])
    return summed


def _bends(summed: Floats, span: int, stride: int) -> Floats:
    """[row, bend]: a bend at every `stride`-th sample, from each row's running sum."""
    count = max(0, summed.shape[1] - 3 * span)
    edges = [summed[:, n * span : n * span + count : stride] for n in range(4)]
    middle = edges[2] - edges[1]
    before_and_after = edges[1] - edges[0] + edges[3] - edges[2]
    return np.asarray(middle - before_and_after / 2)
