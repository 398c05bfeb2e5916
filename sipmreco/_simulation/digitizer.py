"""The simulated digitizer: a scale and a baseline that suit the sensor, sampling and rounding."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from sipmreco._hooks.detector import cells_of, compression_of, response_of
from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.response import (
    Shape,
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
_USUAL_BITS = 14
"""The scale and the baseline of a digitizer that does not round are chosen as for these."""
_MOST_PULSE_NS = 20_000
_LONGEST_BIN_NS = 0.125
_BINS_PER_DECAY = 16
_MOST_BINS_PER_SAMPLE = 64


class Swing(NamedTuple):
    """How far a bright flash takes the signal below and above the baseline."""

    lowest_v: float
    highest_v: float

    @property
    def width_v(self) -> float:
        return self.highest_v - self.lowest_v


def swing_of(detector: Detector) -> Swing:
    """The voltages that 100 photons for each cell in 100 ns cause."""
    cells = cells_of(detector)
    shape, scale = response_of(detector)
    photons_per_ns = np.zeros(200)
    photons_per_ns[:100] = cells.lit_cells
    evenly_lit = dataclasses.replace(
        detector.sensor, saturates=True, spot_sigma=None, light_map=None, background_ghz=0.0
    )
    charge_pe = Detector(evenly_lit, detector.readout).released_pe(photons_per_ns, 1.0)
    pulse_ns = min(_MOST_PULSE_NS, math.ceil(duration_ns(shape)) + 1)
    pulse_v = scale * sampled(shape, 1.0, pulse_ns)
    volts = np.convolve(charge_pe, pulse_v)
    steady = steady_state(cells)
    if steady.pe_per_ns:  # steady light lifts the baseline, and its noise needs room
        lift_v = steady.pe_per_ns * max(0.0, scale * steady_volts(shape))
        noise_v = _NOISE_SIGMAS * math.sqrt(steady.shot_noise * pulse_v @ pulse_v)
        volts = np.append(volts + lift_v, volts - noise_v)
    if compression := compression_of(detector):
        volts = compression.applied(volts)
    return Swing(min(0.0, float(volts.min())), float(volts.max()))


def fitting_volts_per_count(swing: Swing, bits: int) -> float:
    """A round number with which the swing fits the digitizer's range."""
    usable_counts = 2 ** (bits or _USUAL_BITS) * (1 - 2 * _MARGIN)
    exact = swing.width_v / usable_counts
    decade = 10.0 ** math.floor(math.log10(exact))
    rounded_up = decade * _ROUND_SCALES[np.searchsorted(_ROUND_SCALES, exact / decade)]
    return float(f"{rounded_up:.3g}")


def fitting_baseline(swing: Swing, settings: InputSettings, bits: int) -> float:
    """The baseline, in counts, that leaves the undershoot its share of the range."""
    low, high = settings.adc_range or (0, 2 ** (bits or _USUAL_BITS) - 1)
    undershoot_share = -swing.lowest_v / swing.width_v * (1 - 2 * _MARGIN)
    room_counts = math.ceil((high - low) * (_MARGIN + undershoot_share))
    return high - room_counts if settings.polarity == "negative" else low + room_counts


def pulse_phases(shape: Shape, sample_ns: float, most_samples: int) -> Floats:
    """[bin, sample]: the sampled pulse of a p.e. that arrives in each bin within a sample."""
    decay_ns = outline(shape, sample_ns).tail * sample_ns
    longest_bin_ns = min(_LONGEST_BIN_NS, decay_ns / _BINS_PER_DECAY)
    bins_per_sample = min(_MOST_BINS_PER_SAMPLE, math.ceil(sample_ns / longest_bin_ns))
    n_samples = min(most_samples, math.ceil(duration_ns(shape) / sample_ns) + 2)
    finely_sampled = sampled(shape, sample_ns / bins_per_sample, n_samples * bins_per_sample)
    by_delay = finely_sampled.reshape(n_samples, bins_per_sample).T
    # The later a p.e. arrives, the shorter is the delay until the next sample.
    return np.ascontiguousarray(by_delay[::-1])


def digitized(
    counts: Floats, settings: SimulateSettings, adc_range: tuple[float, float] | None
) -> Floats:
    """Round the counts to whole numbers, unless `bits` is 0, and clip them at the rails."""
    counts = np.rint(counts) if settings.bits else counts
    return np.clip(counts, *adc_range) if adc_range else counts


def sample_type(bits: int) -> np.dtype[Any]:
    """The smallest of the usual types that holds the digitizer's numbers."""
    if bits == 0:
        return np.dtype(np.float32)
    return np.dtype(np.int16 if bits <= 15 else np.int32)
