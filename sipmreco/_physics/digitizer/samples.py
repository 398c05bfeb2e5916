"""Finding and mending what is wrong with raw samples (docs/method.md, equation 21)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._flags import Flag
from sipmreco._physics.buffers import reused_array
from sipmreco._physics.digitizer.wrapping import unwrap_copies
from sipmreco._physics.jit import Floats, Ints, Record, Records, kernel, subroutine
from sipmreco._physics.quality import HARMLESS_SHARE

_EMPTY, _BAD_SAMPLES, _CLIPPED = int(Flag.EMPTY), int(Flag.BAD_SAMPLES), int(Flag.CLIPPED)
FEWEST_SAMPLES = 8
_LARGEST = 1e30
_SPIKE_SIGMAS, _EDGE_SIGMAS = 10.0, 5.0
"""Digitizers often spoil the first or the last sample, so less evidence suffices there."""
_RMS_PER_BEND = 0.51
"""White noise of 1 has second differences of a mean size of sqrt(6 * 2 / pi) = 1 / 0.51."""
_PULSE_SIGMAS = 8.0
"""A trace that spans more than this holds more than noise."""
_FLAT_SIGMAS = 6.0
"""The samples of a flat top lie within this of the highest."""

DIGITIZED = np.dtype(
    [
        ("length", "i8"),
        ("polarity", "f8"),
        ("lowest", "f8"),
        ("highest", "f8"),
        ("rail_low", "f8"),
        ("rail_high", "f8"),
        ("rails_known", "?"),
        ("compresses", "?"),  # a flat top with noise on it is then expected, and undone later
        ("wrapped", "?"),  # found
        ("wrap", "f8"),  # the number of codes of an unsigned type, or zero
        ("quantum", "f8"),  # found: the step between values; at least 1 for integers
        ("steepest_fall", "f8"),
        ("pulse_width", "f8"),  # the area of one p.e. over its height, in samples
        ("roughness", "f8"),  # found: the white part of the noise
        ("spoilt_start", "i8"),  # found: the samples that the flags are about
        ("spoilt_stop", "i8"),
        ("rail", "f8"),  # found: the value at which the pulse clips, or NaN
        ("flag_bits", "i8"),  # found
    ],
    align=True,
)


@subroutine
def _spoil(wave: Record, flag: int, start: int, stop: int) -> None:
    wave.spoilt_start = min(start, wave.spoilt_start) if wave.flag_bits else start
    wave.spoilt_stop, wave.flag_bits = max(stop, wave.spoilt_stop), wave.flag_bits | flag


@subroutine
def _bridge(values: Floats, start: int, stop: int, wave: Record) -> None:
    """Replace samples by a line between their neighbours; flag that if it may move the count."""
    right = values[stop] if stop < len(values) else values[start - 1] if start > 0 else 0.0
    left = values[start - 1] if start > 0 else right
    for k in range(start, stop):
        values[k] = left + (right - left) * (k + 1 - start) / (stop + 1 - start)
    hides_pulse = stop - start > max(1.0, wave.pulse_width / 2)
    unknown_area = (stop - start) * (abs(right - left) - _PULSE_SIGMAS * wave.roughness)
    if (
        hides_pulse
        or unknown_area > HARMLESS_SHARE * (wave.highest - wave.lowest) * wave.pulse_width
    ):
        _spoil(wave, _BAD_SAMPLES, start, stop)


@subroutine
def _bridge_gaps(values: Floats, wave: Record) -> None:
    """Bridge samples that are not numbers."""
    start = 0
    for k in range(len(values) + 1):
        if k == len(values) or abs(values[k]) < _LARGEST:
            if start < k:
                _bridge(values, start, k, wave)
            start = k + 1


@subroutine
def _unwrap(values: Floats, wave: Record) -> None:
    """Read unsigned samples that stepped below zero as negative, or as lost if they fell far."""
    jump, wrapped = 0.0, 0
    for k in range(len(values)):
        if 0.5 * wave.wrap <= values[k] < 0.75 * wave.wrap:  # a real pulse that spans the range
            return
        jump = max(jump, abs(values[k] - values[max(0, k - 1)]))
        wrapped += values[k] >= 0.5 * wave.wrap
    is_smooth = jump > 0.9 * wave.wrap
    if is_smooth or (wrapped <= len(values) // 16 and wave.highest > 0.97 * wave.wrap):
        for k in range(len(values)):
            if values[k] >= 0.5 * wave.wrap:
                values[k] = values[k] - wave.wrap if is_smooth else np.nan
        wave.rail_low, wave.wrapped = -np.inf, True


@subroutine
def _roughness(values: Floats) -> float:
    """The white noise that the second differences show, in the calmest quarter."""
    calmest, part = np.inf, (len(values) - 2) // min(4, len(values) // 8 + 1)
    for start in range(0, len(values) - 1 - part, part):
        left, middle, right, total = values[start:], values[start + 1 :], values[start + 2 :], 0.0
        for k in range(part):
            total += abs(left[k] - 2 * middle[k] + right[k])
        calmest = min(calmest, total / part)
    return _RMS_PER_BEND * calmest


@subroutine
def _smallest_step(values: Floats) -> float:
    """The digitizer's step, which stays when its counts are stored as volts or scaled."""
    smallest, changes = np.inf, 0
    for k in range(len(values) // 2):
        for at in (k, len(values) - 2 - k):  # from both ends, since one of them is calm
            step = abs(values[at + 1] - values[at])
            smallest, changes = min(smallest, step if step > 0 else np.inf), changes + (step > 0)
        if changes >= 48:
            break
    return smallest if changes >= 2 else 0.0


@subroutine
def _remove_spikes(values: Floats, wave: Record, noise: float) -> None:
    """Mend single samples that stand out further than any pulse could rise and fall."""
    middle, right, limit, candidates = values[1:], values[2:], _SPIKE_SIGMAS * noise, 0
    for k in range(len(values) - 2):
        height = abs(middle[k] - 0.5 * (values[k] + right[k]))
        candidates += height > limit + 1.5 * abs(right[k] - values[k])
    found, base = False, wave.lowest if wave.polarity > 0 else wave.highest
    for k in range(len(values) - 2 if candidates else 0):
        height = abs(middle[k] - 0.5 * (values[k] + right[k]))
        if height > limit + 1.5 * abs(right[k] - values[k]):
            pulse = max(wave.polarity * (middle[k] - base), wave.polarity * (values[k] - base))
            if height > limit + 1.5 * wave.steepest_fall * pulse:
                _bridge(values, k + 1, k + 2, wave)
                found = True
    last_rise = wave.polarity * (values[-1] - values[-2])
    for edge, inward in ((0, 1), (len(values) - 1, -1)):
        inner, far = values[edge + inward], values[len(values) - 1 - edge - inward]
        jump, step = values[edge] - inner, inner - values[edge + 2 * inward]
        # Light may rise right after the first sample, which then lies on the baseline.
        is_baseline = (
            edge == 0 and wave.polarity * jump < 0 and abs(values[0] - far) < abs(inner - far)
        )
        if abs(jump) > _EDGE_SIGMAS * noise + 2 * abs(step) and not is_baseline:
            values[edge], found = inner + (step if abs(step) > _EDGE_SIGMAS * noise else 0.0), True
    if found:
        _set_extremes(values, wave)
        if last_rise > 2 * (wave.highest - wave.lowest):  # a flash may have begun just then
            _spoil(wave, _BAD_SAMPLES, len(values) - 1, len(values))


@subroutine
def _noisy_rail(values: Floats, top: float, wave: Record, noise: float) -> float:
    """Where an amplifier limits the pulse, or NaN. Noise that is added later stays on the top."""
    band, first = _FLAT_SIGMAS * noise, 0
    while values[first] != top:
        first += 1
    last = first
    while first > 1 and min(abs(top - values[first - 1]), abs(top - values[first - 2])) < band:
        first -= 1
    while (
        last < len(values) - 2
        and min(abs(top - values[last + 1]), abs(top - values[last + 2])) < band
    ):
        last += 1
    # Half a run further out, a round peak has fallen by four bands. Steady light has no kink.
    run = last + 1 - first
    before, after = values[max(0, first - run // 2)], values[min(len(values) - 1, last + run // 2)]
    has_kink = abs(top - values[max(0, first - 1 - run // 8)]) > 2.5 * band
    is_flat = run >= 4 and has_kink and min(abs(top - before), abs(top - after)) > 10 * band
    # A saturated sensor's own plateau drifts through the band, where a limit stays level.
    third = max(1, run // 3)
    early, late = values[first : first + third].mean(), values[last + 1 - third : last + 1].mean()
    middle = values[first + run // 3 : first + run // 3 + third].mean()
    is_flat &= max(abs(middle - early), abs(middle - late)) < noise * (0.3 + 5 / math.sqrt(third))
    inner = values[first + run // 8 : last + 1 - run // 8]  # and its avalanches add to the noise
    is_flat &= inner.var() < noise**2 * (1 + 4 * math.sqrt(2 / len(inner)))
    return float(top - wave.polarity * band) if is_flat else np.nan


@subroutine
def _has_flat_top(values: Floats, top: float, wave: Record, noise: float) -> bool:
    """Whether more samples share the extreme value than noise or a round peak would allow."""
    matches = 0
    for k in range(len(values)):
        matches += values[k] == top
    code = abs(top) + 1
    usual_rail = wave.quantum == 1 and (
        top == 0 or (code >= 128 and min(_off_power_of_two(code), _off_power_of_two(code - 1)) == 0)
    )
    if matches < 2:
        return False
    chance = max(1e-3, 0.4 * wave.quantum / (noise + 1e-300))  # that the next sample is the same
    run, steep = 0, 16 * (wave.quantum + 3 * noise)
    for k in range(len(values) + 1):
        if k < len(values) and values[k] == top:
            run += 1
            continue
        if run >= 3:
            before, after = values[max(0, k - 2 * run)], values[min(len(values) - 1, k + run - 1)]
            if min(abs(top - before), abs(top - after)) > steep:
                return True
        if run >= 2 and (usual_rail or (chance < 0.7 and chance ** (run - 1) < 1e-5)):
            return True
        run = 0
    return False


@subroutine
def _has_flat_bottom(values: Floats, bottom: float, quantum: float) -> bool:
    """Whether the baseline's noise is cut off on the side away from the pulse."""
    middle, right, matches, blips = values[1:], values[2:], 0, 0
    for k in range(len(values) - 2):
        matches += values[k] == bottom
        blips += (
            (values[k] == bottom) & (right[k] == bottom) & (abs(middle[k] - bottom) > 2.5 * quantum)
        )
    return matches > len(values) // 8 and blips >= 3


@subroutine
def _off_power_of_two(code: float) -> float:
    return code - 2.0 ** math.floor(math.log2(code) + 0.5)


@subroutine
def _set_extremes(values: Floats, wave: Record) -> None:
    wave.lowest, wave.highest = np.inf, -np.inf
    for k in range(len(values)):
        if abs(values[k]) < _LARGEST:
            wave.lowest, wave.highest = min(wave.lowest, values[k]), max(wave.highest, values[k])


@subroutine
def _mend_one(values: Floats, wave: Record) -> None:
    if len(values) < FEWEST_SAMPLES or not wave.lowest < wave.highest:
        wave.flag_bits |= _EMPTY
        return
    roughness, step = _roughness(values), _smallest_step(values)
    if step < 30 * (roughness + 1e-300) or 4 * step <= wave.highest - wave.lowest:
        wave.quantum = max(wave.quantum, step)
    wave.roughness = noise = max(roughness, 0.4 * wave.quantum, 1e-5 * (wave.highest - wave.lowest))
    bottom = wave.lowest if wave.polarity > 0 else wave.highest
    cuts_baseline = not wave.rails_known and _has_flat_bottom(values, bottom, wave.quantum)
    _remove_spikes(values, wave, noise)

    top, bottom = (wave.highest, wave.lowest) if wave.polarity > 0 else (wave.lowest, wave.highest)
    at_low, at_high = wave.lowest <= wave.rail_low, wave.highest >= wave.rail_high
    has_pulse = wave.highest - wave.lowest > max(30 * noise, 50 * wave.quantum)
    seeks_rails = has_pulse and not wave.rails_known
    if (at_high if wave.polarity > 0 else at_low) or (
        seeks_rails and _has_flat_top(values, top, wave, roughness)
    ):
        wave.rail = top
    elif has_pulse and not wave.compresses:
        wave.rail = _noisy_rail(values, top, wave, noise)
    for k in range(0 if math.isnan(wave.rail) else len(values)):
        if wave.polarity * (values[k] - wave.rail) >= 0:
            _spoil(wave, _CLIPPED, k, k + 1)
    is_undershoot = seeks_rails and abs(values[0] - bottom) > 20 * noise
    cuts_undershoot = is_undershoot and _has_flat_top(values, bottom, wave, roughness)
    if cuts_baseline or cuts_undershoot or (at_low if wave.polarity > 0 else at_high):
        _spoil(wave, _CLIPPED, 0, len(values))


@kernel
def _mend_values(samples: Floats, waves: Records, chosen: Ints) -> None:
    for event in chosen:
        wave = waves[event]
        values = samples[event, : wave.length]
        if wave.wrap:
            _unwrap(values, wave)
        _set_extremes(values, wave)
        _bridge_gaps(values, wave)


@kernel
def _mend_shapes(samples: Floats, waves: Records) -> None:
    for event in range(len(samples)):
        _mend_one(samples[event, : waves[event].length], waves[event])


def describe_raw(raw: NDArray[Any], lengths: Ints, rails: Floats | None = None) -> Records:
    """What `mend_samples` must know of each row. `rails` are pairs, or NaN where unknown.

    Until the caller says more, pulses point up and may have any shape.
    """
    waves, type_range = np.zeros(len(raw), DIGITIZED), (-np.inf, np.inf)
    rails = np.full((len(raw), 2), np.nan) if rails is None else rails
    waves["length"], waves["polarity"], waves["rail"] = lengths, 1.0, np.nan
    waves["steepest_fall"] = waves["pulse_width"] = 1.0
    waves["lowest"], waves["highest"] = raw.min(axis=1), raw.max(axis=1)
    waves["rails_known"] = ~np.isnan(rails[:, 0])
    if raw.dtype.kind in "iu":
        type_range = (np.iinfo(raw.dtype).min, np.iinfo(raw.dtype).max)
        waves["quantum"], waves["wrap"] = 1.0, (type_range[1] + 1.0) * (raw.dtype.kind == "u")
    waves["rail_low"], waves["rail_high"] = np.where(np.isnan(rails), type_range, rails).T
    return waves


def mend_samples(raw: NDArray[Any], waves: Records) -> Floats:
    """The mended rows. Fills in each one's flags, and the rail at which it clips."""
    samples = mend_values(raw, waves)
    _mend_shapes(samples, waves)
    return samples


def mend_values(raw: NDArray[Any], waves: Records) -> Floats:
    """The rows unwrapped, and with their gaps bridged. This needs no polarity and no pulse."""
    samples = reused_array(raw.shape)
    with np.errstate(invalid="ignore"):
        samples[...] = raw
    unwrap_copies(samples, waves)
    lowest, highest, wrap = waves["lowest"], waves["highest"], waves["wrap"]
    has_gaps = ~((lowest > -_LARGEST) & (highest < _LARGEST))
    may_wrap = (wrap > 0) & (highest > lowest + 0.5 * wrap)
    if (chosen := np.flatnonzero(has_gaps | may_wrap)).size:  # rare, so compiled only when met
        _mend_values(samples, waves, chosen)
    return samples
