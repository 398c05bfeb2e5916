"""Searching many short waveforms for light, round by round and eight at a time.

`screen` is the entry point. Before each round, the waveforms that still wait are sorted by their
*pattern*: the table of their channel, their lit bins, and the prior on their light. Eight with the
same pattern then share a tile. A round leaves each waveform finished, waiting with a longer
stretch, or objected to.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._physics.bundles import bundle
from sipmreco._physics.digitizer.mending import COMPILED_TYPES, as_compiled_type
from sipmreco._physics.jit import Floats, Ints, Marks, Record, Records, kernel, subroutine
from sipmreco._physics.lanes import (
    WIDTH,
    Lanes,
    gathered,
    highest,
    if_above,
    in_lane,
    larger,
    ramp,
    shifted,
    smaller,
)
from sipmreco._physics.screen import tile_checks, tile_fit
from sipmreco._physics.screen.channels import Channels, Noise, noise_of
from sipmreco._physics.screen.plain_samples import look_at_samples
from sipmreco._physics.screen.results import Dark, Simple, room_for_simple
from sipmreco._physics.screen.tile_charge import share_out
from sipmreco._physics.screen.tile_search import Extension, extend
from sipmreco._physics.screen.tiles import Tiles, exceeds, make_tiles, row, set_row
from sipmreco._physics.sums import count_below
from sipmreco._physics.thresholds import HINT_SIGMAS
from sipmreco._physics.unfolding.channel_model import EARLIER, Models
from sipmreco._physics.unfolding.columns import set_columns
from sipmreco._physics.unfolding.memo import Key, key_with
from sipmreco._physics.unfolding.priors import FEWEST_FOR_ROUGHNESS
from sipmreco._physics.unfolding.trace_fit import FINEST_NOISE, MOST_DOUBLINGS, prior_doublings
from sipmreco._physics.unfolding.workspace import Fit, set_light_prior, set_up, workspace_for

_SORTED_TOGETHER = 2**16
_SAMPLES_IN_RESULTS = 2**19

_WAITING = np.dtype(
    [
        ("event", "i8"),
        ("row", "i4"),  # of `Channels`
        ("leader", "i4"),  # this and the next three are its pattern
        ("first", "i2"),  # of the lit bins; this and `stop` are zero in the first round
        ("stop", "i2"),
        ("doublings", "i2"),
        ("sort_key", "u2"),  # equal for equal patterns; so short a key is sorted fastest
        ("roughness", "f8"),  # as the first round has measured it
    ]
)


@bundle
class Raw(NamedTuple):
    """Waveforms as they were read. Waveform i has the samples `offsets[i]:offsets[i + 1]`.

    The samples are in one of the five arrays and the others are empty, so one kernel serves all.
    """

    offsets: Ints
    channels: Ints
    int16: NDArray[np.int16]
    uint16: NDArray[np.uint16]
    int32: NDArray[np.int32]
    float32: NDArray[np.float32]
    float64: Floats


def as_raw(samples: NDArray[Any], offsets: Ints, channels: Ints) -> Raw:
    """These waveforms as the screen takes them."""
    samples = as_compiled_type(samples)
    by_type = [
        samples if samples.dtype == kind else as_compiled_type(np.zeros(0, kind))
        for kind in COMPILED_TYPES
    ]
    numbers = [np.require(values, np.int64, ["C", "W"]) for values in (offsets, channels)]
    return Raw._make([*numbers, *by_type])


_TALLY = np.dtype([("n_waiting", "i8"), ("n_simple", "i8"), ("takes_light", "?")], align=True)


@bundle
class _Work(NamedTuple):
    tally: Records
    """One record. Without `takes_light`, only dark waveforms are looked for."""
    lanes: Records
    """The `_WAITING` records of a tile. Spare lanes repeat the last waveform."""
    rows: Ints
    """For each lane, its row of `Channels`."""
    starts: Ints
    """For each lane, where its samples start."""
    next_round: Records
    first_dark: Ints
    """For each channel, its first dark waveform, or -1."""
    missing: Marks


def screen(
    models: Models, channels: Channels, raw: Raw, among: Ints, dark: Dark, *, takes_light: bool
) -> Iterator[Simple]:
    """Mark in `dark` those waveforms `among` that are, and yield the other simple ones in batches.

    The latter is done only with `takes_light`. Waveforms of another length or channel than
    `channels` has are left alone.
    """
    length = int(channels.traces["length"][0])
    capacity = min(len(among), _SAMPLES_IN_RESULTS // length)
    work = _Work(
        tally=np.array([(0, 0, takes_light)], _TALLY),
        lanes=np.zeros(WIDTH, _WAITING),
        rows=np.zeros(WIDTH, np.int64),
        starts=np.zeros(WIDTH, np.int64),
        next_round=np.empty(min(len(among), _SORTED_TOGETHER), _WAITING),
        first_dark=np.full(len(channels.numbers), -1),
        missing=np.zeros(length, np.bool_),
    )
    tally = work.tally[0]
    tiles = make_tiles(length)
    simple = room_for_simple(capacity, length)
    with workspace_for(_search_all, models) as fit:
        for start in range(0, len(among), _SORTED_TOGETHER):
            _line_up(channels, raw, among[start : start + _SORTED_TOGETHER], work)
            while tally["n_waiting"]:
                waiting = work.next_round[: tally["n_waiting"]]
                waiting = waiting.take(np.argsort(waiting["sort_key"], kind="stable"))
                tally["n_waiting"] = 0
                while n_left := _search_all(
                    models, fit, channels, raw, waiting, tiles, work, dark, simple
                ):
                    yield simple.head(tally["n_simple"])
                    simple = room_for_simple(capacity, length)
                    tally["n_simple"] = 0
                    waiting = waiting[-n_left:]
    if tally["n_simple"]:
        yield simple.head(tally["n_simple"])


@kernel
def _line_up(channels: Channels, raw: Raw, events: Ints, work: _Work) -> None:
    """Let those of the `events` wait for the first round that have a channel in `channels`."""
    length = channels.traces[0].length
    numbers = channels.numbers
    count = 0
    index = -1
    for event in events:
        number = raw.channels[event]
        index += 1  # channels mostly come in order
        if not (index < len(numbers) and numbers[index] == number):
            index = min(count_below(numbers, number), len(numbers) - 1)
        if numbers[index] == number and raw.offsets[event + 1] - raw.offsets[event] == length:
            waiting = work.next_round[count]
            waiting.event = event
            waiting.row = index
            waiting.leader = channels.leaders[index]
            waiting.first = 0
            waiting.stop = 0
            waiting.doublings = MOST_DOUBLINGS
            waiting.sort_key = waiting.leader & 0xFFFF
            count += 1
    work.tally[0].n_waiting = count


@kernel
def _search_all(
    models: Models,
    fit: Fit,
    channels: Channels,
    raw: Raw,
    waiting: Records,
    tiles: Tiles,
    work: _Work,
    dark: Dark,
    simple: Simple,
) -> int:
    """Take the sorted `waiting` waveforms through one round.

    Returns how many of the last ones are left, since `simple` has no room for them.
    """
    done = 0
    while done < len(waiting):
        count = 1
        while count < min(WIDTH, len(waiting) - done):
            if not _is_alike(waiting[done], waiting[done + count]):
                break
            count += 1
        if work.tally[0].n_simple + count > len(simple.events):
            break
        for lane in range(WIDTH):
            work.lanes[lane] = waiting[done + min(lane, count - 1)]
            work.rows[lane] = work.lanes[lane].row
        _search_tile(models, fit, channels, raw, count, tiles, work, dark, simple)
        done += count
    return len(waiting) - done


@subroutine
def _is_alike(one: Record, other: Record) -> bool:
    """Whether two waiting waveforms have the same pattern."""
    has_same_bins = (one.first == other.first) & (one.stop == other.stop)
    return bool(has_same_bins & (one.leader == other.leader) & (one.doublings == other.doublings))


@subroutine
def _search_tile(
    models: Models,
    fit: Fit,
    channels: Channels,
    raw: Raw,
    count: int,
    tiles: Tiles,
    work: _Work,
    dark: Dark,
    simple: Simple,
) -> None:
    """Take the first `count` waveforms of `work.lanes` through one round."""
    pattern = work.lanes[0]
    trace = channels.traces[pattern.leader]
    _load_raw(raw, channels, trace.length, work, tiles.raw)
    objections = exceeds(ramp(1, 1), count)
    roughness = ramp(0, 0)
    if pattern.stop:
        for lane in range(WIDTH):
            roughness = shifted(roughness, work.lanes[lane].roughness)
    else:
        of_samples, roughness = look_at_samples(tiles.raw, trace.length, channels, work.rows)
        objections += of_samples
    noise = noise_of(channels, work.rows, roughness, trace.length)
    span = _load_samples(channels, noise, trace.length, work, tiles)

    set_up(fit, models, trace, work.missing)
    set_light_prior(fit, models, pattern.doublings)
    for index in range(EARLIER + trace.length):
        fit.lit[index] = pattern.first <= index - EARLIER < pattern.stop
    set_columns(fit, models)
    model = models.records[trace.row]
    objections += exceeds(
        FINEST_NOISE * models.whitener[model.table, model.order, model.order] * span, 1
    )

    products = tile_fit.project(fit, models, tiles)
    baseline = tile_fit.solve_baseline(fit, products, noise.level_weight, noise.slope_weight)
    chi2 = tile_fit.solve_light(fit, models, tiles, baseline)
    found = extend(fit, models, tiles, baseline, trace.sigmas)
    is_finished = _wait_again(channels, model, found, objections, span, roughness, work)
    if not highest(is_finished):
        return

    is_drifting = is_finished * exceeds(tile_fit.squared_pulls(baseline)[0], HINT_SIGMAS**2)
    if highest(is_drifting):
        widened = tile_fit.widened_level_weight(baseline)
        level_weight = if_above(is_drifting, 0, widened, noise.level_weight)
        baseline = tile_fit.solve_baseline(fit, products, level_weight, noise.slope_weight)
        chi2 = tile_fit.solve_light(fit, models, tiles, baseline)
    counted = tile_checks.count_light(
        fit, models, tiles, baseline, chi2, found.tail_variance, trace.sigmas
    )
    _finish(models, fit, channels, tiles, noise, baseline, counted, is_finished, work, dark, simple)


@subroutine
def _load_raw(raw: Raw, channels: Channels, length: int, work: _Work, tile: Floats) -> None:
    """Fill the `tile` with the samples of `work.lanes`, signed so that pulses are positive."""
    for lane in range(WIDTH):
        work.starts[lane] = raw.offsets[work.lanes[lane].event]
    polarity = gathered(channels.polarity, work.rows, 0)
    _gather_rows(raw.int16, work.starts, length, polarity, tile)
    _gather_rows(raw.uint16, work.starts, length, polarity, tile)
    _gather_rows(raw.int32, work.starts, length, polarity, tile)
    _gather_rows(raw.float32, work.starts, length, polarity, tile)
    _gather_rows(raw.float64, work.starts, length, polarity, tile)


@subroutine
def _gather_rows(
    values: NDArray[Any], starts: Ints, length: int, factor: Lanes, tile: Floats
) -> None:
    """Fill the `tile` with `factor` times the `values` from eight `starts` on, if there are any."""
    for t in range(length if len(values) else 0):
        set_row(tile, t, factor * gathered(values, starts, t))


@subroutine
def _load_samples(
    channels: Channels, noise: Noise, length: int, work: _Work, tiles: Tiles
) -> Lanes:
    """Fill in `tiles.samples` from `tiles.raw`. Returns their highest less their lowest."""
    if len(channels.patterns):
        for lane in range(WIDTH):
            work.starts[lane] = work.rows[lane] * length
        polarity = gathered(channels.polarity, work.rows, 0)
        for t in range(length):
            pattern = polarity * gathered(channels.patterns, work.starts, t)
            set_row(tiles.raw, t, row(tiles.raw, t) - pattern)
    per_count = 1 / noise.of_fit
    level = gathered(channels.level, work.rows, 0)
    slope = gathered(channels.slope, work.rows, 0)
    lowest = ramp(np.inf, 0)
    top = ramp(-np.inf, 0)
    for t in range(length):
        sample = (row(tiles.raw, t) - (level + slope * (t - (length - 1) / 2))) * per_count
        set_row(tiles.samples, t, sample)
        lowest = smaller(sample, lowest)
        top = larger(sample, top)
    return top - lowest


@subroutine
def _wait_again(
    channels: Channels,
    model: Record,
    found: Extension,
    objections: Lanes,
    span: Lanes,
    roughness: Lanes,
    work: _Work,
) -> Lanes:
    """Put the waveforms whose stretch has changed into the next round, unless it is not simple.

    Returns the condition that a waveform's search is over, without any objection. The first round
    of a channel with a window only looks at the samples, since its search starts from that window.
    """
    tally = work.tally[0]
    length = channels.traces[0].length
    is_finished = ramp(0, 0)
    for lane in range(WIDTH):
        present = work.lanes[lane]
        first = channels.windows[present.row, 0]
        stop = channels.windows[present.row, 1]
        is_simple = in_lane(objections, lane) == 0
        is_changed = True
        if present.stop or not stop:
            is_simple &= in_lane(found.objections, lane) == 0
            is_changed = in_lane(found.is_changed, lane) > 0
            first = int(in_lane(found.first, lane))
            stop = int(in_lane(found.stop, lane))
        is_finished = shifted(is_finished, 1.0 if is_simple and not is_changed else 0.0)
        goes_on = is_simple and is_changed and tally.takes_light
        if goes_on and tile_checks.is_simple_stretch(model, length, first, stop):
            doublings = prior_doublings(in_lane(span, lane))
            work.next_round[tally.n_waiting] = present
            waiting = work.next_round[tally.n_waiting]
            waiting.first = first
            waiting.stop = stop
            waiting.doublings = doublings
            packed = (present.leader << 32) + (first << 20) + (stop << 8) + doublings
            waiting.sort_key = key_with(Key(0), packed) & Key(0xFFFF)
            waiting.roughness = in_lane(roughness, lane)
            tally.n_waiting += 1
    return is_finished


@subroutine
def _finish(
    models: Models,
    fit: Fit,
    channels: Channels,
    tiles: Tiles,
    noise: Noise,
    baseline: tile_fit.Baseline,
    counted: tile_checks.Count,
    is_finished: Lanes,
    work: _Work,
    dark: Dark,
    simple: Simple,
) -> None:
    """Write the results of the finished waveforms that would get no flag."""
    pattern = work.lanes[0]
    trace = channels.traces[pattern.leader]
    pe_per_unit = noise.of_fit * gathered(channels.pe_per_count, work.rows, 0)
    hidden_light = gathered(channels.hidden_pe, work.rows, 0) / pe_per_unit
    objections = 1 - is_finished
    objections += tile_checks.flag_objections(
        fit, models, tiles, baseline, counted, trace.sigmas, hidden_light
    )
    # A first sample far above the baseline shows earlier light.
    opening = row(tiles.samples, 0) - baseline.level + baseline.slope * ((trace.length - 1) / 2)
    objections += exceeds(opening * noise.of_fit, trace.sigmas * noise.of_sample)
    objections += 1 - exceeds(np.inf, counted.chi2_ndf)  # a sample is NaN
    level = gathered(channels.level, work.rows, 0) + baseline.level * noise.of_fit
    pedestal = level * gathered(channels.polarity, work.rows, 0)

    if not pattern.stop and trace.length < FEWEST_FOR_ROUGHNESS:
        for lane in range(WIDTH):
            if in_lane(objections, lane) == 0:
                event = np.uint64(work.lanes[lane].event)
                channel = np.uint64(work.rows[lane])
                if work.first_dark[channel] < 0:
                    work.first_dark[channel] = event
                dark.is_dark[event] = True
                dark.stand_ins[event] = work.first_dark[channel]
                dark.pedestal[event] = in_lane(pedestal, lane)
                dark.chi2_ndf[event] = in_lane(counted.chi2_ndf, lane)
        return

    noise_pe = larger(noise.of_sample * gathered(channels.noise_gain, work.rows, 0), 1e-3)
    shared = share_out(fit, models, tiles, baseline, noise_pe / pe_per_unit)
    flash_error = 1 / math.sqrt(models.energy[fit.states[0].table, 0, -trace.length])
    for lane in range(WIDTH):
        if in_lane(objections, lane) == 0:
            at = np.uint64(work.tally[0].n_simple)
            work.tally[0].n_simple += 1
            scale = in_lane(pe_per_unit, lane)
            simple.events[at] = work.lanes[lane].event
            simple.rows[at] = work.rows[lane]
            simple.pedestal[at] = in_lane(pedestal, lane)
            simple.noise[at] = in_lane(noise.of_sample, lane)
            simple.chi2_ndf[at] = in_lane(counted.chi2_ndf, lane)
            simple.n_pe[at] = scale * in_lane(counted.light, lane)
            simple.fit_err_pe[at] = scale * in_lane(counted.error, lane)
            simple.noise_pe[at] = in_lane(noise_pe, lane)
            simple.flash_err_pe[at] = scale * flash_error
            simple.edge_noise_pe[at] = scale * in_lane(shared.edge_noise, lane)
            simple.brightest_pe[at] = scale * in_lane(shared.brightest, lane)
            simple.lit[at, 0] = pattern.first
            simple.lit[at, 1] = pattern.stop
            simple.extents[at, 0] = shared.start
            simple.extents[at, 1] = shared.stop
            charge_pe = simple.charge_pe[at]
            for t in range(trace.length):
                charge_pe[t] = 0.0
            for t in range(shared.start, shared.stop):
                charge_pe[np.uint64(t)] = scale * tiles.charge[np.uint64(t * WIDTH + lane)]
