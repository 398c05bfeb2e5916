"""The population model run forward: the Monte Carlo's expectation, smooth enough to fit."""

import numpy as np

from sipmreco._physics.jit import Floats, Record, Records, kernel, subroutine
from sipmreco._physics.sensor import cohorts, traps
from sipmreco._physics.sensor.cells import Cells
from sipmreco._physics.sensor.cohorts import POPULATION, PopulationTable

_MOST_ROUNDS = 12
_PRECISION = 1e-7


def expected_charge(sensor: Cells, photons: Floats, sample_ns: float) -> Floats:
    """The mean p.e. that the `photons` release, in bins of `sample_ns` along the last axis.

    The result has the shape of `photons`. The charge of the sensor's background is part of it.
    """
    return _expected(sensor, photons, sample_ns)[0]


def expected_squares(sensor: Cells, photons: Floats, sample_ns: float) -> Floats:
    """As `expected_charge`, for the sum of the squares of the avalanches' charges."""
    return _expected(sensor, photons, sample_ns)[1]


def _expected(sensor: Cells, photons: Floats, sample_ns: float) -> tuple[Floats, Floats]:
    light = np.ascontiguousarray(photons, dtype=np.float64).reshape(-1, np.shape(photons)[-1])
    charge_pe = np.zeros_like(light)
    squared_pe = np.zeros_like(light)
    table = cohorts.population_table([sensor], sample_ns)
    _forward(table, np.zeros(1, POPULATION), light, charge_pe, squared_pe)
    return charge_pe.reshape(np.shape(photons)), squared_pe.reshape(np.shape(photons))


@subroutine
def _released(
    population: Record,
    sensor: Record,
    curve: Floats,
    step: Record,
    photons: float,
    freed: tuple[float, float],
    released: float,
) -> float:
    """The p.e. that `photons` and the `freed` carriers release in one time step (equation 12).

    That charge changes the common voltage and the crosstalk, which change the charge. So it is
    iterated, starting from the guess `released`. The `population` of cells is then moved on to the
    end of the step. `curve` is the sensor's table of the PDE.
    """
    for _ in range(_MOST_ROUNDS):
        crosstalk_gain = population.crosstalk_gain[0]
        before = released
        exposed = cohorts.expose(population, sensor, curve, step, released)
        per_photon = exposed.first / crosstalk_gain
        as_photons = cohorts.afterpulse_photons(population, sensor, curve, freed, per_photon)
        per_cell = (photons + as_photons) * sensor.per_cell
        released = cohorts.fire(population, sensor, per_cell)[0] * sensor.lit_cells
        if released > 0:
            cohorts.tally(population, sensor, per_cell, per_cell)
        crosstalk_change = abs(population.crosstalk_gain[0] - crosstalk_gain)
        if abs(released - before) + crosstalk_change * released <= _PRECISION * released:
            break
    cohorts.commit(population, sensor, step, released, released > 0, 0.0)
    return released


@kernel
def _forward(
    table: PopulationTable,
    populations: Records,
    light: Floats,
    charge_pe: Floats,
    squared_pe: Floats,
) -> None:
    """Add to `charge_pe` the p.e. that `light` releases in the table's first sensor.

    The squares of the avalanches' charges are added to `squared_pe`. All are [waveform, bin], and
    each bin is divided into the shortest time steps. `populations` is memory for the state of the
    cells.
    """
    sensor = table.sensors[0]
    step = table.steps[0, 0]
    parts = 1 << table.splits[0]
    population = populations[0]
    curve = table.pde[0]
    for event in range(len(light)):
        cohorts.rest(population, sensor)
        released = 0.0
        for index in range(light.shape[1] * parts):
            photons = max(0.0, light[event, index // parts]) / parts
            freed = traps.free_carriers(population, sensor, step, 0.0)
            if sensor.saturates:
                released = _released(population, sensor, curve, step, photons, freed, released)
                squares = population.squares * sensor.lit_cells if released > 0 else 0.0
            else:
                photons += sensor.background_per_ns * step.duration_ns
                released = (photons + freed[0]) / cohorts.ideal_light_share(sensor)
                squares = released
            traps.trap_carriers(population, sensor, released)
            charge_pe[event, index // parts] += released
            squared_pe[event, index // parts] += squares
