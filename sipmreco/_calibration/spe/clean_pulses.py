"""Choosing and aligning the waveforms whose mean is the pulse of one p.e."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import fftconvolve

from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.templates.averaging import Pulses
from sipmreco._calibration.traces.alignment import find_delays, without_delays
from sipmreco._calibration.traces.summary import Summary
from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco._physics.quality import HARMLESS_SHARE

_NEAR_PEAK_PE = 0.35
_FEWEST_PULSES = 20
_ENOUGH_PULSES = 150
_SPARE = 4
"""So many times as many pulses are aligned as are needed, since some will not be clean."""
_MOST_SAMPLES = 2**22
_NOISE_WANTED = 0.008
"""On each sample of the mean, as a share of its height."""
_ROUNDING_STEPS = 0.2
"""Where noise does not cover the digitizer's steps, they bend a mean pulse by about this much."""
_PASSES = 6
_CLEAN_OVER_QUIET = 2.6
"""A clean waveform's worst residual is at most so many times that of the quietest ones."""
_MANY_UNCLEAN = 0.25
"""With a smaller share of unclean waveforms, dark counts are so rare that an estimate of their
tails would add more error than it takes away."""
_MOST_SCATTER = 1.5
"""Of empty waveforms, over that of lit ones. True ones scatter no more; the rest is for chance."""


def peak_numbers(charges_pe: Floats) -> Floats:
    """The p.e. peak that each charge lies in, or -1 if it lies between two or is NaN."""
    nearest = np.rint(charges_pe)
    return np.where(np.abs(charges_pe - nearest) < _NEAR_PEAK_PE, nearest, -1.0)


def empty_waveforms(summary: Summary, charges_pe: Floats) -> Ints:
    """The rows that hold neither a flash nor a dark count.

    The gate has already vetoed the dark counts near the flash. Were the others kept, the mean of
    these rows would dip there, as if the pulser added a pattern.

    A dark count in the baseline can cancel a flash's charge. With a trigger on the signal, all
    events at zero are of that kind. They then differ more from each other than lit events do.
    """
    numbers = peak_numbers(charges_pe)
    at_zero = np.flatnonzero(numbers == 0)
    lit_numbers = numbers[numbers >= 1].astype(int)
    if len(at_zero) == 0 or len(lit_numbers) == 0:
        return at_zero

    def scatter(rows: Ints) -> float:
        smooth = uniform_filter1d(summary.signals[rows[:1000]], summary.flash.width, axis=1)
        return float(np.quantile((smooth - np.median(smooth, axis=0)).std(axis=1), 0.25))

    in_fullest_peak = np.flatnonzero(numbers == np.argmax(np.bincount(lit_numbers)))
    if scatter(at_zero) > _MOST_SCATTER * scatter(in_fullest_peak):
        return at_zero[:0]
    first, after = summary.flash.surroundings()
    signals = summary.signals[:, first:after]
    at_zero = at_zero[: max(2 * _ENOUGH_PULSES, _MOST_SAMPLES // signals.shape[1])]
    pickup = np.median(signals[at_zero], axis=0)
    pulse = signals[in_fullest_peak[:1000]].mean(axis=0) - pickup
    return at_zero[_are_clean(signals[at_zero] - pickup, pulse, np.zeros(len(at_zero)))]


def clean_pulses(summary: Summary, charges_pe: Floats, n_in_pattern: float) -> tuple[Pulses, int]:
    """Waveforms without dark counts and afterpulses, each scaled to one p.e. and aligned.

    Also returns the highest p.e. peak that they come from. Waveforms whose charge is NaN are left
    out. `n_in_pattern` waveforms gave the pattern that was subtracted; without one it is infinite.
    """
    first, after = summary.flash.surroundings()
    signals = summary.signals[:, first:after]
    flash = summary.flash.within(first, after)
    numbers = peak_numbers(charges_pe)
    chosen = np.flatnonzero(numbers >= 1)
    _require_pulses(len(chosen))
    chosen = chosen[np.argsort(numbers[chosen], kind="stable")]

    pulse = _mean_pulse(signals[chosen[:1000]], numbers[chosen[:1000]])
    noise = summary.noise.sample_rms
    weight_wanted = (noise / pulse.max() / _NOISE_WANTED) ** 2
    step = summary.traces.step
    whole_up_to = _highest_whole_peak(pulse.max(), step if noise < step else 0.0)
    chosen = chosen[: _n_needed(numbers[chosen], weight_wanted, whole_up_to, _SPARE)]
    most = max(2 * _ENOUGH_PULSES, _MOST_SAMPLES // signals.shape[1])
    chosen = chosen[:: math.ceil(len(chosen) / most)]
    n_pe = numbers[chosen]
    lit = signals[chosen]

    reach = max(1, flash.top - flash.start)
    lobe_start = max(0, flash.start - reach)
    for _ in range(_PASSES):
        delays = find_delays(lit, pulse[lobe_start : flash.stop], lobe_start, reach, summary)
        expected = n_pe[:, None] * pulse
        aligned = without_delays(lit, delays, expected)
        is_clean = _are_clean(aligned - expected, pulse, n_pe)
        pulse = _mean_pulse(aligned[is_clean], n_pe[is_clean])
    used = np.flatnonzero(is_clean)
    used = used[: _n_needed(n_pe[used], weight_wanted, whole_up_to)]
    _require_pulses(len(used))

    # Late pulses leave the window early; the mean ends where a fifth of them have.
    length = lit.shape[1] - max(0, int(np.quantile(delays, 0.8)))
    n_pe = n_pe[used]
    pulses = Pulses(
        each=aligned[used, :length] / n_pe[:, None],
        weights=n_pe**2 / (n_pe @ n_pe),
        start=flash.start,
        error_factor=math.sqrt(1 + n_pe.sum() ** 2 / (n_pe @ n_pe) / n_in_pattern),
    )
    has_dark_counts = np.mean(~is_clean) > _MANY_UNCLEAN
    if has_dark_counts and flash.start > 0:
        everything = signals[np.isfinite(charges_pe), :length]
        pulses = _with_earlier_tails(pulses, everything, flash.stop)
    return pulses, int(n_pe.max())


def _with_earlier_tails(pulses: Pulses, everything: Floats, stop: int) -> Pulses:
    """The pulses, with an estimate of what dark counts before the window add to their start.

    The cut removes dark counts in the window, but hardly the tails of earlier ones. That would look
    like an undershoot. In the mean of `everything`, the uncut waveforms, dark counts are level. So
    the two means differ in how far they fall from the start to the last quarter of the window.
    The flash ends at the sample `stop`.
    """
    late = slice(everything.shape[1] * 3 // 4, None)

    def late_level_and_area(rows: Floats) -> Floats:
        rows = rows - rows[:, : pulses.start].mean(axis=1, keepdims=True)
        areas = rows[:, pulses.start : stop].sum(axis=1)
        return np.column_stack([rows[:, late].mean(axis=1), areas])

    (clean_level, clean_area), _ = pulses.mean(late_level_and_area(pulses.each))
    levels, areas = late_level_and_area(everything).T
    to_one_pe = clean_area / areas.mean()
    lift = levels.mean() * to_one_pe - clean_level
    # Afterpulses and jitter change what is left of the pulse itself.
    error = math.hypot(levels.std() / math.sqrt(len(levels)) * to_one_pe, max(0.0, clean_level) / 2)
    trust = lift**2 / (lift**2 + error**2)
    return replace(pulses, earlier_tails=(trust * max(0.0, lift), math.sqrt(trust) * error))


def _require_pulses(count: int) -> None:
    if count < _FEWEST_PULSES:
        raise NotMeasurableError(
            "few_pulses", f"only {count} waveforms hold a clean pulse; record more"
        )


def _mean_pulse(signals: Floats, n_pe: Floats) -> Floats:
    """The pulse of one p.e. that fits waveforms of so many p.e. best."""
    return np.asarray(n_pe @ signals / (n_pe @ n_pe))


def _highest_whole_peak(height: float, step: float) -> int:
    """Up to which p.e. peak all pulses are used. One p.e. is `height` counts high.

    One p.e. has the true shape, unless it is so low that the digitizer's steps bend it. More events
    of one height do not average that out, but higher pulses do.
    """
    bending = _ROUNDING_STEPS * step / height
    return math.ceil(bending / _NOISE_WANTED) if bending > HARMLESS_SHARE else 1


def _n_needed(ascending_pe: Floats, weight: float, whole_up_to: int, spare: int = 1) -> int:
    """How many pulses to take, from the lowest on, until their squared p.e. add up to `weight`.

    The light's spread in time widens high peaks, so those above `whole_up_to` only fill up.
    """
    for_noise = int(np.searchsorted(np.cumsum(ascending_pe**2), spare * weight))
    in_whole_peaks = int(np.count_nonzero(ascending_pe <= whole_up_to))
    return max(for_noise, spare * _ENOUGH_PULSES, in_whole_peaks)


def _are_clean(residuals: Floats, pulse: Floats, n_pe: Floats) -> Marks:
    """Which rows have no dark count or afterpulse: nothing like `pulse` in their residual.

    The cut treats both signs alike, so that it adds no bias.
    """
    overlaps = fftconvolve(residuals, pulse[None, ::-1], axes=1)
    worst = np.abs(overlaps).max(axis=1)
    is_clean = np.zeros(len(n_pe), bool)
    quiet = math.inf
    # A rare low peak may consist of mistaken events, so it gets no wider cut than those above.
    for number in np.unique(n_pe)[::-1]:
        ranked = np.sort(worst[n_pe == number])
        place = min(len(ranked) - 1, max(8, len(ranked) // 20))
        quiet = min(quiet, ranked[place])
        is_clean |= (n_pe == number) & (worst <= _CLEAN_OVER_QUIET * quiet)
    return is_clean
