"""From the light in each bin to the charge in each sample (docs/method.md, equation 10).

The fit gives smooth light. The trace through the inverse filter gives the *detail* within each bin,
but also noise. So the detail is added as far as the light is bright.

`load(values, k, n)` and `store(values, k, n, lanes)` move up to `WIDTH` = 8 samples at once, from
the index k on. `ramp(first, step)` gives eight numbers that count up, and `total` adds eight up.
"""

from typing import NamedTuple

import numpy as np

from sipmreco._physics.buffers import reused_array
from sipmreco._physics.jit import Floats, Ints, kernel, subroutine
from sipmreco._physics.lanes import WIDTH, larger, load, ramp, smaller, store, total
from sipmreco._physics.sums import SPARE_ROOM, correlate, dot, fetch_ahead, largest, plain_sum
from sipmreco._physics.unfolding.channel_model import Models
from sipmreco._physics.unfolding.trace_fit import Fitted

DETAIL_SIGMAS = 3.0
"""A bin with this much light, over the noise of one sample, shows half of its inner detail."""


class Charge(NamedTuple):
    """The counted light of each trace, in p.e."""

    sampled_pe: Floats
    """[trace, sample]."""
    edge_noise_pe: Floats
    """The noise that the detail adds to a running sum."""
    brightest_pe: Floats
    """The most in one sample."""
    extents: Ints
    """[trace, start or stop]: all other samples are zero."""


class _Work(NamedTuple):
    """The samples of one stretch of light."""

    padded: Floats
    """The trace, with as many samples around the stretch as the filter needs."""
    inverse: Floats
    """The trace through the inverse filter, and then what that adds to the fit."""
    fitted_pe: Floats
    """The fitted light, spread over the samples."""
    lacking_pe: Floats
    """The slow part that the inverse filter misses."""
    faint: Floats
    """Near 1 where the fitted light is below the noise, and near 0 where it is bright."""


def sampled_charge(
    models: Models, signal_v: Floats, fitted: Fitted, noise_pe: Floats, *, whole: bool
) -> Charge:
    """The p.e. that were released in each sample of `signal_v`, which is [trace, sample].

    `noise_pe` is each trace's noise behind the inverse filter. With `whole`, all detail is kept,
    also where the fit has found no light.
    """
    n_traces, width = signal_v.shape
    charge = Charge(
        sampled_pe=reused_array(signal_v.shape),
        edge_noise_pe=np.zeros(n_traces),
        brightest_pe=np.zeros(n_traces),
        extents=np.zeros((n_traces, 2), np.int64),
    )
    work = _Work(*np.zeros((5, width + models.taps.shape[1] + SPARE_ROOM)))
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
    """Fill in `out`: find each trace's stretches of light, and give each to `_share_stretch`.

    The arguments are those of `sampled_charge`. Stretches whose margins touch are taken as one.
    """
    for event in range(len(signal_v)):
        trace = fitted.traces[event]
        found = fitted.findings[event]
        light = fitted.light_pe[event]
        model = models.records[trace.row]
        volts = signal_v[event, trace.first : trace.stop]
        following = fitted.findings[min(event + 1, len(signal_v) - 1)]
        fetch_ahead(signal_v, event + 1, following.light_start, following.light_stop)
        for k in range(signal_v.shape[1]):
            out.sampled_pe[event, k] = 0.0
        fetch_ahead(out.sampled_pe, event + 1, 0, signal_v.shape[1])
        sampled_pe = out.sampled_pe[event, trace.first :]
        noise = noise_pe[event]
        hiding_pe = 0.0 if whole else noise  # the noise that the detail must stand out from
        # A stretch of light takes in the bins over which the inverse filter spreads its edges. The
        # resolution is in samples, and a bin has `block` of them.
        margin_bins = int(2 * model.resolution / model.block)
        search_start = found.first_bin if whole else found.first_lit
        search_stop = found.stop_bin
        if not whole:
            search_stop = min(found.stop_bin, found.stop_lit + 2 * margin_bins)
        stretch_start = -1  # the first bin of the present stretch, or -1 between stretches
        stretch_stop = 0
        for j in range(search_start, search_stop + 1):  # the extra turn closes the last stretch
            if j < found.stop_bin and (whole or light[j] != 0):
                if stretch_start < 0:
                    stretch_start = max(found.first_bin, j - margin_bins)
                stretch_stop = min(found.stop_bin, j + 1 + margin_bins)
            # A stretch is over once the margin of any later light could no longer touch it.
            elif stretch_start >= 0 and (j >= stretch_stop + margin_bins or j == search_stop):
                so_far = light[:stretch_stop]
                detail_share, most_pe = _share_stretch(
                    models, trace.row, volts, so_far, stretch_start, hiding_pe, work, sampled_pe
                )
                if out.extents[event, 1] == 0:
                    # A bin's light is spread from just after the start of the bin before it.
                    first_sample = max(0, (stretch_start - 1) * model.block + 1)
                    out.extents[event, 0] = trace.first + first_sample
                out.extents[event, 1] = trace.first + min(len(volts), stretch_stop * model.block)
                out.edge_noise_pe[event] = max(out.edge_noise_pe[event], detail_share * noise)
                out.brightest_pe[event] = max(out.brightest_pe[event], most_pe)
                stretch_start = -1


@subroutine
def _copy_padded(values: Floats, start: int, out: Floats) -> None:
    """Fill `out` with `values[start:]`, padded by zeros before and by the last value after."""
    before = min(len(out), max(0, -start))
    stop = min(len(out), len(values) - start)
    for k in range(before):
        out[k] = 0.0
    inside = out[before:stop]
    source = values[start + before :]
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
    """Write to `out` the p.e. in each sample of one stretch of light (equation 10).

    The stretch has the bins from `first` to the end of the fitted `light_pe`. `volts` is the
    trace, and `row` its channel's row in `models`. With a `noise_pe` of zero, all detail is shown.
    Returns the share of the detail that is shown, and the most p.e. in a sample.
    """
    model = models.records[row]
    block = model.block
    taps = models.taps[row, : model.n_taps]
    start = max(0, (first - 1) * block + 1)
    stop = min(len(volts), len(light_pe) * block)
    padded = work.padded[: stop - start + len(taps)]
    inverse = work.inverse[: stop - start]
    _copy_padded(volts, start - model.behind, padded)
    correlate(work.padded, len(padded), taps, work.inverse, len(inverse))
    charge = out[start:stop]
    faint = work.faint[: stop - start]
    brightest_pe = _spread_bins(models, row, light_pe, first, start, len(charge), work)
    added_pe = _find_detail(work, len(charge), block, start > 0, noise_pe)
    # What the detail adds to the fit's total is taken away where there is little light. Else the
    # noise of the ends would move the correction.
    excess = added_pe / (plain_sum(faint, 0, len(faint)) + 1e-300)
    shown = brightest_pe**2 / (brightest_pe**2 + (DETAIL_SIGMAS * noise_pe) ** 2)
    for k in range(len(charge)):
        detail = inverse[k] - (excess * faint[k] if noise_pe else 0.0)
        charge[k] = work.fitted_pe[k] + shown * detail
    return shown, largest(charge)


@subroutine
def _spread_bins(
    models: Models, row: int, light_pe: Floats, first: int, start: int, n_samples: int, work: _Work
) -> float:
    """Spread the fitted `light_pe` of the bins from `first` on over the samples, as triangles.

    Fills `work.fitted_pe` for `n_samples` from the sample `start` on. `work.lacking_pe` likewise
    gets the light that the inverse filter misses. Returns the most p.e. in one bin.
    """
    model = models.records[row]
    block = model.block
    brightest_pe = 1e-150
    fitted_before = 0.0
    missed_before = 0.0
    for j in range(max(0, first - 1), len(light_pe) + 1):
        since = max(0, j + 1 - model.n_missed)
        terms = min(j + 1, len(light_pe)) - since
        missed = dot(models.missed[row], model.n_missed - 1 - j + since, light_pe, since, terms)
        fitted = light_pe[j] if first <= j < len(light_pe) else 0.0
        brightest_pe = max(brightest_pe, abs(fitted))
        # A bin has a share in the samples up to its neighbours, which falls with their distance.
        central_share = 1 / block if j else 2 / (block + 1)
        fitted = fitted * central_share
        missed = missed * central_share
        centre = j * block - start
        for k in range(max(0, centre - block + 1), min(n_samples, centre + 1), WIDTH):
            weight = ramp(centre - k, -1) * (1 / block)  # the next bin overwrites what is too many
            store(work.fitted_pe, k, WIDTH, fitted + weight * (fitted_before - fitted))
            store(work.lacking_pe, k, WIDTH, missed + weight * (missed_before - missed))
        fitted_before = fitted
        missed_before = missed
    return brightest_pe


@subroutine
def _find_detail(work: _Work, n_samples: int, block: int, fades_in: bool, noise_pe: float) -> float:
    """Turn `work.inverse` into what the filtered trace adds to the fit, and return the sum of that.

    The filtered trace fades out over the last `block` samples, and with `fades_in` it also fades
    in over the first. `work.faint` is filled in too.
    """
    first_weight = 1.0 if fades_in else block
    sums = ramp(0, 0)
    for k in range(0, n_samples, WIDTH):
        left = n_samples - k
        from_nearer_end = smaller(ramp(k + first_weight, 1), ramp(left, -1))
        fading = smaller(1, from_nearer_end * (1 / block))
        fitted = load(work.fitted_pe, k, left)
        added = (load(work.inverse, k, left) + load(work.lacking_pe, k, left)) * fading - fitted
        store(work.inverse, k, WIDTH, added)
        fitted_size = larger(fitted, 0 - fitted)
        store(work.faint, k, WIDTH, noise_pe / (fitted_size + (noise_pe + 1e-300)))
        sums += added
    return total(sums)
