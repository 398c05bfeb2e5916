"""Telling which way the pulses point.

Each waveform with a clear pulse votes. Noise votes both ways, so a channel's votes count only where
their sum is significant.
"""

from collections.abc import Sequence

import numpy as np

from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats, Ints
from sipmreco._settings.config import Config
from sipmreco._survey.batches import by_channel, survey_batches
from sipmreco._survey.sampler import Survey
from sipmreco.plugin import Batch

_NAMES = {1: "positive", -1: "negative"}
_SURE = 10
"""The votes of a waveform whose baseline is seen before its pulse."""
_SIGMAS = 3.0
_PULSE_SIGMAS = 8.0
"""A waveform votes if it leans so far to one side."""
_PLAIN_SIGMAS = 30.0
"""A few votes that agree suffice if one of their pulses is so high."""


def find_polarities(config: Config, survey: Survey) -> Tables:
    """Settings that replace each `polarity = "auto"` by what the `survey` shows.

    The majority of the channels gives the shared one, and those that clearly differ get theirs.
    """

    def is_auto(channel: int) -> bool:
        """Whether the settings leave this channel's polarity open."""
        listed = config.channels.get(channel)
        return (listed.input if listed else config.input).polarity == "auto"

    if config.takes_charges:
        return {}
    is_shared_auto = config.input.polarity == "auto"
    if not is_shared_auto and all(row.input.polarity != "auto" for row in config.rows):
        return {}
    signs = _channel_signs(survey_batches(config, survey))
    signs = {channel: sign for channel, sign in signs.items() if is_auto(channel)}
    common = -1 if sum(signs.values()) < 0 else 1
    channels = {}
    for channel in {*signs, *filter(is_auto, config.channels)}:
        sign = signs.get(channel) or common
        if sign != common or not is_shared_auto:
            channels[str(channel)] = {"input": {"polarity": _NAMES[sign]}}
    tables: Tables = {}
    if is_shared_auto:
        tables["input"] = {"polarity": _NAMES[common]}
    if channels:
        tables["channels"] = channels
    return tables


def _channel_signs(batches: Sequence[Batch]) -> dict[int, int]:
    """For each channel, 1 if its pulses point up, -1 if they point down, and 0 if none shows."""
    balances: dict[int, int] = {}
    for batch in batches:
        for number, chosen in by_channel(batch):
            samples = batch["samples"][chosen, : batch.lengths[chosen].min()]
            sign = _sign_of(samples, float(np.median(batch["quantum"][chosen])))
            balances[number] = balances.get(number, 0) + sign * len(chosen)
    return {number: int(np.sign(balance)) for number, balance in balances.items()}


def polarity_of(samples: Floats, quantum: float) -> str | None:
    """Whether one channel's pulses are "positive" or "negative"; None if it shows none.

    `samples` is [waveform, sample], mended, and `quantum` is the digitizer's step.
    """
    return _NAMES.get(_sign_of(samples, quantum))


def _sign_of(samples: Floats, quantum: float) -> int:
    """1 if the pulses in `samples` [waveform, sample] point up, -1 if down, and 0 if none shows.

    Sure votes decide if they agree, or if their sum is significant. Otherwise the mean waveform
    does, and last the other votes.
    """
    means, noise = _block_means(samples, quantum, 128)
    votes = _votes(samples, means, noise, quantum)
    balance = votes.sum()
    is_high = np.ptp(means, axis=1) > _PLAIN_SIGMAS * noise
    is_plain = votes.all() or is_high[votes != 0].any()
    is_agreed = abs(balance) > 0.8 * np.abs(votes).sum() and is_plain
    is_decided = is_agreed or abs(balance) > _SIGMAS * np.linalg.norm(votes)
    if is_decided and np.abs(votes).max() == _SURE:
        return int(np.sign(balance))
    of_votes = int(np.sign(balance)) if is_decided else 0
    return _sign_of_mean(samples, quantum) or of_votes


def _sign_of_mean(samples: Floats, quantum: float) -> int:
    """The vote of the mean waveform: 1, -1 or 0. Even faint light at a fixed time shows there."""
    mean = samples.mean(axis=0, keepdims=True)
    for n_blocks in (128, 32):  # long blocks hide pickup
        means, noise = _block_means(mean, quantum / len(samples), n_blocks)
        each = _block_means(samples, quantum, n_blocks)[0]
        scatter = (each - each.mean(axis=1, keepdims=True)).std(axis=0).min()
        noise = np.maximum(noise, scatter / np.sqrt(len(samples)))
        vote = _votes(mean, means, noise, quantum / len(samples))[0]
        if vote:
            return int(np.sign(vote))
    return 0


def _block_means(samples: Floats, quantum: float, n_blocks: int) -> tuple[Floats, Floats]:
    """The `samples` averaged into about `n_blocks` blocks, and each waveform's noise in these.

    The noise is the median step from one block to the next, with a floor from the digitizer's
    `quantum`.
    """
    block = max(1, samples.shape[1] // n_blocks)
    count = samples.shape[1] // block
    means = samples[:, : count * block].reshape(len(samples), count, block).mean(axis=2)
    return means, np.maximum(np.median(np.abs(np.diff(means)), axis=1), 0.3 * quantum / block**0.5)


def _votes(samples: Floats, means: Floats, noise: Floats, quantum: float) -> Ints:
    """Each waveform's vote: positive or negative as its pulse is, and zero without a clear one.

    A vote is 1, or `_SURE` if the baseline is seen before the pulse and the trace returns to it.
    `means` and `noise` are from `_block_means`.
    """
    count = means.shape[1]
    highest = means.max(axis=1)
    lowest = means.min(axis=1)
    span = highest - lowest

    def seen_from(baseline: Floats) -> Ints:
        """The side of this baseline to which each waveform clearly reaches further, or zero."""
        lean = (highest - baseline) - (baseline - lowest)
        is_clear = np.abs(lean) > np.maximum(_PULSE_SIGMAS * noise, 0.2 * span)
        return np.asarray(np.sign(lean) * is_clear, np.int64)

    # A flat start is the baseline. Otherwise the window may open on light, so three places vote.
    start = means[:, : max(3, count // 16)]
    end = means[:, -start.shape[1] :]
    starts_flat = np.ptp(start, axis=1) < np.maximum(6 * noise, 0.005 * span)
    starts_flat &= np.ptp(start, axis=1) < 3 * np.ptp(end, axis=1) + noise
    three = seen_from(samples[:, 0]) + seen_from(np.median(means, axis=1)) + seen_from(means[:, -1])
    sure = np.where(starts_flat, seen_from(start.mean(axis=1)), seen_from(samples[:, 0]))
    # A trace that never comes back may as well have opened on a plateau of light.
    returns = np.abs(means[:, -1] - samples[:, 0]) < 0.9 * span
    ends_flat = np.ptp(means[:, count // 2 :], axis=1) < 0.2 * span
    # An end without the noise of the start is no baseline, but a rail.
    ends_flat &= (np.ptp(end, axis=1) > 0) | (np.ptp(start, axis=1) == 0)
    sure *= np.where(returns, _SURE, np.where(ends_flat, -1, 1))
    votes = np.where(starts_flat | _has_early_onset(samples, quantum), sure, np.sign(three))
    # Pickup swings to and fro about its middle, wherever it starts.
    swings = np.diff(means > (highest + lowest)[:, None] / 2).sum(axis=1)
    is_pickup = (swings >= 3) & (seen_from(np.median(means, axis=1)) == 0) & ~starts_flat
    return np.asarray(votes * ~is_pickup)


def _has_early_onset(samples: Floats, quantum: float) -> np.typing.NDArray[np.bool_]:
    """Whether the trace leaves its first value with a kink, as a tail or a plateau would not."""
    early = samples[:, :256]
    noise = np.maximum(0.6 * np.median(np.abs(np.diff(early, 2)), axis=1), 0.3 * quantum)
    away = np.abs(early - early[:, :2].mean(axis=1, keepdims=True))
    threshold = np.maximum(6 * noise, 0.005 * np.ptp(samples, axis=1))
    onset = np.argmax(away > threshold[:, None], axis=1)
    rows = np.arange(len(early))
    later = np.maximum.accumulate(away, axis=1)[rows, np.minimum(2 * onset, early.shape[1] - 1)]
    return np.asarray((onset >= 3) & (later > 3.5 * threshold))
