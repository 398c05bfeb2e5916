"""How the sensors of a run follow their bias and temperature, for many waveforms at once.

`sensors.py` has the same laws for one sensor, with a message for each way in which they can fail.
"""

import functools
from collections.abc import Mapping

import numpy as np

from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import has_circuit_model, wiring_of
from sipmreco._hooks.operating_points import POINT, OperatingPoints, distinct
from sipmreco._hooks.sensor import (
    HIGHEST_BIAS_V,
    OVERVOLTAGES_V,
    TEMPERATURES_C,
    PdeCurve,
    secondaries_die_out,
)
from sipmreco._hooks.wiring import Wiring
from sipmreco._physics.jit import Floats, Ints, Marks, Records
from sipmreco._settings.config import ChannelConfig, Config
from sipmreco._settings.detectors import make_detector
from sipmreco._settings.merging import merge
from sipmreco._settings.sensors import REFERENCE_C, scaled_type_values
from sipmreco.plugin import Detector

_SET_KEYS = (
    *("overvoltage_v", "bias_v", "breakdown_v", "breakdown_mv_per_k", "temperature_c"),
    *("rq_kohm", "rq_percent_per_k", "crosstalk", "pde", "afterpulse"),
)
_LAW = np.dtype(
    [
        *((key, "f8") for key in _SET_KEYS),  # as in the completed `[sipm]`, or NaN
        ("reference_c", "f8"),
        ("type_v", "f8"),  # the type's overvoltage
        ("type_crosstalk", "f8"),  # NaN where it does not follow the overvoltage
        ("type_pde", "f8"),  # likewise
        ("curve", "i8"),
        ("wiring", "i8"),
        ("scale_per_v", "f8"),  # of its pulse; NaN for a template
    ]
)


def can_follow(row: ChannelConfig) -> bool:
    """Whether bias and temperature do no more to this channel than `OperatingPoints` can hold.

    A given gain makes the capacitances follow the voltage. Steady light has a working point to be
    solved for. And a plugin's cell model may make any use of its detector.
    """
    sipm = row.tables["sipm"]
    has_fixed_gain = "gain" in sipm and "bias_v" in sipm
    has_steady_light = row.detector.sensor.background_ghz != 0
    return has_circuit_model(row.detector) and not (has_fixed_gain or has_steady_light)


class MonitoredSensors:
    """The sensors of a `config` that was made for any one reading of the monitors."""

    def __init__(self, config: Config) -> None:
        self._rows = config.rows
        curves: dict[PdeCurve, int] = {}
        alike: dict[object, tuple[int, Wiring]] = {}
        laws = []
        for row in config.rows:
            wiring = wiring_of(row.detector)
            shape, scale = wiring.response(1.0, sample_ns=1.0)
            number, _ = alike.setdefault((wiring.circuit, shape), (len(alike), wiring))
            sipm = {"crosstalk": 0.0, "afterpulse": 0.0} | row.tables["sipm"]
            of_type = scaled_type_values(sipm["type"], row.given_sipm)
            laws.append(
                (
                    *(sipm.get(key, np.nan) for key in _SET_KEYS),
                    sipm.get("reference_temperature_c", REFERENCE_C),
                    *(of_type.get(key, np.nan) for key in ("overvoltage_v", "crosstalk", "pde")),
                    curves.setdefault(row.detector.sensor.pde_curve, len(curves)),
                    number,
                    np.nan if wiring.template else scale,
                )
            )
        self._laws = np.array(laws, _LAW)
        self._curves = list(curves)
        self._wirings = [wiring for _, wiring in alike.values()]
        self._detector_at = functools.lru_cache(maxsize=4096)(self._make_detector)

    def at(self, rows: Ints, readings: Mapping[str, Floats]) -> tuple[OperatingPoints, Marks]:
        """The operating points that are possible, and the waveforms that have one.

        `rows` are the waveforms' settings, and `readings` their values of keys of `[sipm]`.
        """
        laws = self._laws.take(rows)
        is_possible = np.ones(len(rows), np.bool_)
        for key, values in readings.items():
            lowest, highest = TEMPERATURES_C if key == "temperature_c" else (1e-9, HIGHEST_BIAS_V)
            is_possible &= (lowest <= values) & (values <= highest)
            laws[key] = np.where(np.isnan(laws[key]), np.nan, values)  # a dead channel has neither
        points = np.zeros(len(rows), POINT)
        points["row"] = rows
        with np.errstate(all="ignore"):  # what is impossible becomes NaN, or fails a test below
            rq_kohm = laws["rq_kohm"] * (1 + _warming(laws, "rq_percent_per_k") / 100)
            volts = _overvoltages_v(laws)
            is_possible &= (OVERVOLTAGES_V[0] <= volts) & (volts <= OVERVOLTAGES_V[1])
            volts = np.where(is_possible, volts, 1.0)
            crosstalk = laws["type_crosstalk"] * (volts / laws["type_v"])
            points["crosstalk"] = np.where(np.isnan(crosstalk), laws["crosstalk"], crosstalk)
            is_possible &= secondaries_die_out(points["crosstalk"], laws["afterpulse"])
            points["pde"] = self._pde(laws, volts)
            is_possible &= (rq_kohm > 0) & (points["pde"] > 0)
        points["overvoltage_v"] = volts
        points["temperature_c"] = np.nan_to_num(laws["temperature_c"])
        points["scale"] = np.nan_to_num(laws["scale_per_v"] * volts, nan=1.0)

        points = points[is_possible]
        rq_kohm = rq_kohm[is_possible]
        numbers = laws["wiring"][is_possible]
        firsts, points["wiring"] = distinct(rq_kohm, numbers)
        pairs = zip(numbers[firsts].tolist(), rq_kohm[firsts].tolist(), strict=True)
        wirings = [self._wirings[number].with_rq(kohm) for number, kohm in pairs]
        return OperatingPoints(points, wirings, self._detector_at), is_possible

    def _pde(self, laws: Records, volts: Floats) -> Floats:
        """The absolute PDE at these overvoltages; NaN where its curve is not positive."""
        now, at_type = np.zeros((2, len(laws)))
        type_v = np.nan_to_num(laws["type_v"], nan=1.0)
        for number in np.unique(laws["curve"]):
            has_it = laws["curve"] == number
            now[has_it] = self._curves[number](volts[has_it])
            at_type[has_it] = self._curves[number](type_v[has_it])
        scaled = np.minimum(1.0, laws["type_pde"] * now / at_type)
        pde = np.where(np.isnan(laws["type_pde"]), laws["pde"], scaled)
        return np.where(np.isfinite(now) & (now > 0), pde, np.nan)

    def _make_detector(self, row: int, overvoltage_v: float, temperature_c: float) -> Detector:
        """The detector of a row at these values, as far as it follows them."""
        channel = self._rows[row]
        if channel.input.dead:
            return channel.detector
        law = self._laws[row : row + 1].copy()
        moved = {}
        if "temperature_c" in channel.tables["sipm"]:
            law["temperature_c"] = moved["temperature_c"] = temperature_c
        if "bias_v" in channel.tables["sipm"]:
            moved["bias_v"] = float(_breakdowns_v(law)[0]) + overvoltage_v
        sipm = merge(channel.given_sipm, moved, "sipm")
        try:
            return make_detector({"sipm": sipm, "readout": channel.tables["readout"]})[0]
        except SettingsError:  # the grid has stepped over a limit of the settings
            return channel.detector


def _warming(laws: Records, coefficient: str) -> Floats:
    """A temperature coefficient times the distance from the reference temperature."""
    distance = laws["temperature_c"] - laws["reference_c"]
    return np.where(np.isnan(distance) | (distance == 0), 0.0, laws[coefficient] * distance)


def _breakdowns_v(laws: Records) -> Floats:
    return np.asarray(laws["breakdown_v"] + _warming(laws, "breakdown_mv_per_k") / 1000)


def _overvoltages_v(laws: Records) -> Floats:
    from_bias = np.round(laws["bias_v"] - _breakdowns_v(laws), 12)
    return np.where(np.isnan(laws["bias_v"]), laws["overvoltage_v"], from_bias)
