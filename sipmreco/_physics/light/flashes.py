"""Flashes of one shape and any brightness, in bins of time, as a cell model takes them."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sipmreco._physics.correction.model_iteration import Expectation, Traits
from sipmreco._physics.jit import Floats
from sipmreco._physics.light.shapes import LightShape
from sipmreco._physics.sensor.response import Response, outline, sampled

_LINEAR_PER_CELL = 1e-3
"""Brightnesses are spaced evenly below so many photons for each cell, and by a factor above."""
_MOST_PER_CELL = 300
_MOST_PER_RECOVERY = 100
"""Tables end where each cell gets the first, and the second in each recovery time of the light."""
_EARLY_DECAYS = 2.0
_MOST_BINS_AT_ONCE = 2**21


class Model(Expectation, Protocol):
    """A cell model, with what is known of its times."""

    @property
    def traits(self) -> Traits:
        """Its charge for one photon, and its recovery time."""

    @property
    def lasting_ns(self) -> float:
        """How long after the last photon the cells may still release charge."""


class Source(NamedTuple):
    """The light of a channel, and the cells that see it."""

    model: Model
    shape: LightShape
    varied_shapes: Sequence[LightShape]
    """The shape, moved by one sigma in each way that it is uncertain."""
    background_per_ns: float
    saturates: bool


class Bins(NamedTuple):
    """So many bins of time, the first of which begins at `start_ns` after the light starts."""

    start_ns: float
    bin_ns: float
    number: int

    @property
    def edges_ns(self) -> Floats:
        return self.start_ns + self.bin_ns * np.arange(self.number + 1.0)

    def shares(self, shape: LightShape) -> Floats:
        """The share of the light in each bin."""
        return np.maximum(np.diff(shape.arrived(self.edges_ns)), 0.0)


class Brightness(NamedTuple):
    """A scale of photons on which saturation is smooth: `ln(1 + photons / linear_photons)`."""

    linear_photons: float
    highest: float

    def photons(self, brightness: Floats) -> Floats:
        """The photons at these places on the scale."""
        return self.linear_photons * np.expm1(brightness)


def brightness_scale(model: Model, light_ns: float) -> Brightness:
    """The scale for light that lasts `light_ns`, up to where no more light can be told apart."""
    per_cell = _MOST_PER_CELL + _MOST_PER_RECOVERY * light_ns / model.traits.recovery_ns
    return Brightness(_LINEAR_PER_CELL * model.cells, math.log1p(per_cell / _LINEAR_PER_CELL))


def whole_span_ns(shapes: Sequence[LightShape]) -> tuple[float, float]:
    """The times between which any of these shapes has light."""
    firsts, lasts = zip(*(shape.span_ns for shape in shapes), strict=True)
    return min(firsts), max(lasts)


def flash_charge(model: Model, photons: Floats, bin_ns: float) -> Floats:
    """The p.e. that the `photons` [flash, bin] add to what steady light releases."""
    with_dark = np.vstack([np.zeros(photons.shape[1]), photons])
    parts = np.array_split(with_dark, with_dark.size // _MOST_BINS_AT_ONCE + 1)
    charge_pe = np.vstack([model.released_pe(part, bin_ns) for part in parts])
    return np.asarray(charge_pe[1:] - charge_pe[0])


class Tilt(NamedTuple):
    """A pulse grows by this `share` in each decay time, from the `first` of them to the `last`."""

    share: float = 0.0
    first: float = 0.0
    last: float = math.inf


NO_TILT = Tilt()


def tilts_of(tail_err: float) -> list[Tilt]:
    """The independent ways in which a pulse may be off.

    A clipped trace shows the late tail, and that says nothing of the early one.
    """
    early = Tilt(tail_err, last=_EARLY_DECAYS)
    return [early, Tilt(tail_err, first=_EARLY_DECAYS)] if tail_err else []


def pulse_v(response: Response, step_ns: float, count: int, tilt: Tilt = NO_TILT) -> Floats:
    """The mean volts of one p.e. in each of `count` steps after it arrives."""
    volts = response.scale * sampled(response.shape, step_ns, count)
    if not tilt.share:
        return volts
    decays = step_ns * (np.arange(count) + 0.5) / tail_ns(response)
    return np.asarray(volts * (1 + tilt.share * (decays.clip(tilt.first, tilt.last) - tilt.first)))


def tail_ns(response: Response) -> float:
    """The decay time of the pulse."""
    return outline(response.shape, 1.0).tail


def convolved(charge_pe: Floats, pulse: Floats) -> Floats:
    """The volts that `charge_pe` [flash, bin] gives at the end of each bin of the `pulse`."""
    from scipy import fft  # slow to import, and seldom needed

    size = fft.next_fast_len(charge_pe.shape[1] + len(pulse), real=True)
    spectrum = fft.rfft(charge_pe, size) * fft.rfft(pulse, size)
    return np.asarray(fft.irfft(spectrum, size)[:, : len(pulse)])
