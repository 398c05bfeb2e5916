"""The cell population as a few cohorts, each with a share of the cells and one voltage.

A cohort is a group of cells that fired at about the same time, and `weight` is its share of them.
Voltages are in units of the operating overvoltage, as in `montecarlo`: a cell's level is `1 +
common + dip`. `common` is the sag of all cells across the load, a sum of exponential modes, and the
negative `dip` is what the cell's last avalanche left. An avalanche releases `level` p.e.

Each zone of equally lit cells has eight cohorts, oldest first, in the `Lanes` of one vector
register. The record `population` holds their state, `sensor` the constants, and `step` those of one
length of time step. A time step (docs/method.md, equation 12) is `expose`, then `fire` with the
photons for each cell and `tally`, then `commit`.

Arithmetic on lanes acts on each of the eight. `if_above(a, b, c, d)` is `c if a > b else d` in each
lane, `ramp(first, step)` counts up through the lanes, and `total` and `highest` are their sum and
their maximum. `shifted(lanes, last)` drops the first lane and appends `last`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._physics.bundles import bundle
from sipmreco._physics.jit import Floats, Ints, Record, Records, subroutine
from sipmreco._physics.lanes import (
    WIDTH,
    Lanes,
    highest,
    if_above,
    in_lane,
    interpolate,
    load,
    ramp,
    shifted,
    store,
    total,
)
from sipmreco._physics.sensor.cell_table import (
    MAX_MODES,
    PDE_POINTS_PER_V,
    Operated,
    by_kind,
    cell_table,
    relative_pde,
)
from sipmreco._physics.sensor.cells import Cells
from sipmreco._physics.sensor.light_pattern import MAX_ZONES
from sipmreco._physics.sensor.traps import N_POOLS

N_STEP_LENGTHS = 12
"""Time steps last 1, 2, 4, ... times the shortest."""
FEW_CELLS = 2e-4
"""Where a smaller share of the cells fires in a step, they form no new cohort."""
SPREAD_IN_STEP = 1 / 3
"""Voltages rise all through a step, which acts as a variance of this share of the rise squared.
The new cohort's ages give 1/12. The whole was fitted to the Monte Carlo;
benchmarks/refit_constants.py fits it again."""

_OF_COHORTS = ("weight", "dip", "level", "pde", "fired")
"""`pde` is relative to that of a rested cell, and `fired` is the share that fires in a step."""
POPULATION = np.dtype(
    [
        *((name, "f8", (MAX_ZONES * WIDTH,)) for name in _OF_COHORTS),
        ("crosstalk_gain", "f8", (MAX_ZONES,)),  # all photons over those that came from outside
        ("common", "c16", (MAX_MODES,)),
        ("unused", "i8"),  # so many of each zone's first cohorts are empty
        ("shared", "f8"),  # 1 + common, averaged over the step
        ("background", "f8"),  # the step's steady photons for each cell
        ("squares", "f8"),  # the step's avalanches per cell, weighted by their level squared
        ("fired_squares", "f8"),  # and by the share that fires
        ("arrived", "f8"),  # its photons for each cell, with crosstalk
        ("outside", "f8"),  # and without
        ("trapped", "f8", (N_POOLS,)),  # see `traps`
    ],
    align=True,
)

_STEP = np.dtype(
    [
        ("duration_ns", "f8"),
        ("dip_decay", "f8"),  # the share of a dip that is left after the step
        ("dip_mean", "f8"),  # and on average during it
        ("trap_release", "f8", (N_POOLS,)),  # the share of each pool of carriers that leaves it
        ("self_drop", "f8"),  # the mean common voltage that a p.e. of the step causes within it
        ("spread", "f8"),  # the variance that a step gives the cells which fire in it
        # For each mode of the common voltage:
        ("mode_decay", "c16", (MAX_MODES,)),
        ("mode_mean", "c16", (MAX_MODES,)),  # its mean over the step
        ("mode_per_pe", "c16", (MAX_MODES,)),  # what a p.e. adds to it
    ],
    align=True,
)


@bundle
class PopulationTable(NamedTuple):
    """Sensors with the constants of each length of step, for one sampling."""

    sensors: Records
    pde: Floats
    steps: Records
    """[sensor, n], for a step that lasts 2**n of the shortest ones."""
    splits: Ints
    """A sample holds 2**splits of the shortest steps."""


class Exposed(NamedTuple):
    """Charges in p.e. for each cell. A few photons x release `steady + first x - second x² / 2`."""

    stock: float
    """All that there is to release."""
    steady: float
    """What the background releases."""
    first: float
    """The first derivative of the charge by x, at x = 0."""
    second: float
    """Minus the second derivative."""


def population_table(sensors: Sequence[Cells] | Operated, sample_ns: float) -> PopulationTable:
    """The tables of the population model, for charge or light that is given every `sample_ns`.

    The shortest step divides a sample until it lasts at most 1/32 of the recharge time, but into no
    more than 256 parts.
    """
    operated = sensors if isinstance(sensors, Operated) else by_kind(sensors)
    all_records, pde = cell_table(operated)
    _, firsts, kind = np.unique(operated.kind, return_index=True, return_inverse=True)
    records = all_records.take(firsts)  # the steps do not depend on the overvoltage
    splits = np.ceil(np.log2(sample_ns / (records["tau_q_ns"] / 32))).clip(0, 8).astype(np.int64)
    duration_ns = sample_ns * 2.0 ** (np.arange(N_STEP_LENGTHS) - splits[:, None])
    steps = np.zeros(duration_ns.shape, _STEP)
    steps["duration_ns"] = duration_ns
    recovery = duration_ns / records["tau_q_ns"][:, None]
    steps["dip_decay"] = np.exp(-recovery)
    steps["dip_mean"] = -np.expm1(-recovery) / recovery
    steps["trap_release"] = -np.expm1(-duration_ns[..., None] / records["pool_ns"][:, None])
    poles = np.where(records["pole"] == 0, -1.0, records["pole"])
    exponent = poles[:, None] * duration_ns[..., None]
    residue = records["residue"][:, None]
    mean = np.expm1(exponent) / exponent
    steps["mode_decay"] = np.exp(exponent)
    steps["mode_mean"] = mean
    steps["mode_per_pe"] = residue * mean
    steps["spread"] = SPREAD_IN_STEP * (1 - steps["dip_decay"]) ** 2
    steps["self_drop"] = np.sum(residue * (mean - 1) / exponent, axis=-1).real
    return PopulationTable(all_records, pde, steps.take(kind, axis=0), splits[kind])


@subroutine
def _of_zone(values: Floats, zone: int) -> Lanes:
    """The values of the eight cohorts of one `zone`, from an array that holds all zones."""
    return load(values, zone * WIDTH, WIDTH)


@subroutine
def _set_zone(values: Floats, zone: int, lanes: Lanes) -> None:
    """Write the values of the eight cohorts of one `zone` into an array that holds all zones."""
    store(values, zone * WIDTH, WIDTH, lanes)


@subroutine
def rest(population: Record, sensor: Record) -> None:
    """Put the cells into the state before a flash: charged, or steady in their background."""
    for zone in range(sensor.n_zones):
        _set_zone(population.weight, zone, _of_zone(sensor.steady_weight, 0))
        _set_zone(population.dip, zone, _of_zone(sensor.steady_dip, 0))
        population.crosstalk_gain[zone] = 1 / light_share(sensor, 1.0, 1.0)
    population.unused = 0 if sensor.background_per_ns else WIDTH - 1
    population.shared = 1.0
    for mode in range(sensor.n_modes):
        population.common[mode] = sensor.steady_common[mode]
    for pool in range(N_POOLS):
        population.trapped[pool] = sensor.steady_trapped[pool]


@subroutine
def expose(
    population: Record, sensor: Record, curve: Floats, step: Record, charge_pe: float
) -> Exposed:
    """Set each cohort's level and PDE for a step that releases `charge_pe`, which lowers them.

    `curve` is the sensor's table of the PDE. Returns the charge that the cells hold, and how they
    answer to faint light.
    """
    shared = 1 + step.self_drop * charge_pe
    for mode in range(sensor.n_modes):
        shared += (population.common[mode] * step.mode_mean[mode]).real
    population.shared = shared
    population.background = sensor.background_per_ns * step.duration_ns * sensor.per_cell
    stock = ramp(0, 0)
    steady = ramp(0, 0)
    first = ramp(0, 0)
    second = ramp(0, 0)
    for zone in range(sensor.n_zones):
        level = shared + _of_zone(population.dip, zone) * step.dip_mean
        level = if_above(level, 0, level, 0)
        places = if_above(level, 1, 1, level) * (sensor.overvoltage_v * PDE_POINTS_PER_V)
        pde = interpolate(curve, places) * sensor.pde_norm
        _set_zone(population.level, zone, level)
        _set_zone(population.pde, zone, pde)
        held = _of_zone(population.weight, zone) * sensor.zone_cells[zone] * level
        per_photon = held * pde * population.crosstalk_gain[zone]
        light = sensor.zone_light[zone]
        stock = stock + held
        steady = steady + per_photon
        first = first + per_photon * light
        second += per_photon * pde * (light * light * population.crosstalk_gain[zone])
    return Exposed(total(stock), total(steady) * population.background, total(first), total(second))


@subroutine
def fire(population: Record, sensor: Record, per_cell: float) -> tuple[float, float]:
    """Set the share of each cohort that fires if each cell gets `per_cell` photons on average.

    Returns the p.e. that this releases for each cell (equation 12), and their derivative by
    `per_cell`. The background and crosstalk come on top of those photons.
    """
    charge = ramp(0, 0)
    slope = ramp(0, 0)
    for zone in range(sensor.n_zones):
        light = sensor.zone_light[zone]
        pde = _of_zone(population.pde, zone) * population.crosstalk_gain[zone]
        quarter = pde * (0.25 * max(0.0, per_cell * light + population.background))
        # exp(-4 q) from five terms of the series of exp(q): good to 2e-4 for any q.
        square = quarter * quarter
        root = 1 / (1 + quarter + square * (0.5 + quarter * (1 / 6) + square * (1 / 24)))
        missed = (root * root) * (root * root)
        _set_zone(population.fired, zone, 1 - missed)
        held = (
            _of_zone(population.weight, zone)
            * sensor.zone_cells[zone]
            * _of_zone(population.level, zone)
        )
        charge = charge + held * (1 - missed)
        slope = slope + held * pde * light * missed
    return total(charge), total(slope)


@subroutine
def tally(population: Record, sensor: Record, per_cell: float, tried_per_cell: float) -> None:
    """Sum up a step over the zones, and update each zone's crosstalk from its charge.

    Sets the photons for each cell with and without crosstalk, and the sums that the variance needs.
    `tried_per_cell` is what the last `fire` was called with, and `per_cell` the final number of
    photons, which is close to it.
    """
    population.arrived = 0.0
    population.outside = 0.0
    population.squares = 0.0
    fired_squares = ramp(0, 0)
    for zone in range(sensor.n_zones):
        fired = _of_zone(population.fired, zone)
        level = _of_zone(population.level, zone)
        released = _of_zone(population.weight, zone) * level * fired
        share = sensor.zone_cells[zone]
        charge = total(released) + 1e-300
        squares = total(released * level)
        fired_squares += released * level * fired * share
        light = sensor.zone_light[zone]
        crosstalk_gain = population.crosstalk_gain[zone]
        tried = max(1e-300, tried_per_cell * light + population.background) * crosstalk_gain
        outside_share = light_share(sensor, min(1.0, charge / tried), squares / charge)
        arrived = (per_cell * light + population.background) * crosstalk_gain * share
        population.arrived = population.arrived + arrived
        population.outside = population.outside + arrived * outside_share
        population.squares = population.squares + squares * share
        population.crosstalk_gain[zone] = 1 / outside_share
    population.fired_squares = total(fired_squares)


@subroutine
def light_share(sensor: Record, charge_per_photon: float, level: float) -> float:
    """The share of the photons in a step that came from outside and not from crosstalk.

    Each photon releases `charge_per_photon` p.e., in avalanches at the voltage `level`. With p the
    chance of crosstalk, an avalanche sends p / (1 - p) photons, which reach a given neighbour with
    the chance p / (4 - 3 p). One that crosstalk set off has only three neighbours left. With r that
    chance times the charge for each photon, the share is (1 - 3 r) / (1 + r), and at least 0.2.
    """
    reach = sensor.inside * sensor.crosstalk * charge_per_photon
    whole = 4 - 3 * sensor.crosstalk * min(level, 1.0)
    return float(max(0.2, (whole - 3 * reach) / (whole + reach)))


@subroutine
def ideal_light_share(sensor: Record) -> float:
    """The share of the photons that are no crosstalk, in a sensor whose cells are always ready."""
    return float(1 - sensor.crosstalk / (1 - sensor.crosstalk))


@subroutine
def commit(
    population: Record,
    sensor: Record,
    step: Record,
    charge_pe: float,
    fired: bool,
    more_photons: float,
) -> None:
    """End a step that released `charge_pe`: move the common voltage on, and let the cells recharge.

    With `fired`, the cells that `fire` chose become a new cohort, for which two old ones may have
    to merge. `more_photons` for each cell are not in that cohort: noise, or a few photons. Their
    charge is taken from all cohorts.
    """
    for mode in range(sensor.n_modes):
        decayed = population.common[mode] * step.mode_decay[mode]
        population.common[mode] = decayed + charge_pe * step.mode_per_pe[mode]
    for zone in range(sensor.n_zones):
        more = more_photons * sensor.zone_light[zone] + (0.0 if fired else population.background)
        drop = max(-0.5, min(1.0, more * population.crosstalk_gain[zone])) * step.dip_mean
        dip = _of_zone(population.dip, zone) * step.dip_decay
        dip -= drop * _of_zone(population.level, zone) * _of_zone(population.pde, zone)
        weight = _of_zone(population.weight, zone)
        if fired:
            leaving = weight * _of_zone(population.fired, zone)
            weight = weight - leaving
            moved = total(leaving)
            next_weight = shifted(weight, moved)
            next_dip = shifted(dip, -population.shared * step.dip_mean)
            if population.unused:
                weight = next_weight
                dip = next_dip
            else:
                spread = moved * step.spread * population.shared**2
                weight, dip = _merged(weight, dip, next_weight, next_dip, population.shared, spread)
        _set_zone(population.weight, zone, weight)
        _set_zone(population.dip, zone, dip)
    population.unused = max(0, population.unused - fired)


@subroutine
def _merged(
    weight: Lanes, dip: Lanes, next_weight: Lanes, next_dip: Lanes, shared: float, spread: float
) -> tuple[Lanes, Lanes]:
    """Reduce nine cohorts to eight by joining two neighbours in age. Returns the weights and dips.

    `weight` and `dip` are the oldest eight, and `next_weight` and `next_dip` the youngest eight. So
    lane i holds the pair of the cohorts i and i + 1. Joining a pair at its mean dip keeps the mean
    voltage of the cells, but loses some of its variance. That is given back afterwards, together
    with `spread`, the variance within the newest cohort. `shared` is the level of a recharged cell.
    """
    pair_weight = weight + next_weight
    gap = next_dip - dip
    younger_share = next_weight / (pair_weight + 1e-300)
    pair_dip = dip + younger_share * gap
    lost_variance = weight * younger_share * gap * gap
    chosen = _cheapest_pair(lost_variance, shared + next_dip)
    weight = _with_pair_joined(chosen, weight, pair_weight, next_weight)
    dip = _with_pair_joined(chosen, dip, pair_dip, next_dip)
    spread += in_lane(lost_variance, int(chosen))
    return weight, _moved_apart(weight, dip, chosen, spread)


@subroutine
def _cheapest_pair(lost_variance: Lanes, younger_level: Lanes) -> float:
    """The lane of the pair that is best joined; the first one, if several are equally good.

    The cost is the variance that is lost, over the level of the pair's younger cohort. The PDE
    bends most at low voltage, so detail there counts more.
    """
    level = if_above(younger_level, 0.03, younger_level, 0.03)
    # Lanes have only a maximum, so both minima are found as the maximum of the negative.
    minus_cost = lost_variance * (-1 / level)
    minus_lane = if_above(highest(minus_cost), minus_cost, -WIDTH, 0 - ramp(0, 1))
    return -highest(minus_lane)


@subroutine
def _with_pair_joined(chosen: float, older: Lanes, pair: Lanes, younger: Lanes) -> Lanes:
    """The value of `pair` in the `chosen` lane, of `older` before it, and of `younger` after it."""
    lane = ramp(0, 1)
    up_to_chosen = if_above(chosen - lane, 0, older, pair)
    return if_above(lane - chosen, 0, younger, up_to_chosen)


@subroutine
def _moved_apart(weight: Lanes, dip: Lanes, lane: float, variance: float) -> Lanes:
    """The dips, after the three cohorts around `lane` have been moved away from their mean.

    This adds `variance` to the weighted sum of their squared distances from that mean, but at most
    a fifth of that sum. The charge of a step is nearly quadratic in the voltage, so few cohorts
    suffice if they have the right mean and variance.
    """
    away = ramp(0, 1) - max(1.0, min(lane, WIDTH - 2.0))
    near = if_above(away * away, 1, 0, weight)  # the weights of those three, and else zero
    near_weight = total(near) + 1e-300
    summed = total(near * dip)
    squares = total(near * dip * dip)
    mean = summed / near_weight
    growth = min(0.2, variance / (max(0.0, squares - summed * mean) + 1e-14))
    from_mean = if_above(away * away, 1, 0, dip - mean)
    stretch = growth * (0.5 - growth / 8)  # about sqrt(1 + growth) - 1
    return dip + from_mean * stretch


@subroutine
def afterpulse_photons(
    population: Record,
    sensor: Record,
    curve: Floats,
    freed: tuple[float, float],
    charge_per_photon: float,
) -> float:
    """The photons that would release as much charge as what `traps.free_carriers` has `freed`.

    A photon releases `charge_per_photon` p.e. In dim light the cell that trapped a carrier is
    emptier than the rest; in bright light all are alike.
    """
    carriers, undisturbed_pe = freed
    of_sag = population.shared * relative_pde(sensor, curve, population.shared)
    in_same_cell = undisturbed_pe * of_sag / (charge_per_photon + 1e-300)
    return float(in_same_cell if abs(in_same_cell) < abs(carriers) else carriers)
