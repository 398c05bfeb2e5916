"""The short cut for short waveforms that hold only noise (docs/method.md, "Dark waveforms").

The built-in stages give all such waveforms of a channel the same results, but for the pedestal and
the chi2. So the screen finds these two, and only one of them passes the stages, for the rest.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from sipmreco._builtin.correct import Correct
from sipmreco._builtin.pedestal import Pedestal
from sipmreco._builtin.unfold import Unfold
from sipmreco._chain.batching import SettingsRows, channel_numbers
from sipmreco._chain.digitizers import Digitizers
from sipmreco._chain.links import Link
from sipmreco._hooks.detector import compression_of
from sipmreco._physics.digitizer.mending import FEWEST_SAMPLES, as_compiled_type
from sipmreco._physics.jit import Ints
from sipmreco._physics.unfolding.channel_model import Models
from sipmreco._physics.unfolding.dark_screen import Channels, Dark, Raw, describe_channels, screen
from sipmreco._physics.unfolding.priors import FEWEST_FOR_ROUGHNESS
from sipmreco._settings.config import Config
from sipmreco.plugin import Batch, Waveforms


def nothing_dark(count: int) -> Dark:
    """The marks for so many waveforms before they are screened."""
    is_dark = np.zeros(count, np.bool_)
    return Dark(is_dark, np.arange(count), np.empty(count), np.empty(count, np.float32))


def can_screen(config: Config) -> bool:
    """Whether the results of a dark waveform depend on its samples in no other way."""
    has_usual_stages = list(config.stages.values()) == [Pedestal, Unfold, Correct]
    asks_for_more = config.gates or config.varied or config.reco.preset == "paper"
    return has_usual_stages and not asks_for_more and bool(config.noise_models)


class DarkScreen:
    """Finds the dark waveforms of a run whose first stage is the `pedestal`."""

    def __init__(self, config: Config, pedestal: Link) -> None:
        assert isinstance(pedestal.shared_instance, Pedestal)
        self._config = config
        self._front_end = pedestal.shared_instance.front_end
        self._screens = functools.lru_cache(maxsize=256)(self._describe)

    def mark(self, waveforms: Waveforms, among: Ints, dark: Dark) -> None:
        """Mark in `dark` those of the waveforms `among` that are."""
        if waveforms.times_ns is not None or waveforms.sample_ns is not None:
            return
        lengths = _short_lengths(waveforms)
        if not lengths:
            return
        samples = as_compiled_type(waveforms.samples)
        offsets = np.require(waveforms.offsets, np.int64, ["C", "W"])
        raw = Raw(samples, offsets, np.require(channel_numbers(waveforms), None, ["C", "W"]))
        for length in lengths:
            for models, channels in self._screens(length, waveforms.samples.dtype):
                screen(models, channels, raw, among, dark)

    def _describe(self, length: int, dtype: np.dtype[Any]) -> list[tuple[Models, Channels]]:
        """What the screen needs for such waveforms, for each time step that channels have."""
        described = []
        for sample_ns, numbers in self._plain_channels.items():
            batch, waves = self._blank_batch(np.array(numbers), sample_ns, length, dtype)
            models, traces, _, sample_rms, _ = self._front_end.prepare(batch)
            is_plain = (models.records["block"][traces["row"]] == 1) & (traces["noise_v"] > 0)
            if is_plain.any():
                noise_v = sample_rms * batch["volts_per_count"]
                parts = (part[is_plain] for part in (batch["channel"], traces, waves, noise_v))
                described.append((models, describe_channels(models, *parts)))
        return described

    def _blank_batch(
        self, numbers: Ints, sample_ns: float, length: int, dtype: np.dtype[Any]
    ) -> tuple[Batch, Any]:
        """A batch with a whole waveform of each channel, and their `DIGITIZED` records."""
        rows = SettingsRows(self._config)(numbers)
        inputs = [row.input for row in self._config.rows]
        lengths = np.full(len(numbers), length)
        samples = np.zeros((len(numbers), length), dtype)
        waves = Digitizers(inputs).describe(samples, lengths, rows)
        fields = {name: waves[name] for name in ("polarity", "roughness", "n_missing")}
        fields["channel"] = numbers
        fields["samples"] = samples
        fields["missing"] = np.zeros(samples.shape, np.bool_)
        fields["volts_per_count"] = np.array([inputs[row].volts_per_count for row in rows])
        return Batch(fields, sample_ns, lengths, rows), waves

    @functools.cached_property
    def _plain_channels(self) -> dict[float, list[int]]:
        """By time step, the channels whose samples are fitted as they are, with a known level."""
        config = self._config
        by_step: dict[float, list[int]] = {}
        for number, noise in sorted((config.noise_models or {}).items()):
            row = config.channels.get(number, config.default)
            if row is None or row.input.sample_ns is None or noise.level is None:
                continue
            given = row.input
            pedestal: Any = row.stages[next(iter(config.stages))]
            is_edited = given.sample_range or given.missing_value is not None or noise.pattern
            is_fixed = pedestal.value is not None or pedestal.window or pedestal.run_values
            has_window = pedestal.light_window_ns or noise.light_ns
            is_special = is_edited or is_fixed or has_window or compression_of(row.detector)
            if not (given.dead or is_special):
                by_step.setdefault(row.input.sample_ns, []).append(number)
        return by_step


def _short_lengths(waveforms: Waveforms) -> Sequence[int]:
    """The lengths among the `waveforms` that are screened."""
    lengths = np.diff(waveforms.offsets)
    if len(lengths) and lengths.min() == lengths.max():
        lengths = lengths[:1]
    is_short = (lengths >= FEWEST_SAMPLES) & (lengths < FEWEST_FOR_ROUGHNESS)
    return [int(length) for length in np.unique(lengths[is_short])]
