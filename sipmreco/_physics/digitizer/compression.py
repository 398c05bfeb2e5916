"""An amplifier that gives large signals less gain than small ones (docs/method.md, equation 17)."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Records, kernel

FLATTEST_SLOPE = 0.1
"""Where less than this share of the gain is left, the amplifier counts as clipping."""
_POINTS = 4097

Pairs = tuple[tuple[float, float], ...]
"""Points of an amplifier's curve: volts in, and volts out."""


class Compression(NamedTuple):
    """Volts out against volts in, with a slope of 1 at zero: `scale_v * curve(v / scale_v)`."""

    scale_v: float
    pairs: Pairs | None = None
    """Points of the curve, in units of the scale; without them it is tanh."""

    def applied(self, volts: Floats) -> Floats:
        """The volts out for these `volts` in. Beyond a table's last point, they rise no further."""
        if self.pairs is None:
            return np.asarray(self.scale_v * np.tanh(volts / self.scale_v))
        return np.asarray(self.scale_v * np.interp(volts / self.scale_v, *_curve(self.pairs)))


@functools.lru_cache(maxsize=256)
def from_pairs(pairs: Pairs) -> tuple[Compression, float]:
    """Split a measured table into a compression with a slope of 1 at zero, and its gain."""
    volts_in, volts_out = _curve(pairs)
    zero = int(np.searchsorted(volts_in, 0.0, side="right"))
    gain = float(volts_out[zero] / volts_in[zero])
    return Compression(1.0, tuple((gain * given, got) for given, got in pairs)), gain


@functools.lru_cache(maxsize=256)
def _curve(pairs: Pairs | None) -> tuple[Floats, Floats]:
    """Volts in and volts out at many points of a smooth curve through zero and the `pairs`.

    A table of one sign holds for both. Without `pairs`, the curve is tanh.
    """
    if pairs is None:
        volts_in = np.linspace(-3, 3, 4 * _POINTS)
        return volts_in, np.tanh(volts_in)
    from scipy.interpolate import PchipInterpolator  # slow to import, and seldom needed

    points = np.array([pair for pair in pairs if pair[0]])
    if len(set(np.sign(points[:, 0]))) == 1:
        points = np.vstack([points, -points])
    volts_in, volts_out = np.unique(np.vstack([points, [0.0, 0.0]]), axis=0).T
    fine = np.union1d(np.linspace(volts_in[0], volts_in[-1], _POINTS), [0.0])
    fine = fine[(fine == 0) | (np.abs(fine) > 1e-9 * volts_in[-1])]
    return fine, PchipInterpolator(volts_in, volts_out)(fine)


_ROW = np.dtype(
    [
        ("curve", "i8"),  # the row of `Amplifiers.inverses`
        ("scale_v", "f8"),
        ("first", "f8"),  # the output at that row's first point, in units of the scale
        ("step", "f8"),  # and from one point to the next
        ("steady_v", "f8"),  # the output that steady light causes
    ]
)
UNDONE = np.dtype(
    [
        ("added_variance", "f8"),  # of the sum of the samples, in units of one sample's
        ("steepest", "f8"),  # the most that a sample's noise has grown; zero if nothing was done
        ("flat_start", "i8"),  # the samples in which the curve was too flat to undo
        ("flat_stop", "i8"),
    ]
)


class Amplifiers(NamedTuple):
    """One row for each channel; a scale of zero stands for a linear one."""

    rows: Records
    inverses: Floats
    """Volts in, at evenly spaced volts out, as far as the curve can be undone."""


def amplifier_table(compressions: Sequence[Compression | None], steady_v: Floats) -> Amplifiers:
    """The inverse curves of the channels' `compressions`, as tables for `undo_compression`.

    None stands for a linear amplifier. `steady_v` is what steady light adds at each one's input;
    the pedestal hides it.
    """
    curves = list(dict.fromkeys(compression.pairs for compression in compressions if compression))
    table = Amplifiers(np.zeros(len(compressions), _ROW), np.zeros((len(curves), _POINTS)))
    grids = []
    for inverse, pairs in zip(table.inverses, curves, strict=True):
        volts_in, volts_out = _curve(pairs)
        is_flat = np.gradient(volts_out, volts_in) < FLATTEST_SLOPE
        lowest = volts_out[is_flat & (volts_in < 0)].max(initial=volts_out[0])
        highest = volts_out[is_flat & (volts_in > 0)].min(initial=volts_out[-1])
        grid, step = np.linspace(lowest, highest, _POINTS, retstep=True)
        inverse[:] = np.interp(grid, volts_out, volts_in)
        grids.append((lowest, step))
    for row, compression in enumerate(compressions):
        if compression:
            curve = curves.index(compression.pairs)
            table.rows[row] = (
                curve,
                compression.scale_v,
                *grids[curve],
                compression.applied(steady_v[row]),
            )
    return table


@kernel
def undo_compression(
    table: Amplifiers, rows: Ints, lengths: Ints, signal_v: Floats, undone: Records
) -> None:
    """Replace the amplifier's output by its input in `signal_v` [waveform, sample], in place.

    Both are volts above the baseline. `rows` gives each waveform's row of the `table`, and `undone`
    gets an `UNDONE` record for each. Beyond the table, the curve goes on with its last slope.
    """
    for event in range(len(rows)):
        row = table.rows[rows[event]]
        found = undone[event]
        volts = signal_v[event]
        if row.scale_v == 0:
            continue
        inverse = table.inverses[row.curve]
        points_per_volt = 1 / (row.scale_v * row.step)
        baseline_place = (row.steady_v / row.scale_v - row.first) / row.step
        baseline_in_v = 0.0
        for k in range(-1, lengths[event]):  # -1 stands for the baseline
            place = baseline_place + (volts[k] * points_per_volt if k >= 0 else 0.0)
            below = int(max(0.0, min(_POINTS - 2.0, place)))
            rise = inverse[below + 1] - inverse[below]
            in_v = (inverse[below] + (place - below) * rise) * row.scale_v
            if k < 0:
                baseline_in_v = in_v
                continue
            volts[k] = in_v - baseline_in_v
            noise_growth = rise / row.step
            found.added_variance += max(0.0, noise_growth * noise_growth - 1)
            found.steepest = max(found.steepest, noise_growth)
            if not 0 <= place <= _POINTS - 1:
                if not found.flat_stop:
                    found.flat_start = k
                found.flat_stop = k + 1
