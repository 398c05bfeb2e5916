"""Where the correction ends: flashes that empty the cells, and more charge than they hold.

The record `watch` follows one waveform through the solver's time steps. The `stock` is the charge
for each cell that is there to be released, and `target` is what a step has released, both in p.e.
`step.dip_decay` is the share of a cell's missing voltage that is left after the step.
"""

import math

import numpy as np

from sipmreco._flags import Flag
from sipmreco._physics.jit import Record, subroutine
from sipmreco._physics.quality import (
    EMPTIEST_STEP,
    EXCESS_SIGMAS,
    FASTEST_EMPTYING,
    OVERSHOOT,
    RINGING_OVERSHOOT,
)

_UNRESOLVED = int(Flag.UNRESOLVED)
_OVERRANGE = int(Flag.OVERRANGE)
_HIDDEN_STOCK = 0.08
"""After an unresolved flash, the cells may hold this much more than the model says."""
_FORGOTTEN_STOCK = 1e-4

WATCH = np.dtype(
    [
        ("memory_ns", "f8"),  # two resolution times
        ("allowed_pe", "f8"),  # the excess that noise and ringing can make
        ("margin", "f8"),  # by this factor the cells may be emptier than they look
        ("excess_pe", "f8"),  # charge that the cells did not have
        ("emptying", "f8"),  # e-folds by which the stock fell within the memory
        ("fastest", "f8"),  # the most that this has been
        ("hidden_stock", "f8"),  # what the cells may hold beyond the model's stock
        ("flag_bits", "i8"),
        ("first_sample", "i8"),  # the samples in which the flags hold
        ("stop_sample", "i8"),
    ],
    align=True,
)


@subroutine
def e_folds(share: float) -> float:
    """The e-folds by which something falls if it loses this `share`: about -ln(1 - share).

    It is Pade's approximation, which stays finite at a share of 1.
    """
    return share * (6 - share) / (6 - 4 * share)


@subroutine
def begin_watch(
    watch: Record, sensor: Record, sample_ns: float, resolution: float, noise_pe: float
) -> None:
    """Set the limits in `watch` for one waveform.

    The unfolding spreads an instant flash over `resolution` samples, and leaves `noise_pe` on the
    running sum of the charge.
    """
    overshoot = OVERSHOOT if resolution < 1.05 else RINGING_OVERSHOOT
    watch.allowed_pe = overshoot * sensor.lit_cells + EXCESS_SIGMAS * noise_pe
    watch.memory_ns = 2 * resolution * sample_ns
    watch.hidden_stock = _HIDDEN_STOCK


@subroutine
def watch_step(
    watch: Record, sensor: Record, step: Record, target: float, stock: float, sample: int
) -> None:
    """Add a time step in the given `sample` to the `watch`, and set its flags.

    It is `OVERRANGE` once the steps have released clearly more than the stock. It is `UNRESOLVED`
    if the stock falls too fast, or if this step takes nearly all of it.
    """
    watch.excess_pe = max(0.0, watch.excess_pe + (target - stock) * sensor.lit_cells)
    used = min(0.99, watch.margin * max(0.0, target) / (stock + 1e-9))
    watch.emptying *= max(0.0, 1 - step.duration_ns / watch.memory_ns)
    watch.emptying += e_folds(used) * min(1.0, watch.memory_ns / step.duration_ns)
    watch.fastest = max(watch.fastest, watch.emptying)
    flags = _OVERRANGE if watch.excess_pe > watch.allowed_pe else 0
    flags |= _UNRESOLVED if watch.emptying > FASTEST_EMPTYING or used > EMPTIEST_STEP else 0
    if flags:
        if not watch.flag_bits:
            watch.first_sample = sample
        watch.stop_sample = sample + 1
        watch.flag_bits = watch.flag_bits | flags


@subroutine
def lower_bound(
    watch: Record, step: Record, per_cell: float, target: float, stock: float, per_photon: float
) -> float:
    """The photons `per_cell` of a step, but after an unresolved flash no more than are certain.

    When the cells emptied is unknown, so for a while they may hold more than the model says, and
    each photon may release more than `per_photon` p.e. That hidden stock fades with each call.
    With it added to both, the limit is `-ln(1 - target / stock) * stock / per_photon`.
    """
    if not watch.flag_bits & _UNRESOLVED:
        return per_cell
    hidden = watch.hidden_stock
    held = stock + hidden
    most = -math.log(1 - min(EMPTIEST_STEP, abs(target) / held)) * held / (per_photon + hidden)
    recovered = max(_FORGOTTEN_STOCK, hidden * step.dip_decay**2)
    watch.hidden_stock = _HIDDEN_STOCK if watch.excess_pe > 0 else recovered
    return float(max(-most, min(per_cell, most)))
