"""The pedestal stage."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
import pydantic
from numpy.typing import NDArray

from sipmreco._hooks.detector import response_of
from sipmreco._physics.jit import Floats, Records
from sipmreco._physics.sensor.response import outline
from sipmreco._physics.unfolding.baseline import ENOUGH_SAMPLES, FOUND, SEARCH, find_baselines
from sipmreco._physics.unfolding.noise import SCALES, noise_factors
from sipmreco.plugin import Batch, Field, Flag, Run, Settings, Stage

_FEWEST_FOR_A_RUN_VALUE = 16
_Factors = Annotated[
    tuple[pydantic.PositiveFloat, ...], pydantic.Field(min_length=SCALES, max_length=SCALES)
]


class _ByChannel:
    """Rows of numbers for some channels, looked up for a whole batch at once."""

    def __init__(
        self, rows: Mapping[int, Sequence[float]] | None, default: Sequence[float]
    ) -> None:
        known = sorted((rows or {}).items())
        self._channels = np.array([*(channel for channel, _ in known), 2**63 - 1])
        self._rows = np.array([*(row for _, row in known), default], dtype=np.float64)

    def __getitem__(self, channels: NDArray[np.int64]) -> Floats:
        index = np.searchsorted(self._channels, channels)
        return np.asarray(self._rows[np.where(self._channels[index] == channels, index, -1)])


class PedestalSettings(Settings):
    """Without `value` or `window`, each waveform's baseline is found where no light arrives."""

    value: float | None = pydantic.Field(None, description="A fixed pedestal, in raw counts")
    window: tuple[pydantic.NonNegativeInt, pydantic.PositiveInt] | None = pydantic.Field(
        None, description="Take the mean of these samples: [first, after the last]"
    )
    light_window_ns: tuple[pydantic.NonNegativeFloat, pydantic.PositiveFloat] | None = (
        pydantic.Field(
            None, description="Never baseline; learnt where light hides in single traces' noise"
        )
    )
    run_values: dict[int, tuple[float, float]] | None = pydantic.Field(
        None, description="Learnt: each channel's pedestal and its spread, for traces without one"
    )

    noise_factors: dict[int, _Factors] | None = pydantic.Field(
        None, description="Learnt: for channels whose noise is not white, its excess on five scales"
    )

    @pydantic.model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.value is not None and self.window:
            raise ValueError("give value or window, not both")
        if any(w and w[0] >= w[1] for w in (self.window, self.light_window_ns)):
            raise ValueError("a window must end after it starts")
        return self


class Pedestal(Stage):
    """Finds the baseline and its noise, and gives the signal above it in volts."""

    Settings = PedestalSettings
    channel_keys = ("value",)
    needs = ("samples", "polarity", "volts_per_count", "quantum", "channel")
    gives = (
        Field("pedestal", "counts", "The baseline"),
        Field("noise", "counts", "The baseline's RMS", "float32"),
        Field("signal_v", "V", "Above the baseline, positive", per_sample=True, stored=False),
        Field("pedestal_err_v", "V", "The baseline's error", stored=False),
        Field("slow_noise_v", "V", "White noise that would disturb sums as much", stored=False),
        Field("light_start", "samples", "Light arrives from here", "int64", stored=False),
        Field("light_stop", "samples", "No light arrives from here on", "int64", stored=False),
    )

    def __init__(self, settings: PedestalSettings, run: Run) -> None:
        super().__init__(settings, run)
        self._fixed = np.array([s.value for s in run.settings], dtype=np.float64)
        self._run_values = _ByChannel(settings.run_values, (np.nan, np.nan))
        self._noise_factors = _ByChannel(settings.noise_factors, (1.0,) * SCALES)
        self._searches = functools.lru_cache(maxsize=64)(self._make_searches)

    def _make_searches(self, sample_ns: float) -> Records:
        searches = np.zeros(len(self.run.detectors), SEARCH)
        for search, detector in zip(searches, self.run.detectors, strict=True):
            shape, scale = response_of(detector)
            pulse = outline(shape, sample_ns)
            search["block"] = block = max(2, 2 ** round(math.log2(pulse.tail / 8)))
            search["decay"] = math.exp(-block / pulse.tail)
            search["settling"] = pulse.settling // block
            search["undershoots"] = pulse.undershoots
            search["pe_v"] = pulse.peak * scale
        searches["noise_floor"], searches["noise_factors"] = 0.01 * searches["pe_v"], 1.0
        if window_ns := self.settings.light_window_ns:
            edges = [min(2**40, round(time_ns / sample_ns)) for time_ns in window_ns]
            searches["light_start"], searches["light_stop"] = edges
        return searches

    def _find(self, batch: Batch) -> tuple[Floats, Floats, Records]:
        """The signed volts per count, the volts above the level, and what the search found."""
        factor = batch["polarity"] * batch["volts_per_count"]
        volts, found = np.empty_like(batch["samples"]), np.zeros(len(batch), FOUND)
        searches = self._searches_for(batch)
        find_baselines(batch["samples"], factor, batch.lengths, searches, found, volts)
        return factor, volts, found

    def _searches_for(self, batch: Batch) -> Records:
        searches = self._searches(batch.sample_ns).take(batch.rows)
        rounding_v = batch["quantum"] * batch["volts_per_count"] / math.sqrt(12)
        searches["noise_floor"] = np.maximum(searches["noise_floor"], rounding_v)
        searches["noise_factors"] = self._noise_factors[batch["channel"]]
        return searches

    def process(self, batch: Batch) -> dict[str, NDArray[Any]]:
        factor, volts, found = self._find(batch)
        subtracted = found["level"].copy()
        if self.settings.window:
            _use_window(volts, batch.lengths, self.settings.window, found)
        level, weight = found["level"], found["weight"]
        error = found["slow_noise"] / np.sqrt(np.maximum(weight, 1.0))
        missing = weight == 0
        if not self.settings.window and (poor := np.flatnonzero(weight < ENOUGH_SAMPLES)).size:
            self._use_run_values(batch["channel"], factor, poor, level, error, missing)
        fixed = self._fixed[batch.rows]
        is_fixed = ~np.isnan(fixed)
        level, error = np.where(is_fixed, fixed * factor, level), np.where(is_fixed, 0.0, error)

        usable = batch.lengths > 0
        if (moved := np.flatnonzero(level != subtracted)).size:
            inside = np.arange(volts.shape[1]) < batch.lengths[moved, None]
            volts[moved] -= (level - subtracted)[moved, None] * inside
        if (wanders := np.flatnonzero(found["doubt"])).size:  # beside a bright pulse it is nothing
            doubt = found["doubt"][wanders] * batch.lengths[wanders]
            missing[wanders] |= doubt > 0.04 * np.abs(volts[wanders]).cumsum(axis=1)[:, -1]
        return {
            "pedestal": level / factor,
            "noise": found["noise"] / np.abs(factor),
            "signal_v": volts,
            "pedestal_err_v": error,
            "slow_noise_v": found["slow_noise"],
            "light_start": found["light_start"],
            "light_stop": found["light_stop"],
            "flags": (missing & usable & ~is_fixed) * int(Flag.NO_BASELINE),
        }

    def _use_run_values(
        self,
        channels: NDArray[np.int64],
        factor: Floats,
        poor: NDArray[np.intp],
        level: Floats,
        error: Floats,
        missing: NDArray[np.bool_],
    ) -> None:
        """Average the waveforms `poor` with their run's pedestal, unless they contradict it."""
        value, spread = self._run_values[channels[poor]].T * factor[poor]
        own = np.where(missing[poor], 1e30, error[poor] ** 2) + 1e-300
        agrees = (level[poor] - value) ** 2 < 25 * (own + spread**2)
        share = np.where(agrees, own / (own + spread**2), 0.0)
        level[poor] += np.where(agrees, share * (value - level[poor]), 0.0)
        error[poor] = np.where(agrees, np.sqrt(share) * np.abs(spread), error[poor])
        missing[poor] &= ~agrees

    def learn(self, batches: Sequence[Batch]) -> dict[str, Any]:
        """Each step searches with what the one before it learnt."""
        stage, learnt = self, {}
        finds_level = not self.settings.window and np.isnan(self._fixed).any()
        steps = {"noise_factors": Pedestal._excess_noise}
        if finds_level:
            steps |= {"light_window_ns": Pedestal._hidden_light_ns, "run_values": Pedestal._runs}
        for key, step in steps.items() if batches else ():
            if getattr(self.settings, key) is None and (value := step(stage, batches)):
                learnt[key] = value
                stage = Pedestal(self.settings.model_copy(update=learnt), self.run)
        return learnt

    def _excess_noise(self, batches: Sequence[Batch]) -> Any:
        """The noise factors of the channels that have any."""
        batch, factors = max(batches, key=len), {}
        searches, length = self._searches_for(batch), _common_length(batch)
        channels = np.unique(batch["channel"]).tolist()
        fewest = 2 if len(channels) <= 32 else 8  # among many channels, some would err by chance
        for channel in channels:
            chosen = np.flatnonzero((batch["channel"] == channel) & (batch.lengths >= length))[:256]
            if len(chosen) >= fewest:
                volts = batch["samples"][chosen, :length] * batch["volts_per_count"][chosen[0]]
                block, decay, floor = searches[["block", "decay", "noise_floor"]][chosen[0]].item()
                # An undershoot leaves no long stretch at rest.
                scales = 3 if searches["undershoots"][chosen[0]] else SCALES
                if (excess := noise_factors(volts, block, decay, floor, scales)).max() > 1:
                    factors[channel] = tuple(excess.round(1).tolist())
        return factors

    def _hidden_light_ns(self, batches: Sequence[Batch]) -> Any:
        """Where the mean trace has light, if single traces took some of it for baseline."""
        batch = max(batches, key=len)
        _, volts, found = self._find(batch)
        length = _common_length(batch)
        chosen = (batch.lengths >= length) & (batch["flags"] == 0) & (found["weight"] > 0)
        if (count := int(chosen.sum())) < 4:
            return None
        mean = volts[chosen, :length].mean(axis=0, keepdims=True)
        search = self._searches(batch.sample_ns).take(batch.rows[chosen][:1])
        noise = float(np.median(found["slow_noise"][chosen])) / math.sqrt(count)
        if search["undershoots"][0]:  # there the baseline comes from before the light anyway
            return None
        search["noise_floor"], pooled = noise, np.zeros(1, FOUND)
        find_baselines(mean, np.ones(1), np.array([length]), search, pooled, mean.copy())
        level, weight, start, stop = pooled[["level", "weight", "light_start", "light_stop"]][0]
        own_weight = float(np.median(found["weight"][chosen]))
        excess_noise = noise * math.sqrt(max(1 / max(weight, 1) - 1 / own_weight, 0.1 / length))
        if weight < ENOUGH_SAMPLES or stop <= start or level > -3.5 * excess_noise:
            return None
        return float(start * batch.sample_ns), float(stop * batch.sample_ns)

    def _runs(self, batches: Sequence[Batch]) -> dict[int, tuple[float, float]]:
        """Each channel's pedestal, and how far one waveform's may lie from it."""
        pieces = []
        for batch in batches:
            factor, _, found = self._find(batch)
            error = found["slow_noise"] / np.sqrt(np.maximum(found["weight"], 1e-300))
            columns = batch["channel"], found["level"] / factor, error / np.abs(factor)
            pieces.append(np.array(columns)[:, (found["weight"] > 0) & (found["doubt"] == 0)])
        channels, levels, errors = np.concatenate(pieces, axis=1)
        runs = {}
        for channel, count in zip(*np.unique(channels, return_counts=True), strict=True):
            if count >= _FEWEST_FOR_A_RUN_VALUE:
                level, error = levels[channels == channel], errors[channels == channel]
                distance = np.abs(level - np.median(level))
                kept = distance <= 4 * max(1.5 * np.median(distance), np.median(error))
                level, variance = level[kept], np.mean(error[kept] ** 2)
                moves = max(0.0, level.var() - variance) + variance / math.sqrt(len(level))
                runs[int(channel)] = (float(level.mean()), math.sqrt(moves))
        return runs


def _common_length(batch: Batch) -> int:
    """A length that most waveforms with samples reach."""
    return int(np.median(batch.lengths[batch.lengths > 0])) if batch.lengths.any() else 8


def _use_window(
    volts: Floats, lengths: NDArray[np.int64], window: tuple[int, int], found: Records
) -> None:
    """Take the baseline from the user's samples, in the waveforms that have them all."""
    whole, part = lengths >= window[1], volts[:, window[0] : window[1]]
    found["weight"], found["doubt"] = whole * part.shape[1], 0.0
    if whole.any():
        found["level"][whole] += part[whole].mean(axis=1)
        if part.shape[1] >= ENOUGH_SAMPLES:
            found["noise"][whole] = part[whole].std(axis=1, ddof=1)
