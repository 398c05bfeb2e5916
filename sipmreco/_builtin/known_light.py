"""What the stages that rest on `[light]` share: a channel's constants, and its tables."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import numpy as np

from sipmreco._builtin.trial_flashes import LARGEST_MOVE
from sipmreco._hooks.detector import bound_model, cells_of, model_of, response_of
from sipmreco._hooks.light import shape_of, varied_shapes
from sipmreco._hooks.twin import Twin, has_twin, twin_of
from sipmreco._physics.jit import Ints
from sipmreco._physics.light.charge_curve import moves_of_correction
from sipmreco._physics.light.flashes import Source
from sipmreco._physics.light.shapes import Box
from sipmreco._physics.sensor.response import steady_volts
from sipmreco._physics.sensor.steady import steady_state
from sipmreco.plugin import Detector, Light, Run

Made = TypeVar("Made")
_INSTANT = Box(1e-4)
"""Even an instant flash needs several bins, since its first avalanches lower the voltage."""


def source_of(detector: Detector, light: Light) -> Source:
    """The light with the cells that see it. Without a shape, it is an instant flash."""
    sensor = detector.sensor
    shape = shape_of(light) if light.has_shape else _INSTANT
    if shape.span_ns[1] - shape.span_ns[0] < _INSTANT.width_ns:
        shape = _INSTANT
    varied = varied_shapes(light) if light.has_shape else []
    model = bound_model(detector)
    if sensor.background_ghz:  # its charge would pass for that of the faint light that probes
        in_the_dark = dataclasses.replace(sensor, background_ghz=0.0)
        model.traits = bound_model(Detector(in_the_dark, detector.readout)).traits
    return Source(model, shape, varied, sensor.background_ghz, sensor.saturates)


def rough_photons(detector: Detector, light: Light, gate_ns: float = math.inf) -> float:
    """The count above which the correction rests too much on estimates, if there are any."""
    return _rough_photons(twin_of(detector), light, gate_ns) if has_twin(detector) else math.inf


@functools.lru_cache(maxsize=256)
def _rough_photons(twin: Twin, light: Light, gate_ns: float) -> float:
    moved = [(source_of(up, light), source_of(down, light)) for up, down in twin.moved]
    photons, moves = moves_of_correction(source_of(twin.detector, light), moved, gate_ns)
    return math.exp(np.interp(LARGEST_MOVE, moves, np.log(photons)))


def steady_v(detector: Detector) -> float:
    """What steady light adds at the input of the amplifier."""
    shape, scale = response_of(detector)
    return scale * steady_volts(shape) * steady_state(cells_of(detector)).pe_per_ns


def kinds_of(run: Run) -> tuple[Ints, list[int]]:
    """A number for each detector, which equal ones with equal light share, and a row of each."""
    numbers: dict[Hashable, int] = {}
    kinds = []
    for detector, light in zip(run.detectors, run.lights, strict=True):
        parts = model_of(detector), detector.readout
        key = repr(detector), *(part.model_dump_json() for part in parts), light
        key += (twin_of(detector) if has_twin(detector) else None,)
        kinds.append(numbers.setdefault(key, len(numbers)))
    return np.array(kinds), np.unique(kinds, return_index=True)[1].tolist()


class MadeOnce(Generic[Made]):
    """Makes each of its things when that is first asked for. Threads wait for each other."""

    def __init__(self, make: Callable[..., Made]) -> None:
        self._make = make
        self._made: dict[Hashable, Made] = {}
        self._lock = threading.Lock()

    def __call__(self, *key: Hashable) -> Made:
        if key not in self._made:
            with self._lock:
                if key not in self._made:
                    self._made[key] = self._make(*key)
        return self._made[key]
