"""The variance of a corrected count at a fixed true count (docs/method.md, equation 13).

`of_timing` is for a whole count. The others give the variance of one time step's photons, divided
by the number of cells. A cell's `level` is its voltage over that of a rested one, and so the p.e.
of its avalanche.
"""

from sipmreco._physics.jit import Record, subroutine
from sipmreco._physics.quality import FASTEST_EMPTYING

PAIRS_FACTOR = 0.15
EMPTIED_FACTOR = 0.06
"""Both were fitted to the Monte Carlo; benchmarks/refit_constants.py fits them again."""


@subroutine
def of_many_photons(population: Record, sensor: Record, slope: float) -> float:
    """The variance of a step's photons for each cell, where a cell may meet several.

    Each cell fires or not, which scatters the charge by the sum of level² f (1 - f), for the share
    f that fires. `slope`, the charge for one more photon, turns that into photons. Poisson's
    variance is taken off, since the true count is fixed.
    """
    scatter = population.squares * (1 + sensor.gain_spread**2) - population.fired_squares
    return float(max(0.0, scatter / (slope * slope) - population.arrived))


@subroutine
def of_few_photons(sensor: Record, per_cell: float, level: float, per_photon: float) -> float:
    """The variance of `per_cell` photons for each cell, where no cell meets two.

    Each releases a cell's `level` or nothing, and `per_photon` p.e. on average.
    """
    return float(per_cell * (level / per_photon * (1 + sensor.gain_spread**2) - 1))


@subroutine
def of_crosstalk(per_cell: float, light_share: float) -> float:
    """The variance that crosstalk adds to `per_cell` photons, of which `light_share` is light."""
    return per_cell * (1 - light_share) * (2 - light_share)


@subroutine
def of_timing(watch: Record, sensor: Record) -> float:
    """The variance of a count from not knowing when, within the resolution, the light came.

    A flash may be sharper than it looks, and then the cells recharged less during it.
    `watch.fastest` is the most e-folds by which their charge fell within `watch.memory_ns`, which
    is two resolution times. The steep power was chosen to cover what the Monte Carlo shows.
    """
    recharged = watch.memory_ns / sensor.tau_q_ns
    emptying = min(watch.fastest, FASTEST_EMPTYING)
    of_pairs = PAIRS_FACTOR * (emptying * recharged / (1 + recharged)) ** 2
    of_emptied = EMPTIED_FACTOR * min(1.0, recharged) * emptying**5
    return float((of_pairs**2 + of_emptied**2) * sensor.lit_cells**2)
