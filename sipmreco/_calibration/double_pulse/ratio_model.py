"""The double-pulse ratio r2 of the population model (paper, section 4.4)."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.cells import Cells
from sipmreco._physics.sensor.circuit import load_current
from sipmreco._physics.sensor.population import expected_charge
from sipmreco._simulation.light import parse_light

PAPER_FLASH = "exponential:3.44"
_QUANTILES = 2000
_MOST_PHOTONS_PER_CELL = 8.0


class Flash(NamedTuple):
    """The shape of both flashes, and the time step on which the model follows them."""

    quantiles_ns: Floats
    step_ns: float

    def light(self, start_ns: Floats, width: int) -> Floats:
        """The share of the photons in each step, with one row for each start."""
        edges_ns = np.arange(width + 1) * self.step_ns - start_ns[:, None]
        shares = np.linspace(0, 1, len(self.quantiles_ns))
        return np.diff(np.interp(edges_ns, self.quantiles_ns, shares, left=0.0))


def flash_for(light: str, cells: Cells) -> Flash:
    """The flash that `light` describes, as in `simulate`. A fit keeps its step, to stay smooth."""
    return Flash(_quantiles_ns(light), cells.circuit.tau_q_ns / 64)


@functools.cache
def _quantiles_ns(light: str) -> Floats:
    times_ns = np.sort(parse_light(light)(np.random.default_rng(0), 500 * _QUANTILES + 201))
    return np.asarray(times_ns[100:-100:500] - times_ns[100])


def r2_curve(
    cells: Cells,
    delays_ns: ArrayLike,
    first_photons: ArrayLike,
    second_photons: ArrayLike,
    flash: Flash | str = PAPER_FLASH,
) -> Floats:
    """(S_both - S1) / S2 at each delay; at negative delays the second flash comes first."""
    flash = flash_for(flash, cells) if isinstance(flash, str) else flash
    delays, first, second = np.broadcast_arrays(
        *(np.atleast_1d(np.asarray(a, float)) for a in (delays_ns, first_photons, second_photons))
    )
    slowest_ns = max(-1 / pole.real for pole in load_current(cells.circuit).poles)
    recovered_ns = 12 * max(slowest_ns, cells.circuit.tau_q_ns) + _duration_ns(cells, flash)
    near = np.abs(delays) < recovered_ns
    widths = np.ceil((np.abs(delays) + _duration_ns(cells, flash)) / flash.step_ns)
    widths = 256 * np.ceil(widths / 256).astype(int)
    sizes, which = np.unique([first, second], return_inverse=True)
    alone_pe = _single_pe(cells, flash, sizes)[which.reshape(2, -1)]
    both_pe = alone_pe.sum(axis=0)
    # Each call has a fixed cost, and so has each step: put delays of similar length together.
    size_class = np.ceil(np.log2(widths) / 1.5)
    for chosen in (near & (size_class == value) for value in np.unique(size_class[near])):
        width = int(widths[chosen].max())
        light = first[chosen, None] * flash.light(np.maximum(-delays[chosen], 0), width)
        light += second[chosen, None] * flash.light(np.maximum(delays[chosen], 0), width)
        both_pe[chosen] = expected_charge(cells, light, flash.step_ns).sum(axis=1)
    return np.asarray((both_pe - alone_pe[0]) / alone_pe[1])


def photons_releasing(cells: Cells, flash: Flash, charge_pe: Floats) -> Floats:
    """The photons of a single flash that release `charge_pe`; at most 8 for each cell."""
    photons = cells.lit_cells * _MOST_PHOTONS_PER_CELL * np.linspace(0.02, 1, 20) ** 2
    released_pe = _single_pe(cells, flash, photons)
    rising = np.concatenate([[True], np.diff(np.maximum.accumulate(released_pe)) > 1e-3])
    photons = photons[rising]
    released_pe = released_pe[rising]
    # Against -log(1 - S / S_max) the photons are nearly a straight line.
    top_pe = 1.05 * released_pe[-1]
    used, wanted = (
        -np.log1p(-np.minimum(pe, released_pe[-1]) / top_pe) for pe in (released_pe, charge_pe)
    )
    return np.asarray(wanted * np.exp(CubicSpline(used, np.log(photons / used))(wanted)))


def _duration_ns(cells: Cells, flash: Flash) -> float:
    afterpulses_ns = 8 * cells.afterpulse_ns if cells.afterpulse else 0.0
    return float(flash.quantiles_ns[-1] + afterpulses_ns + flash.step_ns)


def _single_pe(cells: Cells, flash: Flash, photons: Floats) -> Floats:
    light = flash.light(np.zeros(1), math.ceil(_duration_ns(cells, flash) / flash.step_ns))
    return np.asarray(expected_charge(cells, photons[:, None] * light, flash.step_ns).sum(axis=1))
