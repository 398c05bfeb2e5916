"""A sensor's cells on their load, and the same as records for the kernels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Record, Records, subroutine
from sipmreco._physics.sensor.circuit import Circuit, common_voltage
from sipmreco._physics.sensor.transfer import modes

MAX_MODES = 6
_PDE_POINTS_PER_V = 200.0


@dataclass(frozen=True)
class Cells:
    """Everything that decides how much charge a photon releases."""

    circuit: Circuit
    overvoltage_v: float
    pde_curve: Callable[[Floats], Floats]
    crosstalk: float = 0.0
    illuminated_fraction: float = 1.0
    afterpulse: float = 0.0
    afterpulse_ns: float = 20.0
    gain_spread: float = 0.0
    saturates: bool = True

    @property
    def lit(self) -> int:
        """The number of cells that light can reach."""
        return max(1, round(self.circuit.cells * self.illuminated_fraction))


_RECORD = np.dtype(
    [
        ("saturates", "?"),
        ("lit", "i8"),
        ("columns", "i8"),
        ("inside", "f8"),  # the share of crosstalk photons that stay on the sensor
        ("overvoltage_v", "f8"),
        ("tau_q_ns", "f8"),
        ("crosstalk", "f8"),
        ("afterpulse", "f8"),
        ("afterpulse_ns", "f8"),
        ("afterpulse_pe", "f8"),  # the mean charge that one carrier releases in its own cell
        ("gain_spread", "f8"),
        ("curve", "i8"),
        ("pde_norm", "f8"),
        ("n_modes", "i8"),
        ("pole", "c16", (MAX_MODES,)),
        ("residue", "c16", (MAX_MODES,)),  # of the common voltage, in overvoltages per p.e.
    ],
    align=True,
)


class CellTable(NamedTuple):
    """One record for each sensor, and the PDE curves that they share."""

    records: Records
    pde: Floats


def cell_table(sensors: Sequence[Cells]) -> CellTable:
    """Pack sensors for the kernels."""
    curves = {curve: row for row, curve in enumerate(dict.fromkeys(s.pde_curve for s in sensors))}
    highest_v = max(sensor.overvoltage_v for sensor in sensors)
    volts = np.arange(math.ceil(highest_v * _PDE_POINTS_PER_V) + 2) / _PDE_POINTS_PER_V
    pde = np.array([curve(volts) for curve in curves], dtype=np.float64)
    records = np.zeros(len(sensors), _RECORD)
    for record, sensor in zip(records, sensors, strict=True):
        record["curve"] = curves[sensor.pde_curve]
        _fill(record, sensor, volts, pde[record["curve"]])
    return CellTable(records, pde)


def _fill(record: Record, sensor: Cells, volts: Floats, pde: Floats) -> None:
    for name in ("saturates", "lit", "overvoltage_v", "crosstalk", "gain_spread"):
        record[name] = getattr(sensor, name)
    record["columns"] = columns = math.ceil(math.sqrt(sensor.lit))
    record["inside"] = 1 - (columns + math.ceil(sensor.lit / columns)) / (2 * sensor.lit)
    record["tau_q_ns"] = tau_q_ns = sensor.circuit.tau_q_ns
    record["pde_norm"] = norm = 1 / np.interp(sensor.overvoltage_v, volts, pde)
    record["afterpulse"], record["afterpulse_ns"] = sensor.afterpulse, sensor.afterpulse_ns
    record["afterpulse_pe"] = 1.0
    if not sensor.saturates:
        return
    if sensor.afterpulse > 0:
        quantiles = (np.arange(256) + 0.5) / 256
        recovered = 1 - quantiles ** (sensor.afterpulse_ns / tau_q_ns)
        triggers = norm * np.interp(recovered * sensor.overvoltage_v, volts, pde)
        record["afterpulse_pe"] = np.mean(recovered * triggers)
    poles, residues, _ = modes(common_voltage(sensor.circuit))
    record["n_modes"] = count = len(poles)
    record["pole"][:count] = poles
    record["residue"][:count] = residues * sensor.circuit.avalanche_nc(1.0)


@subroutine
def relative_pde(sensor: Record, curve: Floats, level: float) -> float:
    """The PDE at `level` times the operating overvoltage, as a share of the operating PDE."""
    position = min(1.0, max(0.0, level)) * (sensor.overvoltage_v * _PDE_POINTS_PER_V)
    below = np.uint32(position)
    pde = curve[below] + (position - below) * (curve[below + np.uint32(1)] - curve[below])
    return float(pde * sensor.pde_norm)
