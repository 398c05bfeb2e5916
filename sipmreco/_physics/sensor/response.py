"""The pulse of one p.e., which simulator, unfolding and correction all use.

`single_pe_response` gives its shape in continuous time, and `sampled` gives that shape's samples.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, kernel
from sipmreco._physics.sensor.circuit import Circuit, load_current
from sipmreco._physics.sensor.transfer import Transfer, modes, polynomials


@dataclass(frozen=True)
class Template:
    """A measured single-p.e. pulse in volts, positive, that starts with its first sample."""

    volts: tuple[float, ...]
    sample_ns: float
    is_relative: bool = False
    """Whether it is the pulse of an unknown number of p.e., which can correct no saturation."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "volts", tuple(map(float, self.volts)))  # a key of caches


@dataclass(frozen=True)
class _Filtered:
    """A response known from the circuit, for about 1 nC."""

    transfer: Transfer
    tail_ns: float
    """The decay time of the cells' recharge through the load."""


@dataclass(frozen=True)
class _Smeared:
    """A response behind a cable, or as the mean over the time before each sample, or both."""

    shape: Template | _Filtered
    cable_ns: float
    integration_ns: float


Shape = Template | _Filtered | _Smeared
_FINE_STEP_NS = 0.25
_MOST_FINE_STEPS = 2**21


class Response(NamedTuple):
    """The pulse of one p.e. is `scale` times `shape`; channels often share the shape."""

    shape: Shape
    scale: float


def single_pe_response(
    circuit: Circuit, overvoltage_v: float, electronics: Transfer | Template
) -> Response:
    """The pulse of one p.e. at the digitizer, for a sensor's circuit at this overvoltage.

    `electronics` is the transfer function from the current through the load to volts, or a measured
    pulse, which is taken as it is.
    """
    if isinstance(electronics, Template):
        return Response(electronics, 1.0)
    current = load_current(circuit)
    poles, residues, _ = modes(current)
    times_ns = -1 / poles.real
    # The recharge is the slowest part that carries a fair share of the charge.
    charges = np.abs(residues / poles)
    tail_ns = float(times_ns[charges > 0.2 * charges.max()].max())
    # The shape keeps only the gain's sign and power of two, so that similar channels share it.
    fraction, exponent = math.frexp(electronics.gain)
    coarse = replace(electronics, gain=math.ldexp(np.sign(fraction), exponent))
    scale = circuit.avalanche_nc(overvoltage_v) * (abs(fraction) or 1.0)
    return Response(_Filtered(current * coarse, tail_ns), scale)


def smeared(response: Response, cable_ns: float, integration_ns: float) -> Response:
    """The `response` behind a cable's skin effect, and averaged over an ADC's `integration_ns`.

    A time of zero leaves that effect out. A response is never smeared twice.
    """
    if isinstance(response.shape, _Smeared) or not (cable_ns or integration_ns):
        return response
    return response._replace(shape=_Smeared(response.shape, cable_ns, integration_ns))


def sampled(shape: Shape, step_ns: float, count: int) -> Floats:
    """`count` samples of a pulse `shape`, `step_ns` apart. Times its `scale`, they are in volts.

    Sample k is taken at (k + 1) * `step_ns`, and is the mean for a p.e. that arrives at any time
    from zero to `step_ns`.
    """
    if isinstance(shape, _Smeared):
        return _sampled_smeared(shape, step_ns, count)
    edges_ns = np.arange(count + 1, dtype=np.float64) * step_ns
    if isinstance(shape, Template):
        return np.diff(_template_area(shape, edges_ns)) / step_ns
    volts = np.zeros(count)
    poles, residues, direct = modes(shape.transfer)
    for exponent, residue in zip(poles * step_ns, residues, strict=True):
        n_not_faded = min(count, math.ceil(-60 / exponent.real))
        real_or_complex = exponent if exponent.imag else exponent.real
        decay = np.exp(real_or_complex * np.arange(n_not_faded))
        volts[:n_not_faded] += (residue * np.expm1(exponent) / exponent * decay).real
    volts[0] += direct / step_ns
    return volts


def _sampled_smeared(shape: _Smeared, step_ns: float, count: int) -> Floats:
    """`sampled` for a pulse behind a cable or an integrating ADC.

    These are convolved with it on a finer grid, within whose steps the pulse is taken as constant.
    """
    parts = max(1, min(16, math.ceil(step_ns / _FINE_STEP_NS), _MOST_FINE_STEPS // max(1, count)))
    fine_ns = step_ns / parts
    times_ns = np.arange(count * parts + 1, dtype=np.float64) * fine_ns
    fine = sampled(shape.shape, fine_ns, count * parts)
    if shape.cable_ns:
        size = 1 << (2 * len(fine)).bit_length()
        weights = np.diff(np.diff(_cable_ramp(times_ns, shape.cable_ns)), prepend=0.0) / fine_ns
        fine = np.fft.irfft(np.fft.rfft(fine, size) * np.fft.rfft(weights, size))[: len(fine)]
    if shape.integration_ns:
        area = np.append(0.0, np.cumsum(fine)) * fine_ns
        summed = area - np.interp(times_ns - shape.integration_ns, times_ns, area)
        fine = (summed[1:] + summed[:-1]) / (2 * shape.integration_ns)
    return np.asarray(fine.reshape(count, parts).mean(axis=1))


def _cable_ramp(times_ns: Floats, cable_ns: float) -> Floats:
    """The integral over time of the cable's step response, erfc(sqrt(cable_ns / t))."""
    from scipy.special import erfc  # slow to import, and seldom needed

    ratio = cable_ns / np.maximum(times_ns, 1e-6 * cable_ns)
    lag_ns = 2 * np.sqrt(cable_ns * times_ns / np.pi) * np.exp(-ratio)
    return np.asarray((times_ns + 2 * cable_ns) * erfc(np.sqrt(ratio)) - lag_ns)


def steady_volts(shape: Shape) -> float:
    """What one p.e. in each ns adds to the baseline: the area of the pulse `shape`, in V ns."""
    if isinstance(shape, _Smeared):
        return steady_volts(shape.shape)
    if isinstance(shape, Template):
        return sum(shape.volts) * shape.sample_ns
    numerator, denominator = polynomials(shape.transfer)
    return float(numerator[-1] / denominator[-1])


def _template_area(template: Template, times_ns: Floats) -> Floats:
    """The area under a template from time zero to each of `times_ns`, in V ns.

    Between its samples the area follows a cubic, so the pulse is smooth and keeps each sample's
    mean.
    """
    volts = np.array(template.volts)
    area = np.concatenate([[0.0], np.cumsum(volts)])
    at_edges = np.concatenate([[0.0], (volts[:-1] + volts[1:]) / 2, [0.0]])
    position = np.minimum(times_ns / template.sample_ns, len(volts))
    step = np.minimum(position.astype(np.int64), len(volts) - 1)
    x = position - step
    hermite = volts[step] * x * x * (3 - 2 * x)
    hermite += x * (1 - x) * (at_edges[step] * (1 - x) - at_edges[step + 1] * x)
    return np.asarray((area[step] + hermite) * template.sample_ns)


def duration_ns(shape: Shape) -> float:
    """The time after which nothing is left of the pulse."""
    if isinstance(shape, _Smeared):  # a cable's tail falls as t**-1.5, here to 1e-5 of the peak
        plain_ns = duration_ns(shape.shape)
        return (
            plain_ns + shape.integration_ns + math.cbrt(4e3 * plain_ns * shape.cable_ns**0.5) ** 2
        )
    if isinstance(shape, Template):
        return len(shape.volts) * shape.sample_ns
    return max((-16 / pole.real for pole in shape.transfer.poles), default=0.0)


class Outline(NamedTuple):
    """What the pulse looks like at one sampling, in samples and in units of its shape."""

    peak: float
    area: float
    """Of the positive part."""
    tail: float
    """The decay time of the main lobe."""
    steepest_fall: float
    """The largest drop from one sample to the next, as a share of the pulse's height."""
    aliasing: float
    """The relative RMS of the sampled area, over the arrival time within a sample."""


@functools.lru_cache(maxsize=4096)
def outline(shape: Shape, sample_ns: float) -> Outline:
    """The height, area, decay time, steepest fall and aliasing of a pulse at this sampling.

    For a template, the decay time is the time to fall to 1/e if it undershoots, and else the area
    of its tail over that tail's height.
    """
    count = min(2**17, math.ceil(duration_ns(shape) / sample_ns) + 2)
    volts = sampled(shape, sample_ns, count)
    top = int(np.argmax(volts))
    peak = float(volts[top])
    area = float(volts[volts > 0].sum())
    to_come = np.cumsum(volts[::-1])[::-1]
    undershoots = bool(to_come.min() < -0.03 * area)
    fallen = top + int(np.argmax(volts[top:] < peak / math.e))
    if isinstance(shape, _Smeared):
        tail = outline(shape.shape, sample_ns).tail
    elif isinstance(shape, _Filtered):
        tail = shape.tail_ns / sample_ns
    elif undershoots or to_come[fallen] <= 0:
        tail = float(fallen - top)
    else:
        tail = float(to_come[fallen + 1 :].sum() / to_come[fallen]) + 0.5
    tail = max(tail, 0.05)
    # [arrival time within a sample, sample]
    phases = sampled(shape, sample_ns / 8, 8 * min(count, top + 64)).reshape(-1, 8).T
    falls = -np.diff(phases).min(axis=1) / np.maximum(phases.max(axis=1), 1e-3 * peak)
    # The tail beyond these samples scales with the last of them.
    aliasing = float(np.std(phases.sum(axis=1) + phases[:, -1] * tail) / area)
    return Outline(peak, area, tail, float(falls.max()), aliasing)


@kernel
def add_pulses(charge_pe: Floats, phases: Floats, first_sample: int, volts: Floats) -> None:
    """Add to the samples `volts` the pulses of `charge_pe` (docs/method.md, equation 1).

    The charge is given in bins that are `len(phases)` times shorter than a sample, and starts with
    the sample `first_sample`, which may be negative. `phases[j]` is the sampled pulse of one p.e.
    in the j-th bin of a sample.
    """
    for index in range(len(charge_pe)):
        charge = charge_pe[index]
        if charge == 0:
            continue
        sample = first_sample + index // len(phases)
        pulse = phases[index % len(phases), max(0, -sample) :]
        target = volts[max(0, sample) :]
        for k in range(min(len(pulse), len(target))):
            target[k] += charge * pulse[k]
