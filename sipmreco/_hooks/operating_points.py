"""The sensors of waveforms that each have a bias and a temperature of their own.

The overvoltage scales the pulse, and moves crosstalk and PDE. These are numbers for each waveform.
The temperature also moves Rq, and so the pulse's shape. It comes in steps, so the waveforms share a
few wirings. The built-in stages take all this from the batch, in place of `Run.detectors`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sipmreco._hooks.detector import Detector
from sipmreco._hooks.stage import Batch
from sipmreco._hooks.wiring import Wiring
from sipmreco._physics.jit import Ints, Records
from sipmreco._physics.sensor.response import Shape, outline

POINTS_FIELD = "_operating_points"
POINT = np.dtype(
    [
        ("row", "i8"),  # of its channel's settings
        ("wiring", "i8"),  # its index in `OperatingPoints.wirings`
        ("scale", "f8"),  # of the pulse of one p.e.
        ("overvoltage_v", "f8"),
        ("temperature_c", "f8"),
        ("crosstalk", "f8"),
        ("pde", "f8"),
    ]
)
_OVERVOLTAGES_PER_OCTAVE = 16
_TEMPERATURE_STEP_C = 5.0


@dataclass(frozen=True)
class OperatingPoints:
    """Indexed like any other field of a batch, it gives those of some of the waveforms."""

    records: Records
    """A `POINT` for each waveform."""
    wirings: Sequence[Wiring]
    """Each has the circuit and the pulse's shape of its waveforms, but perhaps another gain."""
    detector_at: Callable[[int, float, float], Detector]
    """Makes the detector of a row at an overvoltage and a temperature, which takes long."""

    def __getitem__(self, chosen: Any) -> "OperatingPoints":
        records = self.records[chosen].copy()
        used, records["wiring"] = np.unique(records["wiring"], return_inverse=True)
        wirings = [self.wirings[index] for index in used]
        return dataclasses.replace(self, records=records, wirings=wirings)

    def shapes(self, sample_ns: float) -> list[Shape]:
        """The shape of the pulse of each wiring."""
        return [wiring.response(1.0, sample_ns).shape for wiring in self.wirings]

    def outlines(self, sample_ns: float) -> Any:
        """The `Outline` of each waveform's shape, as records."""
        outlines = [outline(shape, sample_ns) for shape in self.shapes(sample_ns)]
        kind = [(name, "f8") for name in outlines[0]._fields]
        return np.array(list(map(tuple, outlines)), kind).take(self.records["wiring"])

    def coarse_overvoltages_v(self) -> Any:
        """Each overvoltage rounded down by up to 4 %, for what hardly depends on it."""
        steps = np.floor(_OVERVOLTAGES_PER_OCTAVE * np.log2(self.records["overvoltage_v"]))
        return 2 ** (steps / _OVERVOLTAGES_PER_OCTAVE)

    def nearby_detectors(self) -> tuple[list[Detector], Ints]:
        """Detectors on a coarse grid, and each waveform's among them. They serve to judge flags."""
        steps = np.trunc(self.records["temperature_c"] / _TEMPERATURE_STEP_C)
        grid = self.records["row"], self.coarse_overvoltages_v(), steps * _TEMPERATURE_STEP_C
        firsts, index = distinct(*grid)
        nodes = zip(*(column[firsts].tolist() for column in grid), strict=True)
        return [self.detector_at(*node) for node in nodes], index


def points_of(batch: Batch) -> OperatingPoints | None:
    """None for a batch whose waveforms have the constants of `Run.detectors`."""
    points: OperatingPoints | None = batch.fields.get(POINTS_FIELD)
    return points


def distinct(*columns: Any) -> tuple[Ints, Ints]:
    """For the distinct rows of these columns: where each first stands, and which each row is."""
    order = np.lexsort(columns)
    is_new = np.arange(len(order)) == 0
    for column in columns:
        ordered = column[order]
        is_new[1:] |= ordered[1:] != ordered[:-1]
    index = np.empty(len(order), np.int64)
    index[order] = np.cumsum(is_new) - 1
    return order[is_new], index
