"""From the light in each cell to the charge in each sample (docs/method.md, equation 10)."""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, kernel, subroutine
from sipmreco._physics.sums import correlate, dot, largest
from sipmreco._physics.unfolding.bayes import unfold_informed
from sipmreco._physics.unfolding.fit import Fitted
from sipmreco._physics.unfolding.model import Models

_DETAIL_SIGMAS = 3.0
"""A cell with this much light, over the noise of one sample, shows half of its inner detail."""
_CONVERGED = 0.99
"""A prior with this share of the detail is already the fixed point of Bayes' iteration."""


class Charge(NamedTuple):
    """The counted light of each trace, in p.e."""

    sampled_pe: Floats
    edge_noise_pe: Floats
    """The noise that the detail adds to a running sum."""
    brightest_pe: Floats
    """The most in one sample."""


def sampled_charge(
    models: Models, signal_v: Floats, fitted: Fitted, noise_pe: Floats, *, whole: bool
) -> Charge:
    """With `whole`, all detail is kept, also where there is no light."""
    charge = Charge(np.zeros(signal_v.shape), *np.zeros((2, len(signal_v))))
    work = np.zeros((3, signal_v.shape[1] + models.taps.shape[1] + 1))
    _share_out(models, signal_v, fitted, noise_pe, whole, work, charge)
    return charge


@kernel
def _share_out(
    models: Models,
    signal_v: Floats,
    fitted: Fitted,
    noise_pe: Floats,
    whole: bool,
    work: Floats,
    out: Charge,
) -> None:
    for event in range(len(signal_v)):
        trace, found, light = fitted.traces[event], fitted.findings[event], fitted.light_pe[event]
        model, volts = models.records[trace.row], signal_v[event, : trace.length]
        charge = out.sampled_pe[event]
        noise, floor = noise_pe[event], 0.0 if whole else noise_pe[event]
        # A stretch of light takes in the cells over which the inverse filter spreads its edges.
        margin, first, stop = int(2 * model.resolution / model.block), -1, 0
        last = found.stop_cell if whole else min(found.stop_cell, found.stop_lit + 2 * margin)
        for cell in range(found.first_cell if whole else found.first_lit, last + 1):
            if cell < found.stop_cell and (whole or light[cell] != 0):
                first = max(found.first_cell, cell - margin) if first < 0 else first
                stop = min(found.stop_cell, cell + 1 + margin)
            elif first >= 0 and (cell >= stop + margin or cell == last):
                shown, most = _share_stretch(
                    models, trace.row, volts, light[:stop], first, floor, work, charge
                )
                out.edge_noise_pe[event] = max(out.edge_noise_pe[event], shown * noise)
                out.brightest_pe[event], first = max(out.brightest_pe[event], most), -1


@subroutine
def _share_stretch(
    models: Models,
    row: int,
    volts: Floats,
    light_pe: Floats,
    first: int,
    noise_pe: float,
    work: Floats,
    out: Floats,
) -> tuple[float, float]:
    """Fill in the stretch of cells from `first` on.

    Returns the share of the detail that is shown, and the most light in a sample.
    """
    model, brightest = models.records[row], 1e-150
    block, taps = model.block, models.taps[row, : model.n_taps]
    start, stop = max(0, (first - 1) * block + 1), min(len(volts), len(light_pe) * block)
    padded, inverse = work[0, : stop - start + len(taps)], work[1, : stop - start]
    for k in range(len(padded)):
        at = start - model.behind + k
        padded[k] = volts[np.uint64(min(len(volts) - 1, at))] if at >= 0 else 0.0
    correlate(padded, taps, inverse)
    charge = out[start:stop]
    for cell in range(max(0, first - 1), len(light_pe) + 1):
        since = max(0, cell + 1 - model.n_missed)
        terms = min(cell + 1, len(light_pe)) - since
        missed = dot(models.missed[row], model.n_missed - 1 - cell + since, light_pe, since, terms)
        # A cell has a share in the samples up to its neighbours, which falls with their distance.
        centre, share = cell * block - start, 1 / block if cell else 2 / (block + 1)
        own = light_pe[cell] if first <= cell < len(light_pe) else 0.0
        for k in range(max(0, centre - block + 1), min(len(charge), centre + block)):
            weight = (1 - abs(k - centre) * (1 / block)) * share
            charge[np.uint64(k)] += weight * own
            inverse[np.uint64(k)] += weight * missed
        brightest = max(brightest, abs(own))
    # The inverse fades out towards both ends, and what it still adds to the fit's total is taken
    # away where there is little light. Else the noise of the ends would move the correction.
    faint, excess, fading = work[2, : len(charge)], 0.0, 1 / block
    opened = 1.0 if start else block
    for k in range(len(charge)):
        inverse[k] = inverse[k] * min(1.0, min(k + opened, len(charge) - k) * fading) - charge[k]
        faint[k], excess = noise_pe / (abs(charge[k]) + noise_pe + 1e-300), excess + inverse[k]
    excess /= faint.sum() + 1e-300
    shown = brightest**2 / (brightest**2 + (_DETAIL_SIGMAS * noise_pe) ** 2)
    for k in range(len(charge)):
        detail = inverse[k] - (excess * faint[k] if noise_pe else 0.0)
        inverse[k], charge[k] = charge[k] + detail, charge[k] + shown * detail
    if shown < _CONVERGED:
        unfold_informed(inverse, math.exp(-1 / model.tail), noise_pe, faint, charge)
    return shown, largest(charge)


@kernel
def sum_spans(
    per_sample: Floats, lengths: Ints, owners: Ints, start: Floats, stop: Floats, out: Floats
) -> None:
    """Sum each span of its owner's row. Sample k holds what arrived from the time k - 1 to k."""
    for span in range(len(owners)):
        values, total = per_sample[owners[span]], 0.0
        begin, end = start[span], min(stop[span], lengths[owners[span]] - 1.0)
        for k in range(int(min(begin, end) + 1), math.ceil(end) + 1):
            total += values[np.uint64(k)] * max(0.0, min(end, k) - max(begin, k - 1.0))
        out[span] = total
