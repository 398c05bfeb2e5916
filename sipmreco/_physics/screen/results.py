"""Where the screen puts what it has found, and how the results of a tile get there."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._physics.buffers import reused_array
from sipmreco._physics.bundles import bundle
from sipmreco._physics.jit import Floats, Ints, Marks, subroutine
from sipmreco._physics.lanes import WIDTH, Lanes, gathered, in_lane, larger
from sipmreco._physics.screen.channels import Channels, Noise
from sipmreco._physics.screen.tile_charge import share_out
from sipmreco._physics.screen.tile_checks import Count
from sipmreco._physics.screen.tile_fit import Baseline
from sipmreco._physics.screen.tiles import Tiles
from sipmreco._physics.unfolding.channel_model import Models
from sipmreco._physics.unfolding.workspace import Fit


@bundle
class Dark(NamedTuple):
    """One value for each waveform of a chunk. The last two are set only where it is dark.

    A *dark* waveform is a simple one without light, and so short that its noise is taken to be its
    channel's. All its results but two are then those of any other in that channel.
    """

    is_dark: Marks
    stand_ins: Ints
    """The index of its channel's first dark waveform if it is dark, and else its own."""
    pedestal: Floats
    """In counts."""
    chi2_ndf: NDArray[np.float32]


def nothing_dark(count: int) -> Dark:
    """The marks for so many waveforms before they are screened."""
    is_dark = np.zeros(count, np.bool_)
    return Dark(is_dark, np.arange(count), np.empty(count), np.empty(count, np.float32))


@bundle
class Simple(NamedTuple):
    """One row for each of some simple waveforms. Most names are those of the stages' fields."""

    events: Ints
    """Its index in the chunk."""
    rows: Ints
    """Its channel's index in `Channels`."""
    pedestal: Floats
    noise: Floats
    chi2_ndf: Floats
    n_pe: Floats
    fit_err_pe: Floats
    """The error of `n_pe`, as far as the fit knows it."""
    noise_pe: Floats
    flash_err_pe: Floats
    """The error of an instant flash whose time is known."""
    edge_noise_pe: Floats
    """This and `brightest_pe` are as in `sample_charge.Charge`."""
    brightest_pe: Floats
    lit: Ints
    """[waveform, first or stop]: the samples of its stretch of light."""
    extents: Ints
    """The same for the samples that hold charge."""
    charge_pe: Floats

    def head(self, count: int) -> "Simple":
        """The first `count` rows."""
        return Simple._make(column[:count] for column in self)


def room_for_simple(count: int, length: int) -> Simple:
    """Unset rows for so many waveforms of `length` samples."""
    shaped = {
        "events": np.empty(count, np.int64),
        "rows": np.empty(count, np.int64),
        "lit": np.empty((count, 2), np.int64),
        "extents": np.empty((count, 2), np.int64),
        "charge_pe": reused_array((count, length)),
    }
    return Simple._make(shaped.get(name, np.empty(count)) for name in Simple._fields)


class Finished(NamedTuple):
    """The fits of a tile whose search is over."""

    events: Ints
    rows: Ints
    objections: Lanes
    noise: Noise
    baseline: Baseline
    counted: Count


@subroutine
def _pedestals(channels: Channels, tile: Finished) -> Lanes:
    """The baseline in the middle of the window, in counts."""
    level = gathered(channels.level, tile.rows, 0) + tile.baseline.level * tile.noise.of_fit
    return level * gathered(channels.polarity, tile.rows, 0)


@subroutine
def note_dark(channels: Channels, tile: Finished, first_dark: Ints, dark: Dark) -> None:
    """Mark as `dark` those waveforms of a `tile` without light that have no objection.

    `first_dark` has the first such waveform of each channel, or -1, and is kept up to date.
    """
    pedestals = _pedestals(channels, tile)
    for lane in range(WIDTH):
        # Where the residual has raised the noise, the error is not the stand-in's.
        if in_lane(tile.objections, lane) == 0 and in_lane(tile.counted.noise, lane) == 1:
            event = np.uint64(tile.events[lane])
            channel = np.uint64(tile.rows[lane])
            if first_dark[channel] < 0:
                first_dark[channel] = event
            dark.is_dark[event] = True
            dark.stand_ins[event] = first_dark[channel]
            dark.pedestal[event] = in_lane(pedestals, lane)
            dark.chi2_ndf[event] = in_lane(tile.counted.chi2_ndf, lane)


@subroutine
def note_simple(
    fit: Fit,
    models: Models,
    channels: Channels,
    tiles: Tiles,
    tile: Finished,
    simple: Simple,
    n_filled: int,
) -> int:
    """Add those waveforms of a `tile` that have no objection to the `n_filled` rows of `simple`.

    Returns the number of rows that are then filled.
    """
    noise = tile.noise
    counted = tile.counted
    pedestals = _pedestals(channels, tile)
    noise_pe = larger(noise.of_sample * gathered(channels.noise_gain, tile.rows, 0), 1e-3)
    shared = share_out(fit, models, tiles, tile.baseline, noise_pe / noise.pe_per_unit)
    n_lit = fit.states[0].count
    first_lit = fit.columns[0].bin if n_lit else 0
    for lane in range(WIDTH):
        if in_lane(tile.objections, lane):
            continue
        at = np.uint64(n_filled)
        n_filled += 1
        pe_per_unit = in_lane(noise.pe_per_unit, lane)
        simple.events[at] = tile.events[lane]
        simple.rows[at] = tile.rows[lane]
        simple.pedestal[at] = in_lane(pedestals, lane)
        simple.noise[at] = in_lane(noise.of_sample, lane)
        simple.chi2_ndf[at] = in_lane(counted.chi2_ndf, lane)
        simple.n_pe[at] = pe_per_unit * in_lane(counted.light, lane)
        simple.fit_err_pe[at] = pe_per_unit * in_lane(counted.error, lane)
        simple.noise_pe[at] = in_lane(noise_pe, lane)
        simple.flash_err_pe[at] = pe_per_unit * in_lane(counted.flash_error, lane)
        simple.edge_noise_pe[at] = pe_per_unit * in_lane(shared.edge_noise, lane)
        simple.brightest_pe[at] = pe_per_unit * in_lane(shared.brightest, lane)
        simple.lit[at, 0] = first_lit
        simple.lit[at, 1] = first_lit + n_lit
        simple.extents[at, 0] = shared.start
        simple.extents[at, 1] = shared.stop
        charge_pe = simple.charge_pe[at]
        for t in range(len(charge_pe)):
            charge_pe[t] = 0.0
        for t in range(shared.start, shared.stop):
            charge_pe[np.uint64(t)] = pe_per_unit * tiles.charge[np.uint64(t * WIDTH + lane)]
    return n_filled
