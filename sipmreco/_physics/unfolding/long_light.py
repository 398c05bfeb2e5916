"""Finding light that fills much of a run's window: a long flash, or a scintillator's slow part.

In one trace it looks like slow noise. In the run's mean it lies above the baseline from before the
flash, and after the flash it only ever fades, which neither a drift nor pickup does.
"""

import math

import numpy as np
import scipy.linalg
import scipy.ndimage

from sipmreco._physics.jit import Floats

NEGLIGIBLE_SHARE = 0.003
"""A tail with no more than this share of the usual count needs no cells of its own."""
_BINS, _PARTS = 64, 6
"""The window is unfolded in so many bins, and what follows the flash is judged in so many parts."""
_ONSET_SHARE, _FLASH_SHARE = 0.05, 0.2
"""A flash begins at the first share of its height, and ends at the second share of its light."""
_SIGMAS = 3.0


def long_light(pulse: Floats, means_v: Floats) -> slice:
    """The cells from the flash until its light has faded, from a run's block means."""
    onset = _onset(means_v.mean(axis=0)) - _onset(np.append(0.0, pulse)) - 1
    size = max(1, (len(pulse) - onset) // _BINS)
    count, dark_v = (len(pulse) - onset) // size, means_v[:, : max(0, onset - onset // 8)]
    if dark_v.shape[1] < 4 or count < 3 * _PARTS:
        return slice(0)
    binned_v = means_v[:, onset:][:, : count * size].reshape(-1, count, size).mean(axis=2)
    binned = np.diff(np.cumsum(pulse[: count * size]).reshape(count, size).mean(axis=1), prepend=0)
    design = scipy.linalg.toeplitz(binned, 0 * binned)
    inverse = np.linalg.solve(design.T @ design + 1e-6 * binned @ binned * np.eye(count), design.T)
    inverse = scipy.ndimage.convolve1d(inverse, [0.25, 0.5, 0.25], axis=0)  # sharp flashes ring
    light = (binned_v - dark_v.mean(axis=1, keepdims=True)) @ inverse.T
    usual, totals = light.mean(axis=0), light.sum(axis=1)
    shown = usual[: count - 1 - np.argmax(binned)]  # later light hardly shows within the window
    stop = _flash_stop(shown)
    if (length := (len(shown) - stop) // _PARTS) < 1 or totals.mean() <= 0:
        return slice(0)

    flash = np.arange(count) < stop
    parts = 1.0 * ((np.arange(count) - stop) // length == np.arange(_PARTS)[:, None])
    tests = np.vstack([flash, parts[0], parts[0] - parts[-1], np.diff(parts, axis=0), -parts])
    scatter = light - totals[:, None] * usual / totals.mean()
    errors = np.linalg.norm(scatter @ tests.T, axis=0) / max(1, len(light) - 1)
    # Whatever pattern the mean trace has before the flash, its baseline may have later.
    pattern_v = np.std([part.mean() for part in np.array_split(dark_v, 4, axis=1)])
    on_bins = tests @ inverse
    of_pattern = pattern_v * np.hypot(np.linalg.norm(on_bins, axis=1), on_bins.sum(axis=1))
    errors, least = np.maximum(errors, of_pattern), NEGLIGIBLE_SHARE * usual.sum()
    is_lit, glows, fades, *contradicts = tests @ usual > np.maximum(_SIGMAS * errors, least)
    if not is_lit or any(contradicts) or not ((glows and fades) or stop > count // 4):
        return slice(0)
    # The light goes on unseen after it has sunk into the noise.
    early, late = np.maximum(least, parts[:2] @ usual)
    decay = np.clip((late + errors[1]) / early, 0.01, 0.99)
    lasting = (1 + math.log(least * (1 - decay) / early) / math.log(decay)) * (glows and fades)
    return slice(onset, onset + size * round(stop + length * lasting))


def _onset(values: Floats) -> int:
    """The last place before the top at which the values have hardly risen."""
    risen = (values - values[0])[: np.argmax(values) + 1]
    return int(np.flatnonzero(risen <= _ONSET_SHARE * risen[-1])[-1])


def _flash_stop(light: Floats) -> int:
    """After the bins that hold most light beyond a share of the brightest's, with two to spare."""
    return int(np.argmax(np.cumsum(np.append(0, light - _FLASH_SHARE * light.max(initial=0))))) + 2
