"""Cutting a source's waveforms into the batches that stages work on."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sipmreco._chain import raw_samples
from sipmreco._chain.digitizers import Digitizers
from sipmreco._chain.patterns import Patterns
from sipmreco._chain.time_steps import even_steps, resampled
from sipmreco._errors import InputError, SettingsError
from sipmreco._flags import Flag
from sipmreco._hooks.detector import compression_of, response_of
from sipmreco._hooks.operating_points import POINTS_FIELD, OperatingPoints, distinct
from sipmreco._hooks.source import MAX_SAMPLES_PER_WAVEFORM
from sipmreco._messages import Message, Setting
from sipmreco._physics.digitizer.mending import mend_samples
from sipmreco._physics.jit import Floats, Ints, Records
from sipmreco._physics.sensor.response import outline
from sipmreco._physics.unfolding.pulse_shape import width_class
from sipmreco._settings.config import Config
from sipmreco.plugin import Batch, Waveforms

BATCH_SAMPLES = 2**20
"""Few enough to stay in the processor's cache, enough that Python's share is small."""
_OVERHEAD_SAMPLES = 128
"""What is kept of each waveform beside its samples takes about as much memory as so many."""
_FOUND_WHILE_MENDING = (
    "polarity",
    "quantum",
    "rail",
    "roughness",
    "spoilt_start",
    "spoilt_stop",
    "n_missing",
    "filler",
)


def channel_numbers(waveforms: Waveforms) -> Ints:
    """Each waveform's channel."""
    if waveforms.channel is not None:
        return np.asarray(waveforms.channel, np.int64)
    if waveforms.per_entry is None:
        return np.zeros(len(waveforms), np.int64)
    firsts = np.cumsum(waveforms.per_entry) - waveforms.per_entry
    return np.arange(len(waveforms)) - np.repeat(firsts, waveforms.per_entry)


def entry_numbers(waveforms: Waveforms, first_entry: int) -> Ints:
    """Each waveform's entry."""
    entries = np.arange(first_entry, first_entry + waveforms.n_entries)
    return entries if waveforms.per_entry is None else np.repeat(entries, waveforms.per_entry)


class SettingsRows:
    """Finds the settings of channels."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._listed = np.array([*config.channels, np.iinfo(np.int64).max])

    def __call__(self, channels: Ints) -> Ints:
        """The index of each channel's settings in `Config.rows`."""
        if not self._config.channels:
            return np.zeros(len(channels), np.int64)
        rows = np.searchsorted(self._listed, channels)
        unlisted = self._listed[rows] != channels
        if self._config.default is None and unlisted.any():
            raise SettingsError(
                f"channel {channels[unlisted][0]} has no settings of its own, and the shared ones "
                f"do not suffice: {self._config.unlisted_error}"
            )
        return np.where(unlisted, len(self._listed) - 1, rows)


class _Stored(NamedTuple):
    """Where the samples of a batch's waveforms lie, and their rows of the settings."""

    starts: Ints
    lengths: Ints
    rows: Ints


class _Steps(NamedTuple):
    """The even time steps of a batch."""

    sample_ns: float
    counts: Ints
    """For each waveform."""
    are_uneven: bool
    """As they were recorded."""


class Batcher:
    """Groups waveforms by time step and length, and mends their samples."""

    def __init__(self, config: Config) -> None:
        self._config = config
        if config.takes_charges:
            raise SettingsError("this needs waveforms, and input.charge_branch gives only charges")
        self._rows = SettingsRows(config)
        inputs = [row.input for row in config.rows]
        if any(settings.volts_per_count is None for settings in inputs):
            raise SettingsError(
                Message(
                    "the scale is never guessed: give ", Setting("input.volts_per_count", "VALUE")
                )
                + ("" if config.input.sample_ns else ", and input.sample_ns or input.time_branch")
            )
        self._volts_per_count = np.array([settings.volts_per_count for settings in inputs])
        self._sample_ns = np.array([settings.sample_ns for settings in inputs], dtype=np.float64)
        self._dead = np.array([settings.dead for settings in inputs])
        self._digitizers = Digitizers(inputs)
        self._patterns = Patterns(config.noise_models or {})
        self._compresses = np.array([bool(compression_of(d)) for d in config.detectors])
        self._falls_and_widths = functools.lru_cache(maxsize=64)(self._describe_pulses)
        self._needs = {need for stage in config.stages.values() for need in stage.needs}

    def _describe_pulses(self, sample_ns: float) -> Floats:
        """The steepest fall and the width of one p.e.'s pulse, for each row of the settings."""
        pulses = [
            outline(response_of(row.detector, sample_ns).shape, sample_ns)
            for row in self._config.rows
        ]
        return np.array([(pulse.steepest_fall, pulse.area / pulse.peak) for pulse in pulses])

    def batches(
        self,
        waveforms: Waveforms,
        first_entry: int,
        among: Ints | None = None,
        points: OperatingPoints | None = None,
    ) -> Iterator[tuple[Ints, Batch]]:
        """Yield each batch with the positions that its waveforms have in `waveforms`.

        If `among` is given, only the waveforms at those positions are taken. `points`, if any,
        has one for each waveform that is taken, and goes into the batches.
        """
        if among is None:
            among = np.arange(len(waveforms))
        starts = waveforms.offsets[among]
        lengths = waveforms.offsets[among + 1] - starts
        if lengths.max(initial=0) > MAX_SAMPLES_PER_WAVEFORM:
            raise InputError(
                f"a waveform has {lengths.max()} samples; the limit is {MAX_SAMPLES_PER_WAVEFORM}"
            )
        channels = channel_numbers(waveforms)[among]
        entries = entry_numbers(waveforms, first_entry)[among]
        rows = self._rows(channels)
        steps_ns, counts, uneven = even_steps(waveforms, among, self._sample_ns[rows])
        for group in _groups_of_equals(width_class(counts), steps_ns, uneven):
            longest = max(1, lengths[group].max(initial=0), counts[group].max(initial=0))
            for chosen in _cut_to_size(group, longest):
                known: dict[str, Any] = {"entry": entries[chosen], "channel": channels[chosen]}
                if points:
                    known[POINTS_FIELD] = points[chosen]
                stored = _Stored(starts[chosen], lengths[chosen], rows[chosen])
                steps = _Steps(float(steps_ns[chosen[0]]), counts[chosen], uneven[chosen[0]])
                yield among[chosen], self._batch(waveforms, stored, steps, known)

    def _batch(
        self, waveforms: Waveforms, stored: _Stored, steps: _Steps, known: dict[str, Any]
    ) -> Batch:
        """Some of the `waveforms`, mended and on even steps, with the fields that are `known`."""
        bad_times = (steps.counts == 0) & (stored.lengths > 0)
        usable = np.where(bad_times | self._dead[stored.rows], 0, stored.lengths)
        raw = padded(waveforms.samples, stored.starts, usable)
        batch = self._mended(raw, usable, stored.rows, steps.sample_ns, known)
        batch["flags"][bad_times] |= np.uint32(Flag.BAD_SAMPLES)
        keeps_recorded = bool(self._needs & raw_samples.RECORDED)
        times_ns = None
        if waveforms.times_ns is not None and (steps.are_uneven or keeps_recorded):
            times_ns = padded(waveforms.times_ns, stored.starts, usable)
        even = batch
        if times_ns is not None and steps.are_uneven:
            even = resampled(batch, times_ns, steps.counts)
        if keeps_recorded:
            even = self._with_recorded(even, batch, times_ns)
        self._patterns.subtract(even)
        return even

    def blank(
        self, channels: Ints, sample_ns: float, length: int, dtype: np.dtype[Any]
    ) -> tuple[Batch, Records, Floats]:
        """A batch with a whole waveform of zeros for each of the `channels`, which is not mended.

        Also returns their `DIGITIZED` records, and their fixed patterns as [channel, sample].
        """
        rows = self._rows(channels)
        lengths = np.full(len(channels), length)
        waves = self._digitizers.describe(np.zeros((len(rows), length), dtype), lengths, rows)
        waves["steepest_fall"] = self._falls_and_widths(sample_ns)[rows, 0]
        fields = {name: waves[name] for name in _FOUND_WHILE_MENDING}
        fields["channel"] = channels
        fields["samples"] = np.zeros((len(rows), length))
        fields["missing"] = np.zeros((len(rows), length), np.bool_)
        fields["volts_per_count"] = self._volts_per_count[rows]
        batch = Batch(fields, sample_ns, lengths, rows)
        self._patterns.subtract(batch)
        return batch, waves, -batch["samples"]

    def _with_recorded(self, even: Batch, mended: Batch, times_ns: Floats | None) -> Batch:
        """The `even` batch, with the samples and times from before it was resampled."""
        patterns = None if times_ns is None else self._patterns.of(even)
        fields = raw_samples.recorded_fields(mended, times_ns, patterns)
        return dataclasses.replace(even, fields={**even.fields, **fields})

    def _mended(
        self,
        raw: NDArray[Any],
        lengths: Ints,
        rows: Ints,
        sample_ns: float,
        known: dict[str, Any],
    ) -> Batch:
        """The `raw` waveforms as a batch, with their bad and missing samples replaced."""
        waves = self._digitizers.describe(raw, lengths, rows)
        waves["compresses"] = self._compresses[rows]
        if POINTS_FIELD in known:
            pulses = known[POINTS_FIELD].outlines(sample_ns)
            falls_and_widths = pulses["steepest_fall"], pulses["area"] / pulses["peak"]
        else:
            falls_and_widths = tuple(self._falls_and_widths(sample_ns)[rows].T)
        waves["steepest_fall"], waves["pulse_width"] = falls_and_widths
        known = known | {"range_start": waves["first"].copy(), "range_stop": waves["stop"].copy()}
        samples, missing = mend_samples(raw, waves)
        is_empty = waves["flag_bits"] & Flag.EMPTY != 0
        # A waveform that was suppressed as a whole is not broken: it holds no light.
        is_suppressed = (waves["n_missing"] == lengths) & ~np.isnan(waves["missing_value"])
        is_suppressed &= waves["flag_bits"] == Flag.EMPTY
        is_suppressed &= known["range_stop"] > known["range_start"]
        waves["flag_bits"][is_suppressed] = 0
        lengths = np.where(is_empty, 0, lengths)
        if lengths.min() < samples.shape[1]:
            samples[np.arange(samples.shape[1]) >= lengths[:, None]] = 0.0
        fields = {name: np.ascontiguousarray(waves[name]) for name in _FOUND_WHILE_MENDING}
        fields |= {
            "samples": samples,
            "missing": missing,
            "volts_per_count": self._volts_per_count[rows],
        }
        fields["flags"] = waves["flag_bits"].astype(np.uint32)
        if self._needs & raw_samples.COUNTED:
            fields |= raw_samples.counted_fields(samples, missing, waves)
        return Batch(fields | known, sample_ns, lengths, rows)


def _groups_of_equals(*keys: NDArray[Any]) -> list[Ints]:
    """The indices, in groups within which all `keys` are equal."""
    if all((key == key[:1]).all() for key in keys):
        return [np.arange(len(keys[0]))]
    _, groups = distinct(*keys)
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.cumsum(np.bincount(groups))[:-1])


def _cut_to_size(positions: Ints, longest: int) -> list[Ints]:
    """Cut waveforms of up to `longest` samples into equal batches of about `BATCH_SAMPLES`."""
    n_samples = len(positions) * max(longest, _OVERHEAD_SAMPLES)
    n_batches = min(len(positions), math.ceil(n_samples / BATCH_SAMPLES))
    return np.array_split(positions, n_batches) if n_batches else []


def padded(flat: NDArray[Any], starts: Ints, lengths: Ints) -> NDArray[Any]:
    """One row for each waveform; short ones repeat their last sample."""
    width = max(1, int(lengths.max()))
    if lengths.min() == width and (np.diff(starts) == width).all():
        return flat[starts[0] : starts[0] + width * len(starts)].reshape(-1, width)
    if lengths.min() == width:
        return np.lib.stride_tricks.sliding_window_view(flat, width)[starts]
    if len(flat) == 0:
        return np.zeros((len(starts), width), flat.dtype)
    within = np.minimum(np.arange(width), lengths[:, None] - 1)
    return flat.take(starts[:, None] + within, mode="clip")
