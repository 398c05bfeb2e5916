"""From the light in each bin to the charge in each sample (docs/method.md, equation 10)."""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.buffers import reused_array
from sipmreco._physics.jit import Floats, Ints, kernel, subroutine
from sipmreco._physics.lanes import WIDTH, larger, load, ramp, smaller, store, total
from sipmreco._physics.sums import correlate, dot, largest, plain_sum
from sipmreco._physics.unfolding.channel_model import Models
from sipmreco._physics.unfolding.trace_fit import Fitted

_DETAIL_SIGMAS = 3.0
"""A bin with this much light, over the noise of one sample, shows half of its inner detail."""


class Charge(NamedTuple):
    """The counted light of each trace, in p.e."""

    sampled_pe: Floats
    edge_noise_pe: Floats
    """The noise that the detail adds to a running sum."""
    brightest_pe: Floats
    """The most in one sample."""
    extents: Ints
    """[trace, start or stop]: all other samples are zero."""


class _Work(NamedTuple):
    """The samples of one stretch of light."""

    padded: Floats
    inverse: Floats
    """The trace through the inverse filter, and then what that adds to the fit."""
    fitted_pe: Floats
    lacking_pe: Floats
    """The slow part that the inverse filter misses."""
    faint: Floats


def sampled_charge(
    models: Models, signal_v: Floats, fitted: Fitted, noise_pe: Floats, *, whole: bool
) -> Charge:
    """With `whole`, all detail is kept, also where there is no light."""
    noises_and_tops, extents = np.zeros((2, len(signal_v))), np.zeros((len(signal_v), 2), np.int64)
    charge = Charge(reused_array(signal_v.shape), noises_and_tops[0], noises_and_tops[1], extents)
    work = _Work(*np.zeros((5, signal_v.shape[1] + models.taps.shape[1] + 2 * WIDTH)))
    _share_out(models, signal_v, fitted, noise_pe, whole, work, charge)
    return charge


@kernel
def _share_out(
    models: Models,
    signal_v: Floats,
    fitted: Fitted,
    noise_pe: Floats,
    whole: bool,
    work: _Work,
    out: Charge,
) -> None:
    for event in range(len(signal_v)):
        trace, found, light = fitted.traces[event], fitted.findings[event], fitted.light_pe[event]
        model, volts = models.records[trace.row], signal_v[event, trace.first : trace.stop]
        for k in range(signal_v.shape[1]):
            out.sampled_pe[event, k] = 0.0
        charge = out.sampled_pe[event, trace.first :]
        noise, floor = noise_pe[event], 0.0 if whole else noise_pe[event]
        # A stretch of light takes in the bins over which the inverse filter spreads its edges.
        margin, first, stop = int(2 * model.resolution / model.block), -1, 0
        last = found.stop_bin if whole else min(found.stop_bin, found.stop_lit + 2 * margin)
        for j in range(found.first_bin if whole else found.first_lit, last + 1):
            if j < found.stop_bin and (whole or light[j] != 0):
                first = max(found.first_bin, j - margin) if first < 0 else first
                stop = min(found.stop_bin, j + 1 + margin)
            elif first >= 0 and (j >= stop + margin or j == last):
                shown, most = _share_stretch(
                    models, trace.row, volts, light[:stop], first, floor, work, charge
                )
                if out.extents[event, 1] == 0:
                    out.extents[event, 0] = trace.first + max(0, (first - 1) * model.block + 1)
                out.extents[event, 1] = trace.first + min(len(volts), stop * model.block)
                out.edge_noise_pe[event] = max(out.edge_noise_pe[event], shown * noise)
                out.brightest_pe[event], first = max(out.brightest_pe[event], most), -1


@subroutine
def _copy_padded(values: Floats, start: int, out: Floats) -> None:
    """`values[start:]`, with zeros before the first value and the last one repeated."""
    before, stop = min(len(out), max(0, -start)), min(len(out), len(values) - start)
    for k in range(before):
        out[k] = 0.0
    inside, source = out[before:stop], values[start + before :]
    for k in range(len(inside)):
        inside[k] = source[k]
    for k in range(max(before, stop), len(out)):
        out[np.uint64(k)] = values[-1]


@subroutine
def _share_stretch(
    models: Models,
    row: int,
    volts: Floats,
    light_pe: Floats,
    first: int,
    noise_pe: float,
    work: _Work,
    out: Floats,
) -> tuple[float, float]:
    """Fill in the stretch of bins from `first` on.

    Returns the share of the detail that is shown, and the most light in a sample.
    """
    model, brightest = models.records[row], 1e-150
    block, taps = model.block, models.taps[row, : model.n_taps]
    start, stop = max(0, (first - 1) * block + 1), min(len(volts), len(light_pe) * block)
    padded, inverse = work.padded[: stop - start + len(taps)], work.inverse[: stop - start]
    _copy_padded(volts, start - model.behind, padded)
    correlate(padded, taps, inverse)
    charge, faint = out[start:stop], work.faint[: stop - start]
    fitted_pe, lacking_pe, before_pe, missed_before = work.fitted_pe, work.lacking_pe, 0.0, 0.0
    for j in range(max(0, first - 1), len(light_pe) + 1):
        since = max(0, j + 1 - model.n_missed)
        terms = min(j + 1, len(light_pe)) - since
        missed = dot(models.missed[row], model.n_missed - 1 - j + since, light_pe, since, terms)
        own = light_pe[j] if first <= j < len(light_pe) else 0.0
        brightest, share = max(brightest, abs(own)), 1 / block if j else 2 / (block + 1)
        # A bin has a share in the samples up to its neighbours, which falls with their distance.
        own, missed, centre = own * share, missed * share, j * block - start
        for k in range(max(0, centre - block + 1), min(len(charge), centre + 1), WIDTH):
            weight = ramp(centre - k, -1) * (1 / block)  # the next bin overwrites what is too many
            store(fitted_pe, k, WIDTH, own + weight * (before_pe - own))
            store(lacking_pe, k, WIDTH, missed + weight * (missed_before - missed))
        before_pe, missed_before = own, missed
    # The inverse fades out towards both ends, and what it still adds to the fit's total is taken
    # away where there is little light. Else the noise of the ends would move the correction.
    opened, excesses = 1.0 if start else block, ramp(0, 0)
    for k in range(0, len(charge), WIDTH):
        left = len(charge) - k
        fading = smaller(1, smaller(ramp(k + opened, 1), ramp(left, -1)) * (1 / block))
        fitted = load(fitted_pe, k, left)
        added = (load(inverse, k, left) + load(lacking_pe, k, left)) * fading - fitted
        store(work.inverse, k, WIDTH, added)
        store(work.faint, k, WIDTH, noise_pe / (larger(fitted, 0 - fitted) + (noise_pe + 1e-300)))
        excesses += added
    excess = total(excesses) / (plain_sum(faint, 0, len(faint)) + 1e-300)
    shown = brightest**2 / (brightest**2 + (_DETAIL_SIGMAS * noise_pe) ** 2)
    for k in range(len(charge)):
        detail = inverse[k] - (excess * faint[k] if noise_pe else 0.0)
        charge[k] = fitted_pe[k] + shown * detail
    return shown, largest(charge)
