"""The errors of the sensor's constants, and the sensor with one of them moved by its error."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import SettingsError
from sipmreco._hooks.readout import UNCERTAIN_KEYS
from sipmreco._hooks.sensor import Covariance
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.sensor.circuit import FF_V_PER_ELECTRON
from sipmreco._settings.cell_models import model_errors, model_name
from sipmreco._settings.sensors import operated_sensor
from sipmreco.plugin import Detector, Sensor

_VOLTAGES = {"overvoltage_v", "breakdown_v"}
_LIMITS = {
    "crosstalk": (0.0, 0.49),
    "afterpulse": (0.0, 0.49),
    "gain_spread": (0.0, 0.5),
    "cg_pf": (0.0, math.inf),
    "cq_ff": (0.0, math.inf),
    "illuminated_fraction": (1e-6, 1.0),
    "spot_sigma": (0.02, math.inf),
    "background_ghz": (0.0, math.inf),
}


def varied_keys(channels: Sequence[Tables]) -> tuple[str, ...]:
    """The keys that have an error in any channel."""
    return tuple(sorted({key for tables in channels for key in _errors(tables)}))


def _errors(tables: Tables) -> dict[str, float]:
    """The errors that are given one by one, and those that only a covariance gives."""
    sipm = tables["sipm"]
    of_readout = tables.get("readout", {}).get("errors")
    errors = dict(sipm.get("errors", {})) | (of_readout if isinstance(of_readout, dict) else {})
    errors |= model_errors(sipm)
    covariance = sipm.get("covariance", {"names": ()})
    for index, key in enumerate(covariance["names"]):
        is_given_otherwise = key in _VOLTAGES and bool(_VOLTAGES & errors.keys())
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


def shifted_detector(detector: Detector, tables: Tables, key: str, sign: int) -> Detector:
    """The detector of these completed tables, with one constant moved by its error."""
    shift = sign * _errors(tables).get(key, 0.0)
    if key in UNCERTAIN_KEYS and shift:
        value = getattr(detector.readout, key, None) or 0.0
        if key != "cable_ns" and min(value, value + shift) <= 0:
            raise SettingsError(f"the error of {key} needs a larger readout.{key} beside it")
        readout = detector.readout.model_copy(update={key: max(0.0, value + shift)})
        return Detector(detector.sensor, readout)
    if key == "spot_sigma" and shift and not detector.sensor.spot_sigma:
        raise SettingsError(f"sipm.errors.{key} needs sipm.{key} beside it")
    if not shift:
        return detector
    shifted = _with_shifted_model if "." in key else _shifted
    return Detector(shifted(tables["sipm"], key, shift), detector.readout)


def _with_shifted_model(sipm: Tables, constant: str, shift: float) -> Sensor:
    """The sensor with the constant `MODEL.KEY` moved. One that is not negative stops at zero."""
    model, _, key = constant.partition(".")
    value = sipm.get(model, {}).get(key)
    if not isinstance(value, float):
        raise SettingsError(f"the error of sipm.{constant} needs a number beside it")
    moved = max(0.0, value + shift) if value >= 0 else value + shift
    try:
        return operated_sensor(sipm | {model: sipm[model] | {key: moved}})
    except SettingsError as error:
        raise SettingsError(f"sipm.{model}.errors.{key} is so large that {error}") from None


def _shifted(sipm: Tables, key: str, shift: float) -> Sensor:
    """As in the paper, Cd moves at fixed gain and the overvoltage at fixed capacitances."""
    sensor = operated_sensor(sipm)
    values = {name: value for name, value in sipm.items() if name != "gain"}
    values |= {"cd_ff": sensor.cd_ff, "cq_ff": sensor.cq_ff}
    if key in ("cd_ff", "gain"):
        total_ff = sensor.cd_ff + sensor.cq_ff
        total_ff += shift * FF_V_PER_ELECTRON / sensor.overvoltage_v if key == "gain" else 0.0
        values["cd_ff"] = min(total_ff, sensor.cd_ff + (shift if key == "cd_ff" else 0.0))
        values["cq_ff"] = total_ff - values["cd_ff"]
    elif key in ("overvoltage_v", "bias_v", "breakdown_v"):
        supply = "bias_v" if "bias_v" in values else "overvoltage_v"
        values[supply] += -shift if key == "breakdown_v" else shift
    else:
        unset = values.get("reference_temperature_c", 25.0) if "temperature" in key else 0.0
        lowest, highest = _LIMITS.get(key, (-math.inf, math.inf))
        value = values.get(key, getattr(sensor, key, unset))
        if key == "rq_kohm" and value + shift >= 0:  # an error of 100 % stands for a factor of two
            lowest = value / 2
        values[key] = min(highest, max(lowest, value + shift))
    for name in ("overvoltage_v", "rq_kohm", "cd_ff", "pde", "afterpulse_ns", "pde_scale_v"):
        if values.get(name, 1.0) <= 0:
            raise SettingsError(f"sipm.errors.{key} is so large that {name} would be negative")
    return operated_sensor(values)
