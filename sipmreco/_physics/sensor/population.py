"""The population model run forward: the Monte Carlo's expectation, smooth enough to fit."""

import numpy as np

from sipmreco._physics.jit import Floats, Record, Records, kernel, subroutine
from sipmreco._physics.sensor import cohorts
from sipmreco._physics.sensor.cells import Cells
from sipmreco._physics.sensor.cohorts import POPULATION, PopulationTable

_MOST_ROUNDS = 12
_PRECISION = 1e-7


def expected_charge(sensor: Cells, photons: Floats, sample_ns: float) -> Floats:
    """The mean p.e. released in each sample by `photons` in each sample (along the last axis).

    The background's own charge is part of it.
    """
    light = np.ascontiguousarray(photons, dtype=np.float64).reshape(-1, np.shape(photons)[-1])
    charge_pe = np.zeros_like(light)
    table = cohorts.population_table([sensor], sample_ns)
    _forward(table, np.zeros(1, POPULATION), light, charge_pe)
    return charge_pe.reshape(np.shape(photons))


@subroutine
def _released(
    cells: Record,
    sensor: Record,
    curve: Floats,
    step: Record,
    photons: float,
    carriers: float,
    released: float,
) -> float:
    """Return the p.e. that one step releases (equation 12), and move the cells on.

    That charge changes the common voltage and the crosstalk, which change the charge. So it is
    iterated, starting from the guess `released`.
    """
    for _ in range(_MOST_ROUNDS):
        boost = cells.boost[0]
        before = released
        per_photon = cohorts.expose(cells, sensor, curve, step, released).first / boost
        late = cohorts.afterpulse_photons(cells, sensor, carriers, per_photon)
        per_cell = (photons + late) * sensor.per_cell
        released = cohorts.fire(cells, sensor, per_cell)[0] * sensor.lit_cells
        if released > 0:
            cohorts.tally(cells, sensor, per_cell, per_cell)
        if abs(released - before) + abs(cells.boost[0] - boost) * released <= _PRECISION * released:
            break
    cohorts.commit(cells, sensor, step, released, released > 0, 0.0)
    return released


@kernel
def _forward(table: PopulationTable, population: Records, light: Floats, charge_pe: Floats) -> None:
    sensor = table.sensors[0]
    step = table.steps[0, 0]
    parts = 1 << table.splits[0]
    cells = population[0]
    curve = table.pde[0]
    for event in range(len(light)):
        cohorts.rest(cells, sensor)
        trapped = sensor.steady_trapped
        released = 0.0
        for index in range(light.shape[1] * parts):
            photons = max(0.0, light[event, index // parts]) / parts
            carriers = trapped * step.trap_release
            if sensor.saturates:
                released = _released(cells, sensor, curve, step, photons, carriers, released)
            else:
                photons += sensor.background_per_ns * step.duration_ns
                released = (photons + carriers) / cohorts.ideal_light_share(sensor)
            trapped += sensor.afterpulse * released - carriers
            charge_pe[event, index // parts] += released
