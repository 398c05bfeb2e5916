"""How far the sound stretches of a trace may lie from the expected waveform, and how together.

The covariance has the channel's noise, the baseline's error, the sensor's shot noise, the errors
of shape and pulse, and what the table and the digitizer cannot hold exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Record, Records, subroutine
from sipmreco._physics.light.stretches import MOST_STRETCHES, STRETCH
from sipmreco._physics.light.waveform_table import (
    CHARGE,
    FIRST_ERROR,
    SCATTER,
    VOLTS,
    Flash,
    WaveformTable,
    mean_volts,
    sum_until,
)

_MODEL_ERROR = 1e-3
"""The cell model's mean is off by about this share: as a whole, and again in each stretch."""
_NONLINEARITY = 3e-4
"""A digitizer is off by about this share of the signal's top."""
DARK_VARIANCE = 0.2
"""In p.e. squared. Any stretch may hold a dark count, which must not pass for another shape."""


class Workspace(NamedTuple):
    """Memory for the fit of one trace. `sound` holds the sound ones among the `stretches`."""

    stretches: Records
    sound: Records
    pulses: Floats
    """[sound stretch, stretch]: the mean volts in the first from one p.e. in the second."""
    charge_pe: Floats
    variance_pe: Floats
    """The expected charge of each stretch, and its variance."""
    factor: Floats
    """The covariance of the sound stretches, and then its Cholesky factor."""
    columns: Floats
    """A few values for each sound stretch."""


def new_workspace() -> Workspace:
    """Enough for any trace."""
    size = MOST_STRETCHES
    return Workspace(
        stretches=np.zeros(size, STRETCH),
        sound=np.zeros(size, STRETCH),
        pulses=np.zeros((size, size)),
        charge_pe=np.zeros(size),
        variance_pe=np.zeros(size),
        factor=np.zeros((size, size)),
        columns=np.zeros((6, size)),
    )


@subroutine
def expected_volts(
    table: WaveformTable, layer: int, flash: Flash, start: float, sound: Records, out: Floats
) -> None:
    """Fill in the mean of a `layer` in each stretch, for light that begins at `start`."""
    for k in range(len(sound)):
        middle = (sound[k].start + sound[k].stop - 1) / 2 - start
        out[k] = mean_volts(table, layer, flash, middle, sound[k].stop - sound[k].start)


@subroutine
def set_pulses(table: WaveformTable, stretches: Records, sound: Records, pulses: Floats) -> None:
    """Fill in `Workspace.pulses`, for charge that arrives evenly within its stretch."""
    sums = table.pulse_sums
    for k in range(len(sound)):
        seen = sound[k]
        for g in range(len(stretches)):
            lit = stretches[g]
            if lit.start >= seen.stop:
                pulses[k, g] = 0.0
                continue
            of_early = sums[seen.stop - lit.start] - sums[max(0, seen.start - lit.start)]
            of_late = sums[max(0, seen.stop - lit.stop)] - sums[max(0, seen.start - lit.stop)]
            pulses[k, g] = (of_early - of_late) / (
                (seen.stop - seen.start) * (lit.stop - lit.start)
            )


@subroutine
def set_covariance(
    table: WaveformTable,
    trace: Record,
    noise_sums: Floats,
    flash: Flash,
    start: float,
    top_v: float,
    stretches: Records,
    sound: Records,
    work: Workspace,
) -> None:
    """Fill in the lower triangle of `work.factor`, and the charges with their variances.

    `noise_sums[m]` is half the variance of a sum of m samples, in units of `trace.colour_v`
    squared.
    """
    covariance = work.factor
    _set_noise(trace, noise_sums, sound, covariance)
    _add_shot_noise(table, flash, start, stretches, sound, work)
    change_v = work.columns[0]
    for layer in range(FIRST_ERROR, len(table.sums)):
        expected_volts(table, layer, flash, start, sound, change_v)
        _add_common(change_v[: len(sound)], 1.0, covariance)
    volts = work.columns[1]
    expected_volts(table, VOLTS, flash, start, sound, volts)
    _add_common(volts[: len(sound)], _MODEL_ERROR**2, covariance)
    # Looking two blurs ahead also covers the foot of the rise, where there is no slope yet.
    expected_volts(table, VOLTS, flash, start - 2 * table.blur, sound, change_v)
    for k in range(len(sound)):
        count = sound[k].stop - sound[k].start
        of_blur_v = (change_v[k] - volts[k]) / 2 / count
        of_amplifier_v = trace.grown_noise_v * min(1.0, abs(volts[k]) / top_v)
        covariance[k, k] += of_blur_v**2 + of_amplifier_v**2 / count
        covariance[k, k] += (_MODEL_ERROR * volts[k]) ** 2 + (_NONLINEARITY * top_v) ** 2


@subroutine
def _set_noise(trace: Record, noise_sums: Floats, sound: Records, covariance: Floats) -> None:
    """Set the `covariance` to that of the electronic noise, and of the baseline."""
    centre = (trace.first + trace.stop - 1) / 2
    for k in range(len(sound)):
        late = sound[k]
        late_count = late.stop - late.start
        late_tilt_v = trace.slope_err_v * ((late.start + late.stop - 1) / 2 - centre)
        for j in range(k + 1):
            early = sound[j]
            outer = noise_sums[late.stop - early.start] + noise_sums[abs(late.start - early.stop)]
            inner = noise_sums[late.stop - early.stop] + noise_sums[late.start - early.start]
            of_noise = (outer - inner) / (late_count * (early.stop - early.start))
            early_tilt_v = trace.slope_err_v * ((early.start + early.stop - 1) / 2 - centre)
            of_baseline = trace.level_err_v**2 + late_tilt_v * early_tilt_v
            covariance[k, j] = trace.colour_v**2 * of_noise + of_baseline
        covariance[k, k] += trace.white_v**2 / late_count


@subroutine
def _add_shot_noise(
    table: WaveformTable,
    flash: Flash,
    start: float,
    stretches: Records,
    sound: Records,
    work: Workspace,
) -> None:
    """Add what the charge of each stretch does to all later ones, as it fluctuates."""
    charge_pe = sum_until(table, CHARGE, flash, stretches[0].start - 1 - start)
    variance_pe = sum_until(table, SCATTER, flash, stretches[0].start - 1 - start)
    for g in range(len(stretches)):
        end = stretches[g].stop - 1 - start
        work.charge_pe[g] = sum_until(table, CHARGE, flash, end) - charge_pe
        of_stretch = sum_until(table, SCATTER, flash, end) - variance_pe
        work.variance_pe[g] = max(0.0, of_stretch) + DARK_VARIANCE
        charge_pe += work.charge_pe[g]
        variance_pe += of_stretch
    same = 0
    for k in range(len(sound)):
        while stretches[same].start != sound[k].start:
            same += 1
        # When within its stretch the charge came is random too.
        work.factor[k, k] += work.variance_pe[same] * work.pulses[k, same] ** 2 / 3
        for j in range(k, len(sound)):
            total = 0.0
            for g in range(same + 1):
                total += work.pulses[j, g] * work.variance_pe[g] * work.pulses[k, g]
            work.factor[j, k] += total


@subroutine
def _add_common(change_v: Floats, variance: float, covariance: Floats) -> None:
    """Add a change that all stretches make together, times an amount with this `variance`."""
    for k in range(len(change_v)):
        for j in range(k + 1):
            covariance[k, j] += variance * change_v[k] * change_v[j]


@subroutine
def factorize(matrix: Floats, size: int) -> bool:
    """Replace a lower triangle by Cholesky's factor L. Returns whether that exists."""
    for k in range(size):
        for j in range(k + 1):
            rest = matrix[k, j]
            for i in range(j):
                rest -= matrix[k, i] * matrix[j, i]
            if j < k:
                matrix[k, j] = rest / matrix[j, j]
            elif rest > 0:
                matrix[k, k] = math.sqrt(rest)
            else:
                return False
    return True


@subroutine
def whiten(factor: Floats, values: Floats) -> None:
    """Replace `values` by L⁻¹ times them, so that their errors are independent and one."""
    for k in range(len(values)):
        rest = values[k]
        for j in range(k):
            rest -= factor[k, j] * values[j]
        values[k] = rest / factor[k, k]


@subroutine
def as_weights(factor: Floats, values: Floats) -> None:
    """Turn weights on whitened values into weights on the stretches' means: L⁻ᵀ times them."""
    for k in range(len(values) - 1, -1, -1):
        values[k] /= factor[k, k]
        for j in range(k):
            values[j] -= factor[k, j] * values[k]
