"""Searching many short waveforms for light, round by round and eight at a time.

`screen` is the entry point. Before each round, the waveforms that still wait are sorted by their
*pattern*: the table of their channel, their lit bins, and the prior on their light. Eight with the
same pattern then share a tile. A round leaves each waveform finished, waiting with a longer
stretch, or objected to.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sipmreco._physics.bundles import bundle
from sipmreco._physics.jit import Ints, Marks, Record, Records, kernel, subroutine
from sipmreco._physics.lanes import (
    WIDTH,
    Lanes,
    highest,
    if_above,
    in_lane,
    ramp,
    shifted,
)
from sipmreco._physics.screen import tile_fit
from sipmreco._physics.screen.channels import Channels, Noise, noise_of
from sipmreco._physics.screen.loading import Raw, load_raw, load_samples
from sipmreco._physics.screen.plain_samples import look_at_samples
from sipmreco._physics.screen.results import (
    Dark,
    Finished,
    Simple,
    note_dark,
    note_simple,
    room_for_simple,
)
from sipmreco._physics.screen.tile_checks import count_light, flag_objections, is_simple_stretch
from sipmreco._physics.screen.tile_search import Extension, extend
from sipmreco._physics.screen.tiles import Tiles, exceeds, make_tiles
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


_TALLY = np.dtype([("n_waiting", "i8"), ("n_simple", "i8"), ("takes_light", "?")], align=True)


@bundle
class _Work(NamedTuple):
    tally: Records
    """One record. Without `takes_light`, only dark waveforms are looked for."""
    lanes: Records
    """The `_WAITING` records of a tile. Spare lanes repeat the last waveform."""
    events: Ints
    """This and `rows` are those fields of `lanes`."""
    rows: Ints
    starts: Ints
    """Scratch memory for `loading`."""
    next_round: Records
    first_dark: Ints
    """For each channel, its first dark waveform, or -1."""
    missing: Marks
    """All false, since a simple waveform has no gaps."""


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
        events=np.zeros(WIDTH, np.int64),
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
        search = functools.partial(_search_all, models, fit, channels, raw)
        for start in range(0, len(among), _SORTED_TOGETHER):
            _line_up(channels, raw, among[start : start + _SORTED_TOGETHER], work)
            while tally["n_waiting"]:
                waiting = work.next_round[: tally["n_waiting"]]
                waiting = waiting.take(np.argsort(waiting["sort_key"], kind="stable"))
                tally["n_waiting"] = 0
                while len(waiting):
                    n_done = search(waiting, tiles, work, dark, simple)
                    waiting = waiting[n_done:]
                    if len(waiting):  # `simple` is full
                        yield simple.head(tally["n_simple"])
                        simple = room_for_simple(capacity, length)
                        tally["n_simple"] = 0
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

    Returns how many were taken. That is all of them, unless `simple` runs out of room.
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
            work.events[lane] = work.lanes[lane].event
            work.rows[lane] = work.lanes[lane].row
        _search_tile(models, fit, channels, raw, count, tiles, work, dark, simple)
        done += count
    return done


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
    _set_pattern(fit, models, trace, pattern, work.missing)
    objections, noise, span = _load(models, channels, raw, tiles, work)
    objections += exceeds(ramp(1, 1), count)  # the spare lanes

    products = tile_fit.project(fit, models, tiles)
    baseline = tile_fit.solve_baseline(fit, products, noise.level_weight, noise.slope_weight)
    chi2 = tile_fit.solve_light(fit, models, tiles, baseline)
    found = extend(fit, models, tiles, baseline, trace.sigmas)
    is_finished = _wait_again(models, channels, found, objections, noise, span, work)
    if not highest(is_finished):
        return

    is_drifting = is_finished * exceeds(tile_fit.squared_pulls(baseline)[0], HINT_SIGMAS**2)
    if highest(is_drifting):
        widened = tile_fit.widened_level_weight(baseline)
        level_weight = if_above(is_drifting, 0, widened, noise.level_weight)
        baseline = tile_fit.solve_baseline(fit, products, level_weight, noise.slope_weight)
        chi2 = tile_fit.solve_light(fit, models, tiles, baseline)
    counted = count_light(fit, models, tiles, baseline, chi2, found.tail_variance, trace.sigmas)
    objections = flag_objections(fit, models, tiles, baseline, counted, noise, trace.sigmas)
    finished = Finished(
        work.events, work.rows, objections + (1 - is_finished), noise, baseline, counted
    )
    if not pattern.stop and trace.length < FEWEST_FOR_ROUGHNESS:
        note_dark(channels, finished, work.first_dark, dark)
    else:
        tally = work.tally[0]
        tally.n_simple = note_simple(fit, models, channels, tiles, finished, simple, tally.n_simple)


@subroutine
def _set_pattern(fit: Fit, models: Models, trace: Record, pattern: Record, missing: Marks) -> None:
    """Give the workspace `fit` the columns of a `pattern`, whose leader has the record `trace`."""
    set_up(fit, models, trace, missing)
    set_light_prior(fit, models, pattern.doublings)
    for index in range(EARLIER + trace.length):
        fit.lit[index] = pattern.first <= index - EARLIER < pattern.stop
    set_columns(fit, models)


@subroutine
def _load(
    models: Models, channels: Channels, raw: Raw, tiles: Tiles, work: _Work
) -> tuple[Lanes, Noise, Lanes]:
    """Fill in `tiles.samples`. Returns the objections to them, their noise and their span."""
    trace = channels.traces[work.lanes[0].leader]
    load_raw(raw, channels, work.events, work.rows, work.starts, tiles.raw)
    objections = ramp(0, 0)
    roughness = ramp(0, 0)
    if work.lanes[0].stop:  # the first round has looked at the samples
        for lane in range(WIDTH):
            roughness = shifted(roughness, work.lanes[lane].roughness)
    else:
        objections, roughness = look_at_samples(tiles.raw, trace.length, channels, work.rows)
    noise = noise_of(channels, work.rows, roughness, trace.length)
    span = load_samples(channels, work.rows, noise.of_fit, work.starts, tiles)
    # So high a pulse is not known as well as the noise, and the full fit would assume more.
    model = models.records[trace.row]
    finest = FINEST_NOISE * models.whitener[model.table, model.order, model.order] * span
    return objections + exceeds(finest, 1), noise, span


@subroutine
def _wait_again(
    models: Models,
    channels: Channels,
    found: Extension,
    objections: Lanes,
    noise: Noise,
    span: Lanes,
    work: _Work,
) -> Lanes:
    """Put the waveforms whose stretch has changed into the next round, unless it is not simple.

    Returns the condition that a waveform's search is over, without any objection. The first round
    of a channel with a window only looks at the samples, since its search starts from that window.
    """
    tally = work.tally[0]
    trace = channels.traces[work.lanes[0].leader]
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
        if goes_on and is_simple_stretch(models.records[trace.row], trace.length, first, stop):
            doublings = prior_doublings(in_lane(span, lane))
            work.next_round[tally.n_waiting] = present
            waiting = work.next_round[tally.n_waiting]
            waiting.first = first
            waiting.stop = stop
            waiting.doublings = doublings
            packed = (present.leader << 32) + (first << 20) + (stop << 8) + doublings
            waiting.sort_key = key_with(Key(0), packed) & Key(0xFFFF)
            waiting.roughness = in_lane(noise.roughness, lane)
            tally.n_waiting += 1
    return is_finished
