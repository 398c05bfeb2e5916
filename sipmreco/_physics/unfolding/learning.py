"""Learning each channel's noise, baseline and usual light from a sample of its run.

Noise and light are told apart by turns: the fit takes out the light that stands out of the noise
known so far, and the noise is then measured in what is left.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Marks, Records
from sipmreco._physics.quality import CROWDED, HARMLESS_SHARE
from sipmreco._physics.unfolding.fit import MOST_ROUNDS, Fitted, fit_traces, threshold_sigmas
from sipmreco._physics.unfolding.long_light import NEGLIGIBLE_SHARE, long_light
from sipmreco._physics.unfolding.model import EARLIER, Channel, Models, make_models
from sipmreco._physics.unfolding.noise import (
    Groups,
    calm_noise,
    calmest_rms,
    measure_noise,
    unwhiten,
)

_WHITE_TURNS, _COLOURED_TURNS = 5, 4
_SPARE_CELLS = 2
"""While noise is measured, so many more cells are lit beside the light, which hides no misfit."""
_PATTERN_SHARE, _PATTERN_PLACES = 0.35, 3
"""A run's mean residual shows pickup if it needs light in this share of the cells, or so often."""
_USUAL_SHARE = 0.5
"""Cells that this share of the traces light are lit in all."""
_MOST_HIDDEN_NOISE = 10.0
"""The slowest noise has an RMS of up to so many times that in the calmest quarter of a trace."""
_FEWEST_FOR_CALM, _WHOLE_PULSE = 24, 6.0
"""In blocks, and in decay times."""
_TYPICAL_SHARE = 0.4
"""The median trace of a triggered run has at least this share of the usual trace's height."""
_SINE_LEVER = 5.0
"""A sine of one period in n blocks, with an RMS of r in its first k, is no more significant than
white noise of r * n**1.5 / k over this number."""
_MISSED_SIGMAS = 0.5
"""A loss of less than this does less harm than the noise of the cells that would avoid it."""
_FLASH_SIGMAS = 8.0
"""Light of this significance is a flash, and no fluctuation of steady light."""
_OUTLIER_SIGMAS, _DEMANDED_SIGMAS = 4.0, 3.0
FEWEST_FOR_A_PRIOR, _FEWEST_FOR_A_PROOF = 16, 64


class Learnt(NamedTuple):
    """What one channel's traces have in common."""

    channel: Channel
    noise_v: float
    """The RMS of a block mean."""
    level_v: Floats
    """The mean and the spread from trace to trace; NaN where there were too few."""
    slope_v: Floats
    since_flash: Floats
    """[trace, block]: the blocks since a flash last arrived or rose."""


class _Run(NamedTuple):
    samples: Floats
    traces: Records
    groups: Groups

    def fit(self, models: Models, lit: Marks | None = None, draws: Floats | None = None) -> Fitted:
        draws = np.zeros((len(self.traces), 0)) if draws is None else draws
        return fit_traces(models, self.samples, self.traces, lit=lit, draws=draws)

    def lit_share(self, fitted: Fitted) -> Floats:
        return self.groups.medians(fitted.findings["lit_share"])

    def slow_noise(self, residual_v: Floats, lit_share: Floats) -> Floats:
        """The white noise that is as bad as this, for any light that the search tries."""
        longest = self.groups.blocks // 8
        return calm_noise(self.groups, residual_v, longest, np.minimum(lit_share, CROWDED))

    def pooled(self, models: Models, white_v: Floats) -> "_Run":
        """One trace for each channel, from whitened block means that stand for all of its own."""
        first, counts = self.groups.starts[:-1], np.diff(self.groups.starts)
        groups = Groups(np.arange(len(first) + 1), self.groups.blocks[first])
        traces = self.traces[first]
        traces["volts_per_unit"], traces["level_v"], traces["slope_v"] = 1.0, 0.0, 0.0
        fast_v = calm_noise(groups, np.diff(white_v, 2) / np.sqrt(6), 0 * counts, 0.0 * counts)
        traces["noise_v"] = np.maximum(traces["noise_v"] / np.sqrt(counts), fast_v)
        unwhiten(models, *groups, means := white_v.copy())
        blocks = np.arange(traces["length"].max()) // models.records["block"][:, None]
        samples = np.take_along_axis(means, np.minimum(blocks, means.shape[1] - 1), axis=1)
        return _Run(samples, traces, groups)


def learn_channels(
    channels: Sequence[Channel], sample_ns: float, width: int, samples: Floats, traces: Records
) -> list[Learnt]:
    """`traces` ascend in `row`, have one length in each, and give the least possible `noise_v`."""
    traces, least_v, rows = traces.copy(), traces["noise_v"].copy(), traces["row"]
    starts, random = np.searchsorted(rows, np.arange(len(channels) + 1)), np.random.default_rng(0)
    models = make_models(channels, sample_ns, width)
    groups = Groups(starts, traces["length"] // models.records["block"][rows])
    run, traces["sigmas"] = _Run(samples, traces, groups), threshold_sigmas(groups.blocks)
    traces["level_spread_v"] = np.inf
    above_v = run.fit(models).residual_v
    flash, long = _typical_flash(models, run, above_v), _long_light(models, groups, above_v)
    fitted = _fit_as_white(models, run, flash := (flash | long)[rows])
    calm_v, most_v = _calm_and_most_noise(models, run, above_v, least_v)
    for _ in range(_COLOURED_TURNS):
        lit = _with_room(groups, fitted.lit) | flash
        # What is at the same place in every trace is no noise, however faint.
        common = _pooled_light(models, run, fitted, flash) != 0
        lit[:, EARLIER:] |= common[rows]
        # The fit takes some noise for light. Drawing from its posterior gives that noise back.
        draws = groups.draws(random, lit.shape[1] + 2)
        noise_v, reflections = measure_noise(models, groups, run.fit(models, lit, draws))
        # Noise is everywhere. What the calm part of the traces lacks is a pulse that does not fit.
        is_misfit = noise_v > most_v
        noise_v[is_misfit], reflections[is_misfit] = calm_v[is_misfit], 0.0
        terms = (tuple(np.trim_zeros(own, "b").round(5)) for own in reflections)
        channels = [replace(channel, reflections=next(terms)) for channel in channels]
        traces["noise_v"] = np.maximum(noise_v[rows], least_v)
        fitted = run.fit(models := make_models(channels, sample_ns, width), flash)
    # A free slope would take up the faint tail of a long flash.
    lit = _with_room(groups, fitted.lit, 2) | long[rows]
    lit[:, EARLIER:] |= common[rows]
    slopes = _priors(groups, run.fit(models, lit), "slope")
    # Light up to the end leaves no baseline to show a slope; a drift would have hidden that light.
    late_cells = np.arange(len(long)), 7 * groups.blocks[starts[:-1]] // 8
    slopes[(long[:, EARLIER:] | models.expected)[late_cells]] = 0.0
    traces["slope_v"], traces["slope_spread_v"] = slopes[rows].T
    fitted, searched = run.fit(models, long[rows]), run.fit(models)
    # Where single p.e. stand out, as afterpulses may, the search finds the long light by itself.
    missed_pe = (1 - NEGLIGIBLE_SHARE) * fitted.findings["n_pe"] - searched.findings["n_pe"]
    is_missed = groups.medians(missed_pe - _MISSED_SIGMAS * fitted.findings["n_pe_err"]) > 0
    long &= is_missed[starts[:-1], None]
    fitted = run.fit(models, long[rows])
    # Light that fades more slowly than a pulse has a tail that no single trace shows.
    early, late = map(groups.medians, _halves(fitted.light_pe))
    is_long = late > np.maximum(models.records["lobe"][rows] + 1, 1.5 * early)
    hidden_pe = traces["sigmas"] * fitted.findings["n_pe_err"]
    is_long &= groups.medians(hidden_pe - NEGLIGIBLE_SHARE * fitted.findings["n_pe"]) > 0
    expected = (flash[:, EARLIER:] & is_long[:, None])[starts[:-1]] | long[:, EARLIER:]
    for _ in range(2):
        expected |= _expected_cells(groups, fitted, _pooled_light(models, run, fitted, flash))
        cells = iter(expected)
        channels = [replace(c, expected=_ranges(next(cells), c.block)) for c in channels]
        fitted = run.fit(models := make_models(channels, sample_ns, width))
    levels = _priors(groups, fitted, "level")
    levels[np.diff(starts) < FEWEST_FOR_A_PRIOR] = np.nan
    since = np.split(_since_flash(models, fitted), starts[1:-1])
    return list(map(Learnt, channels, traces["noise_v"][starts[:-1]], levels, slopes, since))


def _calm_and_most_noise(
    models: Models, run: _Run, above_v: Floats, least_v: Floats
) -> tuple[Floats, Floats]:
    """Each channel's noise where it is calmest, and the most that slow noise can add up to."""
    groups, first = run.groups, run.groups.starts[:-1]
    calm_v = np.maximum(least_v, groups.medians(calmest_rms(groups, above_v)))[first]
    # Light may leave a short window no calm quarter. Then the least noise stands in for it.
    is_short = groups.blocks[first] < _FEWEST_FOR_CALM
    calm_v = np.where(is_short, np.minimum(calm_v, 1.5 * least_v[first]), calm_v)
    # Where a pulse outlasts the window, only the first two blocks can show any noise.
    is_filled = is_short & (run.traces["length"][first] < _WHOLE_PULSE * models.records["tail"])
    opening_v = groups.medians(np.abs(above_v[:, 1] - above_v[:, 0]))[first]
    most_v = np.where(is_filled, 2 * np.maximum(calm_v, opening_v), _MOST_HIDDEN_NOISE * calm_v)
    return calm_v, most_v


def _since_flash(models: Models, fitted: Fitted) -> Floats:
    found, model = fitted.findings, models.records[fitted.traces["row"]]
    has_flash = found["n_pe"] > _FLASH_SIGMAS * found["n_pe_err"]
    lit = (fitted.light_pe != 0) & has_flash[:, None] | models.expected[fitted.traces["row"]]
    cells = np.arange(lit.shape[1])
    since = cells - np.maximum.accumulate(np.where(lit, cells, -(2**30)), axis=1)
    return np.asarray(np.maximum(0.0, since - model["rise"][:, None]) * ~np.roll(lit, -1, axis=1))


def _fit_as_white(models: Models, run: _Run, flash: Marks) -> Fitted:
    """Fit with the white noise that is as bad as the real one, and leave that in `run.traces`."""
    traces, least_v = run.traces, run.traces["noise_v"].copy()
    # Each trace's strongest pulse is light. Then so is all that stands far out of what is left.
    traces["rounds"] = 1
    fitted = run.fit(models, flash)
    traces["rounds"], traces["slope_spread_v"] = MOST_ROUNDS, np.inf
    for turn in range(_WHITE_TURNS):
        noise_v = run.slow_noise(fitted.residual_v, lit_share := run.lit_share(fitted))
        # Where the fit took noise for light, little is left. The next turn must not take more.
        is_crowded = (turn > 0) & (lit_share > CROWDED)
        floor_v = np.where(is_crowded, 2 * traces["noise_v"], least_v)
        traces["noise_v"] = np.maximum(noise_v, floor_v)
        fitted = run.fit(models, flash)
    return fitted


def _typical_flash(models: Models, run: _Run, above_v: Floats) -> Marks:
    """The cells of the median trace's flash, with room for its tail if it is long.

    A scintillation would else pass for slow noise. But such noise also shows in the first blocks,
    and grows from there no faster than a straight line.
    """
    parts = np.split(above_v - above_v[:, :2].mean(axis=1, keepdims=True), run.groups.starts[1:-1])
    typical = run.pooled(models, typical_v := np.array([np.median(p, axis=0) for p in parts]))
    blocks, least_v = typical.groups.blocks, typical.traces["noise_v"]
    # A few traces cannot prove that there is no slow noise, and get the benefit of the doubt.
    counts = np.diff(run.groups.starts)
    worst_v = np.where(counts < _FEWEST_FOR_A_PROOF, least_v * counts, np.inf)
    for first in 2 ** np.arange(2, above_v.shape[1].bit_length()):
        rms_v = np.maximum(typical_v[:, :first].std(axis=1, ddof=1), least_v)
        bound_v = rms_v * blocks**1.5 / first / _SINE_LEVER
        worst_v = np.minimum(worst_v, np.where(first < blocks, bound_v, np.inf))
    # Where flashes come at random times, the median trace shows little of them.
    heights_v = np.array([np.median(own.max(axis=1)) for own in parts])
    worst_v[typical_v.max(axis=1) < _TYPICAL_SHARE * heights_v] = np.inf
    typical.traces["noise_v"], typical.traces["rounds"] = np.minimum(worst_v, 1e30), MOST_ROUNDS
    light_pe = np.pad(typical.fit(models).light_pe, ((0, 0), (EARLIER, 0)))
    stretches = np.cumsum(~_with_room(typical.groups, light_pe > 0, 2), axis=1)
    is_flash = stretches == np.take_along_axis(stretches, light_pe.argmax(axis=1)[:, None], 1)
    is_flash &= light_pe > 0
    flash = np.logical_or.accumulate(is_flash, axis=1)
    flash &= np.logical_or.accumulate(is_flash[:, ::-1], axis=1)[:, ::-1]
    is_long = _halves(light_pe * flash).sum(axis=0) > models.records["lobe"] / 2 + _SPARE_CELLS
    return _with_room(typical.groups, flash & is_long[:, None], 3)


def _long_light(models: Models, groups: Groups, above_v: Floats) -> Marks:
    """[channel, cell]. The `models` are those for white noise."""
    cells = np.zeros((len(models.records), EARLIER + above_v.shape[1]), np.bool_)
    for row, own_v in enumerate(np.split(above_v, groups.starts[1:-1])):
        blocks = groups.blocks[groups.starts[row]]
        cells[row, EARLIER:][long_light(models.pulse[row, :blocks], own_v[:, :blocks])] = True
    return cells


def _halves(light_pe: Floats) -> Ints:
    """The cells in which each row gains 45 % of its light before its median, and after it."""
    summed = np.cumsum(light_pe, axis=1)
    reached = [np.argmax(summed > share * summed[:, -1:], axis=1) for share in (0.05, 0.5, 0.95)]
    return np.diff(reached, axis=0)


def _with_room(groups: Groups, lit: Marks, times: int = 1) -> Marks:
    """With spare cells beside each stretch of light, which also lasts so many `times` as long."""
    cells, spare = np.arange(lit.shape[1]), np.minimum(_SPARE_CELLS, groups.blocks // 16)[:, None]
    inside = lit & (cells >= EARLIER)
    length = cells - np.maximum.accumulate(np.where(inside, 0, cells), axis=1)
    last = np.maximum.accumulate(inside * (cells + np.maximum(spare, (times - 1) * length)), axis=1)
    first = np.minimum.accumulate(np.where(inside, cells - spare, len(cells))[:, ::-1], axis=1)
    return np.asarray(lit | (cells >= EARLIER) & ((cells <= last) | (cells >= first[:, ::-1])))


def _priors(groups: Groups, fitted: Fitted, name: str) -> Floats:
    """Each channel's mean, and the spread that errors do not explain. Outliers free themselves.

    A slope has neither unless the traces demand it.
    """
    values, errors = fitted.findings[f"{name}_v"], fitted.findings[f"{name}_err_v"]
    usual_err, shifts = groups.medians(errors), values - (middle := groups.medians(values))
    scatter = np.maximum(1.48 * groups.medians(np.abs(shifts)), usual_err)
    kept = (np.abs(shifts) <= _OUTLIER_SIGMAS * scatter) & (errors <= 3 * usual_err)
    moments = groups.means(np.stack([kept, kept * shifts, kept * shifts**2, kept * errors**2], 1))
    shift, square, noise = (moments[:, 1:] / np.maximum(moments[:, :1], 1e-300)).T
    mean, variance = middle[groups.starts[:-1]] + shift, np.maximum(square - shift**2, noise)
    chance, excess = 1 / np.sqrt(np.diff(groups.starts)), variance - noise
    if name == "level":
        return np.stack([mean, np.sqrt(excess + variance * chance)], axis=1)
    has_mean = np.abs(mean) > _DEMANDED_SIGMAS * np.sqrt(variance) * chance
    has_spread = excess > _DEMANDED_SIGMAS * np.sqrt(2) * noise * chance
    spread = np.sqrt(excess * has_spread + variance * chance * (has_mean | has_spread))
    return np.stack([mean * has_mean, spread], axis=1)


def _pooled_light(models: Models, run: _Run, fitted: Fitted, flash: Marks) -> Floats:
    """[channel, cell]: the light that the mean residual still shows, though no single one did."""
    limit_v = (run.traces["sigmas"] * run.traces["noise_v"])[:, None]
    white_v = run.groups.means(fitted.residual_v.clip(-limit_v, limit_v))
    mean = run.pooled(models, white_v)
    pooled, counts = mean.traces, np.diff(run.groups.starts)
    unprompted = models._replace(expected=np.zeros_like(models.expected))
    # A pattern all over the window is pickup in step with the trigger. Light must then exceed it.
    outside = (mean.fit(unprompted).lit & ~flash[run.groups.starts[:-1]])[:, EARLIER:]
    has_pattern = outside.sum(axis=1) > _PATTERN_SHARE * mean.groups.blocks
    has_pattern |= np.diff(outside, prepend=False).sum(axis=1) >= 2 * _PATTERN_PLACES - 1
    pattern_v = mean.slow_noise(white_v, 0.0 * counts) * has_pattern
    pooled["noise_v"] = np.maximum(pooled["noise_v"], pattern_v)
    return np.asarray(mean.fit(unprompted).light_pe * (counts > 1)[:, None])


def _expected_cells(groups: Groups, fitted: Fitted, faint_pe: Floats) -> Marks:
    """The cells that most traces light, and what of `faint_pe` joins them or matters."""
    usual = groups.means(1.0 * (fitted.light_pe != 0)) > _USUAL_SHARE
    usual &= np.diff(groups.starts)[:, None] >= FEWEST_FOR_A_PRIOR
    least_pe = HARMLESS_SHARE * np.abs(groups.means(fitted.light_pe).sum(axis=1))
    for row in np.flatnonzero(faint_pe.any(axis=1)):
        for first, last in _ranges(faint_pe[row] != 0, 1):
            is_beside = usual[row, max(0, first - 1) : last + 2].any()
            light_pe = faint_pe[row, first : last + 1].sum()
            usual[row, first : last + 1] |= light_pe > (0 if is_beside else least_pe[row])
    return np.asarray(usual)


def _ranges(cells: Marks, block: int) -> list[tuple[int, int]]:
    """The samples of the first and the last cell of each stretch."""
    edges = np.flatnonzero(np.diff(cells, prepend=False, append=False)).reshape(-1, 2)
    return [(start * block, (stop - 1) * block) for start, stop in edges.tolist()]
