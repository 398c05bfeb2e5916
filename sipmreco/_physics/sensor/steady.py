"""Cells in steady light, as a renewal process (docs/method.md, equation 15).

Voltages are in units of the operating overvoltage.
"""

import functools
from typing import NamedTuple

import numpy as np

from sipmreco._physics.jit import Floats
from sipmreco._physics.lanes import WIDTH
from sipmreco._physics.sensor.cells import Cells
from sipmreco._physics.sensor.transfer import polynomials

LEAST_OVERVOLTAGE = 1 / 3
"""A background that leaves less than this share has pulled the sensor down to breakdown."""
_NOISE_TOLERANCE = 1.5
_OLDEST = 12.0
"""A cell has recharged after so many time constants."""
_AGES = 2400
"""That time is followed in so many steps."""


class Steady(NamedTuple):
    """The sensor at its working point."""

    pe_per_ns: float
    shot_noise: float
    """The variance that the released charge gains in one ns, in p.e. squared."""
    shared: float
    """The overvoltage that the load leaves to a recharged cell."""
    weight: Floats
    """The share of the cells in each cohort, oldest first."""
    dip: Floats
    """What each cohort still lacks of `shared`, as a negative voltage."""


def drop_per_pe_ns(cells: Cells) -> float:
    """The share of the overvoltage that a steady one p.e. per ns drops across the load."""
    numerator, denominator = polynomials(cells.circuit.load_ohm)
    return float(numerator[-1] / denominator[-1] * cells.circuit.avalanche_nc(1.0))


@functools.lru_cache(maxsize=4096)
def steady_state(cells: Cells) -> Steady:
    """The sensor's working point in its background light.

    The background's current lowers the overvoltage, which lowers that current; this solves for
    the voltage at which the two agree.
    """
    if not (cells.background_per_ns and cells.saturates):
        gain = 1 / (1 - cells.crosstalk / (1 - cells.crosstalk) - cells.afterpulse)
        rate = cells.background_per_ns * gain
        rested = np.eye(WIDTH)[-1]
        return Steady(rate, rate * gain**2, 1.0, rested, np.zeros(WIDTH))
    from scipy.optimize import brentq  # slow to import, and seldom needed

    drop = drop_per_pe_ns(cells)

    def mismatch(shared: float) -> float:
        """Equation 15: the voltage that the current at `shared` would leave, less `shared`."""
        return 1 - shared - drop * _steady_at(cells, shared).pe_per_ns

    return _steady_at(cells, brentq(mismatch, 0.0, 1.0 + 1e-12))


def _steady_at(cells: Cells, shared: float) -> Steady:
    """The steady state if the load left the cells the share `shared` of their overvoltage.

    A cell's age is the time since it fired. At each age, `level` is its voltage, `hazard` its
    chance to fire, and `waiting` the share of the cells that are so old. The ages are then grouped
    into cohorts.
    """
    step_ns = _OLDEST * cells.circuit.tau_q_ns / _AGES
    lacking = np.exp(-_OLDEST * (np.arange(_AGES) + 0.5) / _AGES)
    level = shared * (1 - lacking)
    curve = np.asarray(cells.pde_curve(np.append(level, 1.0) * cells.overvoltage_v))
    pde = curve[:-1] / curve[-1] + 1e-12
    arriving = cells.background_per_ns / cells.lit_cells
    secondaries = 0.0
    for _ in range(30):  # crosstalk and afterpulses add to the photons that cause them
        hazard = arriving / (1 - secondaries) * pde * step_ns
        waiting = np.exp(hazard / 2 - np.cumsum(hazard))
        waiting[-1] /= -np.expm1(-hazard[-1])  # the last age stands for all later ones
        waiting /= waiting.sum()
        pe_per_ns = cells.lit_cells * (waiting * hazard) @ level / step_ns
        per_photon = waiting @ (pde * level)
        before = secondaries
        secondaries = per_photon * cells.crosstalk / (1 - cells.crosstalk * shared)
        secondaries = min(0.95, secondaries + cells.afterpulse * cells.afterpulse_pe * shared**2)
        if abs(secondaries - before) < 1e-6:
            break
    squares = cells.lit_cells * (waiting * hazard) @ level**2 / step_ns * (1 + cells.gain_spread**2)
    cohort = np.minimum(np.sqrt(lacking) * WIDTH, WIDTH - 1).astype(np.int64)
    weight = np.bincount(cohort, waiting).astype(np.float64) + 1e-300
    dip = -shared * np.bincount(cohort, waiting * lacking) / weight
    return Steady(float(pe_per_ns), float(squares / (1 - secondaries) ** 2), shared, weight, dip)


def loss_per_pe_ns(cells: Cells) -> float:
    """The share of a dim flash's charge that a small steady current of one p.e. per ns costs.

    The current lowers the voltage through the load, and keeps some cells recharging. Gain and PDE
    both fall with that voltage.
    """
    if not cells.saturates:
        return 0.0
    lower, operated = cells.pde_curve(np.array([0.9, 1.0]) * cells.overvoltage_v)
    with_pde = 1 + (1 - lower / operated) / 0.1
    return float(with_pde * (drop_per_pe_ns(cells) + cells.circuit.tau_q_ns / cells.lit_cells))


def unexplained_noise(seen: Floats | float, declared: Floats | float) -> Floats:
    """The shot noise that is `seen` beyond the `declared` one, in the same unit.

    It is zero up to `_NOISE_TOLERANCE` times the declared noise, which may be an error of
    measurement.
    """
    return np.where(seen > _NOISE_TOLERANCE * declared, seen - declared, 0.0)
