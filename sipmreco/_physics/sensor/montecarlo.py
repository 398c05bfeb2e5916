"""The paper's cell-by-cell simulation (section 3.2 and appendix C).

Voltages are in units of the operating overvoltage, so a cell's level is also the charge of its
avalanche in p.e. The level is `1 + dip + common`: `dip` is what the cell's last avalanche left
and `common` is a linear filter of all the charge released.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._physics.jit import Floats, Ints, Record, Records, kernel, subroutine
from sipmreco._physics.sensor.cell_table import MAX_MODES, relative_pde

RandomState = NDArray[np.uint64]


class Photons(NamedTuple):
    """From each of the ascending `starts_ns`, a group arrives evenly over `spread_ns`."""

    starts_ns: Floats
    counts: Ints = np.zeros(0, np.int64)
    """One photon in each group if this is empty."""
    spread_ns: float = 0.0
    cumulative: Floats = np.zeros(0)
    """Of `cumulative_light`."""
    even_shares: Floats = np.zeros(0)
    """The share of each group that is background, and so falls evenly; none if this is empty."""


@subroutine
def _mix_bits(bits: np.uint64) -> np.uint64:
    """The output function of Steele, Lea and Flood's SplitMix generator."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@subroutine
def uniform(random: RandomState) -> float:
    """The next number in [0, 1). The state is one integer, so a kernel can seed it."""
    random[0] += np.uint64(0x9E3779B97F4A7C15)
    return float(np.int64(_mix_bits(random[0]) >> np.uint64(11)) * 2.0**-53)


@subroutine
def _normal(random: RandomState) -> float:
    radius = math.sqrt(-2 * math.log(1 - uniform(random)))
    return radius * math.cos(2 * math.pi * uniform(random))


@subroutine
def _neighbour(sensor: Record, cell: int, random: RandomState) -> int:
    """One of the four adjacent cells, or -1 where the photon leaves the sensor."""
    size = sensor.lit_cells // sensor.ganged
    side = int(4 * uniform(random))
    place = cell % size
    column = place % sensor.columns
    if (side == 0 and column == 0) or (side == 1 and column == sensor.columns - 1):
        return -1
    hit = place + (-1, 1, -sensor.columns, sensor.columns)[side]
    return int(cell - place + hit) if 0 <= hit < size else -1


@subroutine
def _landing(sensor: Record, light: Photons, group: int, guide: Ints, random: RandomState) -> int:
    """The cell that a photon hits. `guide` says where to start looking for each of its shares."""
    size = len(light.cumulative)
    if size == 0 or (len(light.even_shares) and uniform(random) < light.even_shares[group]):
        return int(uniform(random) * sensor.lit_cells)
    share = uniform(random)
    cell = guide[int(share * size)]
    while cell < size - 1 and light.cumulative[cell] <= share:
        cell += 1
    return int(cell + size * int(uniform(random) * sensor.ganged))


@subroutine
def _fill_guide(cumulative: Floats, guide: Ints) -> None:
    cell = 0
    for part in range(len(guide)):
        while cell < len(guide) - 1 and cumulative[cell] <= part / len(guide):
            cell += 1
        guide[part] = cell


@kernel
def simulate_cells(
    sensors: Records,
    pde: Floats,
    row: int,
    light: Photons,
    random: RandomState,
    step_ns: float,
    charge_pe: Floats,
) -> float:
    """Add the charge released in each step from time zero to `charge_pe`; return all of it.

    The load starts with the voltage that the background drops across it.
    """
    sensor = sensors[row]
    starts_ns = light.starts_ns
    photons = light.counts
    guide = np.zeros(len(light.cumulative), np.int64)
    _fill_guide(light.cumulative, guide)
    curve = pde[sensor.curve]
    # A cell's dip is `dip * faded`, so that one factor recharges all cells.
    dip = np.zeros(sensor.lit_cells)
    faded = 1.0
    recharge = 1 / sensor.tau_q_ns
    state = np.zeros(MAX_MODES, np.complex128)
    jump = 0.0
    jump_slope = 0.0
    fastest = 10 * recharge
    for mode in range(sensor.n_modes):
        state[mode] = sensor.steady_common[mode]
        jump += sensor.residue[mode].real
        jump_slope += (sensor.residue[mode] * sensor.pole[mode]).real
        fastest = max(fastest, abs(sensor.pole[mode]))
    # Within one tick all voltages are straight lines, which spares each photon the exponentials.
    tick_ns = 0.02 / fastest
    tick_start_ns = starts_ns[0] if len(starts_ns) else 0.0
    common = 0.0
    slope = 0.0
    tick_pe = 0.0
    tick_pe_ns = 0.0
    total_pe = 0.0
    for mode in range(sensor.n_modes):
        common += state[mode].real
    secondary = [(np.inf, 0)]  # crosstalk photons and trapped carriers: a heap of (time, cell)
    group = 0
    sent = 0
    next_secondary_ns = np.inf
    while True:
        while group < len(starts_ns) and sent >= (photons[group] if len(photons) else 1):
            group = group + 1
            sent = 0
        time_ns = starts_ns[group] if group < len(starts_ns) else np.inf
        if group < len(photons):
            time_ns += light.spread_ns * (sent + 0.5) / photons[group]
        if next_secondary_ns <= time_ns and next_secondary_ns < np.inf:
            time_ns, cell = heapq.heappop(secondary)
            next_secondary_ns = secondary[0][0]
        elif group < len(starts_ns):
            cell = _landing(sensor, light, group, guide, random)
            sent = sent + 1
        else:
            return total_pe

        since_ns = time_ns - tick_start_ns
        if since_ns > tick_ns:
            common = 0.0
            slope = 0.0
            for mode in range(sensor.n_modes):
                pole = sensor.pole[mode]
                state[mode] += sensor.residue[mode] * (tick_pe - pole * tick_pe_ns)
                state[mode] *= np.exp(pole * since_ns)
                common += state[mode].real
                slope += (state[mode] * pole).real
            faded *= math.exp(-since_ns * recharge)
            if faded < 1e-150:
                dip *= faded if faded > 1e-170 else 0.0
                faded = 1.0
            tick_start_ns = time_ns
            since_ns = 0.0
            tick_pe = 0.0
            tick_pe_ns = 0.0
        level = shared = 1 + common + slope * since_ns
        if sensor.saturates:
            level += dip[cell] * faded * (1 - since_ns * recharge)
            if uniform(random) >= relative_pde(sensor, curve, level) or level <= 0:
                continue

        released = level
        if sensor.gain_spread > 0:
            released *= max(0.0, 1 + sensor.gain_spread * _normal(random))
        dip[cell] = -shared / (faded * (1 - since_ns * recharge))
        common += released * (jump - jump_slope * since_ns)
        slope += released * jump_slope
        tick_pe += released
        tick_pe_ns += released * since_ns
        total_pe += released
        if 0 <= time_ns / step_ns < len(charge_pe):
            charge_pe[int(time_ns / step_ns)] += released

        while uniform(random) < sensor.crosstalk * min(level, 1.0):
            hit = _neighbour(sensor, cell, random) if sensor.saturates else cell
            if hit >= 0:
                heapq.heappush(secondary, (time_ns, hit))
                next_secondary_ns = secondary[0][0]
        if sensor.afterpulse > 0 and uniform(random) < sensor.afterpulse * level:
            delay_ns = -sensor.afterpulse_ns * math.log(1 - uniform(random))
            heapq.heappush(secondary, (time_ns + delay_ns, cell))
            next_secondary_ns = secondary[0][0]
