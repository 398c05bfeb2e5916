"""The circuit of a sensor, estimated from its datasheet, for `[sipm]` and sensor types alike.

The constants describe the S13360-6025PE of arXiv:2010.14886, the onsemi J series' recharge times,
and the Hamamatsu and FBK cells of 15 and 25 um in Lab5015/Lab5015SiPMModel.
"""

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.sensor.circuit import FF_V_PER_ELECTRON

KEYS = ("terminal_pf", "recovery_ns")
CELL_KEYS = frozenset({"rq_kohm", "cd_ff", "cq_ff"})
"""While one of these is an estimate, nobody has measured the sensor."""

_USUAL_RQ_KOHM = 420.0
_AT_CELL_FF = 20.0
_RQ_POWER = -0.25
"""Rq falls slowly with the cell's capacitance. Known sensors lie within a factor of two."""
_RECOVERY_ERROR = 0.25
"""Datasheets define their recovery time in different ways, and some include a load."""
_USUAL_CQ_SHARE = 0.2
_USUAL_CG_SHARE = 0.11
_CQ_SHARE_ERROR = 0.12
"""Of a cell's Cd + Cq; the grid's is for each cell."""
_LEAST_SHARE = 0.02
_TERMINAL_RATIOS = (0.3, 30.0)
"""A terminal capacitance that lies further from that of all cells is a mistake."""
_USUAL_CROSSTALK = 0.04
_CROSSTALK_ERROR = 0.06
"""The paper measured 0.05 where the datasheet says 0.01."""
_GAIN_ERROR = 0.05
_OVERVOLTAGE_ERROR_V = 0.15
_BREAKDOWN_ERROR = 0.02
"""Of a type's typical breakdown voltage. Datasheets allow 1 to 15 % either way."""


def estimates(values: Tables, overvoltage_v: float, name: str) -> Tables:
    """The circuit's keys that `values` leave open and that `terminal_pf` or `recovery_ns` give."""
    found: Tables = {}
    cell_ff = _cell_ff(values, overvoltage_v)
    if not values.keys() & set(KEYS) or cell_ff is None:
        return found
    if "recovery_ns" in values:
        found["rq_kohm"] = 1e3 * values["recovery_ns"] / cell_ff
    if "terminal_pf" in values and "cells" in values:
        found |= _capacitances(values, cell_ff, name)
        if not values.keys() & {"rq_kohm", "recovery_ns"}:
            found["rq_kohm"] = _USUAL_RQ_KOHM * (cell_ff / _AT_CELL_FF) ** _RQ_POWER
        if "crosstalk" not in values:
            found["crosstalk"] = _USUAL_CROSSTALK
    return {key: float(f"{value:.6g}") for key, value in found.items()}


def estimated_errors(values: Tables, overvoltage_v: float, estimated: set[str]) -> Tables:
    """One standard deviation for the `estimated` keys, and for the overvoltage beside them."""
    cell_ff = _cell_ff(values, overvoltage_v) or 0.0
    errors = {
        "gain": _GAIN_ERROR * cell_ff * overvoltage_v / FF_V_PER_ELECTRON,
        "crosstalk": max(_CROSSTALK_ERROR, values.get("crosstalk", 0.0) / 2),
        "rq_kohm": values["rq_kohm"] * (_RECOVERY_ERROR if "recovery_ns" in values else 1),
        "cd_ff": _CQ_SHARE_ERROR * cell_ff,
        "cg_pf": 1e-3 * _CQ_SHARE_ERROR * cell_ff * values["cells"],
    }
    errors = {key: error for key, error in errors.items() if key in estimated}
    if "breakdown_v" in estimated:
        errors["breakdown_v"] = min(_BREAKDOWN_ERROR * values["breakdown_v"], overvoltage_v / 4)
    elif estimated & {*CELL_KEYS, "gain", "overvoltage_v"}:
        errors["overvoltage_v"] = min(_OVERVOLTAGE_ERROR_V, overvoltage_v / 10)
    return {key: float(f"{error:.6g}") for key, error in errors.items()}


def _cell_ff(values: Tables, overvoltage_v: float) -> float | None:
    if "gain" in values:
        return float(values["gain"] * FF_V_PER_ELECTRON / overvoltage_v)
    return values["cd_ff"] + values["cq_ff"] if {"cd_ff", "cq_ff"} <= values.keys() else None


def _capacitances(values: Tables, cell_ff: float, name: str) -> Tables:
    """At a datasheet's low frequency Rq bridges Cq, so the terminals see all Cd and the grid."""
    all_cells_pf = 1e-3 * values["cells"] * cell_ff
    ratio = values["terminal_pf"] / all_cells_pf
    if not _TERMINAL_RATIOS[0] < ratio < _TERMINAL_RATIOS[1]:
        raise SettingsError(
            f"{name}.terminal_pf = {values['terminal_pf']:g} does not fit the cells and the gain, "
            f"which give about {all_cells_pf:.3g} pF; check all three, and the overvoltage"
        )
    found = {}
    if "cd_ff" in values or "cq_ff" in values:
        cd_ff = values.get("cd_ff") or cell_ff - values["cq_ff"]
    else:
        # What the ratio has beyond the usual one comes half from less Cq, half from more Cg.
        cq_share = _USUAL_CQ_SHARE - (ratio - 1 + _USUAL_CQ_SHARE - _USUAL_CG_SHARE) / 2
        cq_share = max(cq_share, _CQ_SHARE_ERROR, 1 - ratio + _LEAST_SHARE)
        cd_ff = (1 - cq_share) * cell_ff
        found["cd_ff"] = cd_ff
    return found | {"cg_pf": max(0.0, values["terminal_pf"] - 1e-3 * values["cells"] * cd_ff)}
