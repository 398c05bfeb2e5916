"""Even time steps for waveforms that were sampled unevenly (docs/method.md, equation 20)."""

from sipmreco._physics.jit import Floats, Ints, kernel, subroutine


@kernel
def measure_times(times_ns: Floats, offsets: Ints, mean_ns: Floats, deviation: Floats) -> None:
    """Each waveform's mean step, and how many steps its times stray from even ones.

    Both stay zero where the times do not ascend.
    """
    for event in range(len(mean_ns)):
        times = times_ns[offsets[event] : offsets[event + 1]]
        if len(times) < 2:
            continue
        step, ascends, farthest = (times[-1] - times[0]) / (len(times) - 1), True, 0.0
        for k in range(1, len(times)):
            ascends &= times[k] > times[k - 1]
            farthest = max(farthest, abs(times[k] - times[0] - k * step))
        if ascends and step < 1e100:
            mean_ns[event], deviation[event] = step, farthest / step


@kernel
def resample(
    samples: Floats, times_ns: Floats, lengths: Ints, step_ns: float, out: Floats, counts: Ints
) -> None:
    """Put each row on `counts` even steps from its first time on, keeping its area.

    Each sample stands for the time that is nearer to it than to its neighbours.
    """
    for event in range(len(samples)):
        values, times, length, old = samples[event], times_ns[event], lengths[event], 0
        for new in range(counts[event]):
            left = times[0] + (new - 0.5) * step_ns
            right, area = left + step_ns, 0.0
            while old < length - 1 and times[old] + times[old + 1] < 2 * right:
                edge = max(left, (times[old] + times[old + 1]) / 2)
                area += _area(values, times, length, old, left, edge)
                left, old = edge, old + 1
            out[event, new] = (area + _area(values, times, length, old, left, right)) / step_ns


@subroutine
def _area(values: Floats, times: Floats, length: int, k: int, left: float, right: float) -> float:
    """The area of part of a sample's time, with a slope that makes no new extreme."""
    level = values[k]
    if 0 < k < length - 1:
        rise, next_rise = values[k] - values[k - 1], values[k + 1] - values[k]
        if rise * next_rise > 0:
            slope = 4 * rise * next_rise / ((rise + next_rise) * (times[k + 1] - times[k - 1]))
            centre = (times[k - 1] + 2 * times[k] + times[k + 1]) / 4
            level += slope * ((left + right) / 2 - centre)
    return float(level * (right - left))
