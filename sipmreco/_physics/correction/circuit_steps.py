"""One time step of the circuit's solver (docs/method.md, equation 12), in five parts.

These are `choose`, `expose`, `solve`, `commit` and `count`. Each waits for the one before, so the
solver does each part for several waveforms in turn, which keeps the processor busy.

The record `job` holds how far one waveform has come, and `population` the state of its cells (see
`sensor/cohorts.py`). `sensor` has their constants, and `step` those of one length of time step. The
*stock* is the charge for each cell that is there to be released, in p.e.
"""

import numpy as np

from sipmreco._physics.correction import limits, variance
from sipmreco._physics.correction.time_steps import share_among_samples, step_doublings, summed_at
from sipmreco._physics.jit import Floats, Record, Records, subroutine
from sipmreco._physics.sensor import cohorts, traps
from sipmreco._physics.sensor.cohorts import FEW_CELLS

_STEP_TOLERANCE = 0.01
"""A step is short enough if the share of the stock that it releases, times its length in
recharge times, is below this."""
_MOST_RELEASED = 0.95
"""A step that empties more of the cells than this tells nothing of the light."""
_LEAST_CHARGE_PER_PHOTON = 2e-3
_MOST_NEWTON_STEPS = 8
_LAST_NEWTON_STEP = 1e-2
"""A step of this share leaves an error of about its square."""

JOB = np.dtype(
    [
        # The waveform
        ("is_busy", "?"),
        ("event", "u8"),
        ("row", "u8"),  # of its sensor
        ("start", "i8"),  # its first sample with charge
        ("n_samples", "i8"),  # from there to the last
        ("split", "i8"),  # a sample holds 2**split of the shortest steps, which positions count
        ("total", "f8"),  # its photons so far
        ("total_variance", "f8"),
        # The present step
        ("position", "i8"),
        ("stop", "i8"),
        ("doublings", "u8"),  # of the shortest step
        ("flash_pe", "f8"),  # its charge without that of steady light
        ("released_pe", "f8"),  # and with it
        *((name, "f8") for name in cohorts.Exposed._fields),
        ("exposed_stock", "f8"),  # as the flash meets it: less where it crowds into a few cells
        ("per_photon", "f8"),  # the charge that one more photon would release, without crosstalk
        ("fired", "?"),  # enough cells fire to form a cohort
        # For each cell, with the background
        ("photons", "f8"),  # those that came from outside
        ("variance", "f8"),
        ("unfired", "f8"),  # those that are not in the new cohort
    ],
    align=True,
)


@subroutine
def begin(job: Record, population: Record, sensor: Record) -> None:
    """Put a waveform before its first step."""
    cohorts.rest(population, sensor)
    job.position = 0
    job.total = 0.0
    job.total_variance = 0.0
    job.exposed_stock = 1 / sensor.crowding
    job.per_photon = 1.0


@subroutine
def choose(job: Record, sensor: Record, steps: Records, summed: Floats) -> None:
    """Choose the next step's length, and find its charge in the running sum `summed`.

    `steps[n]` describes 2**n of the shortest steps.
    """
    stock = max(job.exposed_stock, 0.02 / sensor.crowding)
    allowed_pe_ns = _STEP_TOLERANCE * sensor.tau_q_ns * sensor.lit_cells * stock
    rested = job.per_photon > 0.99
    doublings = step_doublings(
        summed, job.position, job.split, steps, allowed_pe_ns, rested, sensor.steady_pe_per_ns
    )
    job.doublings = doublings
    job.stop = min(job.n_samples << job.split, job.position + (1 << doublings))
    before_pe = summed_at(summed, job.position, job.split)
    job.flash_pe = summed_at(summed, job.stop, job.split) - before_pe
    job.released_pe = job.flash_pe + sensor.steady_pe_per_ns * steps[job.doublings].duration_ns


@subroutine
def expose(job: Record, population: Record, sensor: Record, curve: Floats, step: Record) -> None:
    """Find how the cells answer to faint light. `curve` is the sensor's table of the PDE."""
    exposed = cohorts.expose(population, sensor, curve, step, job.released_pe)
    job.stock, job.steady, job.first, job.second = exposed
    job.per_photon = max(job.first / population.crosstalk_gain[0], _LEAST_CHARGE_PER_PHOTON)
    is_even = sensor.n_zones == 1
    job.exposed_stock = job.stock if is_even else job.first**2 / (job.second + 1e-300)


@subroutine
def solve(job: Record, population: Record, sensor: Record) -> None:
    """Find the light that releases the step's charge.

    Where enough cells fire to form a cohort, the equation is solved. For less charge, or for
    negative noise, the photons are taken as proportional to it. The photons that have `arrived`
    include crosstalk.
    """
    target = job.released_pe * sensor.per_cell
    crosstalk_gain = population.crosstalk_gain[0]
    job.fired = target * sensor.crowding > FEW_CELLS * job.stock and job.first > 1e-6
    if job.fired:
        reachable = min(target, _MOST_RELEASED * job.stock)
        per_cell, tried, slope = _newton(job, population, sensor, reachable)
        cohorts.tally(population, sensor, per_cell, tried)
        job.variance = variance.of_many_photons(population, sensor, slope / crosstalk_gain)
        arrived = population.arrived
        job.photons = population.outside
        job.unfired = per_cell - tried
    else:
        job.unfired = (target - job.steady) / (job.per_photon * crosstalk_gain)
        arrived = (job.unfired + population.background) * crosstalk_gain
        level = job.stock / sensor.covered
        job.photons = arrived * cohorts.light_share(sensor, job.per_photon, level)
        job.variance = variance.of_few_photons(sensor, arrived, level, job.per_photon)
    job.variance += variance.of_crosstalk(arrived, job.photons / (arrived or 1.0))


@subroutine
def _newton(
    job: Record, population: Record, sensor: Record, target: float
) -> tuple[float, float, float]:
    """Find the photons for each cell that release `target` p.e. for each cell, by Newton's method.

    Returns those photons, the last number that was tried, and the charge's derivative there.
    """
    # Start from the one cohort that has the same two moments.
    linear = (target - job.steady) / job.first
    used = max(-0.5, min(0.9, linear * job.second / job.first))
    per_cell = linear * (6 - used) / (6 - 4 * used)  # as in `limits.e_folds`
    tried = per_cell
    slope = job.first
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


@subroutine
def commit(job: Record, population: Record, sensor: Record, step: Record, watch: Record) -> None:
    """Move the cells on, and judge the step. Flags go into `watch`."""
    cohorts.commit(population, sensor, step, job.released_pe, job.fired, job.unfired)
    target = job.released_pe * sensor.per_cell
    limits.watch_step(watch, sensor, step, target, job.stock, job.position >> job.split)
    job.photons = limits.lower_bound(watch, step, job.photons, target, job.stock, job.per_photon)


@subroutine
def solve_ideal(job: Record, sensor: Record) -> None:
    """The three middle parts, for a sensor that never saturates but has crosstalk."""
    arrived = job.released_pe * sensor.per_cell
    share = cohorts.ideal_light_share(sensor)
    job.photons = arrived * share
    job.variance = sensor.gain_spread**2 * arrived + variance.of_crosstalk(arrived, share)
    job.exposed_stock = 1.0


@subroutine
def count(
    job: Record,
    population: Record,
    sensor: Record,
    curve: Floats,
    step: Record,
    summed: Floats,
    profile: Floats,
    variances: Floats,
) -> None:
    """Add the step's photons to the totals, without afterpulses and background, and end the step.

    Each sample's share goes into the waveform's `profile` and `variances`, unless these are empty.
    """
    afterpulses = 0.0
    if sensor.afterpulse > 0:
        freed = traps.free_carriers(population, sensor, step, job.released_pe)
        afterpulses = cohorts.afterpulse_photons(population, sensor, curve, freed, job.per_photon)
    photons = job.photons * sensor.lit_cells - afterpulses
    photons -= sensor.background_per_ns * step.duration_ns
    step_variance = job.variance * sensor.lit_cells + afterpulses
    if sensor.steady_pe_per_ns and job.flash_pe == 0:  # the fit has found only the background here
        photons = 0.0
        step_variance = 0.0
    job.total += photons
    job.total_variance += step_variance
    if len(profile):
        first = job.position >> job.split
        after = ((job.stop - 1) >> job.split) + 1
        usual_per_pe = 1 / (job.per_photon * population.crosstalk_gain[0])
        at = job.start + first
        step_summed = summed[first : after + 1]
        share_among_samples(
            photons, step_variance, usual_per_pe, step_summed, profile[at:], variances[at:]
        )
    job.position = job.stop
