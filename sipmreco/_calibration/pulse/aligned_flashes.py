"""Bright flashes, aligned in time, with the charge of each."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve

from sipmreco._calibration.flash import Flash, find_flash
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.templates.averaging import Pulses
from sipmreco._physics.jit import Floats, Ints, Marks

FEWEST_FLASHES = 30
_PASSES = 3
_LIT_SIGMAS = 5.0
_MISFIT = 2.5
"""A flash with so many times the usual residual holds a second pulse, or a spike."""
_WIDTHS_DIFFER, _OVER_NOISE, _SHARPEST = 0.03, 1.4, 0.15
_GATED_SHARE, _GATE_MARGIN = 0.9, 4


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
    """The RMS that the baseline's noise gives a size."""
    sharpness_noise: float
    """That of the ratio of a fitted height to a size."""
    is_clean: Marks

    def pulses(self, chosen: Ints | slice = slice(None)) -> Pulses:
        """The chosen ones of the clean flashes, each scaled to the mean flash."""
        sizes = self.sizes[self.is_clean][chosen]
        each = self.aligned[self.is_clean][chosen] / sizes[:, None]
        return Pulses(each, sizes / sizes.sum(), self.outline.start, 0, 1.0)

    def sharpest(self) -> Ints | None:
        """Of the clean ones; None if their widths differ by no more than noise explains."""
        matched = self.mean - self.mean.mean()
        sharpness = self.pulses().each @ matched / (matched @ matched)
        misfits = np.sum(self.residuals() ** 2, axis=1)
        is_calm = self.is_clean.copy()  # dark counts beside the flash do not change its width
        is_calm[self.is_clean] = misfits <= np.median(misfits)
        noise = _measured(self.aligned, self.outline, is_calm).sharpness_noise
        if sharpness.std() < max(_WIDTHS_DIFFER, _OVER_NOISE * noise):
            return None
        return np.argsort(-sharpness)[: max(FEWEST_FLASHES, round(_SHARPEST * len(sharpness)))]

    def residuals(self) -> Floats:
        """What is left of the clean ones once size, baseline and sub-sample timing are fitted."""
        shapes = np.column_stack([self.mean, np.gradient(self.mean), np.ones(len(self.mean))])
        rows = self.aligned[self.is_clean]
        return np.asarray(rows - rows @ np.linalg.pinv(shapes).T @ shapes.T)


def gather_flashes(signals: Floats, flash: Flash, is_clipped: Marks) -> Flashes:
    """`signals` point up. Whole samples are shifted, since a template is the mean over a step."""
    if np.count_nonzero(~is_clipped) < max(FEWEST_FLASHES, 0.5 * len(signals)):
        reason = f"{is_clipped.mean():.0%} of the flashes clip; dim the light, or widen the range"
        raise NotMeasurableError("clipped", reason)
    aligned, shifts = signals, np.zeros(len(signals), np.int64)
    for _ in range(_PASSES):
        shifts = _shifts(signals, aligned[~is_clipped].mean(axis=0), flash)
        positions = np.clip(np.arange(signals.shape[1]) + shifts[:, None], 0, signals.shape[1] - 1)
        aligned = np.take_along_axis(signals, positions, axis=1)
        flash = find_flash(aligned[~is_clipped], sign=1.0)
    # Keep the part of the window that nine in ten flashes cover.
    earliest, latest = np.quantile(shifts, [0.05, 0.95]).astype(int)
    first, after = flash.surroundings()
    first, after = (
        max(first, min(-earliest, flash.start - 2)),
        min(after, signals.shape[1] - max(0, latest)),
    )
    aligned, outline = aligned[:, first:after], flash.shifted(-first, after - first)
    is_clean = (
        ~is_clipped
        & (positions[:, flash.start] > 0)
        & (positions[:, flash.top] < signals.shape[1] - flash.width)
    )
    for _ in range(_PASSES):
        if is_clean.sum() < FEWEST_FLASHES or outline.top + outline.width >= after - first:
            raise NotMeasurableError(
                "few_pulses",
                f"only {is_clean.sum()} waveforms hold one whole flash well above the noise; "
                "raise the light, or record more and longer waveforms",
            )
        flashes = _measured(aligned, outline, is_clean)
        is_clean = is_clean & (flashes.sizes > _LIT_SIGMAS * flashes.noise)
        is_clean &= _are_single(flashes) if is_clean.sum() >= FEWEST_FLASHES else is_clean
    return _measured(aligned, outline, is_clean)


def rise_times(pulse: Floats) -> Floats:
    """When the pulse last passes 10 and 90 % of its height before its top, in samples."""
    rising = np.minimum.accumulate(pulse[np.argmax(pulse) :: -1])[::-1]
    return np.asarray(np.interp([0.1, 0.9], rising / rising[-1], np.arange(len(rising))))


def _shifts(signals: Floats, mean: Floats, flash: Flash) -> Ints:
    """Each waveform's delay against `mean`, from the overlap with its main lobe."""
    first, after = max(0, flash.start - flash.width), flash.stop
    # Detail finer than the rise is noise, and aligning on it would put it into the template.
    rise = np.ptp(rise_times(mean[first:after] - mean[first]))
    lobe = gaussian_filter1d(mean, max(0.1, rise / 6))[first:after]
    lobe -= lobe.mean()
    padded = np.pad(signals - signals[:, :1], ((0, 0), (len(lobe), len(lobe))), mode="edge")
    overlaps = fftconvolve(padded, lobe[None, ::-1], mode="valid", axes=1)
    shifts = np.argmax(overlaps, axis=1) - len(lobe) - first
    return np.asarray(shifts - int(np.median(shifts)))


def _measured(aligned: Floats, outline: Flash, is_clean: Marks) -> Flashes:
    """A size is a plain sum, which does not depend on when within the flash a photon came."""
    mean = aligned[is_clean].mean(axis=0)
    mean -= mean[: max(1, outline.start)].mean()
    running = np.cumsum(mean[outline.start : outline.stop])
    stop = outline.start + int(np.argmax(running >= _GATED_SHARE * running[-1])) + _GATE_MARGIN
    in_gate = np.zeros(len(mean), bool)
    in_gate[max(1, outline.start - 1) : min(stop, outline.stop + 1, len(mean) - 1)] = True
    weights = np.where(in_gate, 1 / in_gate.sum(), -1 / np.count_nonzero(~in_gate))
    weights /= weights @ mean
    sizes = aligned @ weights
    residuals = aligned - np.outer(sizes, mean)
    levels = residuals[:, ~in_gate].mean(axis=1, keepdims=True)
    quiet = (residuals - levels)[is_clean] * ~in_gate
    # The weights meet noise with this covariance between samples so far apart.
    pairs = np.rint(_correlation((~in_gate)[None].astype(float)))
    covariance = _correlation(quiet) / np.maximum(pairs, 1) * (pairs > 0)
    matched = mean - mean.mean()
    noise, sharpness_noise = (
        math.sqrt(max(0.0, float(covariance @ _correlation(own[None]))))
        for own in (weights, matched / (matched @ matched) - weights)
    )
    return Flashes(aligned - levels, outline, mean, sizes, noise, sharpness_noise, is_clean)


def _correlation(rows: Floats) -> Floats:
    """The sum of the products at each lag, as a mean over the rows."""
    power = np.abs(np.fft.rfft(rows, 2 * rows.shape[1])) ** 2
    return np.fft.irfft(power.mean(axis=0))


def _are_single(flashes: Flashes) -> Marks:
    """A brighter flash may miss the mean shape by more, so the cut does not favour a size."""
    misfit = np.sqrt(np.mean(flashes.residuals() ** 2, axis=1))
    relative = flashes.sizes[flashes.is_clean] / np.median(flashes.sizes[flashes.is_clean])
    are_single = flashes.is_clean.copy()
    are_single[flashes.is_clean] = misfit <= _MISFIT * np.median(misfit) * np.maximum(1, relative)
    return are_single
