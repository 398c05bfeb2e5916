"""What a scan can fit, as numbers in which the count is nearly linear."""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.scan.selection import Scan
from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import has_circuit_model, model_of
from sipmreco._hooks.readout import common_key
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats
from sipmreco._settings.cell_models import model_name
from sipmreco._settings.sensors import complete_sensor
from sipmreco.plugin import CellModel, Detector, Template


class Constant(NamedTuple):
    """One coordinate of a fit's point. A cell model's constant is named `MODEL.KEY`."""

    name: str
    table: str
    unit: str
    step: float
    lowest: float
    highest: float
    is_effect: bool = False
    """An effect stays as declared, unless the data demand otherwise. The other constants are
    always fitted, as the logarithm of each over its starting value."""
    prior_width: float = 0.6
    """How far the coordinate may be off, for the doubts of a scan."""
    largest_error: float = 0.3
    """With a larger relative error, a constant that is always fitted has not been measured."""


SCALE, RQ, SPOT, CABLE, COMPRESSION, CROSSTALK = range(6)
"""The places of the constants in a point. Those of the cell model follow."""
_CONSTANTS = (
    Constant("overvoltage_v", "sipm", "V", 0.004, math.log(0.6), math.log(1.7), False, 0.2, 0.06),
    Constant("rq_kohm", "sipm", "kohm", 0.01, math.log(0.4), math.log(2.5)),
    # About the logarithm of 1 + the relative variance of the light on the cells.
    Constant("spot_sigma", "sipm", "", 0.03, 0.0, 6.0, is_effect=True, prior_width=1.0),
    # The root of the time.
    Constant("cable_ns", "readout", "ns", 0.01, 0.0, 1.5, is_effect=True, prior_width=0.3),
    # The share of the gain that is lost at the scan's highest voltage.
    Constant("compression_v", "readout", "V", 0.006, 0.0, 0.85, is_effect=True, prior_width=0.3),
    # As it is. A datasheet's value is often far too low.
    Constant("crosstalk", "sipm", "", 0.004, 0.0, 0.4, is_effect=True, prior_width=0.03),
)
_SPOT_SCALE = math.sqrt(360)
"""A wide spot gives the cells a relative variance of 1 / (360 sigma**4)."""
_UNITS = {"ns": "ns", "v": "V", "kohm": "kohm", "ohm": "ohm", "ff": "fF", "pf": "pF"}


class Space:
    """The constants that a scan may fit. It turns points into settings and detectors."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._highest_v = scan.highest_v()
        self._start_table = complete_sensor(scan.channel.given["sipm"])
        detector = scan.channel.detector
        readout = detector.readout
        self._model = model_of(detector)
        self.has_template = isinstance(readout.electronics(), Template)
        """A template was measured through the cable, and fixes the size of a p.e."""
        is_rough = "peak_v" in (common_key(readout, "errors") or ())
        self._peak_v: float | None = getattr(readout, "peak_v", None) if is_rough else None
        self.fits_scale = bool(self._peak_v)
        """Where that size has an error, it is fitted in place of the overvoltage."""

        self.constants = [*_CONSTANTS, *_constants_of(self._model, model_name(self._start_table))]
        if self.fits_scale:
            self.constants[SCALE] = _CONSTANTS[SCALE]._replace(name="peak_v", table="readout")
        self.steps = np.array([constant.step for constant in self.constants])
        self.limits = np.array([(c.lowest, c.highest) for c in self.constants]).T
        self.effects = np.array([constant.is_effect for constant in self.constants])
        self.prior_widths = np.array([constant.prior_width for constant in self.constants])
        self.largest_errors = np.array([constant.largest_error for constant in self.constants])
        self.start = self._declared_point(detector)

        self.can_be_freed = np.ones(len(self.constants), bool)
        describes = self._model.describes
        self.can_be_freed[SPOT] = "spot_sigma" in describes and not detector.sensor.light_map
        self.can_be_freed[CABLE] = not self.has_template
        self.can_be_freed[COMPRESSION] = not common_key(readout, "linearity_table")
        self.can_be_freed[CROSSTALK] = "crosstalk" in describes
        if self.has_template and not has_circuit_model(detector):
            # The circuit no longer shapes the pulse, and this model may not use it either.
            self.can_be_freed[SCALE] = self.fits_scale or self._charge_trend(SCALE) != 0
            self.can_be_freed[RQ] = self._charge_trend(RQ) != 0
        self.always_free = self.can_be_freed & ~self.effects
        if not self.always_free.any():
            raise SettingsError("with a template, this cell model leaves a scan nothing to fit")

        trends = np.array([self._charge_trend(i) for i in range(len(_CONSTANTS), len(self.start))])
        self.generous = np.log([1.15, 0.85, 1, 1, 1, 1, *1.3**trends])
        """A move towards a sensor that can give more charge. That one corrects too little, which
        is smooth; one that can give less has no solution for the very flashes that matter."""
        self.weaker = np.log([0.98, 1.02, 1, 1, 1, 1, *0.98**trends])
        """A small move the other way."""

    def _declared_point(self, detector: Detector) -> Floats:
        point = np.zeros(len(self.constants))
        sigma = detector.sensor.spot_sigma or math.inf
        compression_v = common_key(detector.readout, "compression_v") or math.inf
        point[SPOT] = math.log1p((_SPOT_SCALE * sigma**2) ** -2)
        point[CABLE] = math.sqrt(common_key(detector.readout, "cable_ns") or 0.0)
        point[COMPRESSION] = (self._highest_v / compression_v) ** 2
        point[CROSSTALK] = detector.sensor.crosstalk
        return point

    def _charge_trend(self, index: int) -> float:
        """1 if a bright flash releases more as this constant grows, -1 if less, and else 0."""
        light = np.full(100, 0.1 * self._scan.channel.detector.sensor.lit_cells)
        moved = self.start + self.steps * (np.arange(len(self.start)) == index)
        before_pe = self.detector(self.start).released_pe(light, 1.0).sum()
        change = self.detector(moved).released_pe(light, 1.0).sum() / before_pe - 1
        return float(np.sign(change)) if abs(change) > 1e-9 else 0.0

    @property
    def subject(self) -> str:
        """The constants that are always fitted, in words."""
        words = ["overvoltage", "Rq", *(c.name for c in self.constants[RQ + 1 :])]
        *first, last = (word for word, free in zip(words, self.always_free, strict=True) if free)
        return f"{', '.join(first)} and {last}" if first else last

    def values(self, point: Floats) -> Floats:
        """Each constant in its own unit."""
        overvoltage_v = self._scan.channel.detector.sensor.overvoltage_v
        starts = [self._peak_v or overvoltage_v, self._start_table["rq_kohm"]]
        starts += [getattr(self._model, key) for key in self._model.scanned]
        values = np.zeros(len(point))
        values[~self.effects] = np.exp(point[~self.effects]) * starts
        spot, cable, lost, crosstalk = np.maximum(point[self.effects], 1e-12)
        values[SPOT] = min(100.0, (_SPOT_SCALE * math.sqrt(math.expm1(spot))) ** -0.5)
        values[CABLE] = cable**2
        values[COMPRESSION] = self._highest_v / math.sqrt(lost)
        values[CROSSTALK] = crosstalk
        return values

    def tables(self, point: Floats) -> Tables:
        """The keys that turn the starting detector into that at `point`.

        Capacitances stay as they are, so the charge of a p.e. follows the overvoltage.
        """
        sensor = self._scan.channel.detector.sensor
        start = self._start_table
        tables: Tables = {"sipm": {}, "readout": {}}
        values = self.values(point)
        for index in np.flatnonzero(~self.effects | (point != self.start)):
            constant = self.constants[index]
            table, key = place_of(tables[constant.table], constant.name)
            table[key] = float(values[index])
        sipm = tables["sipm"]
        if "bias_v" in start and not self.fits_scale:
            breakdown_v = start["breakdown_v"] + sensor.overvoltage_v - sipm.pop("overvoltage_v")
            sipm |= {"bias_v": start["bias_v"], "breakdown_v": breakdown_v}
        if "gain" in start:
            sipm |= {"cd_ff": sensor.cd_ff, "cq_ff": sensor.cq_ff}
        return tables

    def detector(self, point: Floats) -> Detector:
        """The detector that `reco` would make of these constants."""
        inside = np.clip(point, *self.limits)
        is_of_model = np.arange(len(point)) >= len(_CONSTANTS)  # its limits may be strict
        return self._scan.detector(self.tables(np.where(is_of_model, inside, point)))


def place_of(table: Tables, name: str) -> tuple[Tables, str]:
    """The table that holds a constant, and its key there. A cell model's has a table of its own."""
    model, _, key = name.rpartition(".")
    return (table.setdefault(model, {}) if model else table), key


def _constants_of(model: CellModel, name: str) -> list[Constant]:
    """Each may move by a factor of three, as far as the limits of its key allow."""
    constants = []
    for key in model.scanned:
        value = getattr(model, key)
        if not isinstance(value, float) or value <= 0:
            raise SettingsError(f"a scan starts from a rough sipm.{name}.{key} above zero")
        lowest = value / 3
        highest = value * 3
        for limit in type(model).model_fields[key].metadata:
            lowest = max(lowest, 1.000001 * getattr(limit, "ge", getattr(limit, "gt", 0.0)))
            highest = min(highest, 0.999999 * getattr(limit, "le", getattr(limit, "lt", math.inf)))
        unit = _UNITS.get(key.rpartition("_")[2], "")
        limits = math.log(lowest / value), math.log(highest / value)
        constants.append(Constant(f"{name}.{key}", "sipm", unit, 0.01, *limits))
    return constants
