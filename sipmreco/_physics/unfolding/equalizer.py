"""The linear filter that turns any readout's pulse into one exponential.

Bayes' step needs a response that is nowhere negative, so AC coupling, undershoot and ringing are
undone first. Behind this filter one p.e. is `decay**k`, for every readout.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Record, kernel, subroutine
from sipmreco._physics.sensor.response import Shape, outline, sampled
from sipmreco._physics.sums import decaying_sum

MAX_SHORT_TAPS = 192
_TRIAL_WIDTH = 512
_UNLIMITED = 2**40
_NEGLIGIBLE = 3e-4
"""Taps at either end that add up to less than this are lumped into one."""
_WEAK, _WEAK_IF_BRIGHT = 0.3, 0.04
"""Frequencies that the readout passes less than this are not restored in full."""


@dataclass(frozen=True, eq=False)
class Equalizer:
    """Apply `taps`, of which `lead` look ahead, and then `integrations` running sums."""

    taps: Floats
    lead: int
    integrations: int
    reach: int
    """It is right for this many samples from the first."""
    decay: float
    resolution: float
    """The samples over which an instant flash is spread."""
    noise_gain: float
    ripple_gain: float
    """The part of the noise that a mean over five samples removes."""

    @property
    def is_short(self) -> bool:
        """Whether a direct convolution is quicker than Fourier transforms."""
        return len(self.taps) <= MAX_SHORT_TAPS

    def impulse_response(self, width: int) -> Floats:
        """The whole filter, from `lead` samples ahead to `width` behind."""
        whole = np.zeros(max(self.lead + width, len(self.taps)))
        whole[: len(self.taps)] = self.taps
        for _ in range(self.integrations):
            whole = np.cumsum(whole)
        return whole[: self.lead + width]


def width_class(width: int) -> int:
    """Waveforms are filtered as if this long, so a result does not depend on its batch."""
    return max(64, 1 << (width - 1).bit_length())


@functools.lru_cache(maxsize=4096)
def design_equalizer(shape: Shape, sample_ns: float, width: int, bright: bool) -> Equalizer:
    """The equalizer for waveforms of up to `width` samples; a sharper one for `bright` ones."""
    if width != _TRIAL_WIDTH:
        trial = design_equalizer(shape, sample_ns, _TRIAL_WIDTH, bright)
        if (trial.is_short and trial.reach == _UNLIMITED) or width < _TRIAL_WIDTH:
            return trial
    decay = math.exp(-1 / outline(shape, sample_ns).tail)
    # A measured undershoot can put slow zeros just outside the unit circle. Their inverse either
    # needs samples from far beyond the window, or grows slowly; stronger damping picks the latter.
    span, strength = width, 2.0
    while True:
        taps, resolution = _inverse(shape, sample_ns, span, strength, bright)
        scale = np.abs(taps[span - 8 : span + 64]).max()
        if abs(np.cumsum(taps[: span * 3 // 4])).max() < 3e-3 * scale or span < _TRIAL_WIDTH:
            break
        span, strength = (span, 2 * strength) if strength < 8 else (span // 2, strength)
    ahead = np.maximum(np.abs(taps), np.abs(np.cumsum(taps)))
    first = min(span, max(span * 3 // 4, int(np.argmax(ahead > _NEGLIGIBLE * scale))))
    taps[first] += taps[:first].sum()
    noise_gain = float(np.linalg.norm(taps[: span + 64]))
    ripple = np.convolve(taps[: span + 64], [-0.2, -0.2, 0.8, -0.2, -0.2], "valid")
    short, integrations = _shortened(taps[first:])
    reach = span if span < width else _UNLIMITED
    gains = noise_gain, float(np.linalg.norm(ripple))
    return Equalizer(short, span - first, integrations, reach, decay, resolution, *gains)


def _inverse(
    shape: Shape, sample_ns: float, span: int, strength: float, bright: bool
) -> tuple[Floats, float]:
    """Wiener's filter from `span` samples ahead to `span` behind, and its resolution."""
    size, tail = 8 * span, outline(shape, sample_ns).tail
    decay = math.exp(-1 / tail)
    pulse = sampled(shape, sample_ns, size // 2)
    excess = pulse - decay * np.concatenate([[0.0], pulse[:-1]])
    # Damping the pulse moves zeros at zero frequency (AC coupling) off the path of the
    # transform, and so makes their inverse a causal integrator.
    damping = np.exp(-strength * np.arange(-span, size // 2) / span)
    spectrum = np.fft.rfft(excess * damping[span:], size)
    power = np.abs(spectrum) ** 2
    penalty = _noise_penalty(power, tail, _WEAK_IF_BRIGHT if bright else _WEAK)
    aliasing = _aliasing_penalty(shape, sample_ns, decay, size)
    restored = power / (power + penalty + aliasing * (aliasing > 0.05 * power).any())
    taps = np.roll(np.fft.irfft(restored / spectrum, size), span)[: 2 * span]
    return taps / damping[: 2 * span], float(1 / restored.mean())


def _noise_penalty(power: Floats, tail: float, weakest: float) -> Floats:
    """Wiener's term: nothing at low frequency, and it caps the gain where the readout is deaf."""
    half_angle = np.sin(np.linspace(0, np.pi / 2, len(power)))
    mid_band = min(len(power) // 4, round(2 / tail / np.pi * len(power)))
    reference = power[: mid_band + 1].max()
    strongest = int(np.argmax(power[: mid_band + 1]))
    weak = np.flatnonzero(power[strongest:] < weakest**2 * reference)
    if len(weak) == 0:
        return np.full(len(power), 1e-14 * reference)
    rise = (half_angle / half_angle[strongest + weak[0]]) ** 4
    return np.asarray(reference * (1e-14 + weakest**2 / 3 * rise / (1 + rise)))


def _aliasing_penalty(shape: Shape, sample_ns: float, decay: float, size: int) -> Floats:
    """Wiener's term for not knowing when within a sample the light came.

    Without it an edge rings wherever the mean pulse has a zero near the Nyquist frequency.
    """
    phases = sampled(shape, sample_ns / 4, 4 * 128).reshape(-1, 4).T
    excess = phases - decay * np.pad(phases[:, :-1], ((0, 0), (1, 0)))
    variance = np.mean(np.abs(np.fft.rfft(excess - excess.mean(axis=0), size)) ** 2, axis=0)
    return np.asarray(1.5 * variance * np.sin(np.linspace(0, np.pi / 2, len(variance))) ** 2)


def _shortened(taps: Floats) -> tuple[Floats, int]:
    """Few taps and running sums that do the same, if there are such."""
    differences, scale = taps, np.abs(taps[:MAX_SHORT_TAPS]).max()
    for integrations in range(3):
        left = np.cumsum(np.abs(differences[::-1]))[::-1]
        count = int(np.argmax(left < _NEGLIGIBLE * scale))
        if 0 < count <= MAX_SHORT_TAPS and abs(differences[-1]) < 1e-9 * scale:
            short = differences[:count].copy()
            short[-1] += differences[count:].sum()
            if integrations == 0 or abs(short.sum()) > 1e-7 * scale:
                return short, integrations
        differences = np.diff(differences, prepend=0.0)
    return taps, 0


@subroutine
def _continue_trace(volts: Floats, resolution: float, beyond: np.typing.NDArray[Any]) -> None:
    """Guess the samples after the end, for the taps that look ahead.

    Mirrored through its last point, the trace goes on with no step and no kink; then it fades.
    """
    last, pivot = len(volts) - 1, 0.0
    count = min(len(volts), max(2, int(resolution * resolution)), 24)
    for k in range(count):  # the end of a line through the last samples, which is less noisy
        pivot += volts[last - k] * (4 * count - 2 - 6 * k) / (count * (count + 1))
    for k in range(min(len(beyond), 64)):
        share = 1 - (k / 64) ** 4
        beyond[k] = (2 * pivot - volts[max(0, last - 1 - k)]) * share * share
    for k in range(64, len(beyond)):
        beyond[k] = 0.0


@subroutine
def equalize_short(
    volts: Floats, readout: Record, taps: Floats, padded: Floats, out: Floats
) -> None:
    """Filter one waveform. `taps` come reversed and in fours."""
    lead, integrations = readout.lead, readout.integrations
    length, behind = len(volts), len(taps) - 1 - lead
    start = lead if integrations else 0  # running sums need what comes before the first sample
    middle = padded[behind + start :]
    for k in range(behind + start):
        padded[k] = 0.0
    for k in range(length):
        middle[k] = volts[k]
    _continue_trace(volts, readout.resolution, middle[length : length + lead])
    for k in range(length + start):
        out[k] = 0.0
    for j in range(0, len(taps), 4):
        t0, t1, t2, t3 = taps[j], taps[j + 1], taps[j + 2], taps[j + 3]
        p0, p1, p2, p3 = padded[j:], padded[j + 1 :], padded[j + 2 :], padded[j + 3 :]
        for k in range(length + start):
            out[k] += t0 * p0[k] + t1 * p1[k] + t2 * p2[k] + t3 * p3[k]
    for _ in range(integrations):
        decaying_sum(out[: length + start], 1.0, out)
    if start:
        for k in range(length):
            out[k] = out[k + start]


def equalize_long(equalizer: Equalizer, volts: Floats, lengths: Ints, starts: Ints) -> Floats:
    """Filter each row from its start to its length, by Fourier transforms."""
    width, lead = volts.shape[1], equalizer.lead
    size, spectrum = _spectrum(equalizer, width_class(width))
    padded = np.zeros((len(volts), size), np.float32)  # twice as quick, and far below any noise
    _pad(volts, lengths, starts, lead, equalizer.resolution, padded)
    import scipy.fft  # slow to import, and few readouts need it

    product = scipy.fft.rfft(padded, overwrite_x=True)
    product *= spectrum
    return np.asarray(scipy.fft.irfft(product, size, overwrite_x=True)[:, lead : lead + width])


@functools.lru_cache(maxsize=4096)
def _spectrum(equalizer: Equalizer, width: int) -> tuple[int, np.typing.NDArray[np.complex64]]:
    import scipy.fft

    size = scipy.fft.next_fast_len(2 * width + equalizer.lead, real=True)
    return size, np.fft.rfft(equalizer.impulse_response(width), size).astype(np.complex64)


@kernel
def _pad(
    volts: Floats,
    lengths: Ints,
    starts: Ints,
    lead: int,
    resolution: float,
    out: np.typing.NDArray[np.float32],
) -> None:
    for event in range(len(volts)):
        start, length = starts[event], lengths[event]
        source, target = volts[event, start:length], out[event, start:length]
        for k in range(len(source)):
            target[k] = source[k]
        if len(source):
            _continue_trace(source, resolution, out[event, length : length + lead])
