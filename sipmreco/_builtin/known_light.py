"""What the stages that rest on `[light]` share: a channel's constants, and its tables."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import numpy as np

from sipmreco._hooks.detector import bound_model, cells_of, model_of, response_of
from sipmreco._hooks.light import shape_of, varied_shapes
from sipmreco._physics.jit import Ints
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
    return Source(bound_model(detector), shape, varied, sensor.background_ghz, sensor.saturates)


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
