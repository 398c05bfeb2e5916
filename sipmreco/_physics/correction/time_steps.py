"""The time steps of the circuit's solver: how long each is, and how samples share its result.

A sample holds 2**`split` of the shortest steps, and a `position` counts these. `summed` is the
running sum of the charge in p.e., with the value before the first sample at index 0.
"""

import numpy as np

from sipmreco._physics.jit import Floats, Records, subroutine
from sipmreco._physics.sensor.cohorts import N_STEP_LENGTHS


@subroutine
def step_doublings(
    summed: Floats,
    position: int,
    split: int,
    steps: Records,
    allowed_pe_ns: float,
    rested: bool,
    steady_pe_per_ns: float,
) -> int:
    """Choose the step that starts at `position`. Returns n, for a length of 2**n shortest steps.

    A step is doubled as long as its charge, with that of `steady_pe_per_ns`, times its duration
    stays below `allowed_pe_ns`. It must start at a multiple of its length. Unless the cells are
    `rested`, it also stops growing once they would mostly recharge within it. `steps[n]` has the
    constants of each length.
    """
    end = (len(summed) - 1) << split
    before = summed_at(summed, position, split)
    doublings = 0
    shorter_pe = summed_at(summed, position + 1, split) - before
    while doublings < N_STEP_LENGTHS - 1 and (rested or steps[doublings].dip_decay > 0.2):
        longer = 2 << doublings
        if position & (longer - 1) or position + (longer >> 1) >= end:
            break
        released = summed_at(summed, min(end, position + longer), split) - before
        # Steady light allows longer steps than an edge, which the step would hide.
        is_steady = doublings >= split and abs(released - 2 * shorter_pe) < 0.04 * released
        duration_ns = steps[doublings + 1].duration_ns
        size_pe_ns = (abs(released) + steady_pe_per_ns * duration_ns) * duration_ns
        if size_pe_ns > allowed_pe_ns * (2.5 if is_steady else 1):
            break
        doublings = doublings + 1
        shorter_pe = released
    return doublings


@subroutine
def summed_at(summed: Floats, position: int, split: int) -> float:
    """The charge up to `position`; within a sample it is released evenly."""
    sample = np.uint64(position >> split)
    within = position & ((1 << split) - 1)
    if within == 0:
        return float(summed[sample])
    rise = summed[sample + np.uint64(1)] - summed[sample]
    return float(summed[sample] + rise * (within * (1 / (1 << split))))


@subroutine
def share_among_samples(
    photons: float,
    variance: float,
    usual_per_pe: float,
    summed: Floats,
    profile: Floats,
    variances: Floats,
) -> None:
    """Add a step's `photons` to `profile`, and their `variance` to `variances`, as its charge lies.

    All three arrays start with the step's first sample, and `summed` ends with its last. Where the
    charge is mostly noise, its sum gives no ratio of photons to p.e. `usual_per_pe` then stands in,
    and the rest is shared by the size of each sample's charge.
    """
    count = len(summed) - 1
    if count == 1:
        profile[0] = profile[0] + photons
        variances[0] = variances[0] + variance
        return
    summed_sizes = 1e-300
    for k in range(count):
        summed_sizes += abs(summed[k + 1] - summed[k])
    total = summed[count] - summed[0]
    has_ratio = abs(total) > summed_sizes / 2
    share_per_pe = 1 / summed_sizes
    if has_ratio:
        per_pe = photons / total
        variance_per_pe = variance / total
    else:
        per_pe = usual_per_pe
        variance_per_pe = 0.0
    for k in range(count):
        charge = summed[k + 1] - summed[k]
        share = abs(charge) * share_per_pe
        profile[k] += per_pe * charge + (photons - per_pe * total) * share
        variances[k] += variance_per_pe * charge + (variance - variance_per_pe * total) * share
