"""The paper's cell-by-cell simulation (section 3.2 and appendix C).

Voltages are in units of the operating overvoltage, so a cell's level is also the charge of its
avalanche in p.e. The level is `1 + dip + common`: `dip` is what the cell's last avalanche left, and
`common` is a linear filter of all the charge released. That filter is a sum of exponential modes,
each with a pole and a residue. `sensor` is a record of `cell_table`.

Time is cut into *ticks*, which are so short that within one all voltages are straight lines. The
exponentials are then needed once in each tick, and not for each photon.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._physics.jit import Floats, Ints, Record, Records, allocating_kernel, subroutine
from sipmreco._physics.sensor.cell_table import MAX_MODES, relative_pde

RandomState = NDArray[np.uint64]


class Photons(NamedTuple):
    """From each of the ascending `starts_ns`, a group arrives evenly over `spread_ns`."""

    starts_ns: Floats
    counts: Ints = np.zeros(0, np.int64)
    """One photon in each group if this is empty."""
    spread_ns: float = 0.0
    cumulative: Floats = np.zeros(0)
    """The running sum of the cells' shares of the light; even light if this is empty."""
    even_shares: Floats = np.zeros(0)
    """The share of each group that is background, and so falls evenly; none if this is empty."""


@subroutine
def _mix_bits(bits: np.uint64) -> np.uint64:
    """Scramble 64 bits: the output function of Steele, Lea and Flood's SplitMix generator."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@subroutine
def uniform(random: RandomState) -> float:
    """The next random number in [0, 1). `random` holds the state, one integer, and is moved on."""
    random[0] += np.uint64(0x9E3779B97F4A7C15)
    return float(np.int64(_mix_bits(random[0]) >> np.uint64(11)) * 2.0**-53)


@subroutine
def _normal(random: RandomState) -> float:
    """A Gaussian random number of unit width, by Box and Muller's method."""
    radius = math.sqrt(-2 * math.log(1 - uniform(random)))
    return radius * math.cos(2 * math.pi * uniform(random))


@subroutine
def _neighbour(sensor: Record, cell: int, random: RandomState) -> int:
    """One of the four cells beside `cell`, at random, or -1 where the photon leaves the sensor.

    Ganged sensors are numbered one after the other, and no photon crosses between them.
    """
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
    """The cell that a photon of the given `group` of the `light` hits, at random.

    Background and even light hit any cell alike. Else the cell is drawn from `light.cumulative`,
    where `guide` from `_fill_guide` says at which cell to start looking.
    """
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
    """Set `guide[i]` to the first cell at which `cumulative` exceeds `i / len(guide)`."""
    cell = 0
    for part in range(len(guide)):
        while cell < len(guide) - 1 and cumulative[cell] <= part / len(guide):
            cell += 1
        guide[part] = cell


@subroutine
def _next_photon(light: Photons, group: int, sent: int) -> tuple[int, int, float]:
    """Find the next photon from outside, when `sent` photons of the `group` have been used.

    Returns its group, its place in that group, and its time in ns. After the last photon, the group
    is one past the last and the time is infinite.
    """
    n_groups = len(light.starts_ns)
    while group < n_groups and sent >= (light.counts[group] if len(light.counts) else 1):
        group += 1
        sent = 0
    time_ns = light.starts_ns[group] if group < n_groups else np.inf
    if group < len(light.counts):
        time_ns += light.spread_ns * (sent + 0.5) / light.counts[group]
    return group, sent, time_ns


@subroutine
def _tick_ns(sensor: Record) -> float:
    """A tick's length: 1/50 of the fastest mode's time constant, or 1/500 of the recharge time."""
    fastest_per_ns = 10 * (1 / sensor.tau_q_ns)
    for mode in range(sensor.n_modes):
        fastest_per_ns = max(fastest_per_ns, abs(sensor.pole[mode]))
    return float(0.02 / fastest_per_ns)


@subroutine
def _common_per_pe(sensor: Record) -> tuple[float, float]:
    """By how much one p.e. changes the common voltage at once, and its slope per ns."""
    jump = 0.0
    slope = 0.0
    for mode in range(sensor.n_modes):
        jump += sensor.residue[mode].real
        slope += (sensor.residue[mode] * sensor.pole[mode]).real
    return jump, slope


@subroutine
def _advance_modes(
    sensor: Record,
    modes: NDArray[np.complex128],
    tick_pe: float,
    pe_times_ns: float,
    elapsed_ns: float,
) -> tuple[float, float]:
    """Add a tick's charge to the `modes`, and move them on to `elapsed_ns` after its start.

    `tick_pe` is the charge, and `pe_times_ns` the sum of each avalanche's charge times its time
    within the tick. Returns the common voltage at the new time, and its slope per ns. The poles
    have negative real parts. Those of a circuit that rings come in pairs, whose sum is real.
    """
    common = 0.0
    slope = 0.0
    for mode in range(sensor.n_modes):
        pole = sensor.pole[mode]
        # Charge at the time t acts as exp(-pole t) times as much at the start: about 1 - pole t.
        modes[mode] += sensor.residue[mode] * (tick_pe - pole * pe_times_ns)
        modes[mode] *= np.exp(pole * elapsed_ns)
        common += modes[mode].real
        slope += (modes[mode] * pole).real
    return common, slope


@allocating_kernel
def simulate_cells(
    sensors: Records,
    pde: Floats,
    row: int,
    light: Photons,
    random: RandomState,
    bin_ns: float,
    charge_pe: Floats,
) -> float:
    """Follow each photon, with its crosstalk and afterpulses, through the cells of one sensor.

    The cells start charged, and the load with the voltage that the background drops across it.

    Args:
        sensors: The records of a `CellTable`.
        pde: Its PDE curves.
        row: Which of the sensors to simulate.
        light: The photons, in the order of time.
        random: The state of the random numbers, which is moved on.
        bin_ns: The length of a bin of `charge_pe`. The first starts at time zero.
        charge_pe: The p.e. that are released in each bin are added to it.

    Returns:
        All the p.e. that were released, also outside the bins.
    """
    sensor = sensors[row]
    curve = pde[sensor.curve]
    guide = np.zeros(len(light.cumulative), np.int64)
    _fill_guide(light.cumulative, guide)
    recharge_per_ns = 1 / sensor.tau_q_ns
    jump_per_pe, slope_per_pe = _common_per_pe(sensor)
    tick_ns = _tick_ns(sensor)

    # At the tick's start, a cell's dip is `dip * faded`, so that one factor recharges all cells.
    dip = np.zeros(sensor.lit_cells)
    faded = 1.0
    # Within the tick, the common voltage is `common + slope * since_ns`.
    modes = np.zeros(MAX_MODES, np.complex128)
    common = 0.0
    slope = 0.0
    for mode in range(sensor.n_modes):
        modes[mode] = sensor.steady_common[mode]
        common += modes[mode].real
    tick_start_ns = light.starts_ns[0] if len(light.starts_ns) else 0.0
    tick_pe = 0.0
    tick_pe_ns = 0.0  # the tick's charge, weighted by its time within the tick
    total_pe = 0.0
    # Crosstalk photons and trapped carriers wait in a heap of (time, cell), which is never empty.
    secondary = [(np.inf, 0)]
    next_secondary_ns = np.inf
    group = 0
    sent = 0
    while True:
        # Take the next photon: from outside, or from crosstalk or a trap if that comes first.
        group, sent, time_ns = _next_photon(light, group, sent)
        if next_secondary_ns <= time_ns and next_secondary_ns < np.inf:
            time_ns, cell = heapq.heappop(secondary)
            next_secondary_ns = secondary[0][0]
        elif group < len(light.starts_ns):
            cell = _landing(sensor, light, group, guide, random)
            sent += 1
        else:
            return total_pe

        since_ns = time_ns - tick_start_ns
        if since_ns > tick_ns:  # start a new tick, with the exact voltages
            common, slope = _advance_modes(sensor, modes, tick_pe, tick_pe_ns, since_ns)
            faded *= math.exp(-since_ns * recharge_per_ns)
            if faded < 1e-150:  # move the factor into the dips before it underflows
                dip *= faded if faded > 1e-170 else 0.0
                faded = 1.0
            tick_start_ns = time_ns
            since_ns = 0.0
            tick_pe = 0.0
            tick_pe_ns = 0.0

        # The photon is lost unless it passes the PDE at its cell's present voltage.
        shared = 1 + common + slope * since_ns
        level = shared
        if sensor.saturates:
            level += dip[cell] * faded * (1 - since_ns * recharge_per_ns)
            if uniform(random) >= relative_pde(sensor, curve, level) or level <= 0:
                continue

        # The cell fires, and its voltage drops to breakdown.
        released = level
        if sensor.gain_spread > 0:
            released *= max(0.0, 1 + sensor.gain_spread * _normal(random))
        dip[cell] = -shared / (faded * (1 - since_ns * recharge_per_ns))
        common += released * (jump_per_pe - slope_per_pe * since_ns)
        slope += released * slope_per_pe
        tick_pe += released
        tick_pe_ns += released * since_ns
        total_pe += released
        if 0 <= time_ns / bin_ns < len(charge_pe):
            charge_pe[int(time_ns / bin_ns)] += released

        # The avalanche may send photons to its neighbours, and may trap a carrier.
        while uniform(random) < sensor.crosstalk * min(level, 1.0):
            hit = _neighbour(sensor, cell, random) if sensor.saturates else cell
            if hit >= 0:
                heapq.heappush(secondary, (time_ns, hit))
                next_secondary_ns = secondary[0][0]
        if sensor.afterpulse > 0 and uniform(random) < sensor.afterpulse * level:
            delay_ns = -sensor.afterpulse_ns * math.log(1 - uniform(random))
            heapq.heappush(secondary, (time_ns + delay_ns, cell))
            next_secondary_ns = secondary[0][0]
