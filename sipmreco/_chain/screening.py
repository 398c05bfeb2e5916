"""The quick path for short waveforms with little in them (docs/method.md, "The screen").

For these *simple* waveforms, the screen does the work of the mending and of the stages `pedestal`
and `unfold`. Those that are *dark* need not even be corrected: one of each channel passes the
stages, and stands in for the rest.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sipmreco._builtin.correct import Correct
from sipmreco._builtin.pedestal import Pedestal
from sipmreco._builtin.span_charges import PulseSettings, pulse_searches
from sipmreco._builtin.spans import ChargeExtents
from sipmreco._builtin.unfold import Unfold, aliasing_variance, onset_times_ns
from sipmreco._chain.batching import Batcher, channel_numbers, entry_numbers
from sipmreco._chain.links import Link
from sipmreco._hooks.detector import compression_of
from sipmreco._physics.digitizer.mending import FEWEST_SAMPLES
from sipmreco._physics.jit import Floats, Ints
from sipmreco._physics.screen.channels import Channels, describe_channels, lit_windows
from sipmreco._physics.screen.loading import as_raw
from sipmreco._physics.screen.results import Dark, Simple
from sipmreco._physics.screen.rounds import screen
from sipmreco._physics.unfolding.channel_model import Models
from sipmreco._physics.unfolding.priors import FEWEST_FOR_ROUGHNESS
from sipmreco._physics.unfolding.pulse_finding import find_pulses
from sipmreco._settings.config import Config
from sipmreco.plugin import Batch, Waveforms

_MOST_SAMPLES = 256
"""Longer waveforms are mostly fitted in blocks, and their tiles would outgrow the fastest cache."""


def can_screen(config: Config) -> bool:
    """Whether the results of a simple waveform depend on its samples in no other way."""
    has_usual_stages = list(config.stages.values()) == [Pedestal, Unfold, Correct]
    asks_for_more = config.gates or config.varied or config.reco.preset == "paper"
    return has_usual_stages and not asks_for_more and bool(config.noise_models)


class _Group(NamedTuple):
    """The channels that are screened together. The arrays have one value for each."""

    sample_ns: float
    pulse_settings: PulseSettings
    models: Models
    channels: Channels
    rows: Ints
    """Of the settings."""
    constants: dict[str, Floats]
    """Some fields of their `KNOWN` records and of their models, by name."""


class Screen:
    """Finds and unfolds the simple waveforms of a run whose first stage is the `pedestal`."""

    def __init__(self, config: Config, batcher: Batcher, pedestal: Link) -> None:
        assert isinstance(pedestal.shared_instance, Pedestal)
        self._config = config
        self._batcher = batcher
        self._front_end = pedestal.shared_instance.front_end
        self._takes_light = not (config.output.pulses or config.output.profile)
        self._groups = functools.lru_cache(maxsize=256)(self._describe)

    def unfolded(
        self, waveforms: Waveforms, first_entry: int, among: Ints, dark: Dark
    ) -> Iterator[tuple[Ints, Batch]]:
        """Mark in `dark` those of the waveforms `among` that are, and yield the other simple ones.

        Each batch comes with its positions, and is ready for the correction.
        """
        if waveforms.times_ns is not None or waveforms.sample_ns is not None:
            return
        dtype = waveforms.samples.dtype
        groups = [group for n in self._lengths(waveforms) for group in self._groups(n, dtype)]
        if not groups:
            return
        raw = as_raw(waveforms.samples, waveforms.offsets, channel_numbers(waveforms))
        entries = entry_numbers(waveforms, first_entry)
        for group in groups:
            for simple in screen(
                group.models, group.channels, raw, among, dark, takes_light=self._takes_light
            ):
                yield simple.events, _as_batch(simple, group, entries)

    def _lengths(self, waveforms: Waveforms) -> Sequence[int]:
        """The lengths among the `waveforms` that are screened."""
        lengths = np.diff(waveforms.offsets)
        if len(lengths) and lengths.min() == lengths.max():
            lengths = lengths[:1]
        longest = _MOST_SAMPLES if self._takes_light else FEWEST_FOR_ROUGHNESS - 1
        is_short = (lengths >= FEWEST_SAMPLES) & (lengths <= longest)
        return [int(length) for length in np.unique(lengths[is_short])]

    def _describe(self, length: int, dtype: np.dtype[Any]) -> list[_Group]:
        """What the screen needs for such waveforms."""
        groups = []
        for (sample_ns, gap_ns), numbers in self._plain_channels.items():
            batch, waves, patterns = self._batcher.blank(
                np.array(numbers), sample_ns, length, dtype
            )
            models, traces, known, _, _ = self._front_end.prepare(batch)
            model = models.records[traces["row"]]
            is_plain = (model["block"] == 1) & (traces["noise_v"] > 0)
            is_plain &= lit_windows(models, traces)[1] <= 1
            if not is_plain.any():
                continue
            parts = (part[is_plain] for part in (batch["channel"], traces, waves, known, patterns))
            constants = {name: known[name][is_plain] for name in ("shot_noise", "shot_noise_err")}
            constants |= {
                name: model[name][is_plain] for name in ("resolution", "aliasing", "tail")
            }
            group = _Group(
                sample_ns=sample_ns,
                pulse_settings=PulseSettings(pulse_gap_ns=gap_ns),
                models=models,
                channels=describe_channels(models, *parts),
                rows=batch.rows[is_plain],
                constants=constants,
            )
            groups.append(group)
        return groups

    @functools.cached_property
    def _plain_channels(self) -> dict[tuple[float, float | None], list[int]]:
        """The channels whose samples are fitted as they are, with a known level.

        They are grouped by their time step and their `pulse_gap_ns`.
        """
        config = self._config
        grouped: dict[tuple[float, float | None], list[int]] = {}
        for number, noise in sorted((config.noise_models or {}).items()):
            row = config.channels.get(number, config.default)
            if row is None or row.input.sample_ns is None or noise.level is None:
                continue
            given = row.input
            of_stages: list[Any] = [row.stages[name] for name in config.stages]
            pedestal, unfold, _ = of_stages
            is_edited = given.sample_range or given.missing_value is not None
            is_fixed = pedestal.value is not None or pedestal.window or pedestal.run_values
            if not (given.dead or is_edited or is_fixed or compression_of(row.detector)):
                grouped.setdefault((row.input.sample_ns, unfold.pulse_gap_ns), []).append(number)
        return grouped


def _as_batch(simple: Simple, group: _Group, entries: Ints) -> Batch:
    """The `simple` waveforms of a `group`, with the fields that the unfolding would give them."""
    count, length = simple.charge_pe.shape
    constants = {name: values.take(simple.rows) for name, values in group.constants.items()}
    searches = pulse_searches(group.pulse_settings, group.sample_ns, count)
    searches["start"], searches["stop"] = simple.lit.T
    searches["tail"] = constants["tail"]
    searches["err_pe"] = simple.flash_err_pe
    searches["edge_noise_pe"] = simple.edge_noise_pe
    onsets = find_pulses(simple.charge_pe, searches).first_onset
    of_aliasing = aliasing_variance(constants, simple.brightest_pe, simple.n_pe)
    n_pe_err = np.sqrt(simple.fit_err_pe**2 + of_aliasing)
    fields = {
        "entry": entries.take(simple.events),
        "channel": group.channels.numbers.take(simple.rows),
        "flags": np.zeros(count, np.uint32),
        "pedestal": simple.pedestal,
        "noise": simple.noise.astype(np.float32),
        "shot_noise": constants["shot_noise"],
        "shot_noise_err": constants["shot_noise_err"],
        "n_pe": simple.n_pe,
        "n_pe_err": n_pe_err,
        "time_ns": onset_times_ns(onsets, simple.n_pe, n_pe_err, group.sample_ns),
        "chi2_ndf": simple.chi2_ndf.astype(np.float32),
        "charge_pe": simple.charge_pe,
        "noise_pe": simple.noise_pe,
        "resolution": constants["resolution"],
    }
    workings = {"unfold": ChargeExtents(simple.charge_pe, simple.extents)}
    rows = group.rows.take(simple.rows)
    return Batch(fields, group.sample_ns, np.full(count, length), rows, workings)
