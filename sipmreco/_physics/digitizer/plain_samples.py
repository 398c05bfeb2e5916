"""Whether mending would leave a short waveform alone, asked of eight waveforms at once.

Each test is a little stricter than the rule of `mending`, `gaps` or `rails` that it stands for. So
a waveform without any objection is sure to be left as it is, and without flags. `raw` is a tile of
`length` samples (see `tiles.py`), and `quantum` the step of their type.
"""

from sipmreco._physics.digitizer.gaps import EDGE_SIGMAS, FILLER_RUN, SPIKE_SIGMAS
from sipmreco._physics.digitizer.mending import RMS_PER_BEND, quarters
from sipmreco._physics.digitizer.rails import FEWEST_CODES, PULSE_QUANTA, PULSE_SIGMAS
from sipmreco._physics.digitizer.wrapping import SMALLEST_WRAP
from sipmreco._physics.jit import Floats, subroutine
from sipmreco._physics.lanes import Lanes, if_above, larger, ramp, smaller
from sipmreco._physics.tiles import exceeds, row, size


@subroutine
def mending_objections(
    raw: Floats, length: int, quantum: float, rail_low: Lanes, rail_high: Lanes
) -> Lanes:
    """For each waveform, the number of reasons why it may need mending. NaN raises none."""
    lowest = row(raw, 0)
    highest = row(raw, 0)
    for t in range(1, length):
        lowest = smaller(row(raw, t), lowest)
        highest = larger(row(raw, t), highest)
    span = highest - lowest
    noise = larger(_roughness(raw, length), 0.4 * quantum)
    codes = smaller(rail_high - rail_low, larger(highest, FEWEST_CODES))
    objections = 2 - exceeds(lowest, rail_low) - exceeds(rail_high, highest)
    objections += exceeds(span, larger(PULSE_SIGMAS * noise, PULSE_QUANTA * quantum))
    objections += exceeds(span, smaller(codes / 2, SMALLEST_WRAP))
    objections += _has_run(raw, length)  # a constant waveform has one too
    objections += _has_flat_side(raw, length, quantum, lowest, highest)
    return objections + _spikes(raw, length, noise)


@subroutine
def _bend(raw: Floats, t: int) -> Lanes:
    """The size of the second difference at the sample `t`."""
    return size(row(raw, t - 1) - 2 * row(raw, t) + row(raw, t + 1))


@subroutine
def _roughness(raw: Floats, length: int) -> Lanes:
    """The white noise, from the calmest quarter (docs/method.md, equation 21)."""
    n_parts, part = quarters(length)
    calmest = ramp(1e300, 0)
    for index in range(n_parts):
        total = ramp(0, 0)
        for t in range(index * part + 1, (index + 1) * part + 1):
            total += _bend(raw, t)
        calmest = smaller(total, calmest)
    return calmest * (0.999 * RMS_PER_BEND / part)  # a little low, against rounding


@subroutine
def _has_run(raw: Floats, length: int) -> Lanes:
    """1 where so many samples in a row are equal that they may have been filled in."""
    run = ramp(1, 0)
    longest = run
    for t in range(1, length):
        run = if_above(size(row(raw, t) - row(raw, t - 1)), 0, 1, run + 1)
        longest = larger(run, longest)
    return exceeds(longest, FILLER_RUN - 1)


@subroutine
def _has_flat_side(
    raw: Floats, length: int, quantum: float, lowest: Lanes, highest: Lanes
) -> Lanes:
    """1 where the noise may be cut off: it leaves an extreme for one sample, again and again."""
    blips = ramp(0, 0)
    for t in range(1, length - 1):
        left = row(raw, t - 1)
        from_extreme = smaller(left - lowest, highest - left) + size(row(raw, t + 1) - left)
        blips += if_above(from_extreme, 0, 0, exceeds(size(row(raw, t) - left), 2.5 * quantum))
    return exceeds(blips, 2)


@subroutine
def _spikes(raw: Floats, length: int, noise: Lanes) -> Lanes:
    """The number of samples that stand apart from their neighbours, or from their only one."""
    spikes = ramp(0, 0)
    for t in range(1, length - 1):
        across = size(row(raw, t + 1) - row(raw, t - 1))
        spikes += exceeds(0.5 * _bend(raw, t), SPIKE_SIGMAS * noise + 1.5 * across)
    for edge, inward in ((0, 1), (length - 1, -1)):
        inner = row(raw, edge + inward)
        step = size(inner - row(raw, edge + 2 * inward))
        spikes += exceeds(size(row(raw, edge) - inner), EDGE_SIGMAS * noise + 2 * step)
    return spikes
