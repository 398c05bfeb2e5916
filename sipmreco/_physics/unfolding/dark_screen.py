"""Finding the short waveforms that hold nothing but noise (docs/method.md, "Dark waveforms").

`screen` is the entry point. It reads raw samples, and takes eight waveforms of one table at a time.
`digitizer/plain_samples.py` and `dark_fit.py` hold the tests.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._physics.digitizer.plain_samples import mending_objections
from sipmreco._physics.jit import Floats, Ints, Marks, Records, kernel, subroutine
from sipmreco._physics.lanes import WIDTH, highest
from sipmreco._physics.sums import count_below
from sipmreco._physics.tiles import exceeds, gathered, row, set_row
from sipmreco._physics.unfolding.channel_model import EARLIER, Models
from sipmreco._physics.unfolding.dark_fit import Tiles, describe_earlier_bins, fit_baselines
from sipmreco._physics.unfolding.search import FREE_WEIGHT, NARROWEST_PRIOR
from sipmreco._physics.unfolding.workspace import Fit, set_up, workspace_for


class Channels(NamedTuple):
    """The channels that are screened, for one length and type of samples."""

    numbers: Ints
    """They rise."""
    traces: Records
    """How the fit would treat a whole waveform of each."""
    tables: Ints
    quantum: float
    rail_low: Floats
    rail_high: Floats
    per_count: Floats
    """What a count is in units of the noise, signed so that pulses are positive."""
    level: Floats
    """This and the rest are in units of the noise. The prior's mean, and then its weight."""
    level_weight: Floats
    slope: Floats
    slope_weight: Floats
    highest_first: Floats
    """A first sample above this shows earlier light."""


class Raw(NamedTuple):
    """Waveforms as they were read. Waveform i is `samples[offsets[i]:offsets[i + 1]]`."""

    samples: NDArray[Any]
    offsets: Ints
    channels: Ints


class Dark(NamedTuple):
    """One value for each waveform. The last two are set only where it is dark."""

    is_dark: Marks
    stand_ins: Ints
    """The index of its channel's first dark waveform if it is dark, and else its own."""
    pedestal: Floats
    """In counts."""
    chi2_ndf: NDArray[np.float32]


class _Work(NamedTuple):
    waiting: Ints
    """[table, lane]: the waveforms that wait until there are eight."""
    waiting_rows: Ints
    """The same for their rows of `Channels`."""
    n_waiting: Ints
    last_table: Ints
    """One value: the table for which the workspace is set up."""
    starts: Ints
    """For each lane, where its samples start."""
    first_dark: Ints
    """For each channel, its first dark waveform, or -1."""
    raw: Floats
    """This and `results` are tiles."""
    results: Floats
    missing: Marks


def describe_channels(
    models: Models, numbers: Ints, traces: Records, waves: Records, sample_noise_v: Floats
) -> Channels:
    """The channels `numbers`, from the records `TRACE` and `DIGITIZED` of a waveform of each."""
    noise_v = traces["noise_v"]
    length = traces["length"]
    least = NARROWEST_PRIOR / np.sqrt(length)
    level_spread = np.maximum(traces["level_spread_v"] / noise_v, least)
    slope_spread = np.maximum(traces["slope_spread_v"] / noise_v, least / length)
    return Channels(
        numbers=numbers,
        traces=traces,
        tables=models.records["table"][traces["row"]],
        quantum=float(waves["quantum"][0]),
        rail_low=waves["rail_low"].copy(),
        rail_high=waves["rail_high"].copy(),
        per_count=traces["volts_per_unit"] / noise_v,
        level=traces["level_v"] / noise_v,
        level_weight=FREE_WEIGHT + level_spread**-2,
        slope=traces["slope_v"] / noise_v,
        slope_weight=FREE_WEIGHT + slope_spread**-2,
        highest_first=traces["negative_sigmas"] * sample_noise_v / noise_v,
    )


def screen(models: Models, channels: Channels, raw: Raw, among: Ints, out: Dark) -> None:
    """Mark in `out` those waveforms `among` that are dark.

    Those of another length or channel than `channels` has are left alone.
    """
    length = int(channels.traces["length"][0])
    n_tables = len(models.energy)
    work = _Work(
        waiting=np.zeros((n_tables, WIDTH), np.int64),
        waiting_rows=np.zeros((n_tables, WIDTH), np.int64),
        n_waiting=np.zeros(n_tables, np.int64),
        last_table=np.full(1, -1),
        starts=np.zeros(WIDTH, np.int64),
        first_dark=np.full(len(channels.numbers), -1),
        raw=np.zeros(length * WIDTH),
        results=np.zeros(3 * WIDTH),
        missing=np.zeros(length, np.bool_),
    )
    samples, trace, weighted, scores = np.zeros((4, (length + 1) * WIDTH))
    tiles = Tiles(samples, trace, weighted, scores, earlier=np.zeros((EARLIER, 3)))
    with workspace_for(_screen_all, models) as fit:
        _screen_all(models, fit, channels, raw, among, tiles, work, out)


@subroutine
def _row_of(numbers: Ints, number: int, guess: int) -> int:
    """The index of `number` in the rising `numbers`, or -1. The index `guess` is tried first."""
    if guess < len(numbers) and numbers[guess] == number:
        return guess
    index = count_below(numbers, number)
    return index if index < len(numbers) and numbers[index] == number else -1


@kernel
def _screen_all(
    models: Models,
    fit: Fit,
    channels: Channels,
    raw: Raw,
    among: Ints,
    tiles: Tiles,
    work: _Work,
    out: Dark,
) -> None:
    """Let each waveform wait for seven more of its table, and then test the eight.

    The extra turns test those that are still waiting in each table.
    """
    length = channels.traces[0].length
    channel = -1
    for turn in range(len(among) + len(work.n_waiting)):
        if turn < len(among):
            event = among[turn]
            channel = _row_of(channels.numbers, raw.channels[event], channel + 1)
            if channel < 0 or raw.offsets[event + 1] - raw.offsets[event] != length:
                continue
            table = channels.tables[channel]
            work.waiting[table, work.n_waiting[table]] = event
            work.waiting_rows[table, work.n_waiting[table]] = channel
            work.n_waiting[table] += 1
            is_due = work.n_waiting[table] == WIDTH
        else:
            table = turn - len(among)
            is_due = work.n_waiting[table] > 0
        if is_due:
            _test_waiting(models, fit, channels, raw, table, tiles, work)
            _note_results(table, work, out)


@subroutine
def _test_waiting(
    models: Models, fit: Fit, channels: Channels, raw: Raw, table: int, tiles: Tiles, work: _Work
) -> None:
    """Fill the rows of `work.results` with the objections, the pedestal and the chi2."""
    rows = work.waiting_rows[table]
    trace = channels.traces[rows[0]]
    length = trace.length
    if work.last_table[0] != table:
        work.last_table[0] = table
        set_up(fit, models, trace, work.missing)
        describe_earlier_bins(fit, models, tiles.earlier)
    for lane in range(WIDTH):  # spare lanes repeat the last waveform
        work.starts[lane] = raw.offsets[work.waiting[table, min(lane, work.n_waiting[table] - 1)]]
    per_count = gathered(channels.per_count, rows, 0)
    level = gathered(channels.level, rows, 0)
    slope = gathered(channels.slope, rows, 0)
    first_time = -(length - 1) / 2
    for t in range(length):
        counts = gathered(raw.samples, work.starts, t)
        set_row(work.raw, t, counts)
        set_row(tiles.samples, t, counts * per_count - (level + slope * (first_time + t)))

    rail_low = gathered(channels.rail_low, rows, 0)
    rail_high = gathered(channels.rail_high, rows, 0)
    of_mending = mending_objections(work.raw, length, channels.quantum, rail_low, rail_high)
    set_row(work.results, 0, of_mending)
    if not highest(exceeds(1, of_mending)):  # as where all eight have a pulse
        return
    level_weight = gathered(channels.level_weight, rows, 0)
    slope_weight = gathered(channels.slope_weight, rows, 0)
    objections, level_shift, slope_shift, chi2_ndf = fit_baselines(
        fit, models, tiles, level_weight, slope_weight, trace.sigmas
    )
    first = row(tiles.samples, 0) - level_shift - slope_shift * first_time
    objections += exceeds(first, gathered(channels.highest_first, rows, 0))
    set_row(work.results, 0, objections + of_mending)
    set_row(work.results, 1, (level + level_shift) / per_count)
    set_row(work.results, 2, chi2_ndf)


@subroutine
def _note_results(table: int, work: _Work, out: Dark) -> None:
    """Write to `out` those waiting waveforms of a table that are dark, and end their wait."""
    for lane in range(work.n_waiting[table]):
        chi2_ndf = work.results[2 * WIDTH + lane]
        if work.results[lane] == 0 and math.isfinite(chi2_ndf):
            event = np.uint64(work.waiting[table, lane])
            channel = np.uint64(work.waiting_rows[table, lane])
            if work.first_dark[channel] < 0:
                work.first_dark[channel] = event
            out.is_dark[event] = True
            out.stand_ins[event] = work.first_dark[channel]
            out.pedestal[event] = work.results[WIDTH + lane]
            out.chi2_ndf[event] = chi2_ndf
    work.n_waiting[table] = 0
