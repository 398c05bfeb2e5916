"""Telling which way the pulses point."""

from collections.abc import Sequence

import numpy as np

from sipmreco._physics.jit import Floats, Ints, Marks
from sipmreco.plugin import Batch

_SURE = 10
"""The votes of a waveform whose baseline is seen before its pulse."""


def count_votes(batches: Sequence[Batch]) -> dict[int, tuple[int, int]]:
    """For each channel, the votes for pulses that point up and for those that point down."""
    counts: dict[int, tuple[int, int]] = {}
    for batch in batches:
        usable = batch.lengths > 0
        if not usable.any():
            continue
        samples = batch["samples"][usable, : batch.lengths[usable].min()]
        channels, quantum = batch["channel"][usable], float(np.median(batch["quantum"][usable]))
        votes = _votes(samples, quantum)
        for channel in np.unique(channels):
            own = _with_the_means(votes[channels == channel], samples, channels == channel, quantum)
            up, down = counts.get(int(channel), (0, 0))
            counts[int(channel)] = (up + int(own[own > 0].sum()), down - int(own[own < 0].sum()))
    return counts


def polarity_of(samples: Floats, quantum: float) -> str | None:
    """For the mended waveforms of one channel; None if they show no pulse."""
    balance = _with_the_means(_votes(samples, quantum), samples, slice(None), quantum).sum()
    return "positive" if balance > 0 else "negative" if balance < 0 else None


def _with_the_means(votes: Ints, samples: Floats, chosen: Marks | slice, quantum: float) -> Ints:
    """Where no single waveform is sure, their mean may show more."""
    if np.abs(votes).max() >= _SURE or len(votes) == 1:
        return votes
    mean = samples[chosen].mean(axis=0, keepdims=True)
    fine, coarse = (_votes(mean, quantum / len(votes), n_blocks) for n_blocks in (128, 32))
    return np.append(votes, np.where(fine, fine, coarse) * len(votes))  # long blocks hide pickup


def _votes(samples: Floats, quantum: float, n_blocks: int = 128) -> Ints:
    """Positive or negative, by how sure each waveform is; zero where it has no clear pulse."""
    block = max(1, samples.shape[1] // n_blocks)
    count = samples.shape[1] // block
    means = samples[:, : count * block].reshape(len(samples), count, block).mean(axis=2)
    noise = np.maximum(np.median(np.abs(np.diff(means)), axis=1), 0.3 * quantum / block**0.5)
    highest, lowest = means.max(axis=1), means.min(axis=1)
    span = highest - lowest

    def seen_from(baseline: Floats) -> Ints:
        lean = (highest - baseline) - (baseline - lowest)
        return np.where(np.abs(lean) > np.maximum(8 * noise, 0.2 * span), np.sign(lean), 0).astype(
            int
        )

    # A flat start is the baseline. Otherwise the window may open on light, so three places vote.
    start = means[:, : max(3, count // 16)]
    starts_flat = np.ptp(start, axis=1) < np.maximum(6 * noise, 0.005 * span)
    starts_flat &= np.ptp(start, axis=1) < 3 * np.ptp(means[:, -start.shape[1] :], axis=1) + noise
    three = seen_from(samples[:, 0]) + seen_from(np.median(means, axis=1)) + seen_from(means[:, -1])
    sure = np.where(starts_flat, seen_from(start.mean(axis=1)), seen_from(samples[:, 0]))
    # A trace that never comes back may as well have opened on a plateau of light.
    returns = np.abs(means[:, -1] - samples[:, 0]) < 0.9 * span
    ends_flat = np.ptp(means[:, count // 2 :], axis=1) < 0.2 * span
    sure *= np.where(returns, _SURE, np.where(ends_flat, -1, 1))
    return np.where(starts_flat | _has_early_onset(samples, quantum), sure, np.sign(three))


def _has_early_onset(samples: Floats, quantum: float) -> np.typing.NDArray[np.bool_]:
    """Whether the trace leaves its first value with a kink, as a tail or a plateau would not."""
    early = samples[:, :256]
    noise = np.maximum(0.6 * np.median(np.abs(np.diff(early, 2)), axis=1), 0.3 * quantum)
    away = np.abs(early - early[:, :2].mean(axis=1, keepdims=True))
    threshold = np.maximum(6 * noise, 0.005 * np.ptp(samples, axis=1))
    onset, rows = np.argmax(away > threshold[:, None], axis=1), np.arange(len(early))
    later = np.maximum.accumulate(away, axis=1)[rows, np.minimum(2 * onset, early.shape[1] - 1)]
    return np.asarray((onset >= 3) & (later > 3.5 * threshold))
