"""Bright flashes, aligned in time, with the charge of each."""

from typing import NamedTuple

import numpy as np

from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.templates.averaging import Pulses
from sipmreco._calibration.traces.alignment import find_delays, without_delays
from sipmreco._calibration.traces.flash_outline import Flash, find_flash
from sipmreco._calibration.traces.summary import Summary
from sipmreco._physics.jit import Floats, Ints, Marks

FEWEST_FLASHES = 8
_PASSES = 3
_LIT_SIGMAS = 5.0
_MISFIT = 2.5
"""A flash with so many times the usual residual holds a second pulse, or a spike."""
_WIDTHS_DIFFER = 0.03
_OVER_NOISE = 1.4
"""Widths differ if they scatter by more than that share, and by so many times their noise."""
_SHARPEST_SHARE = 0.15
_FEWEST_SHARPEST = 30
_GATED_SHARE = 0.9
_GATE_MARGIN = 4
"""The gate holds that share of the mean flash, and so many samples more."""


class Flashes(NamedTuple):
    """One row for each waveform, in the order of the run."""

    aligned: Floats
    """The samples around the flash, above their baseline."""
    outline: Flash
    """Within these rows."""
    mean: Floats
    sizes: Floats
    """The charge, in units of that of `mean`."""
    noise: float
    """The RMS that noise and dark counts give a size."""
    sharpness_noise: float
    """That of the ratio of a fitted height to a size."""
    is_clean: Marks

    def pulses(self, chosen: Ints | slice = slice(None)) -> Pulses:
        """The chosen ones of the clean flashes, each scaled to the mean flash."""
        sizes = self.sizes[self.is_clean][chosen]
        each = self.aligned[self.is_clean][chosen] / sizes[:, None]
        return Pulses(each, sizes / sizes.sum(), self.outline.start)

    def sharpest(self) -> Ints | None:
        """The narrowest of the clean flashes; None if all are as wide as noise lets one tell."""
        sharpness = self.pulses().each @ _height_filter(self.mean)
        if sharpness.std() < max(_WIDTHS_DIFFER, _OVER_NOISE * self.sharpness_noise):
            return None
        count = max(_FEWEST_SHARPEST, round(_SHARPEST_SHARE * len(sharpness)))
        return np.argsort(-sharpness)[:count]

    def residuals(self) -> Floats:
        """What is left of the clean ones once size, level and sub-sample timing are fitted."""
        shapes = np.column_stack([self.mean, np.gradient(self.mean), np.ones(len(self.mean))])
        rows = self.aligned[self.is_clean]
        return np.asarray(rows - rows @ np.linalg.pinv(shapes).T @ shapes.T)


def gather_flashes(summary: Summary) -> Flashes:
    """Align the flashes of a run, and find those that are whole, single and well lit.

    Raises `NotMeasurableError` if too few are.
    """
    signals = summary.signals
    n_samples = signals.shape[1]
    is_clipped = summary.traces.is_clipped
    if np.count_nonzero(~is_clipped) < max(FEWEST_FLASHES, 0.5 * len(signals)):
        reason = f"{is_clipped.mean():.0%} of the flashes clip; dim the light, or widen the range"
        raise NotMeasurableError("clipped", reason)
    flash = summary.flash
    aligned = signals
    for _ in range(_PASSES):
        lobe_start = max(0, flash.start - flash.width)
        lobe = aligned[~is_clipped, lobe_start : flash.stop].mean(axis=0)
        delays = find_delays(signals, lobe, lobe_start, n_samples, summary)
        delays -= int(np.median(delays))
        aligned = without_delays(signals, delays)
        flash = find_flash(aligned[~is_clipped])
    is_whole = (flash.start + delays > 0) & (flash.top + flash.width + delays < n_samples)

    # Keep the part of the window that nine in ten flashes cover.
    earliest, latest = np.quantile(delays, [0.05, 0.95]).astype(int)
    first, after = flash.surroundings()
    first = max(first, min(-earliest, flash.start - 2))
    after = min(after, n_samples - max(0, latest))
    if is_whole.sum() < FEWEST_FLASHES or flash.top + flash.width >= after:
        raise NotMeasurableError(
            "cut_tail", "the window ends before most flashes have fallen; record a longer one"
        )
    aligned = aligned[:, first:after]
    outline = flash.within(first, after)
    # The baselines lie beneath the dark counts, whose mean is no part of a flash.
    aligned = aligned - np.median(aligned[:, : outline.start].mean(axis=0))
    is_clean = is_whole & ~is_clipped
    for _ in range(_PASSES):
        _require_flashes(is_clean)
        flashes = _measured(aligned, outline, is_clean, summary)
        is_clean = is_clean & (flashes.sizes > _LIT_SIGMAS * flashes.noise)
        _require_flashes(is_clean)
        is_clean &= _are_single(flashes)
    _require_flashes(is_clean)
    return _measured(aligned, outline, is_clean, summary)


def _require_flashes(is_clean: Marks) -> None:
    if is_clean.sum() < FEWEST_FLASHES:
        raise NotMeasurableError(
            "few_pulses",
            f"only {is_clean.sum()} waveforms hold one flash well above the noise; raise the light",
        )


def _measured(aligned: Floats, outline: Flash, is_clean: Marks, summary: Summary) -> Flashes:
    """The flashes with their sizes, relative to the mean of those that are clean.

    A size is a plain sum, which does not depend on when within the flash a photon came.
    """
    mean = aligned[is_clean].mean(axis=0)
    so_far = np.cumsum(mean[outline.start : outline.stop])
    stop = outline.start + int(np.argmax(so_far >= _GATED_SHARE * so_far[-1])) + _GATE_MARGIN
    weights = np.zeros(len(mean))
    weights[max(0, outline.start - 1) : min(stop, outline.stop + 1)] = 1.0
    weights /= weights @ mean
    noise = summary.scatter_in(weights)
    sharpness_noise = summary.noise_in(_height_filter(mean) - weights)
    return Flashes(aligned, outline, mean, aligned @ weights, noise, sharpness_noise, is_clean)


def _height_filter(mean: Floats) -> Floats:
    """The weights that fit the size of `mean` to a waveform, whatever its level."""
    centred = mean - mean.mean()
    return np.asarray(centred / (centred @ centred))


def _are_single(flashes: Flashes) -> Marks:
    """Which flashes are clean, and fit the mean shape as well as most do.

    A brighter flash may miss that shape by more, so that the cut does not favour a size.
    """
    misfits = np.sqrt(np.mean(flashes.residuals() ** 2, axis=1))
    sizes = flashes.sizes[flashes.is_clean]
    allowed = _MISFIT * np.median(misfits) * np.maximum(1, sizes / np.median(sizes))
    are_single = flashes.is_clean.copy()
    are_single[flashes.is_clean] = misfits <= allowed
    return are_single
