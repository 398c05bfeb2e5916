"""The trapped carriers of the population model, and the afterpulses that they cause.

A carrier is freed in the cell that trapped it, and that has recharged only to `r = 1 - exp(-t /
tau_q)`. What it then releases is taken as `r + c (r² - r)`, with the c that gives the true mean. So
afterpulses come later than the carriers are freed. This is a sum of three exponentials in t, and
each has a *pool*: pool k holds the carriers, each weighted by `exp(-k t / tau_q)`.

The records are those of `cohorts`.
"""

import numpy as np

from sipmreco._physics.jit import Floats, Record, subroutine
from sipmreco._physics.sensor.cells import Cells

N_POOLS = 3
PLAIN_CHARGES_PE = (1.0, 0.0, 0.0)
"""The pools' charges if every freed carrier gives a whole p.e."""


def pool_times_ns(sensor: Cells) -> Floats:
    """The time in which each pool decays."""
    return 1 / (1 / sensor.afterpulse_ns + np.arange(N_POOLS) / sensor.circuit.tau_q_ns)


def pool_charges_pe(sensor: Cells, overvoltages_v: Floats) -> Floats:
    """[overvoltage, pool]: the charge for each unit that leaves, if no light hits its cell."""
    if not (sensor.saturates and sensor.afterpulse):
        return np.tile(PLAIN_CHARGES_PE, (len(overvoltages_v), 1))
    freed_shares = pool_times_ns(sensor) / sensor.afterpulse_ns
    of_r = np.array([1.0, -1.0, 0.0]) * freed_shares
    of_r_squared = np.array([1.0, -2.0, 1.0]) * freed_shares
    mean_pe = sensor.afterpulse_pe_at(overvoltages_v)[:, None]
    c = (mean_pe - of_r.sum()) / (of_r_squared.sum() - of_r.sum())
    return np.asarray(of_r + c * (of_r_squared - of_r))


@subroutine
def trap_carriers(population: Record, sensor: Record, released_pe: float) -> None:
    """Add the carriers of so many p.e. to the pools."""
    for pool in range(N_POOLS):
        population.trapped[pool] += sensor.afterpulse * released_pe


@subroutine
def free_carriers(
    population: Record, sensor: Record, step: Record, released_pe: float
) -> tuple[float, float]:
    """Move the pools on by a step, during which `released_pe` add to them.

    Returns the freed carriers, and the p.e. that they release if no light hits their cells.
    """
    fresh = sensor.afterpulse * released_pe
    carriers = 0.0
    undisturbed_pe = 0.0
    for pool in range(N_POOLS):
        share = step.trap_release[pool]
        fresh_share = 1 - share * sensor.pool_ns[pool] / step.duration_ns
        leaving = population.trapped[pool] * share + fresh * fresh_share
        population.trapped[pool] += fresh - leaving
        undisturbed_pe += sensor.pool_pe[pool] * leaving
        if pool == 0:
            carriers = leaving
    return carriers, undisturbed_pe
