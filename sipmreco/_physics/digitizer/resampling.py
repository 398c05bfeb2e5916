"""Even time steps for waveforms that were sampled unevenly (docs/method.md, equation 20)."""

from sipmreco._physics.jit import Floats, Ints, kernel, subroutine


@kernel
def measure_times(times_ns: Floats, offsets: Ints, mean_ns: Floats, deviation: Floats) -> None:
    """Fill in each waveform's mean time step, and by how many steps its times stray from even ones.

    Waveform i has the times `times_ns[offsets[i]:offsets[i + 1]]`. `mean_ns` and `deviation` are
    left as they are where the times do not ascend.
    """
    for event in range(len(mean_ns)):
        times = times_ns[offsets[event] : offsets[event + 1]]
        if len(times) < 2:
            continue
        step = (times[-1] - times[0]) / (len(times) - 1)
        ascends = True
        farthest = 0.0
        for k in range(1, len(times)):
            ascends &= times[k] > times[k - 1]
            farthest = max(farthest, abs(times[k] - times[0] - k * step))
        if ascends and step < 1e100:
            mean_ns[event] = step
            deviation[event] = farthest / step


@kernel
def resample(
    samples: Floats, times_ns: Floats, lengths: Ints, step_ns: float, out: Floats, new_lengths: Ints
) -> None:
    """Fill `out` with the `samples` at even times, `step_ns` apart, so that their area is kept.

    `samples`, their `times_ns` and `out` are [waveform, sample]. A waveform of `lengths` samples
    becomes one of `new_lengths`, and keeps its first time. Each sample stands for the interval of
    the times that are nearer to it than to its neighbours.
    """
    for event in range(len(samples)):
        values = samples[event]
        times = times_ns[event]
        length = lengths[event]
        old = 0
        for new in range(new_lengths[event]):
            left = times[0] + (new - 0.5) * step_ns
            right = left + step_ns
            area = 0.0
            while old < length - 1 and (times[old] + times[old + 1]) / 2 < right:
                edge = max(left, (times[old] + times[old + 1]) / 2)
                area += _area(values, times, length, old, left, edge)
                left = edge
                old = old + 1
            out[event, new] = (area + _area(values, times, length, old, left, right)) / step_ns


@subroutine
def _area(values: Floats, times: Floats, length: int, k: int, left: float, right: float) -> float:
    """The area from the time `left` to `right` under the straight piece that stands for sample `k`.

    Its slope is the harmonic mean of the rises to both neighbours, over their mean time step. At an
    extreme it is zero.
    """
    level = values[k]
    if 0 < k < length - 1:
        rise = values[k] - values[k - 1]
        next_rise = values[k + 1] - values[k]
        if rise * next_rise > 0:
            slope = 4 * rise * next_rise / ((rise + next_rise) * (times[k + 1] - times[k - 1]))
            centre = (times[k - 1] + 2 * times[k] + times[k + 1]) / 4
            level += slope * ((left + right) / 2 - centre)
    return float(level * (right - left))
