"""Sensors as records for the kernels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Record, Records, subroutine
from sipmreco._physics.lanes import WIDTH
from sipmreco._physics.sensor.cells import Cells
from sipmreco._physics.sensor.circuit import common_voltage
from sipmreco._physics.sensor.light_pattern import MAX_ZONES, zones_of
from sipmreco._physics.sensor.steady import steady_state
from sipmreco._physics.sensor.transfer import modes
from sipmreco._physics.sensor.traps import N_POOLS, PLAIN_CHARGES_PE, pool_charges_pe, pool_times_ns

MAX_MODES = 6
PDE_POINTS_PER_V = 200.0

_COPIED = (
    *("saturates", "lit_cells", "ganged", "gain_spread"),
    *("afterpulse", "afterpulse_ns", "background_per_ns"),
)
_RECORD = np.dtype(
    [
        ("saturates", "?"),
        ("lit_cells", "i8"),  # those that light can reach
        ("per_cell", "f8"),  # 1 / lit_cells
        ("ganged", "i8"),
        ("columns", "i8"),  # of each of the ganged sensors
        ("inside", "f8"),  # the share of crosstalk photons that stay on the sensor
        ("overvoltage_v", "f8"),
        ("tau_q_ns", "f8"),
        ("crosstalk", "f8"),
        ("afterpulse", "f8"),
        ("afterpulse_ns", "f8"),
        *((name, "f8", (N_POOLS,)) for name in ("pool_ns", "pool_pe")),  # see `traps`
        ("gain_spread", "f8"),
        ("curve", "i8"),  # its row of `CellTable.pde`
        ("pde_norm", "f8"),  # 1 over that curve at the operating overvoltage
        ("n_modes", "i8"),  # the exponentials that make up the voltage common to all cells
        ("pole", "c16", (MAX_MODES,)),  # their rates, in 1/ns
        ("residue", "c16", (MAX_MODES,)),  # of the common voltage, in overvoltages per p.e.
        ("n_zones", "i8"),  # groups of equally lit cells, each with its share of them and its light
        *((name, "f8", (MAX_ZONES,)) for name in ("zone_cells", "zone_light")),
        ("covered", "f8"),  # the share of the cells that are in a zone
        ("crowding", "f8"),  # the light on a cell that a photon hits, over the mean of all cells
        ("background_per_ns", "f8"),
        # The state in that background: the current, the trapped carriers, each cohort's share of
        # the cells and its missing voltage, and each mode of the common voltage.
        ("steady_pe_per_ns", "f8"),
        ("steady_trapped", "f8", (N_POOLS,)),
        *((name, "f8", (WIDTH,)) for name in ("steady_weight", "steady_dip")),
        ("steady_common", "c16", (MAX_MODES,)),
    ],
    align=True,
)


class CellTable(NamedTuple):
    """One record for each sensor, and the PDE curves that they share."""

    records: Records
    pde: Floats
    """[curve, point], at `PDE_POINTS_PER_V` points for each volt of overvoltage from zero on."""


class Operated(NamedTuple):
    """Many sensors of a few kinds."""

    kinds: Sequence[Cells]
    """As `Cells.kind` gives them."""
    kind: Ints
    """Each sensor's index in `kinds`."""
    overvoltage_v: Floats
    crosstalk: Floats


def by_kind(sensors: Sequence[Cells]) -> Operated:
    """The `sensors`, with what they share taken out."""
    kinds: dict[Cells, int] = {}
    kind = np.array([kinds.setdefault(sensor.kind, len(kinds)) for sensor in sensors])
    overvoltage_v = np.array([sensor.overvoltage_v for sensor in sensors])
    crosstalk = np.array([sensor.crosstalk for sensor in sensors])
    return Operated(list(kinds), kind, overvoltage_v, crosstalk)


def cell_table(sensors: Sequence[Cells] | Operated) -> CellTable:
    """The `sensors` as the kernels take them: a record for each, and their PDE curves as tables."""
    operated = sensors if isinstance(sensors, Operated) else by_kind(sensors)
    kinds, kind, overvoltage_v, crosstalk = operated
    curves = {curve: row for row, curve in enumerate(dict.fromkeys(k.pde_curve for k in kinds))}
    volts = np.arange(math.ceil(overvoltage_v.max() * PDE_POINTS_PER_V) + 2) / PDE_POINTS_PER_V
    pde = np.array([curve(volts) for curve in curves], dtype=np.float64)
    records = np.zeros(len(kinds), _RECORD)
    for record, cells in zip(records, kinds, strict=True):
        record["curve"] = curves[cells.pde_curve]
        _fill_record(record, cells)

    records = records.take(kind)
    records["overvoltage_v"] = overvoltage_v
    records["crosstalk"] = crosstalk
    for row, curve in enumerate(pde):
        has_it = records["curve"] == row
        records["pde_norm"][has_it] = 1 / np.interp(overvoltage_v[has_it], volts, curve)
    for number, cells in enumerate(kinds):
        if cells.afterpulse:  # these follow the overvoltage
            has_it = kind == number
            records["pool_pe"][has_it] = pool_charges_pe(cells, overvoltage_v[has_it])
    return CellTable(records, pde)


def _fill_record(record: Record, sensor: Cells) -> None:
    """Write into a record the constants that all sensors of a kind share.

    The lit cells are laid out in a square. The record also gets the zones of the light, the steady
    state in the background, and the exponential modes in which an avalanche lowers all cells.
    """
    for name in _COPIED:
        record[name] = getattr(sensor, name)
    cells_per_sensor = sensor.lit_cells // sensor.ganged
    columns = math.ceil(math.sqrt(cells_per_sensor))
    rows = math.ceil(cells_per_sensor / columns)
    record["columns"] = columns
    # Of the cells' four sides each, 2 (columns + rows) face outwards and have no neighbour.
    record["inside"] = 1 - (columns + rows) / (2 * cells_per_sensor)
    record["tau_q_ns"] = sensor.circuit.tau_q_ns
    record["per_cell"] = 1 / sensor.lit_cells
    _fill_zones(record, sensor)
    steady = steady_state(sensor)
    record["steady_pe_per_ns"] = steady.pe_per_ns
    record["steady_weight"] = steady.weight
    record["steady_dip"] = steady.dip
    record["pool_ns"] = pool_times_ns(sensor)
    record["pool_pe"] = PLAIN_CHARGES_PE
    record["steady_trapped"] = sensor.afterpulse * record["pool_ns"] * steady.pe_per_ns
    if sensor.saturates:
        # Each mode decays as exp(pole * time). Its residue is for an avalanche of one volt.
        poles, residues_per_nc, _ = modes(common_voltage(sensor.circuit))
        residues = residues_per_nc * sensor.circuit.avalanche_nc(1.0)
        count = len(poles)
        record["n_modes"] = count
        record["pole"][:count] = poles
        record["residue"][:count] = residues
        record["steady_common"][:count] = -residues / poles * steady.pe_per_ns


def _fill_zones(record: Record, sensor: Cells) -> None:
    """Write into a sensor's record the zones that stand for its pattern of light."""
    shares, light = zones_of(sensor.pattern, sensor.lit_cells // sensor.ganged)
    if sensor.background_per_ns and shares.sum() < 0.999:  # it also falls where the flash does not
        shares = np.append(shares, 1 - shares.sum())
        light = np.append(light, 0.0)
    record["n_zones"] = len(shares)
    record["covered"] = shares.sum()
    record["crowding"] = shares @ light**2
    record["zone_cells"][: len(shares)] = shares
    record["zone_light"][: len(shares)] = light


@subroutine
def relative_pde(sensor: Record, curve: Floats, level: float) -> float:
    """The PDE at `level` times the operating overvoltage, as a share of the operating PDE."""
    position = min(1.0, max(0.0, level)) * (sensor.overvoltage_v * PDE_POINTS_PER_V)
    below = np.uint32(position)
    pde = curve[below] + (position - below) * (curve[below + np.uint32(1)] - curve[below])
    return float(pde * sensor.pde_norm)
