"""The Monte Carlo against reference numbers, and the population model against the Monte Carlo."""

import numpy as np
import pytest
from physics_support import mean_monte_carlo, monte_carlo, paper_cells

from sipmreco._physics.correction.circuit_solver import corrected_light
from sipmreco._physics.sensor.cohorts import population_table
from sipmreco._physics.sensor.population import expected_charge

# Mean released p.e. from an independent simulation of Kirchhoff's laws, good to 0.05 %.
REFERENCE = {
    1e4: {0: 9204, 40: 9119, 100: 9269},
    1e5: {0: 46279, 40: 46986, 100: 53176},
    1e6: {0: 56115, 40: 75087, 100: 104681},
    2e6: {0: 56115, 40: 78160, 100: 112465},
}
SENSORS = {
    "paper": {},
    "much crosstalk": {"crosstalk": 0.25},
    "small load": {"load_ohm": 5},
    "slow, low bias": {"rq_kohm": 1200, "volts": 2.5},
    "few cells, not a square": {"cells": 3601, "cd_ff": 84, "cq_ff": 6, "rq_kohm": 286},
    "afterpulses": {"afterpulse": 0.1, "crosstalk": 0.05},
    "fibre": {"illuminated_fraction": 0.2},
    "ideal": {"saturates": False, "crosstalk": 0.1, "afterpulse": 0.05},
}


@pytest.mark.parametrize("photons", REFERENCE)
@pytest.mark.parametrize("width_ns", [0, 40, 100])
def test_monte_carlo_gives_the_reference_charge(photons, width_ns):
    released = mean_monte_carlo(paper_cells(), photons, width_ns, total=4e6).sum()
    assert released == pytest.approx(REFERENCE[photons][width_ns], rel=1.5e-3)


@pytest.mark.parametrize("photons", REFERENCE)
@pytest.mark.parametrize("width_ns", [40, 100])
def test_population_gives_the_reference_charge(photons, width_ns):
    released = expected_charge(paper_cells(), np.full(width_ns, photons / width_ns), 1.0).sum()
    assert released == pytest.approx(REFERENCE[photons][width_ns], rel=1e-3)


@pytest.mark.parametrize("name", SENSORS)
@pytest.mark.parametrize("photons_per_cell", [0.1, 2, 15])
def test_population_follows_the_monte_carlo_both_ways(name, photons_per_cell):
    cells = paper_cells(**SENSORS[name])
    photons = round(photons_per_cell * cells.lit_cells)
    simulated = mean_monte_carlo(cells, photons, 100)
    light = np.zeros(1024)
    light[10:110] = photons / 100
    expected = expected_charge(cells, light, 1.0)
    assert np.abs(np.cumsum(expected - simulated)).max() < 0.008 * simulated.sum()
    table, row, one = population_table([cells], 1.0), np.zeros(1, int), np.ones(1)
    found = corrected_light(table, row, simulated[None], np.array([[0, 1024]]), one, one, 0 * one)
    assert found.photons[0] == pytest.approx(photons, rel=0.01)
    assert found.watches["flag_bits"][0] == 0


@pytest.mark.parametrize("photons_per_cell", [0.05, 5])
def test_afterpulses_come_when_the_monte_carlo_has_them(photons_per_cell):
    cells = paper_cells(afterpulse=0.1)
    photons = photons_per_cell * cells.lit_cells
    light = np.zeros(1024)
    light[10:12] = photons / 2
    after_flash = [12, 22, 42, 82]
    simulated = np.add.reduceat(mean_monte_carlo(cells, photons, 2, total=4e6), after_flash)
    expected = np.add.reduceat(expected_charge(cells, light, 1.0), after_flash)
    assert expected / simulated.sum() == pytest.approx(simulated / simulated.sum(), abs=0.03)


def test_an_instant_flash_follows_the_static_formula():
    cells = paper_cells(crosstalk=0.0, cq_ff=0, load_ohm=1e-3)  # no cell feels another
    released = mean_monte_carlo(cells, 1e5, 0).sum()
    assert released == pytest.approx(57600 * -np.expm1(-1e5 / 57600), rel=2e-3)


def test_cells_recharge_over_any_gap_and_at_negative_times():
    cells, random = paper_cells(cells=100, crosstalk=0.0, load_ohm=1e-3), np.random.default_rng(1)
    times_ns = np.repeat([-1e9, -5e3, 10.5, 500.5], 5000)
    charge = monte_carlo(cells, times_ns, random)
    assert charge[[10, 500]] == pytest.approx([100, 100], rel=1e-3)
    assert charge.sum() == pytest.approx(200, rel=1e-3)
