"""The errors of a detector's constants, and the detector with some of them moved."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import SettingsError
from sipmreco._hooks.readout import UNCERTAIN_KEYS
from sipmreco._hooks.sensor import VOLTAGE_KEYS, Covariance
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.sensor.circuit import FF_V_PER_ELECTRON
from sipmreco._settings.cell_models import model_errors, model_name
from sipmreco._settings.sensors import operated_sensor
from sipmreco.plugin import Detector, Sensor

_SUPPLY_KEYS = {*VOLTAGE_KEYS, "bias_v"}
_LIMITS = {
    "crosstalk": (0.0, 0.49),
    "afterpulse": (0.0, 0.49),
    "gain_spread": (0.0, 0.5),
    "cg_pf": (0.0, math.inf),
    "cq_ff": (0.0, math.inf),
    "illuminated_fraction": (1e-6, 1.0),
    "spot_sigma": (0.02, math.inf),
    "background_ghz": (0.0, math.inf),
    "cable_ns": (0.0, math.inf),
}
_POSITIVE_KEYS = ("overvoltage_v", "rq_kohm", "cd_ff", "pde", "afterpulse_ns", "pde_scale_v")
_DERIVED_KEYS = ("rq_kohm", "cg_pf", "crosstalk", "pde")
"""A type or a datasheet derives these from other constants, which they must not follow here."""


def varied_keys(channels: Sequence[Tables]) -> tuple[str, ...]:
    """The keys that have an error in any channel."""
    return tuple(sorted({key for tables in channels for key in errors_of(tables)}))


def errors_of(tables: Tables) -> dict[str, float]:
    """One standard deviation for each constant in the completed `sipm` and `readout` that has one.

    It is given singly, or else by the covariance. A cell model's constant is named `MODEL.KEY`.
    """
    sipm = tables["sipm"]
    of_readout = tables.get("readout", {}).get("errors")
    errors = dict(sipm.get("errors", {})) | (of_readout if isinstance(of_readout, dict) else {})
    errors |= model_errors(sipm)
    covariance = sipm.get("covariance", {"names": ()})
    for index, key in enumerate(covariance["names"]):
        is_given_otherwise = key in VOLTAGE_KEYS and bool(VOLTAGE_KEYS & errors.keys())
        is_of_another_model = "." in key and key.partition(".")[0] != model_name(sipm)
        if not (is_given_otherwise or is_of_another_model):
            errors.setdefault(key, math.sqrt(covariance["matrix"][index][index]))
    return {key: error for key, error in errors.items() if error > 0}


def correlation(sipm: Tables, keys: Sequence[str]) -> NDArray[np.float64]:
    """The correlation of `keys`: the calibration's where there is one, else none."""
    matrix = np.eye(len(keys))
    if "covariance" in sipm:
        covariance = Covariance.model_validate(sipm["covariance"])
        known = [index for index, name in enumerate(covariance.names) if name in keys]
        places = [keys.index(covariance.names[index]) for index in known]
        matrix[np.ix_(places, places)] = covariance.correlation()[np.ix_(known, known)]
    return matrix


def moved_tables(tables: Tables, shifts: Mapping[str, float]) -> Tables:
    """The keys of `sipm` and `readout` that move the constants of these completed tables at once.

    Merge them over the settings as they were given. They spell out the circuit, so that no
    constant follows another; an estimate that is not in `shifts` stays one, with its error.
    """
    sipm = tables["sipm"]
    keys = _moved_sensor_keys(sipm, operated_sensor(sipm), shifts)
    moved = {*shifts, *(keys.keys() & VOLTAGE_KEYS)}
    if moved >= {"cd_ff", "gain"}:
        moved.add("cq_ff")
    estimated = [key for key in sipm.get("estimated", ()) if key not in moved]
    if keys:
        keys = {key: sipm[key] for key in _DERIVED_KEYS if key in sipm} | keys
    if keys and estimated:
        errors = {key: error for key, error in sipm["errors"].items() if key in estimated}
        keys |= {"estimated": estimated, "errors": errors}
    return {"sipm": keys, "readout": _moved_readout_keys(tables.get("readout", {}), shifts)}


def moved_detector(detector: Detector, tables: Tables, shifts: Mapping[str, float]) -> Detector:
    """The detector of these completed tables, with its constants moved at once."""
    shifts = {key: shift for key, shift in shifts.items() if shift}
    sensor = detector.sensor
    readout = detector.readout
    if not shifts:
        return detector
    if keys := _moved_sensor_keys(tables["sipm"], sensor, shifts):
        sensor = _sensor_with(tables["sipm"], keys, shifts)
    if keys := _moved_readout_keys(tables["readout"], shifts):
        readout = readout.model_copy(update=keys)
    return Detector(sensor, readout)


def scale_of(sensor: Sensor, tables: Tables, key: str) -> float:
    """The change of a constant that would alter its effect by about the whole of it."""
    cell_ff = sensor.cd_ff + sensor.cq_ff
    if key in _SUPPLY_KEYS:
        return sensor.overvoltage_v
    if key in ("cd_ff", "cq_ff"):
        return cell_ff
    if key in ("crosstalk", "afterpulse", "gain_spread"):
        return 1.0
    if key == "gain":
        return cell_ff * sensor.overvoltage_v / FF_V_PER_ELECTRON
    if key == "cg_pf":
        return sensor.cg_pf + 1e-3 * sensor.cells * sensor.cq_ff
    return abs(_value(tables, sensor, key))


def room_to_move(detector: Detector, tables: Tables, shifts: Mapping[str, float]) -> float:
    """The multiple of these shifts at which the first constant meets its limit."""
    sensor = detector.sensor
    of_cq_ff = _cell_shift_ff(sensor, shifts) - shifts.get("cd_ff", 0.0) + shifts.get("cq_ff", 0.0)
    room = math.inf
    for key, shift in {**shifts, "cq_ff": of_cq_ff}.items():
        if shift and key in _LIMITS:
            limit = _LIMITS[key][shift > 0]
            room = min(room, max(0.0, (limit - _value(tables, sensor, key)) / shift))
    return room


def _value(tables: Tables, sensor: Sensor, key: str) -> float:
    sipm = tables["sipm"]
    if key in UNCERTAIN_KEYS:
        return float(tables["readout"].get(key) or 0.0)
    if "." in key:
        return _model_value(sipm, key)
    unset = sipm.get("reference_temperature_c", 25.0) if "temperature" in key else 0.0
    value = sipm.get(key, getattr(sensor, key, unset))
    return float(value) if isinstance(value, int | float) else 0.0


def _moved_readout_keys(readout: Tables, shifts: Mapping[str, float]) -> Tables:
    keys = {}
    for key in (key for key in shifts if key in UNCERTAIN_KEYS):
        value = readout.get(key) or 0.0
        if key != "cable_ns" and min(value, value + shifts[key]) <= 0:
            raise SettingsError(f"the error of {key} needs a larger readout.{key} beside it")
        keys[key] = max(0.0, float(value + shifts[key]))
    return keys


def _moved_sensor_keys(sipm: Tables, sensor: Sensor, shifts: Mapping[str, float]) -> Tables:
    """As in the paper, Cd moves at fixed gain and the overvoltage at fixed capacitances."""
    shifts = {key: float(shift) for key, shift in shifts.items() if key not in UNCERTAIN_KEYS}
    if not shifts:
        return {}
    if "spot_sigma" in shifts and not sensor.spot_sigma:
        raise SettingsError("sipm.errors.spot_sigma needs sipm.spot_sigma beside it")
    keys = _moved_capacitances(sensor, shifts) | _moved_voltages(sipm, shifts)
    for key, shift in shifts.items():
        if "." in key:
            model, _, name = key.partition(".")
            value = _model_value(sipm, key)
            lowest = 0.0 if value >= 0 else -math.inf
            keys.setdefault(model, {})[name] = max(lowest, value + shift)
        elif key not in ("cd_ff", "gain", *_SUPPLY_KEYS):
            value = keys.get(key, _value({"sipm": sipm}, sensor, key))
            keys[key] = _within_limits(key, value, shift)
    for name in _POSITIVE_KEYS:
        if keys.get(name, 1.0) <= 0:
            raise SettingsError(f"{_errors_named(shifts)} so large that {name} would be negative")
    return keys


def _moved_capacitances(sensor: Sensor, shifts: Mapping[str, float]) -> Tables:
    if not shifts.keys() & {"cd_ff", "gain"}:
        return {"cd_ff": sensor.cd_ff, "cq_ff": sensor.cq_ff}
    cell_ff = sensor.cd_ff + sensor.cq_ff + _cell_shift_ff(sensor, shifts)
    cd_ff = min(cell_ff, sensor.cd_ff + shifts.get("cd_ff", 0.0))
    return {"cd_ff": cd_ff, "cq_ff": cell_ff - cd_ff}


def _cell_shift_ff(sensor: Sensor, shifts: Mapping[str, float]) -> float:
    """The change of Cd + Cq that the shift of the gain stands for."""
    return shifts.get("gain", 0.0) * FF_V_PER_ELECTRON / sensor.overvoltage_v


def _moved_voltages(sipm: Tables, shifts: Mapping[str, float]) -> Tables:
    """With a bias, which the user has set, a change of the overvoltage is one of breakdown."""
    if not shifts.keys() & _SUPPLY_KEYS:
        return {}
    rise_v = shifts.get("overvoltage_v", 0.0) - shifts.get("breakdown_v", 0.0)
    if "bias_v" not in sipm:
        return {"overvoltage_v": sipm["overvoltage_v"] + (rise_v + shifts.get("bias_v", 0.0))}
    bias_v = sipm["bias_v"] + shifts.get("bias_v", 0.0)
    return {"bias_v": bias_v, "breakdown_v": sipm["breakdown_v"] - rise_v}


def _within_limits(key: str, value: float, shift: float) -> float:
    lowest, highest = _LIMITS.get(key, (-math.inf, math.inf))
    if key == "rq_kohm" and value + shift >= 0:  # an error of 100 % stands for a factor of two
        lowest = value / 2
    return min(highest, max(lowest, value + shift))


def _model_value(sipm: Tables, constant: str) -> float:
    model, _, key = constant.partition(".")
    value = sipm.get(model, {}).get(key)
    if not isinstance(value, float):
        raise SettingsError(f"the error of sipm.{constant} needs a number beside it")
    return value


def _sensor_with(sipm: Tables, keys: Tables, shifts: Mapping[str, float]) -> Sensor:
    values = {key: value for key, value in sipm.items() if key != "gain"} | keys
    model = model_name(sipm)
    if model in keys:
        values[model] = sipm[model] | keys[model]
    try:
        return operated_sensor(values)
    except SettingsError as error:
        raise SettingsError(f"{_errors_named(shifts)} so large that {error}") from None


def _errors_named(shifts: Mapping[str, float]) -> str:
    if len(shifts) > 1:
        return f"the errors of {', '.join(shifts)} are"
    model, dot, key = next(iter(shifts)).rpartition(".")
    return f"sipm.{model}{dot}errors.{key} is"
