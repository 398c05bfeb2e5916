"""Finding where a digitizer or an amplifier has reached the end of its range, which is a *rail*.

`values` are one waveform's raw samples. `top` is their extreme in the direction of the pulse,
`bottom` the other one, and `noise` their white noise. The record `wave` describes the waveform:
`quantum` is the digitizer's step, and `polarity` is +1 or -1. `spoil` sets a flag for a range of
samples.
"""

import math

import numpy as np

from sipmreco._flags import Flag
from sipmreco._physics.digitizer.wave_records import spoil
from sipmreco._physics.jit import Floats, Record, subroutine

_BAD_SAMPLES = int(Flag.BAD_SAMPLES)
_CLIPPED = int(Flag.CLIPPED)
FLAT_SIGMAS = 6.0
"""The samples of a flat top lie within this of the highest."""
FEWEST_CODES = 256
PULSE_SIGMAS = 30.0
PULSE_QUANTA = 50.0
"""A waveform that spans less than either has no pulse that could show a rail."""
UNDERSHOOT_SIGMAS = 20.0
"""An undershoot that could show one reaches so far below the first sample."""


@subroutine
def _noisy_rail(values: Floats, top: float, wave: Record, noise: float) -> float:
    """The value beyond which an amplifier limits the pulse, or NaN if it does not.

    Noise that is added after the amplifier stays on the flat top. So this looks for a run of
    samples near `top` that is level and ends in steep edges.
    """
    band = FLAT_SIGMAS * noise
    first, last = _run_near_top(values, top, band)
    # Half a run further out, a round peak has fallen by four bands. Steady light has no kink.
    run = last + 1 - first
    before = values[max(0, first - run // 2)]
    after = values[min(len(values) - 1, last + run // 2)]
    has_kink = abs(top - values[max(0, first - 1 - run // 8)]) > 2.5 * band
    is_flat = run >= 4 and has_kink and min(abs(top - before), abs(top - after)) > 10 * band
    if not is_flat:
        return np.nan
    # The plateau of a saturated sensor drifts through the band, where a limit stays level.
    third = max(1, run // 3)
    early = values[first : first + third].mean()
    late = values[last + 1 - third : last + 1].mean()
    middle = values[first + run // 3 : first + run // 3 + third].mean()
    is_flat &= max(abs(middle - early), abs(middle - late)) < noise * (0.3 + 5 / math.sqrt(third))
    inner = values[first + run // 8 : last + 1 - run // 8]  # and its avalanches add to the noise
    is_flat &= inner.var() < noise**2 * (1 + 4 * math.sqrt(2 / len(inner)))
    return float(top - wave.polarity * band) if is_flat else np.nan


@subroutine
def _run_near_top(values: Floats, top: float, band: float) -> tuple[int, int]:
    """The first and the last sample of the run around `top` that stays within `band` of it.

    A single sample outside the band does not end the run.
    """
    first = 0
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
    return first, last


@subroutine
def _has_flat_top(values: Floats, top: float, wave: Record, noise: float) -> bool:
    """Whether more samples in a row equal `top` than noise or a round peak would allow.

    Three suffice between steep edges, of which the window may cut off the later one. Two suffice
    at a value where digitizers usually end. Any other run must be too long to come by chance.
    """
    matches = 0
    for k in range(len(values)):
        matches += values[k] == top
    if matches < 2:
        return False
    usual_rail = wave.quantum == 1 and _is_usual_rail(top)
    chance = max(1e-3, 0.4 * wave.quantum / (noise + 1e-300))  # that the next sample is the same
    run = 0
    steep = 16 * (wave.quantum + 3 * noise)
    for k in range(len(values) + 1):
        if k < len(values) and values[k] == top:
            run += 1
            continue
        if run >= 3:
            later = k + run - 1
            rises_steeply = abs(top - values[max(0, k - 2 * run)]) > steep
            if rises_steeply and (later >= len(values) or abs(top - values[later]) > steep):
                return True
        if run >= 2 and (usual_rail or (chance < 0.7 and chance ** (run - 1) < 1e-5)):
            return True
        run = 0
    return False


@subroutine
def has_flat_bottom(values: Floats, bottom: float, quantum: float) -> bool:
    """Whether the baseline's noise is cut off on the side away from the pulse.

    Many samples then equal `bottom`, and single ones between them lie several steps of `quantum`
    away.
    """
    middle = values[1:]
    right = values[2:]
    matches = 0
    blips = 0
    for k in range(len(values) - 2):
        matches += values[k] == bottom
        blips += (
            (values[k] == bottom) & (right[k] == bottom) & (abs(middle[k] - bottom) > 2.5 * quantum)
        )
    return matches > len(values) // 8 and blips >= 3


@subroutine
def _is_usual_rail(code: float) -> bool:
    """Whether `code` is zero, or in size a power of two from 128 on, or one less."""
    power = 2.0 ** math.floor(math.log2(abs(code) + 1) + 0.5)
    return code == 0 or (power >= 128 and 0 <= power - abs(code) <= 1)


@subroutine
def flag_jumps(values: Floats, wave: Record) -> None:
    """Flag a waveform that keeps jumping by half of the digitizer's range, as no signal does.

    It must jump both ways, at least three times and in a sixteenth of its samples. Where the
    settings give no range, whole numbers are taken to reach up to the next power of two.
    """
    codes = wave.rail_high - wave.rail_low
    are_codes = 0 <= wave.lowest == np.floor(wave.lowest) and wave.highest == np.floor(wave.highest)
    if are_codes and not wave.rails_known:
        codes = max(FEWEST_CODES, math.ldexp(1.0, math.frexp(wave.highest)[1]))
    if 2 * (wave.highest - wave.lowest) <= codes:
        return
    rises = 0
    falls = 0
    earlier = values[wave.first : wave.stop - 1]
    later = values[wave.first + 1 :]
    for k in range(len(earlier)):
        rises += later[k] - earlier[k] > codes / 2
        falls += later[k] - earlier[k] < -codes / 2
    if min(rises, falls) >= 1 and rises + falls >= max(3, (wave.stop - wave.first) // 16):
        spoil(wave, _BAD_SAMPLES, 0, wave.length)


@subroutine
def flag_clipping(values: Floats, wave: Record, roughness: float, cuts_baseline: bool) -> None:
    """Find the rail at which the pulse clips, and flag the samples there.

    The rail is a known end of the range, a flat top, or an amplifier's limit with noise on it; it
    is written to `wave.rail`. The whole waveform is flagged if it is cut off on the other side:
    at a known end, in its undershoot, or in its noise, as `cuts_baseline` says. `roughness` is the
    noise as the samples show it, which is zero in a waveform without any.
    """
    used = values[wave.first : wave.stop]
    noise = wave.roughness
    points_up = wave.polarity > 0
    top = wave.highest if points_up else wave.lowest
    bottom = wave.lowest if points_up else wave.highest
    at_low = wave.lowest <= wave.rail_low
    at_high = wave.highest >= wave.rail_high
    has_pulse = wave.highest - wave.lowest > max(PULSE_SIGMAS * noise, PULSE_QUANTA * wave.quantum)
    seeks_rails = has_pulse and not wave.rails_known
    top_is_at_rail = at_high if points_up else at_low
    bottom_is_at_rail = at_low if points_up else at_high
    if top_is_at_rail or (seeks_rails and _has_flat_top(used, top, wave, roughness)):
        wave.rail = top
    elif has_pulse and not wave.compresses:
        wave.rail = _noisy_rail(used, top, wave, noise)
    if not math.isnan(wave.rail):
        for k in range(wave.first, wave.stop):
            if wave.polarity * (values[k] - wave.rail) >= 0:
                spoil(wave, _CLIPPED, k, k + 1)
    is_undershoot = seeks_rails and abs(used[0] - bottom) > UNDERSHOOT_SIGMAS * noise
    cuts_undershoot = is_undershoot and _has_flat_top(used, bottom, wave, roughness)
    if cuts_baseline or cuts_undershoot or bottom_is_at_rail:
        wave.opposite_rail = bottom
        spoil(wave, _CLIPPED, 0, wave.length)
