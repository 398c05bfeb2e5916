"""One avalanche in the sensor of the paper's table 1, from Kirchhoff's laws alone."""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

CELLS, LOAD_OHM, RQ_OHM = 57600, 50.0, 750e3
CD_NF, CQ_NF, CG_NF = 20.6e-6, 1.6e-6, 41.1e-3

# The unknowns are the changes of voltage on the fired diode, on each other diode, and on the load.
# The rows balance the currents in the fired cell, in another cell, and into the load.
_CAPACITANCES = np.array(
    [
        [CD_NF + CQ_NF, 0, CQ_NF],
        [0, CD_NF + CQ_NF, CQ_NF],
        [CD_NF, (CELLS - 1) * CD_NF, -CG_NF],
    ]
)
_CONDUCTANCES = np.array(
    [
        [-1 / RQ_OHM, 0, -1 / RQ_OHM],
        [0, -1 / RQ_OHM, -1 / RQ_OHM],
        [0, 0, 1 / LOAD_OHM],
    ]
)
_RATES = np.linalg.solve(_CAPACITANCES, _CONDUCTANCES)
_AFTER_AVALANCHE = np.linalg.solve(_CAPACITANCES, [-1.0, 0.0, -1.0])


def decays_ns():
    """The three time constants, in ascending order."""
    return sorted(-1 / np.linalg.eigvals(_RATES).real)


def untriggered_cells_lowest_ns():
    def untriggered_v(time_ns):
        return (expm(_RATES * time_ns) @ _AFTER_AVALANCHE)[1]

    return minimize_scalar(untriggered_v, bounds=(0, 200), method="bounded").x
