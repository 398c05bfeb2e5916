"""A rough look at raw waveforms, which needs no sensor, no time step and no scale."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._chain.batching import channel_numbers, padded
from sipmreco._io.root.nested import offsets_of
from sipmreco._physics.digitizer.mending import (
    FEWEST_SAMPLES,
    describe_raw,
    mend_samples,
    mend_values,
)
from sipmreco._physics.jit import Floats, Ints, Records
from sipmreco._survey.polarity import polarity_of
from sipmreco._survey.sampler import Readable, take_survey

_WAVEFORMS = 4096
_PULSE_OVER_NOISE = 8
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Look:
    """What some waveforms of one channel show."""

    text: str
    polarity: str | None = None
    """None where there are no pulses of light to be seen."""
    is_suspect: bool = False
    """Whether the pulses are nearly all clipped or all of one height, as a trigger's are."""
    samples: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """The waveforms, cut to one length."""

    @property
    def rank(self) -> int:
        """2 for what looks like light, 1 for suspect pulses, and 0 for none."""
        return 0 if self.polarity is None else 2 - self.is_suspect


def look_at(source: Readable) -> dict[int, Look]:
    """Each channel, from a few stretches of entries spread over the input."""
    by_channel: dict[int, list[NDArray[Any]]] = {}
    for found, _ in take_survey(source, _WAVEFORMS):
        rows = np.split(found.samples, found.offsets[1:-1])
        for channel, row in zip(channel_numbers(found).tolist(), rows, strict=False):
            by_channel.setdefault(channel, []).append(row)
    return {channel: _look_at_rows(by_channel[channel]) for channel in sorted(by_channel)}


def _look_at_rows(rows: list[NDArray[Any]]) -> Look:
    lengths = np.array([len(row) for row in rows])
    shortest, longest = lengths.min(), lengths.max()
    length = f"length {shortest}" + (f" to {longest}" if longest > shortest else "") + " samples"
    raw = padded(np.concatenate(rows), offsets_of(lengths)[:-1], lengths)
    waves = describe_raw(raw, lengths)
    values, _ = mend_values(raw, waves)
    is_alive = (lengths >= FEWEST_SAMPLES) & (np.ptp(values, axis=1) > 0)
    alive = [row[:n] for row, n in zip(values[is_alive], lengths[is_alive], strict=True)]
    if not alive:
        return Look(f"{length}, " + ("too short" if longest < FEWEST_SAMPLES else "flat: dead?"))
    common = int(np.quantile(lengths[is_alive], 0.1, method="higher"))
    samples = values[is_alive & (lengths >= common), :common]
    polarity = polarity_of(samples, float(np.median(waves["quantum"][is_alive])))
    levels, noise = _baselines(alive)
    level = float(np.median(levels))
    is_logic = _has_two_levels(alive, noise)
    rails = _rails(raw[is_alive], lengths[is_alive], polarity)
    facts = [
        length,
        f"polarity {polarity or 'unclear (no pulses seen)'}",
        f"baseline {level:.6g}",
        f"noise {noise:.3g}",
        f"clipping at {np.median(rails):.6g} in {len(rails)} of {len(rows)}"
        if len(rails)
        else "clipping none seen",
    ]
    if (movement := 1.48 * np.median(abs(levels - level))) > 2 * noise > 0:
        facts.append(f"the baseline moves by {movement:.3g} between events")
    oddities = {
        "are flat or empty": len(rows) - len(alive),
        "wrap below zero": waves["wrapped"].sum(),
        "hold NaN or infinity": (~np.isfinite(raw)).any(axis=1).sum(),
    }
    facts += [f"{count} of {len(rows)} {what}" for what, count in oddities.items() if count]
    heights = np.ptp(samples, axis=1)
    low, high = np.percentile(heights, [10, 90])
    is_suspect = len(rails) > _NEARLY_ALL * len(alive)
    is_suspect |= len(heights) > 4 and high - low < 2 * noise < high / _PULSE_OVER_NOISE**2
    if is_logic:
        facts.append("two levels: a logic pulse?")
    elif is_suspect and polarity:
        facts.append("all of one height: a logic pulse?")
    return Look(", ".join(facts), None if is_logic else polarity, is_suspect, samples)


def _rails(raw: NDArray[Any], lengths: Ints, polarity: str | None) -> Floats:
    """The value at which it clips, for each waveform that `reco` would flag so."""
    waves: Records = describe_raw(raw, lengths)
    waves["polarity"] = -1.0 if polarity == "negative" else 1.0
    mend_samples(raw, waves)
    return np.asarray(waves["rail"][np.isfinite(waves["rail"])])


def _baselines(rows: list[Floats]) -> tuple[Floats, float]:
    """Each row's level and the noise, at the start of the window unless its end is much calmer."""
    heads = [row[: max(len(row) // 16, FEWEST_SAMPLES)] for row in rows]
    tails = [row[-len(head) :] for row, head in zip(rows, heads, strict=True)]
    at_start = _noise(heads)
    at_end = _noise(tails)
    # An end that is calm only because it clips lies far from the first sample.
    returns = abs(np.median([row[-1] - row[0] for row in rows])) <= 3 * at_start
    parts = tails if 1.5 * at_end < at_start and (at_end > 0 or returns) else heads
    return np.array([part.mean() for part in parts]), _noise(parts)


def _noise(parts: list[Floats]) -> float:
    """The typical RMS of these stretches of baseline.

    Noise below one count leaves most stretches flat, so then the mean serves for the median.
    """
    variances = np.sort([part.var(ddof=1) for part in parts])
    return float(np.sqrt(np.median(variances) or variances[: len(parts) * 9 // 10 + 1].mean()))


def _has_two_levels(rows: list[Floats], noise: float) -> bool:
    """Whether pulses jump to a plateau and back, with no tail."""
    pulses = [row for row in rows if np.ptp(row) > 3 * _PULSE_OVER_NOISE * noise]
    heights = [(row - row.min()) / np.ptp(row) for row in pulses]
    square = [
        (abs(h - 0.5) < 0.3).sum() * 4 < min((h >= 0.8).sum(), (h <= 0.2).sum()) for h in heights
    ]
    return sum(square) > 0.9 * len(square)
