"""How a run's noise differs from white noise: pickup, slow drifts, or steady light."""

from typing import Any

import numpy as np

from sipmreco._physics.jit import Floats, Ints

SCALES = 5
"""Noise is measured over 1, 2, 4, 8 and 16 blocks."""


def noise_factors(volts: Floats, block: int, decay: float, floor: float, scales: int) -> Floats:
    """For each scale, the noise over what white noise would give; all ones if that is so.

    `decay` is that of a tail over one block, and `floor` the least noise of a sample. Only
    the first `scales` are measured.
    """
    count = volts.shape[1] // block
    if count < 8:
        return np.ones(SCALES)
    means = volts[:, : count * block].reshape(len(volts), count, block).mean(axis=2)
    summed = np.cumsum(np.pad(means - means.min(axis=1, keepdims=True), ((0, 0), (1, 0))), axis=1)
    floor /= np.sqrt(block)
    noises: list[float] = []
    pulses = np.zeros(summed.shape, np.int64)
    for span in (1 << scale for scale in range(SCALES)):
        measured = None
        if 4 * span <= count and span < 2**scales:
            sums, fading = summed[:, span:] - summed[:, :-span], decay**span
            rises = sums[:, span:] - fading * sums[:, :-span]
            measured = _quietest(sums, rises, span, fading, pulses, 15 * max(noises or [np.inf]))
        if measured and span > 2 and not _can_grow(noises[0], max(noises), measured):
            measured = None
        noises.append(max(floor, measured or (noises[-1] if noises else 0.0)))
        if span <= 2:  # pulses that stand out one by one are light, not noise
            limit = 4.5 * noises[-1] * np.sqrt(span * (1 + fading**2))
            pulses[:, span:-span] |= rises - np.median(rises, axis=1, keepdims=True) > limit
    factors = np.maximum(1.0, np.array(noises) / noises[0])
    by_chance = np.array([1, 1.2, 1.25, 1.5, 1.9]) * (1 + 1.2 / np.sqrt(len(volts)))
    return factors if (factors > by_chance).any() else np.ones(SCALES)


def _can_grow(white: float, before: float, after: float) -> bool:
    """Even the slowest pickup shows at half the span. What does not, is light."""
    return after**2 - white**2 < 200 * (before**2 - 0.95 * white**2)


def _quietest(
    sums: Floats, rises: Floats, span: int, fading: float, pulses: Ints, highest: float
) -> float | None:
    """The noise of a block as this span shows it, at the run's quietest time without light.

    The measure is a difference in which the baseline, tails and steady light cancel.
    """
    bends = rises[:, span:] - rises[:, :-span]
    typical = np.median(sums, axis=0) / span
    heights = np.max([typical[: -2 * span], typical[span:-span], typical[2 * span :]], axis=0)
    scatter = np.quantile(np.median(np.abs(sums / span - typical), axis=0), 0.15)
    highest += 12 * scatter / np.sqrt(len(sums))  # a median of few waveforms is itself noisy
    so_far = np.cumsum(pulses, axis=1)
    is_clear = so_far[:, 3 * span :] == so_far[:, : -3 * span]
    # Neighbouring times are pooled, so that few waveforms suffice.
    width = max(1, bends.shape[1] // max(4, min(len(bends) // 8, 32)))
    places = bends.shape[1] // width

    def pooled(values: np.typing.NDArray[Any]) -> np.typing.NDArray[Any]:
        return values[:, : places * width].T.reshape(places, -1)

    clear = pooled(is_clear)
    counts = clear.sum(axis=1)

    def medians(values: Floats) -> Floats:
        ordered = np.sort(np.where(clear, pooled(values), np.inf))
        return np.asarray(ordered[np.arange(places), counts // 2])

    spreads = 1.4826 * medians(np.abs(bends))
    dark = (np.abs(medians(bends)) <= 0.4 * spreads) & (
        pooled(heights[None]).max(axis=1) <= np.quantile(typical, 0.15) + highest
    )
    dark &= counts > 0.3 * clear.shape[1]
    gain = np.sqrt(span * (1 + (1 + fading) ** 2 + fading**2))
    # Noise is there at all times; a few dark places may be so by chance, within faint light.
    is_shown = dark.sum() > (0.3 * places if span > 2 else 0)
    noise = max(np.quantile(spreads[dark], 0.15) if is_shown else 0.0, _coherent(bends))
    return float(noise / gain) or None


def _coherent(bends: Floats) -> float:
    """The size of pickup that is in step with the trigger: unlike light, it swings all along."""
    common = np.median(bends, axis=0)
    size = float(np.quantile(np.abs(common), 0.3))
    swings = np.count_nonzero(np.diff(np.sign(common[np.abs(common) > size])))
    return 1.6 * size if swings >= 7 else 0.0
