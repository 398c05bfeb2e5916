"""The cell population as a few cohorts, each with a share of the cells and one voltage.

Voltages are in units of the operating overvoltage, as in `montecarlo`. A time step is
`expose`, then `fire` with the photons per cell, then `commit`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Record, Records, subroutine
from sipmreco._physics.sensor.cells import MAX_MODES, Cells, cell_table, relative_pde

COHORTS = 8
LEVELS = 12
"""Time steps last 1, 2, 4, ... times the shortest."""
FEW_CELLS = 2e-4
"""Where a smaller share of the cells fires in a step, they get no cohort of their own."""

POPULATION = np.dtype(
    [
        *((name, "f8", (COHORTS + 1,)) for name in ("weight", "own", "level", "pde", "fired")),
        ("common", "c16", (MAX_MODES,)),
        ("count", "i8"),
        ("squares", "f8"),  # the step's avalanches per cell, weighted by their level squared
        ("fired_squares", "f8"),  # and by the share that fires
        ("shared", "f8"),  # 1 + common, averaged over the step
    ],
    align=True,
)

_STEP = np.dtype(
    [
        ("duration_ns", "f8"),
        ("own_decay", "f8"),
        ("own_mean", "f8"),
        ("trap_release", "f8"),
        ("self_drop", "f8"),  # the mean common voltage that a step's own charge causes within it
        ("mode", "c16", (MAX_MODES, 3)),  # decay, mean over the step, what a p.e. adds
    ],
    align=True,
)


class PopulationTable(NamedTuple):
    """Sensors with the constants of each length of step, for one sampling."""

    sensors: Records
    pde: Floats
    steps: Records
    splits: np.typing.NDArray[np.int64]
    """A sample holds 2**splits of the shortest steps."""


def population_table(sensors: Sequence[Cells], sample_ns: float) -> PopulationTable:
    """Prepare the population model for charge or light given every `sample_ns`."""
    records, pde = cell_table(sensors)
    splits = np.ceil(np.log2(sample_ns / (records["tau_q_ns"] / 32))).clip(0, 8).astype(np.int64)
    duration_ns = sample_ns * 2.0 ** (np.arange(LEVELS) - splits[:, None])
    steps = np.zeros(duration_ns.shape, _STEP)
    steps["duration_ns"] = duration_ns
    recovery = duration_ns / records["tau_q_ns"][:, None]
    steps["own_decay"], steps["own_mean"] = np.exp(-recovery), -np.expm1(-recovery) / recovery
    steps["trap_release"] = -np.expm1(-duration_ns / records["afterpulse_ns"][:, None])
    poles = np.where(records["pole"] == 0, -1.0, records["pole"])
    exponent, residue = poles[:, None] * duration_ns[..., None], records["residue"][:, None]
    mean = np.expm1(exponent) / exponent
    steps["mode"] = np.stack([np.exp(exponent), mean, residue * mean], axis=-1)
    steps["self_drop"] = np.sum(residue * (mean - 1) / exponent, axis=-1).real
    return PopulationTable(records, pde, steps, splits)


@subroutine
def rest(cells: Record) -> None:
    """Recharge every cell."""
    cells.count, cells.weight[0], cells.own[0], cells.shared = 1, 1.0, 0.0, 1.0
    for mode in range(MAX_MODES):
        cells.common[mode] = 0


@subroutine
def expose(
    cells: Record, sensor: Record, curve: Floats, step: Record, charge_pe: float
) -> tuple[float, float, float]:
    """Set each cohort's level and PDE for a step that releases `charge_pe`.

    Returns the charge per cell that is there to release, and its first two moments in the PDE.
    """
    shared = 1 + step.self_drop * charge_pe
    for mode in range(sensor.n_modes):
        shared += (cells.common[mode] * step.mode[mode, 1]).real
    cells.shared = shared
    stock, first, second = 0.0, 0.0, 0.0
    for i in range(cells.count):
        cells.level[i] = level = max(0.0, shared + cells.own[i] * step.own_mean)
        cells.pde[i] = pde = relative_pde(sensor, curve, level)
        held = cells.weight[i] * level
        stock, first, second = stock + held, first + held * pde, second + held * pde * pde
    return stock, first, second


@subroutine
def fire(cells: Record, photons_per_cell: float) -> tuple[float, float]:
    """Set the share of each cohort that fires; return the charge per cell and its derivative."""
    charge, slope, second, both = 0.0, 0.0, 0.0, 0.0
    for i in range(cells.count):
        x = photons_per_cell * cells.pde[i]
        if x > 0.4:
            fired = 1 - math.exp(-x)
        else:  # the series, good to 2e-5 here
            fired = x * (1 - 0.5 * x + x * x * (1 / 6 - x * (1 / 24) + x * x * (1 / 120)))
        cells.fired[i] = fired
        held = cells.weight[i] * cells.level[i]
        charge, slope = charge + held * fired, slope + held * cells.pde[i] * (1 - fired)
        squared = held * cells.level[i] * fired
        second, both = second + squared, both + squared * fired
    cells.squares, cells.fired_squares = second, both
    return charge, slope


@subroutine
def light_share(sensor: Record, charge_per_photon: float, level: float) -> float:
    """The share of the photons in a step that came from outside and not from crosstalk.

    An avalanche at `level` sends p / (1 - p) photons, which reach a given neighbour with the
    chance p / (4 - 3 p). One that crosstalk set off has only three neighbours left.
    """
    reach = sensor.inside * sensor.crosstalk * charge_per_photon
    whole = 4 - 3 * sensor.crosstalk * min(level, 1.0)
    return float(max(0.2, (whole - 3 * reach) / (whole + reach)))


@subroutine
def ideal_light_share(sensor: Record) -> float:
    """The same for a sensor whose cells are always ready."""
    return float(1 - sensor.crosstalk / (1 - sensor.crosstalk))


@subroutine
def commit(cells: Record, sensor: Record, step: Record, charge_pe: float, fired: bool) -> None:
    """End the step. With `fired`, the cells that `fire` chose become a new cohort."""
    for mode in range(sensor.n_modes):
        decayed = cells.common[mode] * step.mode[mode, 0]
        cells.common[mode] = decayed + charge_pe * step.mode[mode, 2]
    missing, moved, remaining, count = charge_pe / sensor.lit, 0.0, 1e-3, cells.count
    for i in range(count):
        share = cells.weight[i] * cells.fired[i] if fired else 0.0
        cells.weight[i] -= share
        moved, missing = moved + share, missing - share * cells.level[i]
        remaining += cells.weight[i] * cells.level[i]
    # Charge that no cohort accounts for (noise, a few photons) is taken from all of them.
    drop = max(-0.5, min(1.0, missing / remaining)) * step.own_mean
    for i in range(count):
        cells.own[i] = cells.own[i] * step.own_decay - drop * cells.level[i]
    if fired:
        cells.weight[count], cells.own[count] = moved, -cells.shared * step.own_mean
        cells.count = count + 1
        if count == COHORTS:
            # Voltages rise all through a step, which acts as a spread. The new cohort's ages
            # account for a quarter of this factor; the Monte Carlo fixes the whole.
            spread = cells.shared * (1 - step.own_decay)
            _merge_closest(cells, moved * spread * spread / 3)
    elif count > 1 and cells.own[0] - cells.own[count - 1] < 5e-3:
        mean = 0.0
        for i in range(count):
            mean += cells.weight[i] * cells.own[i]
        cells.count, cells.weight[0], cells.own[0] = 1, 1.0, mean


@subroutine
def _merge_closest(cells: Record, lost: float) -> None:
    """Join two neighbours in age, keeping the mean and the variance of the voltages."""
    weight, own = cells.weight, cells.own
    best, least = 0, np.inf
    for i in range(COHORTS):  # the PDE bends most at low voltage, so detail there counts more
        pair = (weight[i] + weight[i + 1]) * max(0.03, cells.shared + own[i + 1]) + 1e-300
        loss = (own[i] - own[i + 1]) ** 2 * weight[i] * weight[i + 1] / pair
        best, least = i if loss < least else best, min(loss, least)
    joined, gap = weight[best] + weight[best + 1], own[best + 1] - own[best]
    younger = weight[best + 1] / (joined + 1e-300)
    lost += weight[best] * younger * gap * gap
    own[best] += younger * gap
    weight[best], cells.count = joined, COHORTS
    for i in range(1, COHORTS):
        source = i + (i > best)
        weight[i], own[i] = weight[source], own[source]
    # Spreading the cohorts around it gives the variance back. The charge of a step is nearly
    # quadratic in the voltage, so few cohorts then suffice.
    first = max(0, min(best - 1, COHORTS - 3))
    total, mean, squares = 1e-300, 0.0, 0.0
    for i in range(first, first + 3):
        total, mean = total + weight[i], mean + weight[i] * own[i]
        squares += weight[i] * own[i] * own[i]
    mean /= total
    growth = min(0.2, lost / (max(0.0, squares - total * mean * mean) + 1e-14))
    for i in range(first, first + 3):
        own[i] += (own[i] - mean) * growth * (0.5 - 0.125 * growth)


@subroutine
def afterpulse_photons(
    cells: Record, sensor: Record, carriers: float, charge_per_photon: float
) -> float:
    """The photons that would release as much as these trapped carriers do.

    In dim light a carrier's own cell is emptier than the rest; in bright light all are alike.
    """
    own_cell = sensor.afterpulse_pe * cells.shared**2
    return float(carriers * min(1.0, own_cell / (charge_per_photon + 1e-300)))
