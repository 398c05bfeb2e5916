"""The cell population as a few cohorts, each with a share of the cells and one voltage.

Voltages are in units of the operating overvoltage, as in `montecarlo`: a cell's level is
`1 + common + dip`, where the negative `dip` is what its last avalanche left. Each zone of the light
has eight cohorts, oldest first, in one vector register. A time step (docs/method.md, equation 12)
is `expose`, then `fire` with the photons for each cell and `tally`, then `commit`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Record, Records, subroutine
from sipmreco._physics.lanes import (
    WIDTH,
    Lanes,
    highest,
    if_above,
    interpolate,
    load,
    ramp,
    shifted,
    store,
    total,
)
from sipmreco._physics.sensor.cell_table import MAX_MODES, PDE_POINTS_PER_V, cell_table
from sipmreco._physics.sensor.cells import Cells
from sipmreco._physics.sensor.light_pattern import MAX_ZONES

LEVELS = 12
"""Time steps last 1, 2, 4, ... times the shortest."""
FEW_CELLS = 2e-4
"""Where a smaller share of the cells fires in a step, they get no cohort of their own."""
SPREAD_IN_STEP = 1 / 3
"""Voltages rise all through a step, which acts as a variance of this share of the rise squared.
The new cohort's ages give 1/12. The whole was fitted to the Monte Carlo;
benchmarks/refit_constants.py fits it again."""

_OF_COHORTS = "weight", "dip", "level", "pde", "fired"
POPULATION = np.dtype(
    [
        *((name, "f8", (MAX_ZONES * WIDTH,)) for name in _OF_COHORTS),
        ("boost", "f8", (MAX_ZONES,)),  # all photons over those that came from outside
        ("common", "c16", (MAX_MODES,)),
        ("unused", "i8"),  # so many of each zone's first cohorts are empty
        ("shared", "f8"),  # 1 + common, averaged over the step
        ("background", "f8"),  # the step's steady photons for each cell
        ("squares", "f8"),  # the step's avalanches per cell, weighted by their level squared
        ("fired_squares", "f8"),  # and by the share that fires
        ("arrived", "f8"),  # its photons for each cell, with crosstalk
        ("outside", "f8"),  # and without
    ],
    align=True,
)

_STEP = np.dtype(
    [
        ("duration_ns", "f8"),
        ("dip_decay", "f8"),  # the share of a dip that is left after the step
        ("dip_mean", "f8"),  # and on average during it
        ("trap_release", "f8"),  # the share of the trapped carriers that it frees
        ("self_drop", "f8"),  # the mean common voltage that a step's own charge causes within it
        ("spread", "f8"),  # the variance that a step gives the cells which fire in it
        # For each mode of the common voltage:
        ("mode_decay", "c16", (MAX_MODES,)),
        ("mode_mean", "c16", (MAX_MODES,)),  # its mean over the step
        ("mode_per_pe", "c16", (MAX_MODES,)),  # what a p.e. adds to it
    ],
    align=True,
)


class PopulationTable(NamedTuple):
    """Sensors with the constants of each length of step, for one sampling."""

    sensors: Records
    pde: Floats
    steps: Records
    splits: Ints
    """A sample holds 2**splits of the shortest steps."""


class Exposed(NamedTuple):
    """Charges for each cell. For x photons, few enough, it is `steady + first x - second x²/2`."""

    stock: float
    """All that there is to release."""
    steady: float
    first: float
    second: float


def population_table(sensors: Sequence[Cells], sample_ns: float) -> PopulationTable:
    """Prepare the population model for charge or light given every `sample_ns`."""
    records, pde = cell_table(sensors)
    splits = np.ceil(np.log2(sample_ns / (records["tau_q_ns"] / 32))).clip(0, 8).astype(np.int64)
    duration_ns = sample_ns * 2.0 ** (np.arange(LEVELS) - splits[:, None])
    steps = np.zeros(duration_ns.shape, _STEP)
    steps["duration_ns"] = duration_ns
    recovery = duration_ns / records["tau_q_ns"][:, None]
    steps["dip_decay"] = np.exp(-recovery)
    steps["dip_mean"] = -np.expm1(-recovery) / recovery
    steps["trap_release"] = -np.expm1(-duration_ns / records["afterpulse_ns"][:, None])
    poles = np.where(records["pole"] == 0, -1.0, records["pole"])
    exponent = poles[:, None] * duration_ns[..., None]
    residue = records["residue"][:, None]
    mean = np.expm1(exponent) / exponent
    steps["mode_decay"] = np.exp(exponent)
    steps["mode_mean"] = mean
    steps["mode_per_pe"] = residue * mean
    steps["spread"] = SPREAD_IN_STEP * (1 - steps["dip_decay"]) ** 2
    steps["self_drop"] = np.sum(residue * (mean - 1) / exponent, axis=-1).real
    return PopulationTable(records, pde, steps, splits)


@subroutine
def _get(values: Floats, zone: int) -> Lanes:
    return load(values, zone * WIDTH, WIDTH)


@subroutine
def _put(values: Floats, zone: int, lanes: Lanes) -> None:
    store(values, zone * WIDTH, WIDTH, lanes)


@subroutine
def rest(cells: Record, sensor: Record) -> None:
    """Put the cells into the state in which they wait for a flash."""
    for zone in range(sensor.n_zones):
        _put(cells.weight, zone, _get(sensor.steady_weight, 0))
        _put(cells.dip, zone, _get(sensor.steady_dip, 0))
        cells.boost[zone] = 1 / light_share(sensor, 1.0, 1.0)
    cells.unused = 0 if sensor.background_per_ns else WIDTH - 1
    cells.shared = 1.0
    for mode in range(sensor.n_modes):
        cells.common[mode] = sensor.steady_common[mode]


@subroutine
def expose(cells: Record, sensor: Record, curve: Floats, step: Record, charge_pe: float) -> Exposed:
    """Set each cohort's level and PDE for a step that releases `charge_pe`."""
    shared = 1 + step.self_drop * charge_pe
    for mode in range(sensor.n_modes):
        shared += (cells.common[mode] * step.mode_mean[mode]).real
    cells.shared = shared
    cells.background = sensor.background_per_ns * step.duration_ns * sensor.per_cell
    stock = steady = first = second = ramp(0, 0)
    for zone in range(sensor.n_zones):
        level = shared + _get(cells.dip, zone) * step.dip_mean
        level = if_above(level, 0, level, 0)
        places = if_above(level, 1, 1, level) * (sensor.overvoltage_v * PDE_POINTS_PER_V)
        pde = interpolate(curve, places) * sensor.pde_norm
        _put(cells.level, zone, level)
        _put(cells.pde, zone, pde)
        held = _get(cells.weight, zone) * sensor.zone_cells[zone] * level
        per_photon = held * pde * cells.boost[zone]
        light = sensor.zone_light[zone]
        stock = stock + held
        steady = steady + per_photon
        first = first + per_photon * light
        second += per_photon * pde * (light * light * cells.boost[zone])
    return Exposed(total(stock), total(steady) * cells.background, total(first), total(second))


@subroutine
def fire(cells: Record, sensor: Record, per_cell: float) -> tuple[float, float]:
    """Set the share of each cohort that fires; return the charge per cell and its derivative."""
    charge = slope = ramp(0, 0)
    for zone in range(sensor.n_zones):
        light = sensor.zone_light[zone]
        pde = _get(cells.pde, zone) * cells.boost[zone]
        quarter = pde * (0.25 * max(0.0, per_cell * light + cells.background))
        # exp(-4 q) from five terms of the series of exp(q): good to 2e-4 for any q.
        square = quarter * quarter
        root = 1 / (1 + quarter + square * (0.5 + quarter * (1 / 6) + square * (1 / 24)))
        missed = (root * root) * (root * root)
        _put(cells.fired, zone, 1 - missed)
        held = _get(cells.weight, zone) * sensor.zone_cells[zone] * _get(cells.level, zone)
        charge = charge + held * (1 - missed)
        slope = slope + held * pde * light * missed
    return total(charge), total(slope)


@subroutine
def tally(cells: Record, sensor: Record, per_cell: float, fired_per_cell: float) -> None:
    """Tell crosstalk from the light, for `per_cell` close to that of the last `fire`."""
    cells.arrived = 0.0
    cells.outside = 0.0
    cells.squares = 0.0
    both = ramp(0, 0)
    for zone in range(sensor.n_zones):
        fired = _get(cells.fired, zone)
        level = _get(cells.level, zone)
        released = _get(cells.weight, zone) * level * fired
        share = sensor.zone_cells[zone]
        charge = total(released) + 1e-300
        squares = total(released * level)
        both += released * level * fired * share
        light = sensor.zone_light[zone]
        boost = cells.boost[zone]
        tried = max(1e-300, fired_per_cell * light + cells.background) * boost
        outside_share = light_share(sensor, min(1.0, charge / tried), squares / charge)
        arrived = (per_cell * light + cells.background) * boost * share
        cells.arrived = cells.arrived + arrived
        cells.outside = cells.outside + arrived * outside_share
        cells.squares = cells.squares + squares * share
        cells.boost[zone] = 1 / outside_share
    cells.fired_squares = total(both)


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
def commit(
    cells: Record, sensor: Record, step: Record, charge_pe: float, fired: bool, more_photons: float
) -> None:
    """End the step. With `fired`, the cells that `fire` chose become a new cohort.

    The charge of `more_photons` for each cell (noise, or a few photons) is taken from all cohorts.
    """
    for mode in range(sensor.n_modes):
        decayed = cells.common[mode] * step.mode_decay[mode]
        cells.common[mode] = decayed + charge_pe * step.mode_per_pe[mode]
    for zone in range(sensor.n_zones):
        more = more_photons * sensor.zone_light[zone] + (0.0 if fired else cells.background)
        drop = max(-0.5, min(1.0, more * cells.boost[zone])) * step.dip_mean
        dip = _get(cells.dip, zone) * step.dip_decay
        dip -= drop * _get(cells.level, zone) * _get(cells.pde, zone)
        weight = _get(cells.weight, zone)
        if fired:
            leaving = weight * _get(cells.fired, zone)
            weight = weight - leaving
            moved = total(leaving)
            next_weight = shifted(weight, moved)
            next_dip = shifted(dip, -cells.shared * step.dip_mean)
            if cells.unused:
                weight = next_weight
                dip = next_dip
            else:
                spread = moved * step.spread * cells.shared**2
                weight, dip = _merged(weight, dip, next_weight, next_dip, cells.shared, spread)
        _put(cells.weight, zone, weight)
        _put(cells.dip, zone, dip)
    cells.unused = max(0, cells.unused - fired)


@subroutine
def _merged(
    weight: Lanes, dip: Lanes, next_weight: Lanes, next_dip: Lanes, shared: float, spread: float
) -> tuple[Lanes, Lanes]:
    """Join two of nine neighbours in age, keeping the mean and the variance of the voltages."""
    joined = weight + next_weight
    gap = next_dip - dip
    place = ramp(0, 1)
    younger = next_weight / (joined + 1e-300)
    lost = weight * younger * gap * gap
    # The PDE bends most at low voltage, so detail there counts more.
    merit = lost * (-1 / if_above(shared + next_dip, 0.03, shared + next_dip, 0.03))
    best = -highest(if_above(highest(merit), merit, -WIDTH, 0 - place))
    is_later = place - best
    is_earlier = best - place
    weight = if_above(is_later, 0, next_weight, if_above(is_earlier, 0, weight, joined))
    dip = if_above(is_later, 0, next_dip, if_above(is_earlier, 0, dip, dip + younger * gap))
    spread += total(if_above(is_later * is_later, 0, 0, lost))
    # Spreading the three cohorts around it gives the variance back. The charge of a step is nearly
    # quadratic in the voltage, so few cohorts then suffice.
    away = place - max(1.0, min(best, WIDTH - 2.0))
    near = if_above(away * away, 1, 0, weight)
    mass = total(near) + 1e-300
    summed = total(near * dip)
    squares = total(near * dip * dip)
    mean = summed / mass
    growth = min(0.2, spread / (max(0.0, squares - summed * mean) + 1e-14))
    return weight, dip + if_above(away * away, 1, 0, dip - mean) * (growth * (0.5 - growth / 8))


@subroutine
def afterpulse_photons(
    cells: Record, sensor: Record, carriers: float, charge_per_photon: float
) -> float:
    """The photons that would release as much as these trapped carriers do.

    In dim light a carrier's own cell is emptier than the rest; in bright light all are alike.
    """
    in_same_cell = sensor.afterpulse_pe * cells.shared**2
    return float(carriers * min(1.0, in_same_cell / (charge_per_photon + 1e-300)))
