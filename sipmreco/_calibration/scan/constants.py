"""What a scan can fit, as numbers in which the count is nearly linear."""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._calibration.scan.flashes import Scan
from sipmreco._hooks.readout import common_key
from sipmreco._hooks.settings import Tables
from sipmreco._physics.jit import Floats
from sipmreco._settings.sensors import complete_sensor
from sipmreco.plugin import Detector, Template


class Constant(NamedTuple):
    """One coordinate of a fit's point."""

    name: str
    table: str
    unit: str
    step: float
    lowest: float
    highest: float


CONSTANTS = (
    # The logarithm of each over its starting value.
    Constant("overvoltage_v", "sipm", "V", 0.004, math.log(0.6), math.log(1.7)),
    Constant("rq_kohm", "sipm", "kohm", 0.01, math.log(0.4), math.log(2.5)),
    # About the logarithm of 1 + the relative variance of the light on the cells.
    Constant("spot_sigma", "sipm", "", 0.03, 0.0, 6.0),
    # The root of the time.
    Constant("cable_ns", "readout", "ns", 0.01, 0.0, 1.5),
    # The share of the gain that is lost at the scan's highest voltage.
    Constant("compression_v", "readout", "V", 0.006, 0.0, 0.85),
    # As it is. A datasheet's value is often far too low.
    Constant("crosstalk", "sipm", "", 0.004, 0.0, 0.4),
)
STEPS = np.array([constant.step for constant in CONSTANTS])
LIMITS = np.array([(constant.lowest, constant.highest) for constant in CONSTANTS]).T
EFFECTS = np.array([False, False, True, True, True, True])
"""Those that stay as declared, unless the data demand otherwise."""
_SPOT_SCALE = math.sqrt(360)
"""A wide spot gives the cells a relative variance of 1 / (360 sigma**4)."""


class Space:
    """Turns points into settings and detectors."""

    def __init__(self, scan: Scan) -> None:
        self._scan, self._highest_v = scan, scan.highest_v()
        sensor, readout = scan.channel.detector.sensor, scan.channel.detector.readout
        cable_ns, compression_v = (common_key(readout, c.name) for c in CONSTANTS[3:5])
        spot = math.log1p((_SPOT_SCALE * (sensor.spot_sigma or math.inf) ** 2) ** -2)
        lost = (self._highest_v / (compression_v or math.inf)) ** 2
        self.start = np.array([0.0, 0.0, spot, math.sqrt(cable_ns or 0.0), lost, sensor.crosstalk])
        """What the user has declared."""
        self.has_template = isinstance(readout.electronics(), Template)
        """A template was measured through the cable, and fixes the size of a p.e."""
        is_rough = "peak_v" in (common_key(readout, "errors") or ())
        self._peak_v: float | None = getattr(readout, "peak_v", None) if is_rough else None
        self.fits_scale = bool(self._peak_v)
        """Where that size has an error, it is fitted in place of the overvoltage."""
        scale = CONSTANTS[0]._replace(name="peak_v", table="readout")
        self.constants = (scale, *CONSTANTS[1:]) if self.fits_scale else CONSTANTS
        is_measured = sensor.light_map, self.has_template, common_key(readout, "linearity_table")
        self.can_be_freed = np.array([True, True, *(not table for table in is_measured), True])

    def values(self, point: Floats) -> Floats:
        """Each constant in its own unit."""
        sensor, rq_kohm = self._scan.channel.detector.sensor, self._start_table["rq_kohm"]
        spot, cable, lost, crosstalk = np.maximum(point[EFFECTS], 1e-12)
        sigma = min(100.0, (_SPOT_SCALE * math.sqrt(math.expm1(spot))) ** -0.5)
        scaled = np.exp(point[:2]) * [self._peak_v or sensor.overvoltage_v, rq_kohm]
        return np.array([*scaled, sigma, cable**2, self._highest_v / math.sqrt(lost), crosstalk])

    @property
    def _start_table(self) -> Tables:
        return complete_sensor(self._scan.channel.given["sipm"])

    def tables(self, point: Floats) -> Tables:
        """The keys that turn the starting detector into that at `point`.

        Capacitances stay as they are, so the charge of a p.e. follows the overvoltage.
        """
        sensor, start = self._scan.channel.detector.sensor, self._start_table
        tables: Tables = {"sipm": {}, "readout": {}}
        is_moved = ~EFFECTS | (point != self.start)
        for constant, value, is_set in zip(
            self.constants, self.values(point), is_moved, strict=True
        ):
            tables[constant.table] |= {constant.name: float(value)} if is_set else {}
        sipm = tables["sipm"]
        if "bias_v" in start and not self.fits_scale:
            breakdown_v = start["breakdown_v"] + sensor.overvoltage_v - sipm.pop("overvoltage_v")
            sipm |= {"bias_v": start["bias_v"], "breakdown_v": breakdown_v}
        if "gain" in start:
            sipm |= {"cd_ff": sensor.cd_ff, "cq_ff": sensor.cq_ff}
        return tables

    def detector(self, point: Floats) -> Detector:
        """The detector that `reco` would make of these constants."""
        return self._scan.detector(self.tables(point))
