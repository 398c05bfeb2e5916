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
    """The times by which evenly spaced shares of the photons have arrived, from none to all."""
    step_ns: float

    def light(self, start_ns: Floats, width: int) -> Floats:
        """The share of the photons in each of `width` steps, for a flash at each of `start_ns`."""
        edges_ns = np.arange(width + 1) * self.step_ns - start_ns[:, None]
        shares = np.linspace(0, 1, len(self.quantiles_ns))
        return np.diff(np.interp(edges_ns, self.quantiles_ns, shares, left=0.0))


def flash_for(light: str, cells: Cells) -> Flash:
    """The flash that `light` describes, as in `simulate`, in steps of 1/64 of the recharge time.

    A fit keeps the step of its starting `cells`, so that r2 changes smoothly with the constants.
    """
    return Flash(_quantiles_ns(light), cells.circuit.tau_q_ns / 64)


@functools.cache
def _quantiles_ns(light: str) -> Floats:
    """The quantiles of the arrival times of a million photons of `light`, from zero on.

    The first and the last hundred photons are left out, so that stragglers do not lengthen it.
    """
    per_quantile = 500
    trimmed = 100
    draw_times_ns = parse_light(light)
    n_photons = per_quantile * _QUANTILES + 1 + 2 * trimmed
    times_ns = np.sort(draw_times_ns(np.random.default_rng(0), n_photons))[trimmed:-trimmed]
    return np.asarray(times_ns[::per_quantile] - times_ns[0])


def r2_curve(
    cells: Cells,
    delays_ns: ArrayLike,
    first_photons: ArrayLike,
    second_photons: ArrayLike,
    flash: Flash | str = PAPER_FLASH,
) -> Floats:
    """The model's r2 = (S_both - S1) / S2 at each delay, for flashes of so many photons.

    At a negative delay the second flash comes first. Where the cells have long recovered, r2 is 1
    and nothing is computed.
    """
    flash = flash_for(flash, cells) if isinstance(flash, str) else flash
    delays, first, second = np.broadcast_arrays(
        *(np.atleast_1d(np.asarray(a, float)) for a in (delays_ns, first_photons, second_photons))
    )
    slowest_ns = max(-1 / pole.real for pole in load_current(cells.circuit).poles)
    recovered_ns = 12 * max(slowest_ns, cells.circuit.tau_q_ns) + _duration_ns(cells, flash)
    interacts = np.abs(delays) < recovered_ns
    widths = np.ceil((np.abs(delays) + _duration_ns(cells, flash)) / flash.step_ns)
    widths = 256 * np.ceil(widths / 256).astype(int)
    distinct_photons, which = np.unique([first, second], return_inverse=True)
    first_pe, second_pe = _lone_flash_pe(cells, flash, distinct_photons)[which.reshape(2, -1)]
    both_pe = first_pe + second_pe
    # Each call has a fixed cost, and so has each step: put delays of similar length together.
    width_classes = np.ceil(np.log2(widths) / 1.5)
    for width_class in np.unique(width_classes[interacts]):
        chosen = interacts & (width_classes == width_class)
        width = int(widths[chosen].max())
        light = first[chosen, None] * flash.light(np.maximum(-delays[chosen], 0), width)
        light += second[chosen, None] * flash.light(np.maximum(delays[chosen], 0), width)
        both_pe[chosen] = expected_charge(cells, light, flash.step_ns).sum(axis=1)
    return np.asarray((both_pe - first_pe) / second_pe)


def photons_releasing(cells: Cells, flash: Flash, charge_pe: Floats) -> Floats:
    """The photons of a lone flash that release each `charge_pe`; at most 8 for each cell.

    The model's charge is computed at 20 brightnesses, and a spline through these is read backwards.
    """
    photons = cells.lit_cells * _MOST_PHOTONS_PER_CELL * np.linspace(0.02, 1, 20) ** 2
    released_pe = _lone_flash_pe(cells, flash, photons)
    is_rising = np.concatenate([[True], np.diff(np.maximum.accumulate(released_pe)) > 1e-3])
    photons = photons[is_rising]
    released_pe = released_pe[is_rising]
    most_pe = released_pe[-1]

    def straightened(pe: Floats) -> Floats:
        """-log(1 - S / S_max), to which the photons are nearly proportional."""
        return np.asarray(-np.log1p(-np.minimum(pe, most_pe) / (1.05 * most_pe)))

    knots = straightened(released_pe)
    log_factor = CubicSpline(knots, np.log(photons / knots))
    wanted = straightened(charge_pe)
    return np.asarray(wanted * np.exp(log_factor(wanted)))


def _duration_ns(cells: Cells, flash: Flash) -> float:
    """How long a flash goes on releasing charge, with its afterpulses."""
    afterpulses_ns = 8 * cells.afterpulse_ns if cells.afterpulse else 0.0
    return float(flash.quantiles_ns[-1] + afterpulses_ns + flash.step_ns)


def _lone_flash_pe(cells: Cells, flash: Flash, photons: Floats) -> Floats:
    """The p.e. that one flash releases in rested cells, for each number of `photons`."""
    light = flash.light(np.zeros(1), math.ceil(_duration_ns(cells, flash) / flash.step_ns))
    return np.asarray(expected_charge(cells, photons[:, None] * light, flash.step_ns).sum(axis=1))
