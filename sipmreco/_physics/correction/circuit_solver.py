"""The population model inverted: from released charge to photons.

This is the fixed point R = 1 of the paper's ratio iteration (section 5.1.2), found in one pass and
with no random numbers. `corrected_light` is the entry point.

The record `population` holds the state of the cells (see `sensor/cohorts.py`), `sensor` their
constants, and `step` those of one length of time step. `curve` is the sensor's table of the PDE.
The *stock* is the charge for each cell that is there to be released, in p.e.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.buffers import reused_array
from sipmreco._physics.correction import limits, variance
from sipmreco._physics.correction.time_steps import share_among_samples, step_doublings, summed_at
from sipmreco._physics.jit import Floats, Ints, Record, Records, kernel, subroutine
from sipmreco._physics.sensor import cohorts, traps
from sipmreco._physics.sensor.cohorts import FEW_CELLS, POPULATION, Exposed, PopulationTable
from sipmreco._physics.sums import decaying_sum, nonzero_range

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
    """Undo saturation, crosstalk and afterpulses. All arrays have a row for each waveform.

    Args:
        table: The sensors, from `population_table`.
        rows: Each waveform's sensor in that table.
        charge_pe: [waveform, sample]: the released charge, without that of steady light.
        extents: [waveform, start or stop]: the samples that may hold charge.
        resolution: The number of samples over which the unfolding spreads an instant flash.
        noise_pe: The noise on a running sum of the charge.
        relative_err: The relative error of the total charge.
        profile: Whether to give the photons and their variance in each sample too.
        only_within_extents: Leave the rest of these profiles unset, which saves writing it.
    """
    count, width = charge_pe.shape
    allocate = reused_array if only_within_extents else np.zeros
    profiles = [allocate((count, width if profile else 0)) for _ in range(2)]
    result = Corrected(np.zeros(count), np.zeros(count), np.zeros(count, limits.WATCH), *profiles)
    result.watches["margin"] = 1 + np.minimum(1.0, _EMPTIER_SIGMAS * relative_err)
    populations = np.zeros(1, POPULATION)
    summed = np.zeros(width + 1)
    _invert_all(table, rows, charge_pe, extents, resolution, noise_pe, populations, summed, result)
    return result


@subroutine
def _solve(
    population: Record, sensor: Record, target: float, exposed: Exposed
) -> tuple[float, float, float]:
    """Find the photons for each cell that release `target` p.e. for each cell, by Newton's method.

    `exposed` says how the cells answer to faint light, which gives the first guess. Returns those
    photons, the last number that was tried, and the charge's derivative there.
    """
    # Start from the one cohort that has the same two moments.
    linear = (target - exposed.steady) / exposed.first
    used = max(-0.5, min(0.9, linear * exposed.second / exposed.first))
    per_cell = linear * (6 - used) / (6 - 4 * used)  # as in `limits.e_folds`
    tried = per_cell
    slope = exposed.first
    for _ in range(_MOST_NEWTON_STEPS):
        charge, slope = cohorts.fire(population, sensor, per_cell)
        size = abs(per_cell) + population.background
        slope = max(slope, 1e-9)
        tried = per_cell
        change = max(-0.5 * size, min((target - charge) / slope, 2 * size))
        per_cell += change
        if abs(change) < _LAST_NEWTON_STEP * size:
            break
    return per_cell, tried, slope


class _Solved(NamedTuple):
    """The result of one time step. The first three are for each cell, with the background."""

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
    population: Record, sensor: Record, curve: Floats, step: Record, released_pe: float
) -> _Solved:
    """The light that releases `released_pe` in one time step (equation 12). Moves the cells on.

    Where enough cells fire to form a cohort, the equation is solved. For less charge, or for
    negative noise, the photons are taken as proportional to it. The photons that have `arrived`
    include crosstalk, and those that are `unfired` are not in the new cohort.
    """
    target = released_pe * sensor.per_cell
    crosstalk_gain = population.crosstalk_gain[0]
    exposed = cohorts.expose(population, sensor, curve, step, released_pe)
    per_photon = max(exposed.first / crosstalk_gain, _LEAST_CHARGE_PER_PHOTON)
    fired = target * sensor.crowding > FEW_CELLS * exposed.stock and exposed.first > 1e-6
    if fired:
        per_cell, tried, slope = _solve(
            population, sensor, min(target, _MOST_RELEASED * exposed.stock), exposed
        )
        cohorts.tally(population, sensor, per_cell, tried)
        step_variance = variance.of_many_photons(population, sensor, slope / crosstalk_gain)
        arrived = population.arrived
        photons = population.outside
        unfired = per_cell - tried
    else:
        unfired = (target - exposed.steady) / (per_photon * crosstalk_gain)
        arrived = (unfired + population.background) * crosstalk_gain
        level = exposed.stock / sensor.covered
        photons = arrived * cohorts.light_share(sensor, per_photon, level)
        step_variance = variance.of_few_photons(sensor, arrived, level, per_photon)
    cohorts.commit(population, sensor, step, released_pe, fired, unfired)
    step_variance += variance.of_crosstalk(arrived, photons / (arrived or 1.0))
    is_even = sensor.n_zones == 1
    exposed_stock = exposed.stock if is_even else exposed.first**2 / (exposed.second + 1e-300)
    return _Solved(photons, step_variance, exposed.stock, exposed_stock, per_photon)


@subroutine
def _ideal_step(sensor: Record, released_pe: float) -> _Solved:
    """The light that releases `released_pe` in a sensor that never saturates, but has crosstalk."""
    arrived = released_pe * sensor.per_cell
    share = cohorts.ideal_light_share(sensor)
    step_variance = sensor.gain_spread**2 * arrived + variance.of_crosstalk(arrived, share)
    return _Solved(arrived * share, step_variance, 1.0, 1.0, 1.0)


@subroutine
def _invert_one(
    population: Record,
    sensor: Record,
    curve: Floats,
    steps: Records,
    split: int,
    summed: Floats,
    watch: Record,
    profile: Floats,
    variances: Floats,
) -> tuple[float, float]:
    """One waveform's photons and their variance, by solving one time step after another.

    `summed` is the running sum of its charge, from zero on. A sample holds 2**`split` of the
    shortest steps, which the positions count, and `steps[n]` describes 2**n of them. Afterpulses
    and the background are taken out of each step's photons. Flags go into `watch`, and each
    sample's share into `profile` and `variances`, unless these are empty.
    """
    cohorts.rest(population, sensor)
    end = (len(summed) - 1) << split
    position = 0
    steady_pe_per_ns = sensor.steady_pe_per_ns
    total = 0.0
    total_variance = 0.0
    solved = _Solved(0.0, 0.0, 1.0, 1 / sensor.crowding, 1.0)
    while position < end:
        stock = max(solved.exposed_stock, 0.02 / sensor.crowding)
        allowed_pe_ns = _STEP_TOLERANCE * sensor.tau_q_ns * sensor.lit_cells * stock
        rested = solved.per_photon > 0.99
        doublings = step_doublings(
            summed, position, split, steps, allowed_pe_ns, rested, steady_pe_per_ns
        )
        step = steps[doublings]
        stop = min(end, position + (1 << doublings))
        flash_pe = summed_at(summed, stop, split) - summed_at(summed, position, split)
        released = flash_pe + steady_pe_per_ns * step.duration_ns
        if sensor.saturates:
            solved = _invert_step(population, sensor, curve, step, released)
            target = released * sensor.per_cell
            stock = solved.stock
            limits.watch_step(watch, sensor, step, target, stock, position >> split)
            per_cell = limits.lower_bound(
                watch, step, solved.photons, target, stock, solved.per_photon
            )
        else:
            solved = _ideal_step(sensor, released)
            per_cell = solved.photons
        afterpulses = 0.0
        if sensor.afterpulse > 0:
            freed = traps.free_carriers(population, sensor, step, released)
            afterpulses = cohorts.afterpulse_photons(
                population, sensor, curve, freed, solved.per_photon
            )
        photons = per_cell * sensor.lit_cells - afterpulses
        photons -= sensor.background_per_ns * step.duration_ns
        step_variance = solved.variance * sensor.lit_cells + afterpulses
        if steady_pe_per_ns and flash_pe == 0:  # the fit has found only the background here
            photons = 0.0
            step_variance = 0.0
        total = total + photons
        total_variance = total_variance + step_variance
        if len(profile):
            first = position >> split
            after = ((stop - 1) >> split) + 1
            usual_per_pe = 1 / (solved.per_photon * population.crosstalk_gain[0])
            step_summed = summed[first : after + 1]
            share_among_samples(
                photons,
                step_variance,
                usual_per_pe,
                step_summed,
                profile[first:],
                variances[first:],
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
    populations: Records,
    summed: Floats,
    out: Corrected,
) -> None:
    """Fill in `out` for `corrected_light`, one waveform after another.

    Only the samples from the first charge to the last are solved, and a waveform whose charge is
    not finite is skipped. The variance from the unknown timing is added to its brightest sample.
    `populations` and `summed` are scratch memory.
    """
    has_profile = out.profile.shape[1] > 0
    for event in range(len(rows)):
        row = rows[event]
        watch = out.watches[event]
        charge = charge_pe[event]
        sensor = table.sensors[row]
        steps = table.steps[row]
        split = table.splits[row]
        start, stop = nonzero_range(charge, extents[event, 0], extents[event, 1])
        if has_profile:
            for k in range(extents[event, 0], extents[event, 1]):
                out.profile[event, np.uint64(k)] = 0.0
                out.variance_profile[event, np.uint64(k)] = 0.0
        decaying_sum(charge[start:stop], 1.0, summed[1:])
        if not math.isfinite(summed[stop - start]):
            continue
        limits.begin_watch(
            watch, sensor, steps[split].duration_ns, resolution[event], noise_pe[event]
        )
        profile = out.profile[event, start:stop]
        variances = out.variance_profile[event, start:stop]
        out.photons[event], count_variance = _invert_one(
            populations[0],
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
        out.variance[event] = count_variance + timing
        watch.first_sample = start + watch.first_sample
        watch.stop_sample = start + watch.stop_sample
        if len(variances):
            variances[np.argmax(charge[start:stop])] += timing
