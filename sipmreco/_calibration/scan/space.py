"""The space in which a scan is fitted: from its points to settings and detectors."""

import dataclasses

import numpy as np

from sipmreco._calibration.scan.constants import PDE_BOW, PDE_TILT, Constant, Role, constants_of
from sipmreco._calibration.scan.hot_spots import light_map
from sipmreco._calibration.scan.linear_model import Prior
from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import has_circuit_model
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats, Marks
from sipmreco._settings.detectors import make_detector
from sipmreco._settings.merging import merge
from sipmreco.plugin import Detector, Template

_GENEROUS = {"overvoltage_v": 1.15, "peak_v": 1.15, "rq_kohm": 0.85}
_BENT_SIGMAS = 3.0
_FAINT_FLASH = np.array([1e-3, *[0.0] * 19])
_FAINT_BIN_NS = 20.0
"""The dark bins after the flash collect its afterpulses."""


class Space:
    """The constants that may be fitted, for the starting `sipm` and `readout` in `given`."""

    def __init__(self, given: Tables, highest_v: float) -> None:
        self.given = given
        self._detector, completed = make_detector(given)
        self._sipm = completed["sipm"]
        self._set_constants(constants_of(self._detector, completed, highest_v))
        self.has_template = isinstance(self._detector.readout.electronics(), Template)
        if self.has_template and not has_circuit_model(self._detector):
            # The circuit no longer shapes the pulse, and this model may not use it either.
            pairs = enumerate(self.constants)
            self._set_constants(
                [one for i, one in pairs if one.table == "readout" or self._charge_trend(i)]
            )
        if not self.having(Role.MAIN).any():
            raise SettingsError("with a template, this cell model leaves a scan nothing to fit")

    def _set_constants(self, constants: list[Constant]) -> None:
        self.constants = constants
        self.names = [constant.name for constant in constants]
        self.start = np.array([constant.start for constant in constants])
        self.steps = np.array([constant.step for constant in constants])
        self.prior_widths = np.array([constant.prior_width for constant in constants])
        lowest = np.minimum(self.start, [constant.lowest for constant in constants])
        highest = np.maximum(self.start, [constant.highest for constant in constants])
        self.limits = np.array([lowest, highest])

    @property
    def kind(self) -> tuple[object, ...]:
        """Channels that agree in this share their type's constants."""
        return self._sipm["type"], self._sipm["cells"], *self.names, *self.is_shared

    def having(self, *roles: Role) -> Marks:
        """Which constants have one of these roles."""
        return np.array([constant.role in roles for constant in self.constants])

    def named(self, name: str) -> Marks:
        """Which constant has that name, if any does."""
        return np.array([other == name for other in self.names])

    @property
    def is_shared(self) -> Marks:
        """Which constants are much the same in all sensors of a batch."""
        return np.isfinite([constant.spread for constant in self.constants])

    @property
    def is_effect(self) -> Marks:
        """Which constants are fitted only where the data demand them."""
        return self.having(Role.EFFECT, Role.HOT_SPOT)

    @property
    def always_free(self) -> Marks:
        """Which constants are in every fit."""
        return self.having(Role.MAIN, Role.UNCERTAIN)

    @property
    def prior(self) -> Prior:
        """What the settings say."""
        return Prior.independent(self.start, self.prior_widths)

    @property
    def subject(self) -> str:
        """The constants that the scan must determine, in words."""
        words = {"overvoltage_v": "overvoltage", "peak_v": "the size of a p.e.", "rq_kohm": "Rq"}
        main = np.array(self.names)[self.having(Role.MAIN)].tolist()
        *first, last = (words.get(name, name) for name in main)
        return f"{', '.join(first)} and {last}" if first else str(last)

    def bent(self, point: Floats) -> list[str]:
        """The constants that lie so far beyond their errors that they may stand for an effect."""
        is_bent = self.always_free & (np.abs(self.prior.pulls(point)) > _BENT_SIGMAS)
        return [self.names[index] for index in np.flatnonzero(is_bent)]

    def generous_move(self) -> Floats:
        """A move towards a sensor that can give more charge.

        That one corrects too little, which is smooth. One that can give less has no solution for
        the very flashes that matter.
        """
        move = np.zeros(len(self.names))
        for index in np.flatnonzero(self.having(Role.MAIN)).tolist():
            factor = _GENEROUS.get(self.names[index]) or 1.3 ** self._charge_trend(index)
            move[index] = np.log(factor)
        return move

    def _charge_trend(self, index: int) -> float:
        """1 if a bright flash releases more as this constant grows, -1 if less, and else 0."""
        light = np.full(100, 0.1 * self._detector.sensor.lit_cells)
        moved = self.start + self.steps * (np.arange(len(self.start)) == index)
        before_pe = self.detector(self.start).released_pe(light, 1.0).sum()
        change = self.detector(moved).released_pe(light, 1.0).sum() / before_pe - 1
        return float(np.sign(change)) if abs(change) > 1e-9 else 0.0

    def values(self, point: Floats) -> dict[str, float]:
        """Each constant in its unit. The gain is that at the starting overvoltage."""
        pairs = zip(self.constants, np.clip(point, *self.limits), strict=True)
        values = {constant.name: constant.value_at(float(at)) for constant, at in pairs}
        if "gain" in values and "cd_ff" in values:
            values["cd_ff"] *= float(np.exp(point[self.names.index("gain")]))
        return values

    def faint_scale(self, point: Floats) -> float:
        """The count of faint light with the constants at `point`, over that at the start."""
        of_cell = self.named("gain") | self.named("overvoltage_v")
        pe_size = np.exp(point[self.named("peak_v") if self.has_template else of_cell].sum())
        released_pe = [
            detector.released_pe(_FAINT_FLASH, _FAINT_BIN_NS).sum()
            for detector in (self._detector, self.detector(point))
        ]
        return float(released_pe[0] / released_pe[1] / pe_size)

    def tables(self, point: Floats) -> Tables:
        """The keys that turn the starting settings into those at `point`.

        Unless the capacitances are fitted, the charge of a p.e. follows the overvoltage.
        """
        sensor = self._detector.sensor
        values = self.values(point)
        is_written = self.always_free | (point != self.start)
        is_hot_spot = self.having(Role.HOT_SPOT)
        tables: Tables = {"sipm": {}, "readout": {}}
        has_no_key = is_hot_spot | self.named(PDE_TILT) | self.named(PDE_BOW)
        for index in np.flatnonzero(is_written & ~has_no_key):
            constant = self.constants[index]
            table, key = place_of(tables[constant.table], constant.name)
            table[key] = values[constant.name]

        sipm = tables["sipm"]
        if "bias_v" in self._sipm and "overvoltage_v" in sipm:
            rise_v = sipm.pop("overvoltage_v") - sensor.overvoltage_v
            sipm["bias_v"] = self._sipm["bias_v"]
            sipm["breakdown_v"] = self._sipm["breakdown_v"] - rise_v
        if sipm.keys() & {"gain", "cd_ff"} or "gain" in self._sipm:
            sipm.pop("gain", None)
            growth = float(np.exp(point[self.named("gain")].sum()))
            sipm["cd_ff"] = values.get("cd_ff", growth * sensor.cd_ff)
            sipm["cq_ff"] = max(0.0, growth * (sensor.cd_ff + sensor.cq_ff) - sipm["cd_ff"])
        if point[is_hot_spot].any():
            spot_sigma = sipm.pop("spot_sigma", sensor.spot_sigma)
            sipm["light_map"] = light_map(point[is_hot_spot], spot_sigma)
        return tables

    def detector(self, point: Floats) -> Detector:
        """The detector that `reco` would make of the constants at `point`."""
        detector = make_detector(merge(self.given, self.tables(point)))[0]
        tilt = float(point[self.named(PDE_TILT)].sum())
        bow = float(point[self.named(PDE_BOW)].sum())
        if not (tilt or bow):
            return detector
        sensor = detector.sensor

        def reshaped(volts: Floats) -> Floats:
            below = np.clip(1 - volts / sensor.overvoltage_v, 0, 1)
            factor = 1 + tilt * below + 4 * bow * below * (1 - below)
            return np.asarray(sensor.pde_curve(volts) * factor)

        return Detector(dataclasses.replace(sensor, pde_curve=reshaped), detector.readout)


def place_of(table: Tables, name: str) -> tuple[Tables, str]:
    """The table that holds a constant, and its key there. A cell model has a table of its own."""
    model, _, key = name.rpartition(".")
    return (table.setdefault(model, {}) if model else table), key
