"""When the light arrived, by Bayes' iteration (docs/method.md, equation 26).

The linear unfolding is right on average, but its noise rings from sample to sample. Bayes' step
only multiplies, so its result is nowhere negative. It starts from even light, looks at the data
ever more sharply, and takes over only what stands out of the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, kernel, subroutine
from sipmreco._physics.sums import decaying_sum, dot, plain_sum
from sipmreco._physics.thresholds import SEEN_SIGMAS
from sipmreco._physics.unfolding.channel_model import Models

_MOST_STEPS = 4
"""For each sharpness."""
_LEAST_KEPT = 0.01
"""A step leaves at least this share of the light, since a later one could not undo a zero."""


class Unfolding(NamedTuple):
    """The linear unfolding of a batch, with one row for each trace."""

    rows: Ints
    """Of the models."""
    charge_pe: Floats
    """[trace, sample]."""
    extents: Ints
    """[trace, start or stop]: the samples that may hold charge."""
    noise_v: Floats
    """Of a sample."""
    steady_pe: Floats
    """The background in each sample, which a flash can take away."""


class _Work(NamedTuple):
    """Scratch memory for one trace."""

    measured: Floats
    blurred_data: Floats
    changes: Floats
    summed: Floats


def arrivals(models: Models, unfolding: Unfolding) -> Floats:
    """[trace, sample]: the charge in p.e., shared out anew among the samples that have any."""
    out = np.zeros(unfolding.charge_pe.shape)
    room = 2 * unfolding.charge_pe.shape[1] + models.taps.shape[1]
    work = _Work(*np.zeros((4, room)))
    _share_all(models, unfolding, work, out)
    return out


@subroutine
def _twice_summed_at(summed: Floats, total: float, k: int) -> float:
    """The running sum of a running sum, `summed`, at any index `k`.

    It is zero before the first value. After the last it goes on rising by `total`, the values' sum.
    """
    last = len(summed) - 1
    return 0.0 if k < 0 else float(summed[min(k, last)] + max(0, k - last) * total)


@subroutine
def blur(values: Floats, reach: int, room: Floats, out: Floats) -> None:
    """Write to `out` the `values` blurred by a triangle of area 1 that ends `reach` samples away.

    That is a second difference of their twice repeated running sum, which is kept in the scratch
    memory `room`. `out` may be `values`.
    """
    summed = room[: len(values)]
    decaying_sum(values, 1.0, summed)
    total = summed[-1]
    decaying_sum(summed, 1.0, summed)
    for k in range(len(values)):
        before = _twice_summed_at(summed, total, k - 1 - reach)
        after = _twice_summed_at(summed, total, k - 1 + reach)
        out[k] = (before - 2 * _twice_summed_at(summed, total, k - 1) + after) / reach**2


@subroutine
def _noise_gain(taps: Floats, reach: int, work: _Work) -> float:
    """The RMS in p.e. of the blurred charge, for white noise of 1 V in the samples.

    `taps` are those of the filter from volts to charge, and `reach` is that of the blur.
    """
    padded = work.changes[: len(taps) + 2 * reach]
    for k in range(len(padded)):
        padded[k] = taps[k - reach] if 0 <= k - reach < len(taps) else 0.0
    blur(padded, reach, work.summed, padded)
    return math.sqrt(dot(padded, 0, padded, 0, len(padded)))


@subroutine
def _step(light: Floats, reach: int, least_pe: float, work: _Work) -> bool:
    """Apply one step of equation 26 to `light`, in place. Returns whether it changed anything.

    The light is blurred over `reach` samples and compared with `work.blurred_data`. Only
    differences of more than `least_pe` count.
    """
    changes = work.changes[: len(light)]
    blur(light, reach, work.summed, changes)
    differs = False
    for k in range(len(light)):
        expected = max(changes[k], 1e-6 * least_pe)
        missing = work.blurred_data[k] - expected
        changes[k] = 0.0
        if abs(missing) > least_pe:
            significant = missing - least_pe**2 / missing
            changes[k] = max(significant / expected, _LEAST_KEPT - 1)
            differs = True
    if differs:
        blur(changes, reach, work.summed, changes)
        for k in range(len(light)):
            light[k] *= max(1 + changes[k], _LEAST_KEPT)
    return differs


@subroutine
def _share_one(measured: Floats, taps: Floats, noise_v: float, work: _Work, light: Floats) -> None:
    """Iterate `light` in place from even light towards the `measured` p.e. of one trace.

    The blur is halved from about half of the length down to one sample. `noise_v` is a sample's
    noise, and `taps` is the filter from volts to charge. The result has the sum of `measured`.
    """
    total_pe = plain_sum(measured, 0, len(measured))
    reach = 1
    while 4 * reach <= len(light):
        reach *= 2
    while reach >= 1 and total_pe > 0:
        least_pe = SEEN_SIGMAS * noise_v * _noise_gain(taps, reach, work) + 1e-9 * total_pe
        blur(measured, reach, work.summed, work.blurred_data)
        for _ in range(_MOST_STEPS):
            if not _step(light, reach, least_pe, work):
                break
        reach //= 2
    scale = total_pe / plain_sum(light, 0, len(light))
    for k in range(len(light)):
        light[k] *= scale


@kernel
def _share_all(models: Models, unfolding: Unfolding, work: _Work, out: Floats) -> None:
    """Fill `out` [trace, sample] with the iterated light of each trace.

    It starts from even light in the samples that hold charge. Any steady background is added to
    these before the iteration, and taken away after it.
    """
    for event in range(len(out)):
        start, stop = unfolding.extents[event]
        charge = unfolding.charge_pe[event, start:stop]
        light = out[event, start:stop]
        measured = work.measured[: len(light)]
        steady_pe = unfolding.steady_pe[event]
        n_lit = 0
        for k in range(len(light)):
            n_lit += charge[k] != 0
            measured[k] = charge[k] + steady_pe * (charge[k] != 0)
        if n_lit == 0:
            continue
        even_pe = abs(plain_sum(measured, 0, len(light))) / n_lit + 1e-100
        for k in range(len(light)):
            light[k] = even_pe * (charge[k] != 0)
        row = unfolding.rows[event]
        taps = models.taps[row, : models.records[row].n_taps]
        _share_one(measured, taps, unfolding.noise_v[event], work, light)
        for k in range(len(light)):
            light[k] -= steady_pe * (charge[k] != 0)
