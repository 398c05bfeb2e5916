"""The paper's ratio iteration with the Monte Carlo (its equations 5.12 and 5.14)."""

import math
from collections.abc import Sequence

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Marks, Record
from sipmreco._physics.sensor.cell_table import CellTable
from sipmreco._physics.sensor.cells import Cells
from sipmreco._physics.sensor.light_pattern import cumulative_light
from sipmreco._physics.sensor.montecarlo import Photons, simulate_cells

MOST_PHOTONS = 3e7
_MOST_ITERATIONS = 200
_STOPPING_SHARE = 0.005
_LEAST_STOPPING_PE = 0.3
_WARM_UP = 8.0
"""The background is simulated for so many recharge times before the window."""


def ratio_iteration(
    table: CellTable,
    sensors: Sequence[Cells],
    rows: Ints,
    charge_pe: Floats,
    lengths: Ints,
    sample_ns: float,
    seeds: Ints,
) -> tuple[Floats, Marks]:
    """The photons [waveform, sample] that release `charge_pe`, and whether each waveform converged.

    `rows` gives each waveform's sensor in `table` and `sensors`, and `lengths` its samples. Each
    row of `seeds` holds the integers that seed one waveform's random numbers. A waveform takes many
    simulations of all its cells, beside which this loop costs nothing.
    """
    photons = np.zeros_like(charge_pe)
    converged = np.zeros(len(rows), np.bool_)
    for event, (row, length) in enumerate(zip(rows, lengths, strict=True)):
        sensor = sensors[row]
        random = np.random.default_rng(seeds[event].astype(np.uint64))
        cumulative = cumulative_light(sensor.pattern, sensor.lit_cells // sensor.ganged)
        photons[event, :length], converged[event] = _iterate(
            table, row, cumulative, charge_pe[event, :length], sample_ns, random
        )
    return photons, converged


def _iterate(
    table: CellTable,
    row: int,
    cumulative: Floats,
    charge_pe: Floats,
    sample_ns: float,
    random: np.random.Generator,
) -> tuple[Floats, bool]:
    """One waveform's photons in each sample, and whether the iteration converged.

    The light is simulated, and multiplied by the wanted charge over the released one, until their
    sums agree. The background is iterated as part of the light, and taken away at the end.
    `cumulative` is the pattern of the light, from `cumulative_light`.
    """
    sensor: Record = table.records[row]
    background = sensor["background_per_ns"] * sample_ns
    steady_pe = sensor["steady_pe_per_ns"] * sample_ns
    n_warm_up = math.ceil(_WARM_UP * sensor["tau_q_ns"] / sample_ns) if background else 0
    wanted = np.maximum(charge_pe + steady_pe, 0.0)
    light = wanted * (background / steady_pe if background else 1.0)
    flash_pe = abs(wanted.sum() - steady_pe * len(wanted))
    starts_ns = np.arange(-n_warm_up, len(wanted)) * sample_ns
    state = random.integers(2**63, size=1, dtype=np.uint64)
    if flash_pe < 1:
        return light - background, True
    for _ in range(_MOST_ITERATIONS):
        if light.sum() > MOST_PHOTONS:
            break
        mean = np.append(np.full(n_warm_up, background), light)
        whole_photons = (mean + random.random(len(mean))).astype(np.int64)
        released = np.zeros(len(light))
        sent = Photons(
            starts_ns, whole_photons, sample_ns, cumulative, background / (mean + 1e-300)
        )
        simulate_cells(*table, row, sent, state, sample_ns, released)
        # Photons come whole, so a sample's charge is scaled to the photons it stands for.
        whole_photons = whole_photons[n_warm_up:]
        released = np.where(
            whole_photons > 0, released * light / np.maximum(whole_photons, 1), wanted
        )
        per_photon = min(
            released.sum() / light.sum(), flash_pe / max(1.0, (light - background).sum())
        )
        limit_pe = max(_LEAST_STOPPING_PE, _STOPPING_SHARE * per_photon * flash_pe)
        if abs(wanted.sum() - released.sum()) < limit_pe:
            return light - background, True
        # A few photons may by chance release nothing; their ratio would be infinite.
        light = light * (wanted + 1) / (released + 1)
    return light - background, False
