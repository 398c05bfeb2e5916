"""The population model inverted: from released charge to photons.

This is the fixed point R = 1 of the paper's ratio iteration (section 5.1.2), found in one pass and
with no random numbers. The stock is the charge per cell that is there to be released.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.buffers import reused_array
from sipmreco._physics.correction import limits, variance
from sipmreco._physics.jit import Floats, Ints, Record, Records, kernel, subroutine
from sipmreco._physics.sensor import cohorts
from sipmreco._physics.sensor.cohorts import FEW_CELLS, LEVELS, POPULATION, Exposed, PopulationTable
from sipmreco._physics.sums import decaying_sum, dot

_STEP_TOLERANCE = 0.01
"""A step is short enough if the share of the stock that it releases, times its length in
recharge times, is below this."""
_MOST_RELEASED = 0.95
"""A step that empties more of the cells than this tells nothing of the light."""
_LEAST_CHARGE_PER_PHOTON = 2e-3
_MOST_NEWTON_STEPS = 8
_LAST_NEWTON_STEP = 1e-2
"""A step of this share leaves an error of about its square."""
_EMPTIER_SIGMAS = 8.0
"""By so many errors of the total charge, the cells may be emptier than they look."""


class Corrected(NamedTuple):
    """The light that released the given charge, for each waveform."""

    photons: Floats
    variance: Floats
    watches: Records
    """With the flags, and the samples in which they hold."""
    profile: Floats
    """Photons in each sample, or no columns where that was not asked for."""
    variance_profile: Floats


def corrected_light(
    table: PopulationTable,
    rows: Ints,
    charge_pe: Floats,
    extents: Ints,
    resolution: Floats,
    noise_pe: Floats,
    relative_err: Floats,
    *,
    profile: bool = False,
    only_within_extents: bool = False,
) -> Corrected:
    """Undo saturation, crosstalk and afterpulses in each row of `charge_pe`.

    `resolution` is the number of samples over which the unfolding spreads an instant flash,
    `noise_pe` the noise on a running sum of the charge, and `relative_err` that of its total.
    `extents` are [row, start or stop] of the samples that may hold charge. With
    `only_within_extents`, the rest of the profiles is left unset, which saves writing it.
    """
    count, width = charge_pe.shape
    allocate = reused_array if only_within_extents else np.zeros
    profiles = [allocate((count, width if profile else 0)) for _ in range(2)]
    result = Corrected(np.zeros(count), np.zeros(count), np.zeros(count, limits.WATCH), *profiles)
    result.watches["margin"] = 1 + np.minimum(1.0, _EMPTIER_SIGMAS * relative_err)
    memory = np.zeros(1, POPULATION), np.zeros(width + 1)
    _invert_all(table, rows, charge_pe, extents, resolution, noise_pe, *memory, result)
    return result


@subroutine
def _solve(
    cells: Record, sensor: Record, target: float, seen: Exposed
) -> tuple[float, float, float]:
    """Find the photons for each cell that release `target` p.e. for each cell, by Newton's method.

    Returns those photons, the last number that was tried, and the charge's derivative there.
    """
    # Start from the one cohort that has the same two moments.
    linear = (target - seen.steady) / seen.first
    used = max(-0.5, min(0.9, linear * seen.second / seen.first))
    per_cell = tried = linear * (6 - used) / (6 - 4 * used)  # as in `limits.e_folds`
    slope = seen.first
    for _ in range(_MOST_NEWTON_STEPS):
        charge, slope = cohorts.fire(cells, sensor, per_cell)
        size = abs(per_cell) + cells.background
        slope = max(slope, 1e-9)
        tried = per_cell
        change = max(-0.5 * size, min((target - charge) / slope, 2 * size))
        per_cell += change
        if abs(change) < _LAST_NEWTON_STEP * size:
            break
    return per_cell, tried, slope


@subroutine
def _next_level(
    summed: Floats,
    position: int,
    split: int,
    steps: Records,
    allowed_pe_ns: float,
    rested: bool,
    steady_pe_per_ns: float,
) -> int:
    """Choose the length of the step that starts at `position`: it is 2**level shortest steps.

    `summed` is the running sum of the charge, and a sample holds 2**`split` shortest steps. A step
    is doubled as long as its charge times its duration stays below `allowed_pe_ns`.
    """
    end = (len(summed) - 1) << split
    before = _summed_at(summed, position, split)
    level = 0
    shorter = _summed_at(summed, position + 1, split) - before
    while level < LEVELS - 1 and (rested or steps[level].dip_decay > 0.2):
        longer = 2 << level
        if position & (longer - 1) or position + (longer >> 1) >= end:
            break
        released = _summed_at(summed, min(end, position + longer), split) - before
        # Steady light allows longer steps than an edge, which the step would hide.
        is_steady = level >= split and abs(released - 2 * shorter) < 0.04 * released
        duration_ns = steps[level + 1].duration_ns
        if (abs(released) + steady_pe_per_ns * duration_ns) * duration_ns > allowed_pe_ns * (
            2.5 if is_steady else 1
        ):
            break
        level = level + 1
        shorter = released
    return level


@subroutine
def _summed_at(summed: Floats, position: int, split: int) -> float:
    """The charge up to `position`; within a sample it is released evenly."""
    sample = position >> split
    within = position & ((1 << split) - 1)
    if within == 0:
        return float(summed[sample])
    return float(summed[sample] + (summed[sample + 1] - summed[sample]) * within / (1 << split))


@subroutine
def _distribute(
    photons: float,
    spread: float,
    usual_per_pe: float,
    summed: Floats,
    profile: Floats,
    variances: Floats,
) -> None:
    """Share a step's photons and their variance among its samples as their charge is.

    Where that charge is mostly noise, its sum gives no ratio, and the usual one stands in.
    """
    count = len(summed) - 1
    unsigned = 1e-300
    if count == 1:
        profile[0] = profile[0] + photons
        variances[0] = variances[0] + spread
        return
    for k in range(count):
        unsigned += abs(summed[k + 1] - summed[k])
    total = summed[count] - summed[0]
    has_ratio = abs(total) > unsigned / 2
    per_unsigned = 1 / unsigned
    per_pe, spread_per_pe = (photons / total, spread / total) if has_ratio else (usual_per_pe, 0.0)
    for k in range(count):
        charge = summed[k + 1] - summed[k]
        share = abs(charge) * per_unsigned
        profile[k] += per_pe * charge + (photons - per_pe * total) * share
        variances[k] += spread_per_pe * charge + (spread - spread_per_pe * total) * share


class _Solved(NamedTuple):
    """One step. The first three are for each cell, and include the background."""

    photons: float
    """Those that came from outside."""
    variance: float
    stock: float
    exposed_stock: float
    """The stock as the flash meets it: less where it is crowded into a few cells."""
    per_photon: float
    """The charge that one more photon would release, without its crosstalk."""


@subroutine
def _invert_step(
    cells: Record, sensor: Record, curve: Floats, step: Record, released_pe: float
) -> _Solved:
    """Solve equation 12 for one step, and move the cells on."""
    target = released_pe * sensor.per_cell
    boost = cells.boost[0]
    seen = cohorts.expose(cells, sensor, curve, step, released_pe)
    per_photon = max(seen.first / boost, _LEAST_CHARGE_PER_PHOTON)
    fired = target * sensor.crowding > FEW_CELLS * seen.stock and seen.first > 1e-6
    if fired:
        per_cell, tried, slope = _solve(
            cells, sensor, min(target, _MOST_RELEASED * seen.stock), seen
        )
        cohorts.tally(cells, sensor, per_cell, tried)
        spread = variance.of_many_photons(cells, sensor, slope / boost)
        arrived = cells.arrived
        photons = cells.outside
        unfired = per_cell - tried
    else:
        unfired = (target - seen.steady) / (per_photon * boost)
        arrived = (unfired + cells.background) * boost
        level = seen.stock / sensor.covered
        photons = arrived * cohorts.light_share(sensor, per_photon, level)
        spread = variance.of_few_photons(sensor, arrived, level, per_photon)
    cohorts.commit(cells, sensor, step, released_pe, fired, unfired)
    spread += variance.of_crosstalk(arrived, photons / (arrived or 1.0))
    exposed = seen.stock if sensor.n_zones == 1 else seen.first**2 / (seen.second + 1e-300)
    return _Solved(photons, spread, seen.stock, exposed, per_photon)


@subroutine
def _ideal_step(sensor: Record, released_pe: float) -> _Solved:
    arrived = released_pe * sensor.per_cell
    share = cohorts.ideal_light_share(sensor)
    spread = sensor.gain_spread**2 * arrived + variance.of_crosstalk(arrived, share)
    return _Solved(arrived * share, spread, 1.0, 1.0, 1.0)


@subroutine
def _invert_one(
    cells: Record,
    sensor: Record,
    curve: Floats,
    steps: Records,
    split: int,
    summed: Floats,
    watch: Record,
    profile: Floats,
    variances: Floats,
) -> tuple[float, float]:
    """Return one waveform's photons and their variance, from the running sum of its charge.

    Flags go into `watch`, and each sample's share into `profile` and `variances`, unless these are
    empty. Positions count the shortest steps.
    """
    cohorts.rest(cells, sensor)
    end = (len(summed) - 1) << split
    position = 0
    steady = sensor.steady_pe_per_ns
    total = 0.0
    total_variance = 0.0
    trapped = sensor.steady_trapped
    solved = _Solved(0.0, 0.0, 1.0, 1 / sensor.crowding, 1.0)
    while position < end:
        stock = max(solved.exposed_stock, 0.02 / sensor.crowding)
        allowed_pe_ns = _STEP_TOLERANCE * sensor.tau_q_ns * sensor.lit_cells * stock
        rested = solved.per_photon > 0.99
        level = _next_level(summed, position, split, steps, allowed_pe_ns, rested, steady)
        step = steps[level]
        stop = min(end, position + (1 << level))
        flash_pe = _summed_at(summed, stop, split) - _summed_at(summed, position, split)
        released = flash_pe + steady * step.duration_ns
        if sensor.saturates:
            solved = _invert_step(cells, sensor, curve, step, released)
            target = released * sensor.per_cell
            stock = solved.stock
            limits.watch_step(watch, sensor, step, target, stock, position >> split)
            per_cell = limits.lower_bound(
                watch, step, solved.photons, target, stock, solved.per_photon
            )
        else:
            solved = _ideal_step(sensor, released)
            per_cell = solved.photons
        late = 0.0
        if sensor.afterpulse > 0:
            fresh = sensor.afterpulse * released
            freed = step.trap_release
            at_once = 1 - freed * sensor.afterpulse_ns / step.duration_ns
            carriers = trapped * freed + fresh * at_once
            trapped += fresh - carriers
            late = cohorts.afterpulse_photons(cells, sensor, carriers, solved.per_photon)
        photons = per_cell * sensor.lit_cells - late - sensor.background_per_ns * step.duration_ns
        spread = solved.variance * sensor.lit_cells + late
        if steady and flash_pe == 0:  # the fit has found only the background here
            photons = 0.0
            spread = 0.0
        total = total + photons
        total_variance = total_variance + spread
        if len(profile):
            first = position >> split
            after = ((stop - 1) >> split) + 1
            usual_per_pe = 1 / (solved.per_photon * cells.boost[0])
            step_summed = summed[first : after + 1]
            _distribute(
                photons, spread, usual_per_pe, step_summed, profile[first:], variances[first:]
            )
        position = stop
    return total, max(0.0, total_variance)


@kernel
def _invert_all(
    table: PopulationTable,
    rows: Ints,
    charge_pe: Floats,
    extents: Ints,
    resolution: Floats,
    noise_pe: Floats,
    population: Records,
    summed: Floats,
    out: Corrected,
) -> None:
    has_profile = out.profile.shape[1] > 0
    for event in range(len(rows)):
        row = rows[event]
        watch = out.watches[event]
        charge = charge_pe[event]
        sensor = table.sensors[row]
        steps = table.steps[row]
        split = table.splits[row]
        start, stop = _nonzero_range(charge, extents[event, 0], extents[event, 1])
        for k in range(extents[event, 0], extents[event, 1] if has_profile else 0):
            out.profile[event, np.uint64(k)] = out.variance_profile[event, np.uint64(k)] = 0.0
        decaying_sum(charge[start:stop], 1.0, summed[1:])
        if not math.isfinite(summed[stop - start]):
            continue
        limits.begin_watch(
            watch, sensor, steps[split].duration_ns, resolution[event], noise_pe[event]
        )
        profile = out.profile[event, start:stop]
        variances = out.variance_profile[event, start:stop]
        out.photons[event], spread = _invert_one(
            population[0],
            sensor,
            table.pde[sensor.curve],
            steps,
            split,
            summed[: stop - start + 1],
            watch,
            profile,
            variances,
        )
        timing = variance.of_timing(watch, sensor)
        out.variance[event] = spread + timing
        watch.first_sample = start + watch.first_sample
        watch.stop_sample = start + watch.stop_sample
        if len(variances):
            variances[np.argmax(charge[start:stop])] += timing


@subroutine
def _nonzero_range(values: Floats, start: int, stop: int) -> tuple[int, int]:
    """From the first value that is not zero to the last. Groups of 32 are tested at once."""
    while start + 32 <= stop and dot(values, start, values, start, 32) == 0:
        start += 32
    while start + 32 <= stop and dot(values, stop - 32, values, stop - 32, 32) == 0:
        stop -= 32
    while start < stop and values[start] == 0:
        start += 1
    while start < stop and values[stop - 1] == 0:
        stop -= 1
    return start, stop
