"""The settings of `[pedestal]`, and the models of the channels that follow from them."""

import functools
from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
import pydantic

from sipmreco._hooks.detector import response_of
from sipmreco._physics.jit import Floats, Ints, Records
from sipmreco._physics.unfolding.fit import MOST_ROUNDS, TRACE, Fitted, threshold_sigmas
from sipmreco._physics.unfolding.model import Channel, Models, make_models
from sipmreco._physics.unfolding.pulse import block_size, width_class
from sipmreco.plugin import Batch, Detector, Run, Settings

_Spread = tuple[float, pydantic.NonNegativeFloat]
_Window = tuple[pydantic.NonNegativeFloat, pydantic.NonNegativeFloat]
_Factors = Annotated[tuple[pydantic.PositiveFloat, ...], pydantic.Field(min_length=5, max_length=5)]
_Reflection = Annotated[float, pydantic.Field(gt=-1, lt=1)]

FEWEST_FOR_OWN_NOISE = 64
"""In fewer samples, the roughness of a waveform is mostly that of its light."""
_SAME_STEP = 0.05
"""What was learnt at one time step serves for others within this share of it."""
_LOOSEST_LEVEL, _LOOSEST_SLOPE = 2.0, 0.5
"""A run may drift, so no prior is narrower than this many errors of an empty trace's own value."""


class LearntModel(Settings):
    """What one channel's waveforms have in common, in raw counts."""

    sample_ns: float = pydantic.Field(gt=0, description="The time step at which it was learnt")
    block: int = pydantic.Field(ge=1, le=2**20, description="Samples that the fit averages")
    block_rms: float = pydantic.Field(ge=0, description="The noise of such a mean")
    reflections: tuple[_Reflection, ...] = pydantic.Field(
        (), max_length=256, description="Its partial autocorrelations"
    )
    sample_rms: float = pydantic.Field(ge=0, description="The noise of a sample")
    roughness: float = pydantic.Field(gt=0, description="The usual white part of that noise")
    slope_per_ns: _Spread = pydantic.Field(description="The baseline's slope and its spread")
    light_ns: tuple[_Window, ...] = pydantic.Field((), description="Where light is always fitted")
    shot_noise: float = pydantic.Field(0, ge=0, description="Of steady light, in p.e.² per ns")
    shot_noise_err: float = pydantic.Field(0, ge=0, description="Its error")


class PedestalSettings(Settings):
    """Without `value` or `window`, each waveform's baseline is fitted together with its light."""

    value: float | None = pydantic.Field(None, description="A fixed pedestal, in raw counts")
    window: tuple[pydantic.NonNegativeInt, pydantic.PositiveInt] | None = pydantic.Field(
        None, description="Take the mean of these samples: [first, after the last]"
    )
    light_window_ns: _Window | None = pydantic.Field(
        None, description="Always fit light here, however faint; by default where the run has some"
    )
    run_values: dict[int, _Spread] | None = pydantic.Field(
        None, description="Learnt: each channel's pedestal, and its spread between waveforms"
    )
    models: dict[int, LearntModel] | None = pydantic.Field(
        None, description="Learnt: each channel's noise, slope and usual light"
    )
    noise_factors: dict[int, _Factors] | None = pydantic.Field(
        None, description="For a channel without a model: its noise is taken times the largest"
    )

    @pydantic.model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.value is not None and self.window:
            raise ValueError("give value or window, not both")
        if any(w and w[0] >= w[1] for w in (self.window, self.light_window_ns)):
            raise ValueError("a window must end after it starts")
        return self


_UNSET = PedestalSettings.model_validate({})
_SUBTRACTED = PedestalSettings.model_validate({"value": 0})
_KNOWN = np.dtype(
    [
        *((name, "f8") for name in ("block_rms", "sample_rms", "roughness", "noise_factor")),
        *((name, "f8") for name in ("level", "level_spread", "slope", "slope_spread")),
        *((name, "f8") for name in ("shot_noise", "shot_noise_err")),
        ("is_fixed", "?"),
    ]
)


class Prepared(NamedTuple):
    """A batch, ready for `fit_traces` but for the noise."""

    models: Models
    traces: Records
    known: Records
    """For each waveform, what is known of its channel: in counts and samples, else NaN."""


class FirstFit(NamedTuple):
    """What the pedestal stage leaves for the unfolding, which would else have to fit it again."""

    signal_v: Floats
    detectors: Sequence[Detector]
    models: Models
    fitted: Fitted


class Baselines:
    """The models of a run's channels. Without `settings`, the baseline is already subtracted."""

    def __init__(self, run: Run, settings: Sequence[PedestalSettings] | None) -> None:
        self._run, self._settings = run, settings
        rows = {channel: row for row, channel in enumerate(run.channels)}
        if len(rows) < len(run.detectors):
            shared = settings[-1] if settings else _UNSET
            learnt = {
                *(shared.models or ()),
                *(shared.run_values or ()),
                *(shared.noise_factors or ()),
            }
            rows = dict.fromkeys([*learnt, np.iinfo(np.int64).max], len(rows)) | rows
        self._rows = sorted(rows.items())
        self._numbers = np.array([channel for channel, _ in self._rows])
        self._tables = functools.lru_cache(maxsize=64)(self._make_tables)

    def channel(self, number: int, row: int, sample_ns: float, width: int) -> Channel:
        """The model of a channel, which has the detector `row`."""
        settings = self._settings[row] if self._settings else _UNSET
        response, learnt = (
            response_of(self._run.detectors[row], sample_ns),
            (settings.models or {}).get(number),
        )
        windows_ns = [settings.light_window_ns] if settings.light_window_ns else []
        windows_ns += learnt.light_ns if learnt else ()
        expected = [(start / sample_ns, stop / sample_ns) for start, stop in windows_ns]
        # Short waveforms of a run that also has long ones cannot afford their blocks.
        fits = learnt and (learnt.block == 1 or 16 * learnt.block <= width)
        if learnt and fits and abs(learnt.sample_ns / sample_ns - 1) < _SAME_STEP:
            return Channel(response, learnt.block, learnt.reflections, expected)
        return Channel(response, block_size(response.shape, sample_ns, width), (), expected)

    def _make_tables(self, sample_ns: float, width: int) -> tuple[Models, Records]:
        channels = [self.channel(number, row, sample_ns, width) for number, row in self._rows]
        known = np.full(len(channels), np.nan).astype(_KNOWN)
        for own, channel, (number, row) in zip(known, channels, self._rows, strict=True):
            settings = self._settings[row] if self._settings else _SUBTRACTED
            own["is_fixed"] = settings.value is not None or bool(settings.window)
            own["noise_factor"] = max((settings.noise_factors or {}).get(number, [1.0]))
            own["level"], own["level_spread"] = (settings.run_values or {}).get(
                number, [np.nan] * 2
            )
            own["slope"] = own["slope_spread"] = own["shot_noise"] = own["shot_noise_err"] = 0.0
            if learnt := (settings.models or {}).get(number):
                for name in ("sample_rms", "roughness", "shot_noise", "shot_noise_err"):
                    own[name] = getattr(learnt, name)
                own["block_rms"] = learnt.block_rms * max(1, learnt.block / channel.block) ** 0.5
                own["slope"], own["slope_spread"] = np.multiply(learnt.slope_per_ns, sample_ns)
        return make_models(channels, sample_ns, width), known

    def prepare(self, batch: Batch) -> Prepared:
        """The priors are those of `samples`, in signed volts."""
        models, known = self._tables(batch.sample_ns, width_of(batch))
        rows = np.minimum(np.searchsorted(self._numbers, batch["channel"]), len(known) - 1)
        rows[self._numbers[rows] != batch["channel"]] = len(known) - 1
        known, scale = known.take(rows), batch["volts_per_count"]
        traces = np.zeros(len(batch), TRACE)
        traces["row"], traces["length"], traces["is_fixed"] = rows, batch.lengths, known["is_fixed"]
        traces["rounds"] = MOST_ROUNDS
        traces["volts_per_unit"] = factor = batch["polarity"] * scale
        traces["sigmas"] = threshold_sigmas(batch.lengths // models.records["block"][rows])
        has_level = ~np.isnan(known["level"])
        traces["level_v"] = np.where(has_level, known["level"], batch["samples"][:, 0]) * factor
        traces["level_spread_v"] = np.where(has_level, known["level_spread"] * scale, np.inf)
        traces["slope_v"], traces["slope_spread_v"] = (
            known["slope"] * factor,
            known["slope_spread"] * scale,
        )
        return Prepared(models, traces, known)


def set_noise(prepared: Prepared, white_v: Floats) -> None:
    """Give the traces the noise that white noise of `white_v` a sample has in their blocks."""
    models, traces, _ = prepared
    traces["noise_v"] = white_v / np.sqrt(models.records["block"][traces["row"]])
    lengths = np.maximum(traces["length"], 1.0)
    level_err_v = white_v / np.sqrt(lengths)
    slope_err_v = level_err_v * np.sqrt(12) / lengths
    traces["level_spread_v"] = np.hypot(traces["level_spread_v"], _LOOSEST_LEVEL * level_err_v)
    traces["slope_spread_v"] = np.hypot(traces["slope_spread_v"], _LOOSEST_SLOPE * slope_err_v)


def width_of(batch: Batch) -> int:
    """The length for which the tables of a batch are made."""
    return int(width_class(np.array(batch["samples"].shape[1])))


def light_range(findings: Records, blocks: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """The first sample that has a share in a counted cell, and the one after the last."""
    first, stop = findings["first_lit"], findings["stop_lit"]
    return np.maximum(0, (first - 1) * blocks + 1) * (stop > 0), np.minimum(lengths, stop * blocks)
