"""The population model run forward: the Monte Carlo's expectation, smooth enough to fit."""

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Records, kernel
from sipmreco._physics.sensor import cohorts
from sipmreco._physics.sensor.cells import Cells
from sipmreco._physics.sensor.cohorts import POPULATION


def expected_charge(sensor: Cells, photons: Floats, sample_ns: float) -> Floats:
    """The mean p.e. released in each sample by `photons` in each sample (along the last axis)."""
    light = np.ascontiguousarray(photons, dtype=np.float64).reshape(-1, np.shape(photons)[-1])
    charge_pe = np.zeros_like(light)
    _forward(*cohorts.population_table([sensor], sample_ns), light, charge_pe)
    return charge_pe.reshape(np.shape(photons))


@kernel
def _forward(
    sensors: Records, pde: Floats, steps: Records, splits: Ints, light: Floats, charge_pe: Floats
) -> None:
    sensor, curve, step, parts = sensors[0], pde[0], steps[0, 0], 1 << splits[0]
    population = np.zeros(1, POPULATION)
    for event in range(len(light)):
        cells = population[0]
        cohorts.rest(cells)
        trapped, released, share = 0.0, 0.0, 1.0
        for index in range(light.shape[1] * parts):
            photons = max(0.0, light[event, index // parts]) / parts
            carriers = trapped * step.trap_release
            if not sensor.saturates:
                released = (photons + carriers) / cohorts.ideal_light_share(sensor)
            else:
                # The charge changes the common voltage and the crosstalk that decide it.
                for _ in range(12):
                    per_photon = cohorts.expose(cells, sensor, curve, step, released)[1]
                    outside = photons + cohorts.afterpulse_photons(
                        cells, sensor, carriers, per_photon
                    )
                    per_cell = outside / (share * sensor.lit)
                    before, released = released, cohorts.fire(cells, per_cell)[0] * sensor.lit
                    level = cells.squares * sensor.lit / released if released > 0 else 1.0
                    per_photon = released / (per_cell * sensor.lit) if released > 0 else per_photon
                    share_before, share = share, cohorts.light_share(sensor, per_photon, level)
                    if (
                        abs(released - before) <= 1e-7 * released
                        and abs(share - share_before) < 1e-7
                    ):
                        break
                cohorts.commit(cells, sensor, step, released, released > 0)
            trapped += sensor.afterpulse * released - carriers
            charge_pe[event, index // parts] += released
    population[0].count = 0  # keeps the buffer alive while `cells` points into it
