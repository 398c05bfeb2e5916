"""From a `[sipm]` table and its type to the sensor as it is operated."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from sipmreco._errors import SettingsError, suggestion
from sipmreco._hooks.readout import UNCERTAIN_KEYS
from sipmreco._hooks.sensor import MEASURED, VOLTAGE_KEYS, PdeCurve, SensorSettings, check_bias
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Message, Setting
from sipmreco._physics.sensor import pde
from sipmreco._physics.sensor.circuit import FF_V_PER_ELECTRON
from sipmreco._settings import cell_models, datasheet, defaults
from sipmreco._settings.merging import merge
from sipmreco._settings.registry import registry
from sipmreco._settings.validation import MissingSettingError, as_table, dump, validate
from sipmreco.plugin import Estimated, Sensor, SensorType

REFERENCE_C = 25.0
_CURVE_KEYS = {"pde_coefficients": "paper", "pde_scale_v": "exponential", "pde_table": "table"}
_OF_SENSOR = frozenset(field.name for field in dataclasses.fields(Sensor))
_TRIED_SHARES = np.linspace(0, 1, 16)
"""A PDE curve is checked at these shares of the overvoltage."""
_NUMBERS = [
    *(
        key
        for key, field in SensorSettings.model_fields.items()
        if field.annotation == float | None and key not in datasheet.KEYS
    ),
    "background_ghz",
    *UNCERTAIN_KEYS,  # a scan's covariance joins the readout's to the sensor's
]


def complete_sensor(table: Any, name: str = "sipm") -> Tables:
    """The table with its type's values filled in, and scaled where they follow the overvoltage."""
    given = _checked(table, name)
    in_covariance = set(given.get("covariance", {}).get("names", ()))
    for key in (*given["errors"], *(in_covariance - set(cell_models.model_constants()))):
        if key not in _NUMBERS:
            raise SettingsError(f"unknown setting {name}.errors.{key}; {suggestion(key, _NUMBERS)}")
    for key in given.get("estimated", ()):
        if key not in SensorSettings.model_fields and key not in registry().cell_models.by_name:
            hint = suggestion(key, _NUMBERS)
            raise SettingsError(f"{name}.estimated names the unknown key '{key}'; {hint}")
    if set(given) <= {"errors", "exact"}:
        raise MissingSettingError(
            Message(
                "no sensor is named: give ",
                Setting("sipm.type", "TYPE"),
                " (see `sipmreco plugins`; 'ideal' corrects nothing), or describe one in [sipm]",
            )
        )
    try:
        given["type"] = registry().sensors.name(given.get("type", defaults.SENSOR), f"{name}.type")
    except SettingsError as error:
        hint = "; a sensor of your own needs no type" if "cells" in given else ""
        raise SettingsError(f"{error}{hint}") from None
    of_type = _type_values(given["type"])
    values = merge(of_type, given, "sipm")
    if "gain" in given and "cq_ff" in given and "cd_ff" not in given:
        values.pop("cd_ff", None)
    estimated = set(values.pop("estimated"))
    if values.keys() & set(datasheet.KEYS):
        _require(values, name, "cells", *(["gain"] * (not values.keys() >= {"cd_ff", "cq_ff"})))
        estimated |= _from_datasheet(values, name)
    _require(values, name, "cells", "rq_kohm", "cg_pf", "pde")
    for key, curve in _CURVE_KEYS.items():
        if key in values:
            values.setdefault("pde_curve", curve)
    overvoltage_v = _overvoltage_v(values, name)
    _scale_to_overvoltage(values, scaled_type_values(given["type"], given), overvoltage_v, name)
    estimated = _in_use(estimated, values) | _typical_keys(estimated, given, values)
    _add_estimated_errors(values, overvoltage_v, estimated)
    if estimated:
        values["estimated"] = sorted(estimated)
    else:
        values.pop("exact", None)
    values = {key: value for key, value in values.items() if key not in datasheet.KEYS}
    _checked(values, name)
    return cell_models.with_completed_model(values, name)


def _checked(table: Any, name: str) -> Tables:
    """The table with its keys checked. The tables of cell models are passed on as they are."""
    table = as_table(table, name)
    if "model" in table:  # a model that is not installed explains its unknown table
        registry().cell_models.name(table["model"], f"{name}.model")
    of_models = cell_models.model_tables(table, name)
    keys = {key: value for key, value in table.items() if key not in of_models}
    return dump(validate(SensorSettings, keys, name)) | of_models


def _from_datasheet(values: Tables, name: str) -> set[str]:
    found = datasheet.estimates(values, _overvoltage_v(values, name), name)
    values |= found
    return set(found)


def _in_use(estimated: set[str], values: Tables) -> set[str]:
    """Those of the estimates on which the sensor depends."""
    is_warm = "temperature_c" in values
    is_needed = {
        "breakdown_v": "bias_v" in values,
        "breakdown_mv_per_k": is_warm and "bias_v" in values,
        "rq_percent_per_k": is_warm,
        "gain": True,  # the capacitances may stand for it
        "crosstalk": True,  # it is zero where none is given
    }
    return {key for key in estimated if is_needed.get(key, key in values)}


def _typical_keys(estimated: set[str], given: Tables, values: Tables) -> set[str]:
    """The keys that hold only a datasheet's typical value, if nobody has measured the sensor."""
    if given.keys() & set(datasheet.KEYS):
        return {"gain", "crosstalk"}
    if not estimated & datasheet.CELL_KEYS & values.keys():
        return set()
    has_gain = "gain" in given or given.keys() >= {"cd_ff", "cq_ff"}
    return ({"gain", "crosstalk"} - given.keys()) - ({"gain"} if has_gain else set())


def _add_estimated_errors(values: Tables, overvoltage_v: float, estimated: set[str]) -> None:
    """Give each estimate an error in `values`, unless it has one already."""
    given = {*values["errors"], *values.get("covariance", {}).get("names", ())}
    if given & {*VOLTAGE_KEYS, "bias_v"}:
        given |= VOLTAGE_KEYS
    errors = datasheet.estimated_errors(values, overvoltage_v, estimated)
    values["errors"] = {key: errors[key] for key in errors if key not in given} | values["errors"]


def operated_sensor(values: Tables, name: str = "sipm") -> Sensor:
    """The sensor that a completed table describes."""
    overvoltage_v = _overvoltage_v(values, name)
    cd_ff, cq_ff = _capacitances_ff(values, overvoltage_v, name)
    rq_kohm = values["rq_kohm"] * (1 + _warming(values, "rq_percent_per_k", name) / 100)
    if rq_kohm <= 0:
        raise SettingsError(f"{name}.temperature_c makes rq_kohm negative")
    keys = {
        key: _frozen(values[key]) for key in values.keys() & _OF_SENSOR if values[key] != MEASURED
    }
    keys.update(overvoltage_v=overvoltage_v, cd_ff=cd_ff, cq_ff=cq_ff, rq_kohm=rq_kohm)
    keys.update(pde_curve=_curve(values, overvoltage_v, name), saturates=_type(values).saturates)
    # A sensor that never saturates has no use for another model than the default.
    keys["model"] = cell_models.make_model(values if keys["saturates"] else {}, name)
    return Sensor(**keys)


def estimated_keys(sipm: Tables) -> list[str]:
    """The keys of a completed table that were guessed, and not taken from a datasheet."""
    of_type = _type(sipm).values
    published = {key for key, entry in of_type.items() if not isinstance(entry, Estimated)}
    return [key for key in sipm.get("estimated", ()) if key not in published and key != "gain"]


def _type(values: Tables) -> SensorType:
    return registry().sensors.by_name[values["type"]]


@functools.cache
def _type_values(type_name: str) -> Tables:
    """A type's values, with the list of those that are estimates.

    Its gain is turned into a capacitance, which holds at any overvoltage.
    """
    sensors = registry().sensors
    kind = sensors.by_name[type_name]
    name = f"{sensors.packages[type_name]}: {type_name}"
    table = {key: getattr(value, "value", value) for key, value in kind.values.items()}
    values = _checked(table | {"errors": dict(kind.errors)}, name)
    estimated = {key for key, entry in kind.values.items() if isinstance(entry, Estimated)}
    if "gain" in values:
        _require(values, name, "overvoltage_v")
        estimated |= _from_datasheet(values, name)
        values.pop("terminal_pf", None)
        if "recovery_ns" in values:  # it stays, since it gives Rq a smaller error
            del values["rq_kohm"]
        values["cd_ff"], values["cq_ff"] = _capacitances_ff(values, values["overvoltage_v"], name)
        del values["gain"]
    return values | {"estimated": sorted(estimated - set(datasheet.KEYS))}


def _require(values: Tables, name: str, *keys: str) -> None:
    if missing := [key for key in keys if key not in values]:
        by_type = Message("; or name a type with ", Setting("sipm.type"))
        hint = by_type if values.get("type") == defaults.SENSOR else ""
        if {"rq_kohm", "cg_pf"} & set(missing):
            hint = "; a datasheet's terminal_pf can stand for the circuit" + hint
        raise MissingSettingError(f"[{name}] needs {', '.join(missing)}" + hint)


def _warming(values: Tables, coefficient: str, name: str) -> float:
    """A temperature coefficient times the distance from the reference temperature."""
    reference_c = values.get("reference_temperature_c", REFERENCE_C)
    if values.get("temperature_c", reference_c) == reference_c:
        return 0.0
    _require(values, name, coefficient)
    return float(values[coefficient] * (values["temperature_c"] - reference_c))


def _overvoltage_v(values: Tables, name: str) -> float:
    if "bias_v" not in values:
        _require(values, name, "overvoltage_v")
        return float(values["overvoltage_v"])
    _require(values, name, "breakdown_v")
    breakdown_v = values["breakdown_v"] + _warming(values, "breakdown_mv_per_k", name) / 1000
    try:
        check_bias(values["bias_v"], breakdown_v)
    except ValueError as error:
        raise SettingsError(f"[{name}]: {error}") from None
    return round(float(values["bias_v"] - breakdown_v), 12)


def _capacitances_ff(values: Tables, overvoltage_v: float, name: str) -> tuple[float, float]:
    if len({"cd_ff", "cq_ff", "gain"} & values.keys()) < 2:
        raise MissingSettingError(f"[{name}] needs two of cd_ff, cq_ff and gain")
    if "gain" not in values:
        return values["cd_ff"], values["cq_ff"]
    total = values["gain"] * FF_V_PER_ELECTRON / overvoltage_v
    cd_ff = values["cd_ff"] if "cd_ff" in values else total - values["cq_ff"]
    cq_ff = total - cd_ff
    agrees = math.isclose(total, cd_ff + values.get("cq_ff", cq_ff), rel_tol=2e-3)
    if cq_ff < -1e-9 * total or cd_ff <= 0 or not agrees:
        given = " and ".join(f"{k} = {values[k]:g}" for k in ("cd_ff", "cq_ff") if k in values)
        raise SettingsError(
            f"{name}.gain = {values['gain']:g} at {overvoltage_v:g} V means cd_ff + cq_ff = "
            f"{total:.4g}, which contradicts {given}"
        )
    return cd_ff, max(0.0, cq_ff)


def scaled_type_values(type_name: str, given: Tables) -> Tables:
    """A type's overvoltage, and those of its values that follow it and are not `given`."""
    of_type = _type_values(type_name)
    if "overvoltage_v" not in of_type:
        return {}
    saturates = registry().sensors.by_name[type_name].saturates
    keys = ("crosstalk", "pde") if saturates else ("crosstalk",)
    scaled = {key: of_type[key] for key in keys if key in of_type and key not in given}
    return {"overvoltage_v": of_type["overvoltage_v"], **scaled}


def _scale_to_overvoltage(values: Tables, of_type: Tables, overvoltage_v: float, name: str) -> None:
    type_v = of_type.get("overvoltage_v", overvoltage_v)
    if overvoltage_v == type_v:
        return
    if "crosstalk" in of_type:
        values["crosstalk"] *= overvoltage_v / type_v
    if "pde" in of_type:
        curve = _curve(values, overvoltage_v, name)
        now = _checked_pde(curve, overvoltage_v)
        values["pde"] = min(1.0, values["pde"] * now / _checked_pde(curve, type_v))


def _curve(values: Tables, overvoltage_v: float, name: str) -> PdeCurve:
    kind = values.get("pde_curve", "paper")
    key = next(key for key, curve in _CURVE_KEYS.items() if curve == kind)
    if kind != "paper":
        _require(values, name, key)
    type_curve = None if "pde_curve" in values else _type(values).pde_curve
    parameters = _frozen(values[key]) if key in values else pde.PAPER_COEFFICIENTS
    curve = type_curve or _shared_curve(kind, parameters)
    if math.isnan(_checked_pde(curve, overvoltage_v)):
        raise SettingsError(
            f"{name}.pde_curve must be positive at {overvoltage_v:g} V, and nowhere negative below"
        )
    return curve


@functools.lru_cache(maxsize=64)
def _checked_pde(curve: PdeCurve, overvoltage_v: float) -> float:
    """The `curve` at this overvoltage; NaN unless it is positive there, and not negative below."""
    tried = np.asarray(curve(_TRIED_SHARES * overvoltage_v), float)
    if tried.shape != _TRIED_SHARES.shape:
        return math.nan
    values: list[float] = tried.tolist()
    is_possible = math.isfinite(sum(values)) and min(values) >= 0 and values[-1] > 0
    return values[-1] if is_possible else math.nan


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, (list, tuple)) else value


@functools.lru_cache(maxsize=4096)
def _shared_curve(kind: str, parameters: Any) -> PdeCurve:
    """One object for equal curves, so that channels share their table."""
    if kind == "paper":
        return functools.partial(pde.paper_curve, coefficients=parameters)
    if kind == "exponential":
        return functools.partial(pde.exponential_curve, scale_v=parameters)
    return functools.partial(pde.tabulated_curve, points=parameters)
