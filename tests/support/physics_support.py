"""The sensor of the paper's table 1, and its Monte Carlo."""

import numpy as np

from sipmreco._physics.sensor.cell_table import cell_table
from sipmreco._physics.sensor.cells import Cells
from sipmreco._physics.sensor.circuit import Circuit
from sipmreco._physics.sensor.montecarlo import Photons, simulate_cells
from sipmreco._physics.sensor.pde import paper_curve
from sipmreco._physics.sensor.transfer import Transfer


def paper_cells(cells=57600, rq_kohm=750, cd_ff=20.6, cq_ff=1.6, load_ohm=50, volts=5.0, **keys):
    circuit = Circuit(cells, rq_kohm * 1e3, cd_ff * 1e-6, cq_ff * 1e-6, 41.1e-3, Transfer(load_ohm))
    return Cells(circuit, volts, paper_curve, **{"crosstalk": 0.01} | keys)


def monte_carlo(cells, times_ns, random, steps=1024):
    """The p.e. released in each ns."""
    charge = np.zeros(steps)
    state = random.integers(2**63, size=1, dtype=np.uint64)
    simulate_cells(*cell_table([cells]), 0, Photons(np.sort(times_ns)), state, 1.0, charge)
    return charge


def mean_monte_carlo(cells, photons, width_ns, total=2e6, seed=1):
    random = np.random.default_rng(seed)
    flashes = (10 + width_ns * random.random(int(photons)) for _ in range(int(total // photons)))
    return np.mean([monte_carlo(cells, times, random) for times in flashes], axis=0)
