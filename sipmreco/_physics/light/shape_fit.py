"""The fit of a flash's brightness and start to the sound samples of its trace.

`fit_shapes` is the entry point. It is a least-squares fit of the stretches' means with their whole
covariance, so the count's error holds those of shape and pulse, and chi2 tests the shape.
"""

import math
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Marks, Record, Records, kernel, subroutine
from sipmreco._physics.light.shape_covariance import (
    DARK_VARIANCE,
    Workspace,
    as_weights,
    expected_volts,
    factorize,
    new_workspace,
    set_covariance,
    set_pulses,
    whiten,
)
from sipmreco._physics.light.stretches import Edge, cut_stretches, find_edge
from sipmreco._physics.light.waveform_table import (
    CABLE,
    CHARGE,
    LONGER,
    VOLTS,
    WaveformTable,
    flash_of,
    mean_volts,
    sum_until,
    time_of_level,
)

TRACE = np.dtype(
    [
        ("row", "i8"),  # in the batch
        ("first", "i8"),  # the samples to use
        ("stop", "i8"),
        ("ceiling_v", "f8"),  # samples from here up are clipped; infinite if none is
        ("photons", "f8"),  # a first guess
        ("tail", "f8"),  # the pulse's decay time in samples
        ("noise_v", "f8"),  # of a sample
        ("colour", "i8"),  # the row of the channel's noise model
        ("colour_v", "f8"),  # and its scale
        ("white_v", "f8"),  # white noise beyond that
        ("grown_noise_v", "f8"),  # what undoing a compression adds at the top
        ("level_err_v", "f8"),
        ("slope_err_v", "f8"),  # for each sample
    ],
    align=True,
)
FIT = np.dtype(
    [
        ("is_fitted", "?"),
        ("is_enclosed", "?"),  # sound samples lie before the rise and after all clipped ones
        ("photons", "f8"),
        ("photons_err", "f8"),
        ("n_pe", "f8"),
        ("n_pe_err", "f8"),
        ("chi2", "f8"),
        ("ndf", "i8"),
        ("worst_sigmas", "f8"),  # the largest residual, given those before it
        ("over_ceiling", "f8"),  # the expected peak, over the level at which the trace clips
        # If the light could last longer by some share: that share, and how the count would follow.
        ("longer", "f8"),
        ("longer_err", "f8"),
        ("photons_per_longer", "f8"),
        # The same, if some of the shape's slow light could be the tail of a cable.
        ("cable", "f8"),
        ("cable_err", "f8"),
        ("photons_per_cable", "f8"),
        # If the samples before the clipped top could be higher by some share: that share.
        ("steeper", "f8"),
        ("steeper_err", "f8"),
    ],
    align=True,
)

_MOST_ROUNDS = 12
_MOST_HALVINGS = 6
_ROUGH_SHARE = 0.1
"""The first, rough fit gives each stretch this relative error."""
_ROUGH_STEP = 0.02
_SMALL_CHI2 = 0.01
"""The fits end at a step of that share of the photons, and at a gain of so little chi2."""
_MOVED_SAMPLES = 0.25
_TRIED_SHARE = 0.002
_FEWEST_SOUND = 6
_FEWEST_AFTER = 4
_BY_PHOTONS = 0
_BY_START = 1
_RESIDUAL = 2
_SCRATCH = 3
"""The rows of `Workspace.columns`."""


class Prior(NamedTuple):
    """What is known of the light's start beside the sound samples, in samples."""

    start: float
    weight: float
    """One over its variance."""


class Normal(NamedTuple):
    """The covariance of the photons and the start."""

    photons: float
    both: float
    start: float


def fit_shapes(
    table: WaveformTable, signal_v: Floats, missing: Marks, traces: Records, noise_sums: Floats
) -> Records:
    """A `FIT` record for each of the `traces`, whose samples are rows of `signal_v`.

    That of a trace which cannot be fitted holds zeros.
    """
    fits = np.zeros(len(traces), FIT)
    _fit_all(table, signal_v, missing, traces, noise_sums, new_workspace(), fits)
    is_finite = np.all([np.isfinite(fits[name]) for name in FIT.names or ()], axis=0)
    fits[~(fits["is_fitted"] & is_finite)] = np.zeros(1, FIT)
    return fits


@kernel
def _fit_all(
    table: WaveformTable,
    signal_v: Floats,
    missing: Marks,
    traces: Records,
    noise_sums: Floats,
    work: Workspace,
    fits: Records,
) -> None:
    for index in range(len(traces)):
        trace = traces[index]
        if trace.stop - trace.first < _FEWEST_SOUND:
            continue
        volts = signal_v[trace.row]
        edge = find_edge(volts, trace)
        number, is_whole = cut_stretches(
            volts, missing[trace.row], trace, edge.sample, work.stretches
        )
        stretches = work.stretches[:number]
        n_sound, n_after = _pick_sound(stretches, trace, work.sound)
        if n_sound >= _FEWEST_SOUND and edge.top_v > 0:
            fit = fits[index]
            fit.is_enclosed = is_whole and n_after >= _FEWEST_AFTER and edge.sample > trace.first
            sound = work.sound[:n_sound]
            _fit(table, trace, noise_sums[trace.colour], edge, stretches, sound, work, fit)


@subroutine
def _pick_sound(stretches: Records, trace: Record, sound: Records) -> tuple[int, int]:
    """Copy the sound stretches. Returns their number, and how many follow the last clipped one."""
    n_sound = 0
    n_after = 0
    for stretch in stretches:
        if stretch.is_sound:
            sound[n_sound] = stretch
            n_sound += 1
            n_after += 1
        elif stretch.mean_v >= trace.ceiling_v * (1 - 1e-9):
            n_after = 0
    return n_sound, n_after


@subroutine
def _fit(
    table: WaveformTable,
    trace: Record,
    noise_sums: Floats,
    edge: Edge,
    stretches: Records,
    sound: Records,
    work: Workspace,
    fit: Record,
) -> None:
    """Fit one trace. The covariance follows the fit, so it is made anew if that has moved far."""
    photons = _rough_photons(table, trace, edge, sound, work)
    start = _prior(table, edge, photons).start
    set_pulses(table, stretches, sound, work.pulses)
    for _ in range(3):
        prior = _prior(table, edge, photons)
        if math.isfinite(trace.ceiling_v):  # a steep rise must keep its samples, however it moves
            start = prior.start
        flash = flash_of(table, photons)
        set_covariance(table, trace, noise_sums, flash, start, edge.top_v, stretches, sound, work)
        if not factorize(work.factor, len(sound)):
            return
        moved_photons, moved_start, chi2 = _minimize(table, photons, start, prior, sound, work)
        has_moved = abs(moved_photons - photons) > _ROUGH_SHARE * (abs(photons) + 1)
        has_moved |= abs(moved_start - start) > _MOVED_SAMPLES and math.isinf(trace.ceiling_v)
        photons = moved_photons
        start = moved_start
        if not has_moved:
            break
    normal = _derivatives(table, photons, start, prior, sound, work)
    _residuals(table, photons, start, prior, sound, work)
    fit.photons = photons
    fit.chi2 = chi2
    fit.ndf = len(sound) - 2
    _test_shape(table, trace, edge, photons, start, normal, sound, work, fit)
    variance = _variance(photons, normal, len(stretches), len(sound), work)
    fit.photons_err = math.sqrt(variance)
    fit.n_pe = sum_until(table, CHARGE, flash_of(table, photons), np.inf)
    more = _TRIED_SHARE * (abs(photons) + table.linear_photons)
    more_pe = sum_until(table, CHARGE, flash_of(table, photons + more), np.inf) - fit.n_pe
    fit.n_pe_err = fit.photons_err * more_pe / more
    fit.is_fitted = photons < table.most_photons


@subroutine
def _prior(table: WaveformTable, edge: Edge, photons: float) -> Prior:
    """The start that puts the expected waveform through the edge.

    If the trace leaps between two samples, the whole rise lies anywhere between them. Otherwise
    the samples on the rise tell the start, and this is only where to look.
    """
    flash = flash_of(table, max(photons, 1.0))
    reached = time_of_level(table, flash, edge.level_v)
    if not edge.foot_v:
        return Prior(edge.time - reached, 1 / (table.nodes[-1] - table.nodes[0]) ** 2)
    begun = time_of_level(table, flash, edge.foot_v)
    room = max(1 - (reached - begun), 0.0)
    return Prior(edge.sample + 0.5 - (begun + reached) / 2, 1 / (room**2 / 12 + table.blur**2))


@subroutine
def _stepped(table: WaveformTable, photons: float, step: float) -> float:
    """The photons after a `step`, which is taken in their logarithm, and by at most one e-fold."""
    size = abs(photons) + table.linear_photons
    moved = photons + size * math.expm1(max(-1.0, min(step / size, 1.0)))
    return min(moved, table.most_photons)


@subroutine
def _rough_photons(
    table: WaveformTable, trace: Record, edge: Edge, sound: Records, work: Workspace
) -> float:
    """The photons that match the stretches after the edge, with the start tied to that edge."""
    volts = work.columns[_RESIDUAL]
    more_volts = work.columns[_SCRATCH]
    photons = min(max(trace.photons, 1.0), table.most_photons)
    if math.isinf(trace.ceiling_v) and photons < table.linear_photons / _TRIED_SHARE:
        return photons  # the unfolding has resolved this
    for _ in range(_MOST_ROUNDS):
        start = _prior(table, edge, photons).start
        more = _TRIED_SHARE * (abs(photons) + table.linear_photons)
        expected_volts(table, VOLTS, flash_of(table, photons), start, sound, volts)
        expected_volts(table, VOLTS, flash_of(table, photons + more), start, sound, more_volts)
        pull = 0.0
        weight = 1e-300
        for k in range(len(sound)):
            stretch = sound[k]
            if stretch.start > edge.sample + 1:
                variance = (_ROUGH_SHARE * stretch.mean_v) ** 2 + trace.noise_v**2
                variance += (_ROUGH_SHARE**2 * edge.top_v) ** 2
                slope = (more_volts[k] - volts[k]) / more
                pull += slope * (stretch.mean_v - volts[k]) / variance
                weight += slope * slope / variance
        photons = _stepped(table, photons, pull / weight)
        if abs(pull / weight) < _ROUGH_STEP * (abs(photons) + 1):
            break
    return photons


@subroutine
def _residuals(
    table: WaveformTable,
    photons: float,
    start: float,
    prior: Prior,
    sound: Records,
    work: Workspace,
) -> float:
    """Set the whitened residuals, and return chi2."""
    residual = work.columns[_RESIDUAL, : len(sound)]
    expected_volts(table, VOLTS, flash_of(table, photons), start, sound, residual)
    for k in range(len(sound)):
        residual[k] = sound[k].mean_v - residual[k]
    whiten(work.factor, residual)
    return _dot(residual, residual) + prior.weight * (start - prior.start) ** 2


@subroutine
def _derivatives(
    table: WaveformTable,
    photons: float,
    start: float,
    prior: Prior,
    sound: Records,
    work: Workspace,
) -> Normal:
    """Set the whitened derivatives by the photons and by the start, and return their covariance."""
    by_photons = work.columns[_BY_PHOTONS, : len(sound)]
    by_start = work.columns[_BY_START, : len(sound)]
    other = work.columns[_SCRATCH, : len(sound)]
    more = _TRIED_SHARE * (abs(photons) + table.linear_photons)
    expected_volts(table, VOLTS, flash_of(table, photons + more), start, sound, by_photons)
    expected_volts(table, VOLTS, flash_of(table, photons - more), start, sound, other)
    for k in range(len(sound)):
        by_photons[k] = (by_photons[k] - other[k]) / (2 * more)
    flash = flash_of(table, photons)
    shift = table.bin_length / 2
    expected_volts(table, VOLTS, flash, start + shift, sound, by_start)
    expected_volts(table, VOLTS, flash, start - shift, sound, other)
    for k in range(len(sound)):
        by_start[k] = (by_start[k] - other[k]) / (2 * shift)
    whiten(work.factor, by_photons)
    whiten(work.factor, by_start)
    of_photons = _dot(by_photons, by_photons)
    of_both = _dot(by_photons, by_start)
    of_start = _dot(by_start, by_start) + prior.weight
    determinant = of_photons * of_start - of_both**2
    return Normal(of_start / determinant, -of_both / determinant, of_photons / determinant)


@subroutine
def _minimize(
    table: WaveformTable,
    photons: float,
    start: float,
    prior: Prior,
    sound: Records,
    work: Workspace,
) -> tuple[float, float, float]:
    """The photons, the start and chi2 at its minimum, by Gauss and Newton's steps."""
    chi2 = _residuals(table, photons, start, prior, sound, work)
    residual = work.columns[_RESIDUAL, : len(sound)]
    for _ in range(_MOST_ROUNDS):
        normal = _derivatives(table, photons, start, prior, sound, work)
        photons_pull = _dot(work.columns[_BY_PHOTONS, : len(sound)], residual)
        start_pull = _dot(work.columns[_BY_START, : len(sound)], residual)
        start_pull += prior.weight * (prior.start - start)
        photons_step = normal.photons * photons_pull + normal.both * start_pull
        start_step = normal.both * photons_pull + normal.start * start_pull
        if not photons_step * photons_pull + start_step * start_pull > _SMALL_CHI2:
            break
        gain = 0.0
        for halvings in range(_MOST_HALVINGS):
            share = 0.5**halvings
            tried_photons = _stepped(table, photons, share * photons_step)
            tried_start = start + share * start_step
            gain = chi2 - _residuals(table, tried_photons, tried_start, prior, sound, work)
            if gain > 0:
                photons = tried_photons
                start = tried_start
                chi2 -= gain
                break
        if not gain > _SMALL_CHI2:
            break
    return photons, start, chi2


@subroutine
def _test_shape(
    table: WaveformTable,
    trace: Record,
    edge: Edge,
    photons: float,
    start: float,
    normal: Normal,
    sound: Records,
    work: Workspace,
    fit: Record,
) -> None:
    """Write into `fit` what speaks for light of another length, a cable, or a second flash.

    A second flash that hides under the clipped top leaves the rise too slow for the count.
    """
    for residual in work.columns[_RESIDUAL, : len(sound)]:
        fit.worst_sigmas = max(fit.worst_sigmas, abs(residual))
    flash = flash_of(table, photons)
    change_v = work.columns[_SCRATCH, : len(sound)]
    expected_volts(table, LONGER, flash, start, sound, change_v)
    fit.longer, fit.longer_err, fit.photons_per_longer = _freed(change_v, normal, work)
    expected_volts(table, CABLE, flash, start, sound, change_v)
    fit.cable, fit.cable_err, fit.photons_per_cable = _freed(change_v, normal, work)
    if math.isinf(trace.ceiling_v):
        return
    peak_time = time_of_level(table, flash, np.inf)
    fit.over_ceiling = mean_volts(table, VOLTS, flash, peak_time, 1) / trace.ceiling_v
    expected_volts(table, VOLTS, flash, start, sound, change_v)
    for k in range(1, len(sound)):
        if sound[k].start > max(edge.sample, sound[k - 1].stop):
            change_v[k:] = 0.0
            break
    fit.steeper, fit.steeper_err, _ = _freed(change_v, normal, work)


@subroutine
def _freed(change_v: Floats, normal: Normal, work: Workspace) -> tuple[float, float, float]:
    """How much of a change the trace shows, to first order, if photons and start may follow.

    Returns that amount, its error, and the photons that follow for each unit of it.
    """
    by_photons = work.columns[_BY_PHOTONS, : len(change_v)]
    by_start = work.columns[_BY_START, : len(change_v)]
    residual = work.columns[_RESIDUAL, : len(change_v)]
    whiten(work.factor, change_v)
    with_photons = _dot(change_v, by_photons)
    with_start = _dot(change_v, by_start)
    as_photons = normal.photons * with_photons + normal.both * with_start
    as_start = normal.both * with_photons + normal.start * with_start
    weight = _dot(change_v, change_v) - as_photons * with_photons - as_start * with_start
    weight = max(weight, 0.0) + 1  # no change is by much more than the whole
    pull = _dot(change_v, residual) - as_photons * _dot(by_photons, residual)
    pull -= as_start * _dot(by_start, residual)
    return pull / weight, 1 / math.sqrt(weight), -as_photons


@subroutine
def _variance(
    photons: float, normal: Normal, n_stretches: int, n_sound: int, work: Workspace
) -> float:
    """The count's variance at a fixed true count, without what was allowed for dark counts."""
    weights = work.columns[_SCRATCH, :n_sound]
    for k in range(n_sound):
        weights[k] = normal.photons * work.columns[_BY_PHOTONS, k]
        weights[k] += normal.both * work.columns[_BY_START, k]
    as_weights(work.factor, weights)
    of_dark_counts = 0.0
    counted = 0.0
    for g in range(n_stretches):
        photons_per_pe = _dot(weights, work.pulses[:n_sound, g])
        of_dark_counts += DARK_VARIANCE * photons_per_pe**2
        counted += photons_per_pe * work.charge_pe[g]
    of_poisson = counted**2 / max(abs(photons), 1.0)
    return max(normal.photons - of_dark_counts - of_poisson, _TRIED_SHARE * normal.photons)


@subroutine
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total
