"""Makes the twin of a detector whose constants are estimates."""

import functools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import template_of
from sipmreco._hooks.sensor import VOLTAGE_KEYS
from sipmreco._hooks.settings_base import Tables
from sipmreco._hooks.twin import Twin, set_twin
from sipmreco._settings import datasheet
from sipmreco._settings.sensor_errors import errors_of, moved_detector, scale_of
from sipmreco._settings.sensors import operated_sensor
from sipmreco.plugin import Detector, Readout, Transfer

_CIRCUIT_KEYS = ("overvoltage_v", "rq_kohm", "cd_ff", "cq_ff", "cg_pf")
_LIMITED_KEYS = ("afterpulse", "illuminated_fraction", "spot_sigma", "background_ghz")
"""These have an upper limit, so they are rounded down."""
_LEFT_OUT = ("bias_v", "breakdown_v", "temperature_c", "gain", "errors", "covariance")
"""The operated circuit holds what these do to it."""
_VALUES_PER_OCTAVE = 3
_ERRORS_PER_OCTAVE = 8
_CROSSTALK_STEP = 0.05


@dataclass(frozen=True)
class _Likeness:
    """All that a twin depends on. The electronics behind the load do not matter."""

    sipm_and_errors: str
    load: Transfer
    has_template: bool
    readout: Readout = field(compare=False)


def offer_twin(detector: Detector, tables: Tables) -> None:
    """Give the detector of these completed tables a twin, if it rests on unchecked estimates."""
    sipm = tables["sipm"]
    is_settled = sipm.get("exact") or "checked_photons" in sipm or not detector.sensor.saturates
    errors = {} if is_settled else _errors_of_estimates(sipm)
    if errors:
        set_twin(detector, functools.partial(_twin_for, detector, {"sipm": sipm}, errors))


def _errors_of_estimates(sipm: Tables) -> dict[str, float]:
    """The table of a cell model is an estimate as a whole."""
    estimated = set(sipm.get("estimated", ()))
    if not estimated:
        return {}
    if estimated & {*datasheet.CELL_KEYS, "gain", *VOLTAGE_KEYS}:
        estimated |= VOLTAGE_KEYS
    errors = errors_of({"sipm": sipm})
    return {key: error for key, error in errors.items() if key.partition(".")[0] in estimated}


def _twin_for(detector: Detector, tables: Tables, errors: dict[str, float]) -> Twin:
    sipm = tables["sipm"]
    if not any("temperature" in key or key.endswith("_per_k") for key in errors):
        sipm = _rounded(sipm, detector)
    shares = {}
    for key, error in errors.items():
        share = error / (scale_of(detector.sensor, tables, key) or 1.0)
        shares[key] = _on_grid(share, _ERRORS_PER_OCTAVE)
    readout = detector.readout
    has_template = template_of(detector) is not None
    return _twin(_Likeness(json.dumps([sipm, shares]), readout.load(), has_template, readout))


def _rounded(sipm: Tables, detector: Detector) -> Tables:
    sensor = detector.sensor
    rounded = {key: value for key, value in sipm.items() if key not in _LEFT_OUT}
    for key in _CIRCUIT_KEYS:
        rounded[key] = _on_grid(getattr(sensor, key), _VALUES_PER_OCTAVE)
    for key in _LIMITED_KEYS:
        if value := getattr(sensor, key):
            rounded[key] = _on_grid(value, _VALUES_PER_OCTAVE, math.floor)
    rounded["crosstalk"] = _CROSSTALK_STEP * math.floor(sensor.crosstalk / _CROSSTALK_STEP)
    return rounded | {"pde": 1.0}


def _on_grid(value: float, per_octave: int, rounding: Callable[[float], int] = round) -> float:
    return float(2 ** (rounding(per_octave * math.log2(value)) / per_octave)) if value else 0.0


@functools.lru_cache(maxsize=1024)
def _twin(likeness: _Likeness) -> Twin:
    sipm, shares = json.loads(likeness.sipm_and_errors)
    tables = {"sipm": sipm, "readout": {}}
    detector = Detector(operated_sensor(sipm), likeness.readout)

    def moved(key: str, share: float) -> Detector:
        shift = share * (scale_of(detector.sensor, tables, key) or 1.0)
        try:
            return moved_detector(detector, tables, {key: shift})
        except SettingsError:  # no such sensor exists, so only the other side counts
            return detector

    pairs = [(moved(key, share), moved(key, -share)) for key, share in shares.items()]
    return Twin(detector, tuple(pairs))
