"""Each channel's noise model from a survey, and what the survey says of models that are given."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._builtin.front_end import FrontEnd, width_of
from sipmreco._chain.links import make_run, part_of
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics import quality
from sipmreco._physics.jit import Floats, Ints
from sipmreco._physics.noise.channel_data import ChannelData
from sipmreco._physics.noise.learner import Learnt, learn
from sipmreco._physics.noise.lost_light import find_window
from sipmreco._physics.steady_light import shot_noise, since_flashes
from sipmreco._physics.unfolding.channel_model import Channel
from sipmreco._physics.unfolding.priors import FEWEST_FOR_ROUGHNESS
from sipmreco._physics.unfolding.trace_fit import Samples, new_traces
from sipmreco._settings.config import Config
from sipmreco._settings.noise_models import TABLE, dump_model
from sipmreco._survey import remarks as say
from sipmreco._survey.batches import by_channel
from sipmreco.plugin import Batch, Flag, Noise

_MOST_BLOCKS = 2**16
"""Of one channel; more would only take longer."""
FEWEST_FOR_A_LEVEL = 16
"""Fewer waveforms do not show how far the level varies, so each is fitted without a prior on it."""
_UNFIT = Flag.EMPTY | Flag.BAD_SAMPLES | Flag.CLIPPED


class Chosen(NamedTuple):
    """The waveforms from which one channel is learnt."""

    number: int
    batch: Batch


def survey_noise(
    config: Config, stage: str, batches: Sequence[Batch], remarks: list[str]
) -> Tables:
    """The table of noise models, or nothing if the settings bring them. Adds to the `remarks`.

    The `batches` are what the named stage gets.
    """
    run = make_run(config, stage, config.detectors, frozenset())
    front_end = FrontEnd(run, [getattr(s, "light_window_ns", None) for s in run.settings])
    if config.noise_models is not None:
        remarks += say.remarks_on_given_models(config.noise_models, batches)
        remarks += _check_for_lost_light(front_end, batches)
        return {}
    models = {}
    doubtful = []
    for number, batch in choose_waveforms(batches):
        channel = front_end.channel(batch.rows[0], batch.sample_ns, width_of(batch))
        batch = thinned(batch, _MOST_BLOCKS * channel.block)
        learnt = learn(channel_data(batch, channel))
        if learnt:
            models[number] = as_noise(learnt, batch)
            found = learnt.fitted.findings
            counted = quality.whole_traces(batch.lengths, found["n_pe"], found["n_pe_err"])
            if (learnt.hidden_pe * batch.lengths > counted.tolerance_pe).any():
                doubtful.append(number)
    remarks += say.remarks_on_hidden_light(models, doubtful)
    return {TABLE: {str(number): dump_model(models[number]) for number in sorted(models)}}


def _check_for_lost_light(front_end: FrontEnd, batches: Sequence[Batch]) -> list[str]:
    """Remarks on light that the sum of a channel's waveforms shows, and single ones lose."""
    windows = {}
    channels = list(choose_waveforms(batches))
    for number, batch in channels:
        if len(batch) < FEWEST_FOR_A_LEVEL:  # their sum could not be significant
            continue
        channel = front_end.channel_with_noise(number, batch)
        batch = thinned(batch, _MOST_BLOCKS * channel.block)
        traces = front_end.prepare(batch).traces
        traces["row"] = 0
        samples = Samples(batch["samples"], batch["missing"])
        data = ChannelData(channel, batch.sample_ns, width_of(batch), samples, traces)
        fitted = data.search()
        window = find_window(data, fitted) if fitted.findings["is_fitted"].any() else None
        if window:
            windows[number] = window, batch.sample_ns
    return say.remarks_on_lost_light(windows, len(channels))


def choose_waveforms(batches: Sequence[Batch]) -> Iterator[Chosen]:
    """For each channel, its waveforms without flags, from the batch that has most of these.

    A channel that has none gets its flagged ones.
    """
    best: dict[int, tuple[tuple[int, int], Batch, Ints]] = {}
    for batch in batches:
        for number, chosen in by_channel(batch):
            sound = chosen[batch["flags"][chosen] & _UNFIT == 0]
            rank = len(sound), len(chosen)
            if number not in best or rank > best[number][0]:
                best[number] = rank, batch, sound if len(sound) else chosen
    for number, (_, batch, chosen) in sorted(best.items()):
        yield Chosen(number, part_of(batch, chosen))


def thinned(batch: Batch, most_samples: int) -> Batch:
    """Waveforms drawn from the `batch`, always the same ones, with about `most_samples` in all."""
    count = max(FEWEST_FOR_A_LEVEL, most_samples // batch.lengths.max())
    if len(batch) <= count:
        return batch
    # An even stride might keep step with a pattern in the run, such as every tenth event.
    return part_of(batch, np.sort(np.random.default_rng(0).permutation(len(batch))[:count]))


def channel_data(batch: Batch, channel: Channel) -> ChannelData:
    """One channel's waveforms as the learner takes them, with the least noise that is possible."""
    traces = new_traces(
        batch.lengths, batch["missing"], batch["n_missing"], np.array(channel.block)
    )
    traces["volts_per_unit"] = batch["polarity"] * batch["volts_per_count"]
    traces["level_v"] = batch["samples"][:, 0] * traces["volts_per_unit"]
    traces["noise_v"] = _least_noise(batch) * batch["volts_per_count"][0] / np.sqrt(channel.block)
    samples = Samples(batch["samples"], batch["missing"])
    return ChannelData(channel, batch.sample_ns, width_of(batch), samples, traces)


def _least_noise(batch: Batch) -> float:
    """A floor in counts under a sample's noise, so that the fit cannot take it all for light."""
    floor = np.median(batch["quantum"]) / np.sqrt(12)
    length = batch.lengths.min()
    if length >= FEWEST_FOR_ROUGHNESS or batch["n_missing"].min() > length // 2:
        return float(max(floor, 0.5 * np.quantile(batch["roughness"], 0.1)))
    # Light makes short traces rough, but at some place in the window it hardly differs among them.
    steps = np.diff(batch["samples"][:, :length])
    scatter = np.abs(steps - np.median(steps, axis=0)).mean(axis=0)
    is_there = np.asarray(~batch["missing"][:, :length].all(axis=0))
    least = scatter.min(where=is_there[1:] & is_there[:-1], initial=scatter.max())
    return float(max(floor, 0.6 * least, 1e-5 * batch["roughness"].min()))


def as_noise(learnt: Learnt, batch: Batch, is_dark_run: bool = False) -> Noise:
    """The noise model for what was `learnt` from one channel's `batch`, in raw counts and ns.

    The shot noise of steady light is measured here too.
    """
    data = learnt.data
    block = data.channel.block
    sample_ns = batch.sample_ns
    scale = batch["volts_per_count"][0]
    sign = batch["polarity"][0]
    block_rms = data.noise_v / scale
    level, level_spread = np.divide(learnt.level_v, scale)
    slope, slope_spread = np.divide(data.slope_v, scale * sample_ns)
    since = since_flashes(data.models, learnt.fitted, batch["missing"])
    volts = (batch["samples"] - batch["samples"][0, 0]) * scale
    steady, steady_err = shot_noise(data.channel.response, sample_ns, volts, since, is_dark_run)
    steady *= bool(data.channel.reflections)  # white noise holds no shot noise
    windows = [learnt.window] if learnt.window else []
    has_level = len(batch) >= FEWEST_FOR_A_LEVEL
    return Noise(
        sample_ns=sample_ns,
        block=block,
        block_rms=rounded(block_rms),
        reflections=tuple(data.channel.reflections),
        sample_rms=rounded(np.sqrt(block_rms**2 + _variance_within(batch, block))),
        roughness=rounded(np.median(batch["roughness"])),
        level=(rounded(level * sign, 9), rounded(level_spread)) if has_level else None,
        slope_per_ns=(rounded(slope * sign), rounded(slope_spread)),
        pattern=(),
        is_calibrated=False,
        shot_noise=rounded(steady / sample_ns),
        shot_noise_err=rounded(steady_err / sample_ns, 2),
        light_ns=tuple((one.start * sample_ns, one.stop * sample_ns) for one in windows),
        hidden_pe_per_ns=rounded(learnt.hidden_pe / sample_ns, 2),
    )


def _variance_within(batch: Batch, block: int) -> float:
    """The variance of the samples about the mean of their `block`, in counts squared.

    Light adds to that, so it is the median over the waveforms in the calmest quarter of the window.
    """
    if block == 1:
        return 0.0
    count = batch["samples"].shape[1] // block
    shape = len(batch), count, block
    variances: Floats = batch["samples"][:, : count * block].reshape(shape).var(axis=2)
    is_there = ~batch["missing"][:, : count * block].reshape(shape).any(axis=2)
    is_there &= np.arange(count) < batch.lengths[:, None] // block
    medians = []
    for quarter in np.array_split(np.arange(count), 4):
        counts = is_there[:, quarter].sum(axis=1)
        sums = np.sum(variances[:, quarter] * is_there[:, quarter], axis=1)
        if counts.any():
            medians.append(np.median(sums[counts > 0] / counts[counts > 0]))
    return float(min(medians, default=0.0))


def rounded(value: float | np.floating, digits: int = 4) -> float:
    """The `value` with so many significant digits.

    The last digits differ between processors, and the settings should not.
    """
    return float(f"{value:.{digits}g}") + 0.0  # the sum turns -0.0 into 0.0
