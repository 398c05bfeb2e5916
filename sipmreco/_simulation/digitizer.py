"""From released charge to the numbers that a digitizer records."""

import dataclasses
import math
from typing import Any

import numpy as np

from sipmreco._hooks.detector import cells_of, compression_of, response_of
from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.response import (
    Shape,
    add_pulses,
    duration_ns,
    outline,
    sampled,
    steady_volts,
)
from sipmreco._physics.sensor.steady import steady_state
from sipmreco._simulation.settings import SimulateSettings
from sipmreco.plugin import Detector, InputSettings

_ROUND_SCALES = np.array([1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])
_NOISE_SIGMAS = 6.0
_MARGIN = 1 / 160
"""Of the range, between the baseline or its undershoot and the rail."""


def swing_v(detector: Detector) -> tuple[float, float]:
    """The lowest and the highest voltage that 100 photons for each cell in 100 ns cause."""
    cells = cells_of(detector)
    shape, scale = response_of(detector)
    photons = np.zeros(200)
    photons[:100] = cells.lit_cells
    plain = dataclasses.replace(
        detector.sensor, saturates=True, spot_sigma=None, light_map=None, background_ghz=0.0
    )
    charge_pe = Detector(plain, detector.readout).released_pe(photons, 1.0)
    pulse = scale * sampled(shape, 1.0, min(20_000, math.ceil(duration_ns(shape)) + 1))
    volts = np.convolve(charge_pe, pulse)
    if steady := steady_state(cells).pe_per_ns:  # it lifts the baseline, and its noise needs room
        noise_v = _NOISE_SIGMAS * math.sqrt(steady_state(cells).shot_noise * pulse @ pulse)
        volts = np.append(volts + steady * max(0.0, scale * steady_volts(shape)), volts - noise_v)
    if compression := compression_of(detector):
        volts = compression.applied(volts)
    return min(0.0, float(volts.min())), float(volts.max())


def fitting_scale(swing: tuple[float, float], bits: int) -> float:
    """A round number of volts per count with which the swing fits the range."""
    exact = (swing[1] - swing[0]) / (2 ** (bits or 14) * (1 - 2 * _MARGIN))
    decade = 10.0 ** math.floor(math.log10(exact))
    return float(f"{decade * _ROUND_SCALES[np.searchsorted(_ROUND_SCALES, exact / decade)]:.3g}")


def fitting_baseline(swing: tuple[float, float], settings: InputSettings, bits: int) -> float:
    """The baseline that leaves the undershoot its share of the range."""
    low, high = settings.adc_range or (0, 2 ** (bits or 14) - 1)
    room = math.ceil(
        (high - low) * (_MARGIN - swing[0] / (swing[1] - swing[0]) * (1 - 2 * _MARGIN))
    )
    return high - room if settings.polarity == "negative" else low + room


def pulse_phases(shape: Shape, sample_ns: float, longest: int) -> Floats:
    """The sampled pulse for each of several arrival times within a sample."""
    rise_ns = outline(shape, sample_ns).tail * sample_ns / 16
    count = min(64, math.ceil(sample_ns / min(0.125, rise_ns)))
    samples = min(longest, math.ceil(duration_ns(shape) / sample_ns) + 2)
    fine = sampled(shape, sample_ns / count, samples * count)
    return np.ascontiguousarray(fine.reshape(samples, count).T[::-1])


def pulses(charge_pe: Floats, phases: Floats, before: int, samples: int) -> Floats:
    """The trace without noise. The charge starts `before` samples ahead of the window."""
    trace = np.zeros(samples)
    add_pulses(charge_pe, phases, -before, trace)
    return trace


def digitized(
    counts: Floats, settings: SimulateSettings, adc_range: tuple[float, float] | None
) -> Floats:
    """Rounded and clipped."""
    counts = np.rint(counts) if settings.bits else counts
    return np.clip(counts, *adc_range) if adc_range else counts


def sample_type(bits: int) -> np.dtype[Any]:
    """The smallest of the usual types that holds the digitizer's numbers."""
    return np.dtype(np.float32 if bits == 0 else np.int16 if bits <= 15 else np.int32)
