"""What raw waveforms show, in words. This needs no sensor, no time step and no scale."""

import contextlib
import dataclasses
import functools

import numpy as np

from sipmreco._calibration.by_channel import sort_by_channel
from sipmreco._calibration.loading import Piece
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.traces.dark_samples import baselines_of, noise_of
from sipmreco._calibration.traces.flash_outline import find_flash
from sipmreco._calibration.traces.reading import Traces, read_traces
from sipmreco._physics.digitizer.mending import FEWEST_SAMPLES
from sipmreco._physics.jit import Floats
from sipmreco._survey.sampler import Readable, take_survey
from sipmreco.plugin import Waveforms

_WAVEFORMS = 4096
_LEARNING_SAMPLES = 2**14
_PULSE_OVER_NOISE = 24
_NEARLY_ALL = 0.9


class Look:
    """What some waveforms of one channel show."""

    def __init__(self, pieces: list[Piece]) -> None:
        self._raw = [piece.waveforms for piece in pieces]
        self.traces: Traces | None = None
        """None if every waveform is flat or too short."""
        with contextlib.suppress(NotMeasurableError):
            self.traces = read_traces(pieces, needs_scales=False)
        self._is_logic = self.traces is not None and _has_two_levels(self.traces)
        self._is_trigger = self.traces is not None and _is_of_one_height(self.traces)

    @property
    def polarity(self) -> str | None:
        """None where there are no pulses of light to be seen."""
        return None if self.traces is None or self._is_logic else self.traces.seen_polarity

    @property
    def rank(self) -> int:
        """2 for what looks like light, 1 for pulses that may be a trigger's, and 0 for none."""
        if self.polarity is None:
            return 0
        return 1 if self._is_trigger else 2

    @functools.cached_property
    def text(self) -> str:
        """The length, polarity, baseline, noise and clipping, and whatever is odd."""
        lengths = np.concatenate([np.diff(raw.offsets) for raw in self._raw])
        longest = "" if np.ptp(lengths) == 0 else f" to {lengths.max()}"
        facts = [f"length {lengths.min()}{longest} samples"]
        traces = self.traces
        if traces is None:
            facts.append("too short" if lengths.max() < FEWEST_SAMPLES else "flat: dead?")
            return ", ".join(facts)
        facts.append(f"polarity {traces.seen_polarity or 'unclear (no pulses seen)'}")
        baseline_and_noise = _baseline_and_noise(traces)
        facts += [*baseline_and_noise[:2], _clipping(traces), *baseline_and_noise[2:]]
        is_unsigned = self._raw[0].samples.dtype.kind == "u"
        oddities = {
            "are flat or empty": sum(map(_n_flat, self._raw)),
            "wrap below zero": is_unsigned * np.sum(traces.batch["samples"].min(axis=1) < 0),
            "hold NaN or infinity": sum(map(_n_not_finite, self._raw)),
        }
        facts += [f"{count} of {len(lengths)} {what}" for what, count in oddities.items() if count]
        if self._is_logic:
            facts.append("two levels: a logic pulse?")
        elif self._is_trigger and traces.seen_polarity and not traces.is_clipped.any():
            facts.append("all of one height: a logic pulse?")
        return ", ".join(facts)


def look_at(source: Readable) -> dict[int, Look]:
    """Each channel, from a few stretches of entries spread over the input."""
    # The file's times may be in any unit, or none, so the samples are taken as they are.
    pieces = [
        Piece(dataclasses.replace(found, sample_ns=None, times_ns=None), 0, "", {})
        for found, _ in take_survey(source, _WAVEFORMS)
        if len(found)
    ]
    by_channel = sort_by_channel(pieces).pieces if pieces else {}
    return {number: Look(of_channel) for number, of_channel in by_channel.items()}


def _baseline_and_noise(traces: Traces) -> list[str]:
    """These two facts, and a third if the baseline moves by more than the noise."""
    try:
        flash = find_flash(traces.signals)
    except NotMeasurableError:
        flash = None
    try:
        noise = noise_of(traces, flash, _LEARNING_SAMPLES)
    except NotMeasurableError:
        return ["no baseline seen"]
    level = traces.sign * np.median(baselines_of(traces, flash, noise).levels)
    facts = [f"baseline {level:.6g}", f"noise {noise.sample_rms:.3g}"]
    if noise.level and noise.level[1] > 2 * noise.sample_rms:
        facts.append(f"the baseline moves by {noise.level[1]:.3g} between events")
    return facts


def _clipping(traces: Traces) -> str:
    if not traces.is_clipped.any():
        return "clipping none seen"
    rail = traces.sign * np.median(traces.signals[traces.is_clipped].max(axis=1))
    return f"clipping at {rail:.6g} in {traces.is_clipped.sum()} of {len(traces)}"


def _n_flat(raw: Waveforms) -> int:
    """The waveforms that are too short to use, or that have one value throughout."""
    starts = raw.offsets[:-1]
    stops = raw.offsets[1:]
    changes_so_far = np.append(0, np.cumsum(raw.samples[1:] != raw.samples[:-1]))
    is_long = stops - starts >= FEWEST_SAMPLES
    n_changes = changes_so_far[stops[is_long] - 1] - changes_so_far[starts[is_long]]
    return len(raw) - int(np.count_nonzero(n_changes))


def _n_not_finite(raw: Waveforms) -> int:
    places = np.flatnonzero(~np.isfinite(raw.samples))
    return len(np.unique(np.searchsorted(raw.offsets, places, "right")))


def _heights_over_noise(traces: Traces) -> Floats:
    return np.asarray(
        np.ptp(traces.batch["samples"], axis=1) / np.median(traces.batch["roughness"])
    )


def _is_of_one_height(traces: Traces) -> bool:
    """Whether the pulses are nearly all clipped, or high and all alike, as a trigger's are."""
    low, high = np.percentile(_heights_over_noise(traces), [10, 90])
    is_alike = len(traces) > 4 and high - low < 2 and high > 5 * _PULSE_OVER_NOISE
    return bool(is_alike or traces.is_clipped.mean() > _NEARLY_ALL)


def _has_two_levels(traces: Traces) -> bool:
    """Whether the pulses jump to a plateau and back, with no tail."""
    pulses = traces.batch["samples"][_heights_over_noise(traces) > _PULSE_OVER_NOISE]
    shares = (pulses - pulses.min(axis=1, keepdims=True)) / np.ptp(pulses, axis=1, keepdims=True)
    n_high = np.sum(shares >= 0.8, axis=1)
    n_low = np.sum(shares <= 0.2, axis=1)
    n_between = shares.shape[1] - n_high - n_low
    is_square = 4 * n_between < np.minimum(n_high, n_low)
    return bool(is_square.sum() > _NEARLY_ALL * len(pulses))
