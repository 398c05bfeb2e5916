"""What the pedestal stage learns from the survey, as settings."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sipmreco._builtin.baselines import FEWEST_FOR_OWN_NOISE, Baselines, LearntModel, width_of
from sipmreco._physics.jit import Floats, Ints
from sipmreco._physics.steady_light import shot_noise
from sipmreco._physics.unfolding.fit import TRACE
from sipmreco._physics.unfolding.learning import Learnt, learn_channels
from sipmreco.plugin import Batch, Flag

_MOST_BLOCKS = 2**17
"""Of one channel; more would only take longer."""
_UNFIT = Flag.EMPTY | Flag.BAD_SAMPLES | Flag.CLIPPED


def learn_models(baselines: Baselines, batches: Sequence[Batch]) -> dict[str, Any]:
    """The keys `models` and `run_values`. Each channel is learnt from the batch with most of it."""
    models: dict[int, Any] = {}
    run_values = {}
    for batch in sorted(batches, key=lambda batch: -np.count_nonzero(batch.lengths)):
        chosen = dict(_choose(batch, skip=models.keys()))
        if not chosen:
            continue
        width, channels = width_of(batch), []
        for number, own in chosen.items():
            channels.append(baselines.channel(number, batch.rows[own[0]], batch.sample_ns, width))
            most = max(8, _MOST_BLOCKS * channels[-1].block // batch.lengths[own].min())
            chosen[number] = own[:: -(-len(own) // most)]
        every, counts = np.concatenate(list(chosen.values())), list(map(len, chosen.values()))
        traces, scale = np.zeros(len(every), TRACE), batch["volts_per_count"][every]
        traces["row"] = np.repeat(np.arange(len(chosen)), counts)
        traces["length"] = np.repeat([batch.lengths[own].min() for own in chosen.values()], counts)
        traces["volts_per_unit"] = batch["polarity"][every] * scale
        traces["level_v"] = batch["samples"][every, 0] * traces["volts_per_unit"]
        blocks = np.array([channel.block for channel in channels])[traces["row"]]
        least = np.repeat([_least_noise(batch, own) for own in chosen.values()], counts)
        traces["noise_v"] = least * scale / np.sqrt(blocks)
        results = learn_channels(channels, batch.sample_ns, width, batch["samples"][every], traces)
        for (number, own), learnt in zip(chosen.items(), results, strict=True):
            models[number] = _as_settings(learnt, batch, own)
            if np.isfinite(learnt.level_v).all():
                factor = batch["polarity"][own[0]] * batch["volts_per_count"][own[0]]
                level, spread = np.divide(learnt.level_v, [factor, abs(factor)])
                run_values[number] = _rounded(level, 7), _rounded(spread)
    return {"models": models, "run_values": run_values}


def _choose(batch: Batch, skip: Any) -> Iterator[tuple[int, Ints]]:
    """Each channel's waveforms of the usual length; the sound ones, if it has such."""
    usable = np.flatnonzero(batch.lengths > 0)
    usable = usable[np.argsort(batch["channel"][usable], kind="stable")]
    numbers, firsts = np.unique(batch["channel"][usable], return_index=True)
    for number, own in zip(numbers.tolist(), np.split(usable, firsts[1:]), strict=False):
        if number not in skip:
            sound = own[batch["flags"][own] & _UNFIT == 0]
            own = sound if len(sound) else own
            yield (
                number,
                own[batch.lengths[own] >= np.quantile(batch.lengths[own], 0.25, method="lower")],
            )


def _least_noise(batch: Batch, own: Ints) -> float:
    """A floor under a sample's noise, without which the fit could take all of it for light."""
    floor, length = np.median(batch["quantum"][own]) / np.sqrt(12), batch.lengths[own].min()
    if length >= FEWEST_FOR_OWN_NOISE:
        return float(max(floor, 0.5 * np.quantile(batch["roughness"][own], 0.1)))
    # Light makes short traces rough, but at some place in the window it hardly differs among them.
    steps = np.diff(batch["samples"][own, :length])
    return float(max(floor, 0.6 * np.abs(steps - np.median(steps, axis=0)).mean(axis=0).min()))


def _as_settings(learnt: Learnt, batch: Batch, own: Ints) -> dict[str, Any]:
    channel, sample_ns, scale = learnt.channel, batch.sample_ns, batch["volts_per_count"][own[0]]
    block_rms, samples = learnt.noise_v / scale, batch["samples"][own, : batch.lengths[own].min()]
    slope, spread = np.divide(learnt.slope_v, scale * sample_ns)
    since = (learnt.since_flash * channel.block).repeat(channel.block, axis=1)[
        :, : samples.shape[1]
    ]
    volts = (samples[:, : since.shape[1]] - samples[0, 0]) * scale
    steady, steady_err = shot_noise(channel.response, sample_ns, volts, since)
    return LearntModel(
        sample_ns=sample_ns,
        block=channel.block,
        block_rms=_rounded(block_rms),
        reflections=tuple(channel.reflections),
        sample_rms=_rounded(np.sqrt(block_rms**2 + _variance_within(samples, channel.block))),
        roughness=_rounded(np.median(batch["roughness"][own])),
        slope_per_ns=(_rounded(slope * batch["polarity"][own[0]]), _rounded(spread)),
        light_ns=tuple((a * sample_ns, b * sample_ns) for a, b in channel.expected),
        shot_noise=_rounded(steady / sample_ns),
        shot_noise_err=_rounded(steady_err / sample_ns, 2),
    ).model_dump(mode="json", exclude_defaults=True)


def _variance_within(samples: Floats, block: int) -> float:
    """Of samples about their block's mean, in the quarter of the window where that is least."""
    blocks = samples[:, : samples.shape[1] // block * block].reshape(len(samples), -1, block)
    variances = blocks.var(axis=2)
    quarters = np.array([part.mean(axis=1) for part in np.array_split(variances, 4, axis=1)])
    return float(np.median(quarters, axis=1).min())


def _rounded(value: Any, digits: int = 4) -> float:
    """The last digits differ between processors, and the settings should not."""
    return float(f"{value:.{digits}g}")
