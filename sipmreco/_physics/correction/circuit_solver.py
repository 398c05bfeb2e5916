"""The population model inverted: from released charge to photons.

This is the fixed point R = 1 of the paper's ratio iteration (section 5.1.2), found in one pass and
with no random numbers. `corrected_light` is the entry point.

A few waveforms are solved side by side, each as a *job*. `circuit_steps.py` has their time steps.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.buffers import reused_array
from sipmreco._physics.bundles import bundle
from sipmreco._physics.correction import circuit_steps, limits, variance
from sipmreco._physics.jit import Floats, Ints, Record, Records, kernel, subroutine
from sipmreco._physics.sensor.cohorts import POPULATION, PopulationTable
from sipmreco._physics.sums import decaying_sum, nonzero_range

_SIDE_BY_SIDE = 2
_EMPTIER_SIGMAS = 8.0
"""By so many errors of the total charge, the cells may be emptier than they look."""


@bundle
class Corrected(NamedTuple):
    """The light that released the given charge, for each waveform."""

    photons: Floats
    variance: Floats
    watches: Records
    """With the flags, and the samples in which they hold."""
    profile: Floats
    """Photons in each sample, or no columns where that was not asked for."""
    variance_profile: Floats


@bundle
class _Given(NamedTuple):
    """The arguments of `corrected_light`."""

    rows: Ints
    charge_pe: Floats
    extents: Ints
    resolution: Floats
    noise_pe: Floats


@bundle
class _Work(NamedTuple):
    """One row for each job."""

    jobs: Records
    populations: Records
    summed: Floats
    """The running sum of its charge, from zero on."""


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
    work = _Work(
        jobs=np.zeros(_SIDE_BY_SIDE, circuit_steps.JOB),
        populations=np.zeros(_SIDE_BY_SIDE, POPULATION),
        summed=np.zeros((_SIDE_BY_SIDE, width + 1)),
    )
    _invert_all(table, _Given(rows, charge_pe, extents, resolution, noise_pe), work, result)
    return result


@kernel
def _invert_all(table: PopulationTable, given: _Given, work: _Work, out: Corrected) -> None:
    """Fill in `out` for `corrected_light`. A job that is done takes on the next waveform."""
    next_event = 0
    while True:
        n_busy = 0
        for slot in range(_SIDE_BY_SIDE):
            job = work.jobs[slot]
            if job.is_busy and job.position == job.n_samples << job.split:
                _finish(table, given, job, out)
            while not job.is_busy and next_event < len(given.rows):
                _take_on(table, given, next_event, work, slot, out)
                next_event += 1
            n_busy += job.is_busy
        if not n_busy:
            return
        _step_all(table, work, out)


@subroutine
def _take_on(
    table: PopulationTable, given: _Given, event: int, work: _Work, slot: int, out: Corrected
) -> None:
    """Give the waveform `event` to the job in a `slot`, unless its charge is zero or not finite.

    Only the samples from the first charge to the last are solved.
    """
    first = given.extents[event, 0]
    after = given.extents[event, 1]
    if out.profile.shape[1]:
        for k in range(first, after):
            out.profile[event, np.uint64(k)] = 0.0
            out.variance_profile[event, np.uint64(k)] = 0.0
    start, stop = nonzero_range(given.charge_pe[event], first, after)
    decaying_sum(given.charge_pe[event, start:stop], 1.0, work.summed[slot, 1:])
    if start == stop or not math.isfinite(work.summed[slot, stop - start]):
        return
    job = work.jobs[slot]
    job.is_busy = True
    job.event = event
    job.row = given.rows[event]
    job.start = start
    job.n_samples = stop - start
    job.split = table.splits[job.row]
    sensor = table.sensors[job.row]
    sample_ns = table.steps[job.row, job.split].duration_ns
    watch = out.watches[event]
    limits.begin_watch(watch, sensor, sample_ns, given.resolution[event], given.noise_pe[event])
    circuit_steps.begin(job, work.populations[slot], sensor)


@subroutine
def _step_all(table: PopulationTable, work: _Work, out: Corrected) -> None:
    """Take one time step in each job. A long part is done for all jobs before the next part."""
    for slot in range(_SIDE_BY_SIDE):
        job = work.jobs[slot]
        if not job.is_busy:
            continue
        sensor = table.sensors[job.row]
        summed = work.summed[slot, : job.n_samples + 1]
        circuit_steps.choose(job, sensor, table.steps[job.row], summed)
    for slot in range(_SIDE_BY_SIDE):
        job = work.jobs[slot]
        if not job.is_busy:
            continue
        sensor = table.sensors[job.row]
        if sensor.saturates:
            curve = table.pde[sensor.curve]
            step = table.steps[job.row, job.doublings]
            circuit_steps.expose(job, work.populations[slot], sensor, curve, step)
    for slot in range(_SIDE_BY_SIDE):
        job = work.jobs[slot]
        if not job.is_busy:
            continue
        sensor = table.sensors[job.row]
        if sensor.saturates:
            circuit_steps.solve(job, work.populations[slot], sensor)
        else:
            circuit_steps.solve_ideal(job, sensor)
    for slot in range(_SIDE_BY_SIDE):
        job = work.jobs[slot]
        if not job.is_busy:
            continue
        sensor = table.sensors[job.row]
        population = work.populations[slot]
        step = table.steps[job.row, job.doublings]
        if sensor.saturates:
            circuit_steps.commit(job, population, sensor, step, out.watches[job.event])
        curve = table.pde[sensor.curve]
        profile = out.profile[job.event]
        variances = out.variance_profile[job.event]
        summed = work.summed[slot, : job.n_samples + 1]
        circuit_steps.count(job, population, sensor, curve, step, summed, profile, variances)


@subroutine
def _finish(table: PopulationTable, given: _Given, job: Record, out: Corrected) -> None:
    """Write a job's results to `out`. The variance of the timing goes to its brightest sample."""
    event = job.event
    watch = out.watches[event]
    timing = variance.of_timing(watch, table.sensors[job.row])
    out.photons[event] = job.total
    out.variance[event] = max(0.0, job.total_variance) + timing
    watch.first_sample += job.start
    watch.stop_sample += job.start
    if out.profile.shape[1]:
        brightest = np.argmax(given.charge_pe[event, job.start : job.start + job.n_samples])
        out.variance_profile[event, job.start + brightest] += timing
    job.is_busy = False
