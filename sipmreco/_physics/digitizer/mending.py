"""Finding and mending what is wrong with raw samples (docs/method.md, "Mending").

`describe_raw` makes a `DIGITIZED` record for each waveform, and `mend_samples` does the work.
Below, `values` are one waveform's raw samples, `missing` marks those that are no signal, and `wave`
is its record. `room` is scratch memory.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._flags import Flag
from sipmreco._physics.buffers import reused_array
from sipmreco._physics.digitizer import gaps, rails
from sipmreco._physics.digitizer.wave_records import DIGITIZED, LARGEST, set_extremes
from sipmreco._physics.digitizer.wrapping import unwrap_copies
from sipmreco._physics.jit import Floats, Ints, Marks, Record, Records, kernel, subroutine
from sipmreco._physics.lanes import WIDTH, highest, if_above, larger, load, ramp, total

_EMPTY = int(Flag.EMPTY)
COMPILED_TYPES = (np.int16, np.uint16, np.int32, np.float32, np.float64)
FEWEST_SAMPLES = 8
_FEWEST_LEFT = 4
"""Of a waveform with missing samples."""
ENOUGH_CHANGES = 48
RMS_PER_BEND = 0.51
"""White noise of 1 has second differences of a mean size of sqrt(6 * 2 / pi) = 1 / 0.51."""


@subroutine
def _unwrap(values: Floats, wave: Record) -> None:
    """Mend, in place, unsigned samples that fell below zero and came back at the top of the range.

    `wave.wrap` is the number of codes. If the waveform jumps by nearly that many, the high samples
    are made negative. If they are only a few, without such a jump, they become NaN. A waveform that
    has a sample between 1/2 and 3/4 of the range is left alone.
    """
    jump = 0.0
    n_high = 0
    for k in range(len(values)):
        if 0.5 * wave.wrap <= values[k] < 0.75 * wave.wrap:  # a real pulse that spans the range
            return
        jump = max(jump, abs(values[k] - values[max(0, k - 1)]))
        n_high += values[k] >= 0.5 * wave.wrap
    is_smooth = jump > 0.9 * wave.wrap  # once the wrap is undone
    if is_smooth or (n_high <= len(values) // 16 and wave.highest > 0.97 * wave.wrap):
        for k in range(len(values)):
            if values[k] >= 0.5 * wave.wrap:
                values[k] = values[k] - wave.wrap if is_smooth else np.nan
        wave.rail_low = -np.inf
        wave.wrapped = True


@subroutine
def quarters(length: int) -> tuple[int, int]:
    """The parts into which `length` samples are cut, and the second differences in each.

    A short waveform has fewer than four.
    """
    part = (length - 2) // min(4, length // 8 + 1)
    return (length - 2) // part, part


@subroutine
def _roughness(values: Floats) -> float:
    """The RMS of the white noise, from the calmest quarter's second differences (equation 21)."""
    n_parts, part = quarters(len(values))
    calmest = np.inf
    for start in range(0, n_parts * part, part):
        left = values[start:]
        middle = values[start + 1 :]
        right = values[start + 2 :]
        bends = 0.0
        for k in range(part):
            bends += abs(left[k] - 2 * middle[k] + right[k])
        calmest = min(calmest, bends / part)
    return RMS_PER_BEND * calmest


@subroutine
def _smallest_step(values: Floats, known: float) -> float:
    """The smallest change from one sample to the next, or zero if there are hardly any changes.

    That is the digitizer's step, which stays when its counts are stored as volts or scaled. The
    first `ENOUGH_CHANGES` suffice, and so does one as small as the step that is `known`.
    """
    smallest = np.inf
    changes = 0
    for k in range(len(values) // 2):
        for at in (k, len(values) - 2 - k):  # from both ends, since one of them is calm
            step = abs(values[at + 1] - values[at])
            smallest = min(smallest, step if step > 0 else np.inf)
            changes = changes + (step > 0)
        if changes >= ENOUGH_CHANGES or smallest <= known:
            break
    return smallest if changes >= 2 else 0.0


@subroutine
def _measure_noise(values: Floats, missing: Marks, wave: Record, room: Floats) -> float:
    """Set `wave.quantum`, the digitizer's step, and `wave.roughness`, the white noise.

    The latter has a floor, from that step and from the waveform's height. Returns the white noise
    without it.
    """
    recorded = values[wave.first : wave.stop]
    if wave.n_missing:
        count = 0
        for k in range(wave.first, wave.stop):
            room[count] = values[k]
            count += not missing[k]
        recorded = room[:count]
    roughness = _roughness(recorded)
    step = _smallest_step(recorded, wave.quantum)
    span = wave.highest - wave.lowest
    # In a square pulse without noise, the smallest step is the pulse itself.
    if step < 30 * (roughness + 1e-300) or 4 * step <= span:
        wave.quantum = max(wave.quantum, step)
    wave.roughness = max(roughness, 0.4 * wave.quantum, 1e-5 * span)
    return roughness


@subroutine
def _mend_one(values: Floats, missing: Marks, wave: Record, room: Floats) -> None:
    """Mend one waveform whose gaps are already bridged, and set its flags.

    It is `EMPTY` if it is too short or constant. Otherwise its noise is measured, padding and
    spikes are left out, and jumps, gaps in a pulse and clipping are flagged.
    """
    roughness = 0.0
    for attempt in range(2):  # the second follows once a filler has been left out
        is_short = wave.length < FEWEST_SAMPLES or wave.length - wave.n_missing < _FEWEST_LEFT
        if is_short or not wave.lowest < wave.highest:
            wave.flag_bits |= _EMPTY
            return
        roughness = _measure_noise(values, missing, wave, room)
        if attempt == 0:
            wave.filler = gaps.find_filler(values, wave)
        if attempt or math.isnan(wave.filler):
            break
        gaps.leave_out_filler(values, missing, wave)
        gaps.trim(values, missing, wave)
        set_extremes(values, wave)
    rails.flag_jumps(values, wave)
    bottom = wave.lowest if wave.polarity > 0 else wave.highest
    used = values[wave.first : wave.stop]
    cuts_baseline = not wave.rails_known and rails.has_flat_bottom(used, bottom, wave.quantum)
    gaps.leave_out_spikes(values, missing, wave)
    if wave.n_missing:
        gaps.flag_cut_pulses(values, missing, wave)
    rails.flag_clipping(values, wave, roughness, cuts_baseline)


@kernel
def _convert(raw: NDArray[Any], samples: Floats, waves: Records) -> None:
    """Copy `raw` into the floats `samples`, and note each row's extremes in `waves`.

    Both extremes are NaN if any sample is not finite.
    """
    for event in range(len(raw)):
        values = samples[event]
        for k in range(len(values)):
            values[k] = raw[event, k]
        up = ramp(values[0], 0)
        down = 0 - up
        zero_or_nan = ramp(0, 0)
        for k in range(0, len(values), WIDTH):
            left = len(values) - k
            lanes = if_above(left, ramp(0, 1), load(values, k, left), up)
            up = larger(lanes, up)
            down = larger(0 - lanes, down)
            zero_or_nan += 0 * lanes
        waves[event].lowest = total(zero_or_nan) - highest(down)
        waves[event].highest = total(zero_or_nan) + highest(up)


@kernel
def _mend_values(samples: Floats, missing: Marks, waves: Records, chosen: Ints) -> None:
    """Unwrap the `chosen` rows of `samples` in place, and bridge what is no number in them."""
    for event in chosen:
        wave = waves[event]
        values = samples[event, : wave.length]
        if wave.wrap:
            _unwrap(values[wave.first : wave.stop], wave)
        set_extremes(values, wave)
        gaps.bridge_gaps(values, missing[event], wave)
        gaps.trim(values, missing[event], wave)


@kernel
def _mend_shapes(samples: Floats, missing: Marks, waves: Records, room: Floats) -> None:
    """Apply `_mend_one` to each row of `samples` [waveform, sample], in place."""
    for event in range(len(samples)):
        _mend_one(samples[event, : waves[event].length], missing[event], waves[event], room)


def as_compiled_type(raw: NDArray[Any]) -> NDArray[Any]:
    """The same numbers as a kernel can read them, in one of few types, since each is compiled."""
    native = raw.dtype.newbyteorder("=")
    with np.errstate(invalid="ignore", over="ignore"):
        view = np.ascontiguousarray(raw, native if native in COMPILED_TYPES else np.float64).view()
    view.flags.writeable = False
    return view


def describe_raw(raw: NDArray[Any], lengths: Ints, adc_ranges: Floats | None = None) -> Records:
    """A `DIGITIZED` record for each row of `raw` [waveform, sample], as `mend_samples` needs it.

    `adc_ranges` is [waveform, lowest or highest], with NaN where the rails are unknown; those of
    the integer type then stand in. Until the caller says more, all `lengths` samples are used, and
    pulses point up and may have any shape.
    """
    waves = np.zeros(len(raw), DIGITIZED)
    type_range = (-np.inf, np.inf)
    given = np.full((len(raw), 2), np.nan) if adc_ranges is None else adc_ranges
    waves["length"] = lengths
    waves["stop"] = lengths
    waves["polarity"] = 1.0
    waves["steepest_fall"] = 1.0
    waves["pulse_width"] = 1.0
    waves["rail"] = np.nan
    waves["opposite_rail"] = np.nan
    waves["missing_value"] = np.nan
    waves["filler"] = np.nan
    waves["rails_known"] = ~np.isnan(given[:, 0])
    if raw.dtype.kind in "iu":
        type_range = (np.iinfo(raw.dtype).min, np.iinfo(raw.dtype).max)
        waves["quantum"] = 1.0
        waves["wrap"] = (type_range[1] + 1.0) * (raw.dtype.kind == "u")
    waves["rail_low"], waves["rail_high"] = np.where(np.isnan(given), type_range, given).T
    return waves


def mend_samples(raw: NDArray[Any], waves: Records) -> tuple[Floats, Marks]:
    """The mended samples of `raw` as floats, and which are missing. All are [waveform, sample].

    `waves` is from `describe_raw`. It gets each waveform's noise, its flags, and the rail at which
    it clips.
    """
    samples, missing = mend_values(raw, waves)
    _mend_shapes(samples, missing, waves, np.zeros(raw.shape[1] + 1))
    return samples, missing


def mend_values(raw: NDArray[Any], waves: Records) -> tuple[Floats, Marks]:
    """The first half of `mend_samples`, which needs no polarity and no pulse.

    Returns the samples unwrapped and with their gaps bridged, and which of them are missing.
    """
    samples = reused_array(raw.shape)
    _convert(as_compiled_type(raw), samples, waves)
    missing = _declared_missing(raw, waves)
    is_declared = waves["n_missing"] > 0
    if is_declared.any():
        is_there = ~missing & (np.arange(raw.shape[1]) < waves["length"][:, None])
        waves["lowest"] = samples.min(axis=1, where=is_there, initial=np.inf)
        waves["highest"] = samples.max(axis=1, where=is_there, initial=-np.inf)
        samples[missing] = np.nan
    unwrap_copies(samples, waves)
    has_gaps = is_declared | ~((waves["lowest"] > -LARGEST) & (waves["highest"] < LARGEST))
    may_wrap = (waves["wrap"] > 0) & (waves["highest"] > waves["lowest"] + 0.5 * waves["wrap"])
    chosen = np.flatnonzero(has_gaps | may_wrap)
    if len(chosen):  # rare, so compiled only when met
        _mend_values(samples, missing, waves, chosen)
    return samples, missing


def _declared_missing(raw: NDArray[Any], waves: Records) -> Marks:
    """[waveform, sample]: which samples lie outside the used range, or have the missing value.

    Their number is written to `n_missing` in `waves`.
    """
    is_cut = (waves["first"] > 0) | (waves["stop"] < waves["length"])
    if not is_cut.any() and np.isnan(waves["missing_value"]).all():
        return np.zeros(raw.shape, np.bool_)
    places = np.arange(raw.shape[1])
    values = waves["missing_value"][:, None]
    with np.errstate(over="ignore"):  # a float32 sample equals its value only as a float32
        missing: Marks = raw == (values.astype(raw.dtype) if raw.dtype.kind == "f" else values)
    missing |= (places < waves["first"][:, None]) | (places >= waves["stop"][:, None])
    missing &= places < waves["length"][:, None]
    waves["n_missing"] = missing.sum(axis=1)
    waves["n_unrecorded"] = waves["n_missing"]
    return missing
