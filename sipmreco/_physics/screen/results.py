"""Where the screen puts what it has found."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._physics.buffers import reused_array
from sipmreco._physics.bundles import bundle
from sipmreco._physics.jit import Floats, Ints, Marks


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
    """Its index in `Channels`."""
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
