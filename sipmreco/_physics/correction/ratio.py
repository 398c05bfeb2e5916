"""The paper's ratio iteration with the Monte Carlo (section 5.1.2)."""

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Records, kernel
from sipmreco._physics.sensor.cells import CellTable
from sipmreco._physics.sensor.montecarlo import mix_bits, simulate_cells, uniform

MOST_PHOTONS = 3e7
_MOST_ITERATIONS = 200


def ratio_iteration(
    table: CellTable, rows: Ints, charge_pe: Floats, sample_ns: float, seeds: Ints
) -> tuple[Floats, np.typing.NDArray[np.bool_]]:
    """The photons in each sample of each row, and whether the iteration met its stopping rule.

    Each row of `seeds` holds the integers that seed one waveform's random numbers.
    """
    photons = np.maximum(charge_pe, 0.0)
    converged = np.zeros(len(rows), np.bool_)
    _iterate(*table, rows, sample_ns, seeds, photons, converged)
    return photons, converged


@kernel
def _iterate(
    sensors: Records,
    pde: Floats,
    rows: Ints,
    sample_ns: float,
    seeds: Ints,
    photons: Floats,
    converged: np.typing.NDArray[np.bool_],
) -> None:
    width = photons.shape[1]
    starts_ns, whole, wanted, released = (
        np.zeros(width),
        np.zeros(width, np.int64),
        np.zeros(width),
        np.zeros(width),
    )
    random = np.zeros(1, np.uint64)
    for event in range(len(rows)):
        light, random[0], wanted_pe = photons[event], 0, 0.0
        for seed in seeds[event]:
            random[0] = mix_bits(random[0] + np.uint64(seed) + np.uint64(1))
        for k in range(width):
            starts_ns[k], wanted[k] = k * sample_ns, light[k]
            wanted_pe += wanted[k]
        converged[event] = wanted_pe < 1
        for _ in range(_MOST_ITERATIONS if 1 <= wanted_pe < MOST_PHOTONS else 0):
            for k in range(width):
                whole[k], released[k] = int(light[k] + uniform(random)), 0.0
            simulate_cells(
                sensors, pde, rows[event], starts_ns, whole, sample_ns, random, sample_ns, released
            )
            # Photons come whole, so a step's charge is scaled to the photons it stands for.
            released_pe, total = 0.0, 0.0
            for k in range(width):
                released[k] = released[k] * light[k] / whole[k] if whole[k] else wanted[k]
                released_pe, total = released_pe + released[k], total + light[k]
            per_photon = released_pe / total
            if abs(wanted_pe - released_pe) < max(0.3, 0.005 * per_photon * wanted_pe):
                converged[event] = True
                break
            total = 0.0
            for k in range(width):
                # A few photons may by chance release nothing; their ratio would be infinite.
                ratio = (wanted[k] + 1) / (released[k] + 1)
                released[k] = light[k] * ratio
                total += released[k]
            if total > MOST_PHOTONS:
                break
            for k in range(width):
                light[k] = released[k]
