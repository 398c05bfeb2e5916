"""The population model inverted: from released charge to photons.

This is the fixed point R = 1 of the paper's ratio iteration (section 5.1.2), found in one pass and
with no random numbers. The stock is the charge per cell that is there to be released.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._flags import Flag
from sipmreco._physics.jit import Floats, Ints, Record, Records, kernel, subroutine
from sipmreco._physics.sensor import cohorts
from sipmreco._physics.sensor.cohorts import FEW_CELLS, LEVELS, POPULATION, PopulationTable
from sipmreco._physics.sums import decaying_sum

_UNRESOLVED, _OVERRANGE = int(Flag.UNRESOLVED), int(Flag.OVERRANGE)

_STEP_TOLERANCE = 0.01
"""A step is short enough if the share of the stock that it releases, times its length in
recharge times, is below this."""
_MOST_RELEASED = 0.95
"""A step that empties more of the cells than this tells nothing of the light."""
_FASTEST_EMPTYING = 1.5
"""A flash is unresolved if the stock falls by more e-foldings within two resolution times."""
_LEAST_CHARGE_PER_PHOTON = 2e-3


class Corrected(NamedTuple):
    """The light that released the given charge, for each waveform."""

    photons: Floats
    variance: Floats
    flags: Ints
    profile: Floats
    """Photons in each sample, or no columns where that was not asked for."""


def corrected_light(
    table: PopulationTable,
    rows: Ints,
    charge_pe: Floats,
    lengths: Ints,
    resolution: Floats,
    noise_pe: Floats,
    relative_err: Floats,
    *,
    profile: bool = False,
) -> Corrected:
    """Undo saturation, crosstalk and afterpulses in each row of `charge_pe`.

    `resolution` is the number of samples over which the unfolding spreads an instant flash,
    `noise_pe` the noise on a running sum of the charge, and `relative_err` that of its total.
    """
    count, width = charge_pe.shape
    result = Corrected(
        np.zeros(count),
        np.zeros(count),
        np.zeros(count, np.int64),
        np.zeros((count, width if profile else 0)),
    )
    given = rows, charge_pe, lengths, resolution, noise_pe, relative_err
    arguments = (*table, *given, *result[:3], result.profile if profile else None)
    _inverse(*arguments)
    return result


@subroutine
def _solve(cells: Record, target: float, first: float, second: float) -> tuple[float, float]:
    """The photons per cell that release `target` p.e. per cell, and the response's slope there."""
    # Start from the one cohort that has the same two moments.
    used = min(0.9, target * second / (first * first))
    per_cell = target / first * (6 - used) / (6 - 4 * used)
    slope = first
    for _ in range(8):
        charge, slope = cohorts.fire(cells, per_cell)
        slope = max(slope, 1e-9)
        change = max(-0.5 * per_cell, min((target - charge) / slope, 2 * per_cell))
        per_cell += change
        if abs(change) < 3e-3 * per_cell:
            break
    return per_cell, slope


@subroutine
def _next_level(
    summed: Floats, position: int, split: int, steps: Records, allowed_pe_ns: float, rested: bool
) -> int:
    """The longest step from `position`, in shortest steps, that releases little enough."""
    end, before, level = (len(summed) - 1) << split, _summed_at(summed, position, split), 0
    shorter = _summed_at(summed, position + 1, split) - before
    while level < LEVELS - 1 and (rested or steps[level].own_decay > 0.2):
        longer = 2 << level
        if position & (longer - 1) or position + (longer >> 1) >= end:
            break
        released = _summed_at(summed, min(end, position + longer), split) - before
        # Steady light allows longer steps than an edge, which the step would hide.
        is_steady = level >= split and abs(released - 2 * shorter) < 0.04 * released
        if abs(released) * steps[level + 1].duration_ns > allowed_pe_ns * (2.5 if is_steady else 1):
            break
        level, shorter = level + 1, released
    return level


@subroutine
def _summed_at(summed: Floats, position: int, split: int) -> float:
    """The charge up to `position`; within a sample it is released evenly."""
    sample, within = position >> split, position & ((1 << split) - 1)
    if within == 0:
        return float(summed[sample])
    return float(summed[sample] + (summed[sample + 1] - summed[sample]) * within / (1 << split))


@subroutine
def _invert_one(
    cells: Record,
    sensor: Record,
    curve: Floats,
    steps: Records,
    split: int,
    summed: Floats,
    resolution: float,
    noise_pe: float,
    margin: float,
    profiles: Floats | None,
    event: int,
) -> tuple[float, float, int]:
    cohorts.rest(cells)
    end, position, flags = (len(summed) - 1) << split, 0, 0
    total, variance, trapped, excess_pe, stock = 0.0, 0.0, 0.0, 0.0, 1.0
    emptying, fastest, doubt = 0.0, 0.0, 0.08
    overshoot = 0.05 if resolution < 1.05 else 0.25  # a filter that blurs an edge also rings
    memory_ns = 2 * resolution * steps[split].duration_ns
    while position < end:
        allowed_pe_ns = _STEP_TOLERANCE * sensor.tau_q_ns * sensor.lit * max(stock, 0.02)
        level = _next_level(summed, position, split, steps, allowed_pe_ns, stock > 0.99)
        step, stop = steps[level], min(end, position + (1 << level))
        released = _summed_at(summed, stop, split) - _summed_at(summed, position, split)
        target, per_photon, share = released / sensor.lit, 1.0, cohorts.ideal_light_share(sensor)
        per_cell, spread = target, sensor.gain_spread**2 * target
        if sensor.saturates:
            stock, first, second = cohorts.expose(cells, sensor, curve, step, released)
            per_photon = max(first, _LEAST_CHARGE_PER_PHOTON)
            fired = target > FEW_CELLS * stock and first > 1e-6
            if fired:
                wanted = min(target, _MOST_RELEASED * stock)
                per_cell, slope = _solve(cells, wanted, first, second)
                # Each cell fires or not; a fixed number of photons takes Poisson's part away.
                scatter = cells.squares * (1 + sensor.gain_spread**2) - cells.fired_squares
                spread = max(0.0, scatter / (slope * slope) - per_cell)
                share = cohorts.light_share(sensor, wanted / per_cell, cells.squares / wanted)
            else:
                per_cell = target / per_photon
                share = cohorts.light_share(sensor, first, stock)
                spread = per_cell * (stock / per_photon * (1 + sensor.gain_spread**2) - 1)
            cohorts.commit(cells, sensor, step, released, fired)

            excess_pe = max(0.0, excess_pe + released - stock * sensor.lit)
            if excess_pe > overshoot * sensor.lit + 5 * noise_pe:
                flags |= _OVERRANGE
            used = min(0.99, margin * max(0.0, target) / (stock + 1e-9))
            emptying = emptying * max(0.0, 1 - step.duration_ns / memory_ns)
            emptying += used * (6 - used) / (6 - 4 * used) * min(1.0, memory_ns / step.duration_ns)
            fastest = max(fastest, emptying)
            if emptying > _FASTEST_EMPTYING or used > 0.9:
                flags |= _UNRESOLVED
            if flags & _UNRESOLVED:
                # When the cells emptied is unknown, so for a while they may hold more than the
                # model says. Assuming that they do makes the count a lower bound.
                held = stock + doubt
                most = -math.log(1 - min(0.9, abs(target) / held)) * held / (per_photon + doubt)
                per_cell = max(-most, min(per_cell, most))
                doubt = 0.08 if excess_pe > 0 else max(1e-4, doubt * step.own_decay**2)

        late = 0.0
        if sensor.afterpulse > 0:
            fresh, freed = sensor.afterpulse * released, step.trap_release
            at_once = 1 - freed * sensor.afterpulse_ns / step.duration_ns
            carriers = trapped * freed + fresh * at_once
            trapped += fresh - carriers
            late = cohorts.afterpulse_photons(cells, sensor, carriers, per_photon)
        photons = per_cell * sensor.lit * share - late
        total += photons
        variance += (spread + per_cell * (1 - share) * (2 - share)) * sensor.lit + late
        if profiles is not None:
            profile = profiles[event]
            first_sample, last_sample = position >> split, (stop - 1) >> split
            _distribute(photons, summed, first_sample, last_sample + 1, share / per_photon, profile)
        position = stop
    # A flash may be sharper than it looks, and then the cells recharged less during it. The form
    # and the factor cover what simulated lasers show.
    timing = 0.06 * memory_ns / sensor.tau_q_ns * min(fastest, _FASTEST_EMPTYING) ** 5 * sensor.lit
    return total, max(0.0, variance) + timing**2, flags


@subroutine
def _distribute(
    photons: float, summed: Floats, start: int, stop: int, photons_per_pe: float, profile: Floats
) -> None:
    """Share a step's photons among its samples, following their charge."""
    if stop - start == 1:
        profile[start] += photons
        return
    rest = (photons - photons_per_pe * (summed[stop] - summed[start])) / (stop - start)
    for k in range(start, stop):
        profile[k] = photons_per_pe * (summed[k + 1] - summed[k]) + rest


@kernel
def _inverse(
    sensors: Records,
    pde: Floats,
    steps: Records,
    splits: Ints,
    rows: Ints,
    charge_pe: Floats,
    lengths: Ints,
    resolution: Floats,
    noise_pe: Floats,
    relative_err: Floats,
    photons: Floats,
    variance: Floats,
    flags: Ints,
    profiles: Floats | None,
) -> None:
    population = np.zeros(1, POPULATION)
    summed = np.zeros(charge_pe.shape[1] + 1)
    for event in range(len(rows)):
        row, length = rows[event], lengths[event]
        decaying_sum(charge_pe[event, :length], 1.0, summed[1:])
        if not math.isfinite(summed[length]):
            continue
        photons[event], variance[event], flags[event] = _invert_one(
            population[0],
            sensors[row],
            pde[sensors[row].curve],
            steps[row],
            splits[row],
            summed[: length + 1],
            resolution[event],
            noise_pe[event],
            1 + min(1.0, 8 * relative_err[event]),  # the cells may be emptier than they look
            profiles,
            event,
        )
