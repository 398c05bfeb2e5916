"""The mean pulse of one p.e., from clean waveforms aligned in time."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.signal import fftconvolve

from sipmreco._calibration.flash import Flash
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._physics.jit import Floats, Ints
from sipmreco._physics.quality import HARMLESS_SHARE

_NEAR_PEAK_PE = 0.35
_FEWEST_PULSES, _ENOUGH_PULSES = 20, 150
_MOST_SAMPLES = 2**22
_NOISE_WANTED = 0.008
"""On each sample of the mean, as a share of its height."""
_ROUNDING_STEPS = 0.2
"""Where noise does not cover the digitizer's steps, they bend a mean pulse by about this much."""
_PASSES = 8
_MANY_UNCLEAN = 0.25
_MOST_SCATTER = 1.5
"""Of empty waveforms, over that of lit ones. True ones scatter no more; the rest is for chance."""


@dataclass(frozen=True)
class Pulses:
    """Aligned waveforms, each divided by its number of p.e., that begin before their light."""

    each: Floats
    weights: Floats
    start: int
    highest_pe: int
    error_factor: float
    """By which subtracting the mean empty waveform has raised the mean's error."""
    earlier_tails: tuple[float, float] = 0.0, 0.0
    """How far light from before the window lifts the mean's first samples, and the error."""
    empty_mean: Floats = field(default_factory=lambda: np.zeros(0))
    """What the pulser adds to every waveform, where enough empty ones have shown it."""

    def pickup(self, length: int, flash: Flash) -> Floats:
        """That mean, in its place within the whole window."""
        first = flash.surroundings()[0]
        level = np.median(self.empty_mean) if len(self.empty_mean) else 0.0
        return np.pad(self.empty_mean - level, (first, length - first - len(self.empty_mean)))

    def mean(self, values: Floats) -> tuple[Floats, Floats]:
        """The mean of something that each waveform has, and its error."""
        mean = self.weights @ values
        variance = self.weights @ (values - mean) ** 2 / (len(values) - 1)
        return mean, self.error_factor * np.sqrt(variance)


def peak_numbers(charges_pe: Floats) -> Floats:
    """The p.e. peak that each charge lies in, or -1 if it lies between two or is NaN."""
    nearest = np.rint(charges_pe)
    return np.where(np.abs(charges_pe - nearest) < _NEAR_PEAK_PE, nearest, -1.0)


def empty_waveforms(signals: Floats, charges_pe: Floats, flash: Flash) -> Ints:
    """The rows that hold no flash, whose mean is therefore the pulser's pickup.

    A dark count in the baseline can cancel a flash's charge. With a trigger on the signal, all
    events at zero are of that kind. They then differ more from each other than lit events do.
    """
    numbers = peak_numbers(charges_pe)
    at_zero, lit = np.flatnonzero(numbers == 0), numbers[numbers >= 1]
    if len(at_zero) == 0 or len(lit) == 0:
        return at_zero

    def scatter(rows: Ints) -> float:
        smooth = uniform_filter1d(signals[rows[:1000]], flash.width, axis=1)
        return float(np.quantile((smooth - np.median(smooth, axis=0)).std(axis=1), 0.25))

    fullest = np.flatnonzero(numbers == np.argmax(np.bincount(lit.astype(int))))
    return at_zero if scatter(at_zero) <= _MOST_SCATTER * scatter(fullest) else at_zero[:0]


def clean_pulses(signals: Floats, charges_pe: Floats, flash: Flash, step: float) -> Pulses:
    """Choose from `signals`, which are above their baselines; NaN charges are left out.

    `step` is that of the digitizer, or zero.
    """
    unlit = empty_waveforms(signals, charges_pe, flash)
    first, after = flash.surroundings()
    signals = signals[:, first:after]
    start, most = flash.start - first, max(2 * _ENOUGH_PULSES, _MOST_SAMPLES // signals.shape[1])
    numbers = peak_numbers(charges_pe)
    chosen = np.flatnonzero(numbers >= 1)
    _require_pulses(len(chosen))
    chosen = chosen[np.argsort(numbers[chosen], kind="stable")]
    pe, some = numbers[chosen[:1000]], signals[chosen[:1000]]
    pulse = _mean(some, pe)
    noise = float(np.median(np.std(some - pe[:, None] * pulse, axis=0)))
    weight_wanted = (noise / pulse.max() / _NOISE_WANTED) ** 2
    highest = _highest_peak(pulse.max(), step if noise < step else 0.0)
    chosen = chosen[: _enough(numbers[chosen], weight_wanted, highest, spare=4)]
    chosen = chosen[:: math.ceil(len(chosen) / most)]
    pe, lit = numbers[chosen], signals[chosen]

    empty, empties = signals[unlit[:most]], math.inf
    empty_mean = np.zeros(0)
    if len(empty) >= max(_ENOUGH_PULSES, weight_wanted):  # they show the pick-up from the pulser
        quiet = empty
        for _ in range(_PASSES):
            quiet = empty[_are_clean(empty - quiet.mean(axis=0), pulse, np.zeros(len(empty)))]
        empty_mean = quiet.mean(axis=0)
        lit, empties = lit - empty_mean, len(quiet)

    prior = np.zeros(2 * max(1, flash.top - flash.start) + 1)
    for _ in range(_PASSES):
        shifts, prior = _shifts(lit, pe, pulse, prior)
        aligned = _shifted(lit, shifts, pe[:, None] * pulse)
        used = np.flatnonzero(is_clean := _are_clean(aligned - pe[:, None] * pulse, pulse, pe))
        pulse = _mean(aligned[used], pe[used])
    used = used[: _enough(pe[used], weight_wanted, highest)]
    _require_pulses(len(used))
    # Late pulses leave the window early; the mean ends where a fifth of them have.
    after, pe = lit.shape[1] - max(0, int(np.quantile(shifts, 0.8))), pe[used]
    pulses = Pulses(
        each=aligned[used, :after] / pe[:, None],
        weights=pe**2 / (pe @ pe),
        start=start,
        highest_pe=int(pe.max()),
        error_factor=math.sqrt(1 + pe.sum() ** 2 / (pe @ pe) / empties),
        empty_mean=empty_mean,
    )
    everything = signals[np.isfinite(charges_pe), :after]
    has_dark_counts = np.mean(~is_clean) > _MANY_UNCLEAN and start > 0
    return (
        _with_earlier_tails(pulses, everything, flash.stop - first) if has_dark_counts else pulses
    )


def _with_earlier_tails(pulses: Pulses, everything: Floats, stop: int) -> Pulses:
    """The cut removes dark counts in the window, but hardly the tails of earlier ones.

    That would look like an undershoot. In the mean of all waveforms, dark counts are level.
    """
    before, late = slice(pulses.start), slice(everything.shape[1] * 3 // 4, None)

    def fall_and_area(rows: Floats) -> Floats:
        rows = rows - rows[:, before].mean(axis=1, keepdims=True)
        return np.column_stack(
            [rows[:, late].mean(axis=1), rows[:, pulses.start : stop].sum(axis=1)]
        )

    (clean_fall, clean_area), _ = pulses.mean(fall_and_area(pulses.each))
    falls, areas = fall_and_area(everything).T
    scale = clean_area / areas.mean()
    lift = falls.mean() * scale - clean_fall
    # Afterpulses and jitter change what is left of the pulse itself.
    error = math.hypot(falls.std() / math.sqrt(len(falls)) * scale, max(0.0, clean_fall) / 2)
    trust = lift**2 / (lift**2 + error**2)
    return replace(pulses, earlier_tails=(trust * max(0.0, lift), math.sqrt(trust) * error))


def _require_pulses(count: int) -> None:
    if count < _FEWEST_PULSES:
        raise NotMeasurableError(
            "few_pulses", f"only {count} waveforms hold a clean pulse; record more"
        )


def _mean(signals: Floats, pe: Floats) -> Floats:
    return np.asarray(pe @ signals / (pe @ pe))


def _highest_peak(height: float, step: float) -> int:
    """One p.e. has the true shape, unless it is so low that the digitizer's steps bend it.

    More events of one height do not average that out, but higher pulses do.
    """
    bending = _ROUNDING_STEPS * step / height
    return math.ceil(bending / _NOISE_WANTED) if bending > HARMLESS_SHARE else 1


def _enough(ascending_pe: Floats, weight: float, highest: int, spare: int = 1) -> int:
    """How many pulses to take. The light's spread widens high peaks, so they only fill up.

    The peaks up to `highest` are taken whole.
    """
    by_noise = int(np.searchsorted(np.cumsum(ascending_pe**2), spare * weight))
    return max(by_noise, spare * _ENOUGH_PULSES, int(np.count_nonzero(ascending_pe <= highest)))


def _matched(signals: Floats, pulse: Floats) -> Floats:
    """The overlap with the pulse at every shift; the middle column has none."""
    return np.asarray(fftconvolve(signals, pulse[None, ::-1], axes=1))


def _are_clean(residuals: Floats, pulse: Floats, pe: Floats) -> NDArray[np.bool_]:
    """Those with no dark count or afterpulse. The cut is even-handed, so that it adds no bias."""
    worst = np.abs(_matched(residuals, pulse)).max(axis=1)
    clean, quiet = np.zeros(len(pe), bool), math.inf
    # A rare low peak may consist of mistaken events, so it gets no wider cut than those above.
    for number in np.unique(pe)[::-1]:
        ranked = np.sort(worst[pe == number])
        quiet = min(quiet, ranked[min(len(ranked) - 1, max(8, len(ranked) // 20))])
        clean |= (pe == number) & (worst <= 2.6 * quiet)
    return clean


def _shifts(lit: Floats, pe: Floats, pulse: Floats, prior: Floats) -> tuple[Ints, Floats]:
    """Each waveform's likeliest delay, and the logarithm of the delays' distribution.

    With that as the next prior, noise does not shake apart pulses that have no jitter.
    """
    length, reach = lit.shape[1], len(prior) // 2
    padded = np.pad(pulse, reach, mode="edge")
    moved = np.lib.stride_tricks.sliding_window_view(padded, length)[::-1]
    gain = 2 * pe[:, None] * (lit @ moved.T) - np.outer(pe**2, (moved**2).sum(axis=1))
    variance = np.median((lit**2).sum(axis=1) - gain.max(axis=1)) / length
    odds = (gain - gain.max(axis=1, keepdims=True)) / (2 * max(variance, 1e-12 * pulse.max() ** 2))
    for _ in range(20):
        chances = np.exp(odds + prior)
        prior = np.log((chances / chances.sum(axis=1, keepdims=True)).mean(axis=0) + 1e-9)
    return np.argmax(odds + prior, axis=1) - reach, prior


def _shifted(lit: Floats, shifts: Ints, filling: Floats) -> Floats:
    positions = np.arange(lit.shape[1]) + shifts[:, None]
    inside = np.clip(positions, 0, lit.shape[1] - 1)
    return np.where(positions == inside, np.take_along_axis(lit, inside, axis=1), filling)
