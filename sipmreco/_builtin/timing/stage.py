"""The stage behind `output.timing`."""

import functools
import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pydantic

from sipmreco._builtin import recorded
from sipmreco._builtin.timing import pulses
from sipmreco._builtin.timing.edge_fit import Recorded, learn_lights
from sipmreco._builtin.timing.edge_light import EdgeLight
from sipmreco._builtin.timing.edge_noise import EdgeNoise, measure_noise
from sipmreco._builtin.timing.timers import NO_RAIL, TIMER_KEY, Timers, as_steps, from_steps
from sipmreco._builtin.timing.trial_flashes import WHOLE_PULSE_NS, Channel
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats, Ints, Records
from sipmreco.plugin import Batch, Field, Run, Settings, Stage

_NONE = "; -1 if none"
_CLEAR_SIGMAS = 3.0
_PLAIN_SIGMAS = 20.0
_TOWERING = 3.0
"""A top of so much noise, and so many times as high as any timed pulse, is a pulse in any case."""
_TIMED = np.dtype([("arrival_ns", "f8"), ("error_ns", "f8"), ("height_v", "f8"), ("is_clear", "?")])


class TimingSettings(Settings):
    """Without `threshold_v` or `fraction`, ten levels are weighted to suit each pulse."""

    threshold_v: float | None = pydantic.Field(
        None, gt=0, le=1e6, description="Use only this level above the baseline"
    )
    fraction: float | None = pydantic.Field(
        None, gt=0, lt=1, description="Use only this share of each pulse's height"
    )
    offset_ns: float = pydantic.Field(
        0.0, ge=-1e12, le=1e12, description="The channel's delay, which is subtracted"
    )
    edges: dict[int, EdgeLight] | None = pydantic.Field(
        None, description="Learnt: how each channel's light rises"
    )
    noises: dict[int, EdgeNoise] | None = pydantic.Field(
        None, description="Learnt: each channel's noise before its pulses"
    )

    @pydantic.model_validator(mode="after")
    def _has_one_level(self) -> Self:
        if self.threshold_v and self.fraction:
            raise ValueError("give threshold_v or fraction, not both")
        return self


class Timing(Stage):
    """Gives the time at which the light began, from the rising edge; joins the chain by itself."""

    Settings = TimingSettings
    channel_keys = ("threshold_v", "fraction", "offset_ns")
    needs = (*recorded.NEEDS, *pulses.NEEDS, "channel", "roughness", "noise")
    gives = (
        Field("arrival_ns", "ns", f"When the light began, after the first sample{_NONE}"),
        Field("arrival_ns_err", "ns", f"Its statistical error{_NONE}", "float32"),
        Field("pulse_arrival_ns", "ns", f"When the pulse's light began{_NONE}", per="pulse"),
        Field(
            "pulse_arrival_ns_err", "ns", f"Its statistical error{_NONE}", "float32", per="pulse"
        ),
    )
    fills_in = True

    def __init__(self, settings: TimingSettings, run: Run) -> None:
        super().__init__(settings, run)
        self._offsets_ns = np.array([of_row.offset_ns for of_row in run.settings])
        self._lights = settings.edges or {}
        commonest = Counter(self._lights.values()).most_common(1)
        self._usual_light = commonest[0][0] if commonest else None
        self._noises = settings.noises or {}
        self._with_noise = np.array(list(self._noises), np.int64)
        self._timers = functools.lru_cache(maxsize=64)(self._make_timers)

    def process(self, batch: Batch) -> dict[str, Any]:
        """Time each pulse. A waveform has the time of its first that matters."""
        if not self.run.wanted & {field.name for field in self.gives}:  # as for the band
            return {}
        found = pulses.pulses_of(batch)
        of_pulses = self._time(batch, found)
        of_waveforms = _untimed(len(batch))
        leading = found.leading(of_pulses["is_clear"])
        of_waveforms[found.spans.owners[leading]] = of_pulses[leading]

        # Where the unfolding has failed, the edge may still be plain to see.
        counted_v = of_pulses["height_v"] * (found.charge_pe > 0)
        missed = self._missed(batch, found.spans.owners, counted_v)
        of_missed = self._time(batch, found.whole(missed))
        of_waveforms[missed[of_missed["is_clear"]]] = of_missed[of_missed["is_clear"]]
        return {
            "arrival_ns": of_waveforms["arrival_ns"],
            "arrival_ns_err": of_waveforms["error_ns"],
            **found.spans.fields(
                arrival_ns=of_pulses["arrival_ns"], arrival_ns_err=of_pulses["error_ns"]
            ),
        }

    def learn(self, batches: Sequence[Batch]) -> Tables:
        """Measure the noise and fit the light of each channel for which the settings lack them."""
        channels: dict[int, Recorded] = {}
        for batch in batches:
            for number, of_batch in self._by_channel(batch):
                if number not in channels or len(of_batch.charge_pe) > len(
                    channels[number].charge_pe
                ):
                    channels[number] = of_batch
        _warn_of_high_thresholds(channels)
        noises = {number: one.channel.noise for number, one in channels.items()} | self._noises
        unknown = {number: one for number, one in channels.items() if number not in self._lights}
        learnt: dict[str, Mapping[int, Settings]] = {
            "edges": learn_lights(unknown) | self._lights,
            "noises": noises,
        }
        return {
            key: {str(number): values[number].model_dump(mode="json") for number in sorted(values)}
            for key, values in learnt.items()
        }

    def _by_channel(self, batch: Batch) -> Iterator[tuple[int, Recorded]]:
        """Each channel's number, with the leading pulses of its waveforms and its noise."""
        found = pulses.pulses_of(batch)
        if not len(found.charge_pe):
            return
        leading = found.leading()
        keys = self._keys(batch, found.spans.owners[leading], found.rail_v)
        for number in np.unique(keys["channel"]).tolist():
            is_of_channel = keys["channel"] == number
            chosen = leading[is_of_channel]
            typical = np.sort(keys[is_of_channel], order="noise_step")[len(chosen) // 2]
            channel = self._channel(typical, batch.sample_ns)
            if number not in self._noises:
                edges = _read(found, chosen, channel, WHOLE_PULSE_NS)
                channel = channel._replace(
                    noise=measure_noise(found.signal, edges, batch.sample_ns)
                )
            read = functools.partial(_read, found, chosen, channel)
            yield number, Recorded(channel, read, found.charge_pe[chosen])

    def _time(self, batch: Batch, found: pulses.Pulses) -> Records:
        """The `_TIMED` of each pulse. It is clear if it has a whole edge that is no noise."""
        owners = found.spans.owners
        timed = _untimed(len(owners))
        if not len(owners):
            return timed
        timers = self._timers(batch.sample_ns)
        numbers, edges = timers.find(self._keys(batch, owners, found.rail_v))
        found.read(np.arange(len(owners)), edges)
        start_ns, error_ns = timers.time(numbers, edges, found.charge_pe, batch.sample_ns)
        start_ns -= self._offsets_ns[batch.rows[owners]]
        has_time = np.isfinite(start_ns + error_ns)
        timed["arrival_ns"][has_time] = start_ns[has_time]
        timed["error_ns"][has_time] = error_ns[has_time]
        timed["height_v"][has_time] = edges["height_v"][has_time]
        timed["is_clear"] = timed["height_v"] > _CLEAR_SIGMAS * edges["noise_v"]
        return timed

    def _missed(self, batch: Batch, owners: Ints, heights_v: Floats) -> Ints:
        """The waveforms whose top is no timed pulse's. `owners` are those of the pulses."""
        numbers, places = np.unique(batch["channel"], return_inverse=True)
        learnt_v = [self._noises[n].rms_v if n in self._noises else np.inf for n in numbers]
        # A fit that has failed overstates the noise.
        noise_v = np.minimum(batch["noise"] * batch["volts_per_count"], np.take(learnt_v, places))
        least_v = _PLAIN_SIGMAS * noise_v
        np.maximum.at(least_v, owners, _TOWERING * heights_v)
        return np.flatnonzero(batch["signal_v"].max(axis=1, initial=0.0) > least_v)

    def _keys(self, batch: Batch, owners: Ints, rail_v: Floats) -> Records:
        """The `TIMER_KEY` of these waveforms. Each tells its own noise, if none was learnt."""
        keys = np.zeros(len(owners), TIMER_KEY)
        keys["channel"] = batch["channel"][owners]
        keys["row"] = batch.rows[owners]
        white_v = (batch["roughness"] * batch["volts_per_count"])[owners]
        keys["noise_step"] = as_steps(white_v) * ~np.isin(keys["channel"], self._with_noise)
        keys["rail_step"] = np.where(np.isinf(rail_v), NO_RAIL, as_steps(rail_v))[owners]
        return keys

    def _channel(self, key: np.void, sample_ns: float) -> Channel:
        settings = self.run.settings[key["row"]]
        white = EdgeNoise(rms_v=float(from_steps(key["noise_step"])))
        return Channel(
            detector=self.run.detectors[key["row"]],
            sample_ns=sample_ns,
            noise=self._noises.get(int(key["channel"]), white),
            set_v=settings.threshold_v or 0.0,
            set_fraction=settings.fraction or 0.0,
        )

    def _make_timers(self, sample_ns: float) -> Timers:
        def describe(key: np.void) -> tuple[Channel, EdgeLight | None]:
            light = self._lights.get(int(key["channel"]), self._usual_light)
            return self._channel(key, sample_ns), light

        return Timers(describe)


def _warn_of_high_thresholds(channels: Mapping[int, Recorded]) -> None:
    too_high = [
        number
        for number, one in sorted(channels.items())
        if one.channel.set_v and one.channel.set_v > one.read(WHOLE_PULSE_NS)["height_v"].max()
    ]
    if too_high:
        logging.getLogger("sipmreco").warning(
            "warning: in the channels %s, no pulse of the survey reaches timing.threshold_v, "
            "which is in volts; such pulses get no time",
            too_high[:8],
        )


def _untimed(count: int) -> Records:
    """So many `_TIMED` records, each without a time."""
    timed = np.zeros(count, _TIMED)
    timed["arrival_ns"] = timed["error_ns"] = recorded.NO_TIME
    return timed


def _read(found: pulses.Pulses, chosen: Ints, channel: Channel, reach_ns: float) -> Records:
    return found.read(chosen, channel.pulses(len(chosen), reach_ns))
