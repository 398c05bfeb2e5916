"""The Hamamatsu types, the paper's fitted sensor, and the ideal one."""

from sipmreco.plugin import Estimated, SensorType, Sourced

_DATASHEET = "Hamamatsu S13360 datasheet"
_TABLE_1 = "arXiv:2010.14886, table 1"
_TABLE_2 = "arXiv:2010.14886, table 2"
_LIKE_6025 = "as measured for the S13360-6025PE"

_CELL_25_UM = {"rq_kohm": 750.0, "cd_ff": 20.6, "cq_ff": 1.6}
_GRID_6_MM_PF = 41.1
_SERIES = {
    "breakdown_v": Estimated(53.0, f"typical; the {_DATASHEET} allows 5 V either way"),
    "breakdown_mv_per_k": Estimated(54.0, "as commonly quoted; not checked against the datasheet"),
    "rq_percent_per_k": Estimated(-0.2, "size from arXiv:2010.14886, section 6; sign assumed"),
}


def _datasheet(**values: float) -> dict[str, Sourced]:
    """These values, each marked as coming from the S13360 datasheet."""
    return {key: Sourced(value, _DATASHEET) for key, value in values.items()}


def _s13360(side_mm: float, pitch_um: int, cells: int) -> SensorType:
    """A square sensor of Hamamatsu's S13360 series, with cells of 25 or 50 um."""
    grid_pf = round(_GRID_6_MM_PF * (side_mm / 6) ** 2, 2)
    values = {
        **_SERIES,
        **_datasheet(cells=cells),
        "cg_pf": Estimated(grid_pf, "the S13360-6025PE's, scaled by area"),
        "pde_curve": Estimated("paper", _LIKE_6025),
    }
    if pitch_um == 50:
        values |= _datasheet(overvoltage_v=3.0, gain=1.7e6, pde=0.40, crosstalk=0.03)
        values["cd_ff"] = Estimated(84.2, "the gain's 90.8 fF, split as in the S13360-6025PE")
        values["rq_kohm"] = Estimated(286.0, "for a recovery time of 26 ns; 23 to 29 are in use")
    else:
        values |= _datasheet(overvoltage_v=5.0, pde=0.25, crosstalk=0.01)
        values |= {key: Estimated(value, _LIKE_6025) for key, value in _CELL_25_UM.items()}
    if (side_mm, pitch_um) == (6, 25):
        circuit = {**_CELL_25_UM, "cg_pf": _GRID_6_MM_PF}
        values |= {key: Sourced(value, _TABLE_1) for key, value in circuit.items()}
        values["pde_curve"] = Sourced("paper", "arXiv:2010.14886, appendix B")
    name = f"S13360-{round(side_mm * 10)}{pitch_um}"
    description = f"Hamamatsu, {side_mm:g} mm square, {pitch_um} um cells"
    return SensorType(description, values, aliases=(name, f"{name}CS"))


_CATALOGUE = {
    f"{kind.aliases[0]}PE": kind
    for kind in (
        _s13360(1.3, 25, 2668),
        _s13360(3, 25, 14400),
        _s13360(6, 25, 57600),
        _s13360(1.3, 50, 667),
        _s13360(3, 50, 3600),
        _s13360(6, 50, 14400),
    )
}


def _s12572(pitch_um: int, cells: int, overvoltage_v: float, gain: float) -> SensorType:
    """A sensor of Hamamatsu's S12572 series, which is 3 mm square."""
    numbers = {"cells": cells, "overvoltage_v": overvoltage_v, "gain": gain}
    numbers |= {"pde": 0.35, "terminal_pf": 320}
    values = {key: Sourced(value, "Hamamatsu S12572 datasheet") for key, value in numbers.items()}
    values["breakdown_v"] = Estimated(65.0, "typical; the datasheet allows 10 V either way")
    values["crosstalk"] = Estimated(0.2, "not in the datasheet's table; the cells have no trenches")
    name = f"S12572-{pitch_um:03d}"
    description = f"Hamamatsu, 3 mm square, {pitch_um} um cells"
    return SensorType(description, values, {"crosstalk": 0.15}, aliases=(f"{name}C", f"{name}P"))


def _s14160() -> SensorType:
    """Hamamatsu's S14160-3015PS."""
    numbers = {
        "cells": 39984,
        "breakdown_v": 38.0,
        "overvoltage_v": 4.0,
        "gain": 3.6e5,
        "pde": 0.32,
    }
    values = {key: Sourced(n, "the datasheet, at second hand") for key, n in numbers.items()}
    values["terminal_pf"] = Estimated(525.0, "91 % of the cells' capacitance, as is usual")
    return SensorType("Hamamatsu, 3 mm square, 15 um cells", values, aliases=("S14160-3015",))


_CATALOGUE |= {
    "S12572-025": _s12572(25, 14400, 3.5, 5.15e5),
    "S12572-050": _s12572(50, 3600, 2.6, 1.25e6),
    "S12572-100": _s12572(100, 900, 1.4, 2.8e6),
    "S14160-3015PS": _s14160(),
}
_PAPER = _CATALOGUE["S13360-6025PE"].values
_FITTED = {
    "rq_kohm": (794.0, 31.0),
    "cd_ff": (20.84, 0.22),
    "cg_pf": (41.1, 1.9),
    "gain": (7.13e5, 0.21e5),
    "crosstalk": (0.051, 0.013),
    "breakdown_v": (51.914, 0.066),
}

SENSOR_TYPES = {
    **_CATALOGUE,
    "S13360-6025PE-fit": SensorType(
        "the one sensor that the paper fitted, with its errors; the paper ran it at 57.15 V",
        {key: value for key, value in _PAPER.items() if key != "cq_ff"}
        | {key: Sourced(value, _TABLE_2) for key, (value, _) in _FITTED.items()},
        errors={key: error for key, (_, error) in _FITTED.items()},
    ),
    "ideal": SensorType(
        "never saturates; without a template, its pulse is that of the S13360-6025PE",
        {key: _PAPER[key] for key in ("cells", "overvoltage_v", "cg_pf", *_CELL_25_UM)}
        | {"pde": Sourced(1.0, "by definition"), "crosstalk": Sourced(0.0, "by definition")},
        saturates=False,
    ),
    "custom": SensorType("no values of its own: `[sipm]` gives them all", {}),
}
