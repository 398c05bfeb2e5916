"""The noise model of one channel, from waveforms without light."""

from typing import NamedTuple

import numpy as np

from sipmreco._calibration.pedestal import stray_light
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.traces.fixed_pattern import measure_pattern
from sipmreco._calibration.traces.reading import subtracted
from sipmreco._messages import Argument, Message
from sipmreco._physics.noise.autoregression import MOST_STORED_TERMS
from sipmreco._physics.noise.learner import Learnt, learn
from sipmreco._physics.unfolding.channel_model import Channel
from sipmreco._survey.noise import as_noise, channel_data
from sipmreco.plugin import Batch, Noise

_WITHOUT_LIGHT = Message(
    "record the run with the light off, or choose the triggers without it by ", Argument("where")
)


class Measured(NamedTuple):
    """One channel's result."""

    noise: Noise
    learnt: Learnt
    batch: Batch
    """The waveforms, without their fixed pattern."""


def measure_channel(batch: Batch, channel: Channel, knows_pulse: bool) -> Measured | None:
    """Measure the noise of single samples, so that it serves for any pulse.

    Dark counts are fitted as light. None means that no waveform has enough samples.
    """
    channel = Channel(channel.response, block=1)
    learnt = learn(channel_data(batch, channel), MOST_STORED_TERMS)
    if learnt is None:
        return None
    _refuse_flashes(learnt, batch.sample_ns, knows_pulse)
    pattern = measure_pattern(batch, channel)
    if pattern is not None:
        batch = subtracted(batch, pattern)
        learnt = learn(channel_data(batch, channel), MOST_STORED_TERMS) or learnt
    noise = as_noise(learnt, batch, is_dark_run=True)
    digits = 2 - int(np.floor(np.log10(noise.sample_rms)))
    known = {
        "is_calibrated": True,
        "pattern": () if pattern is None else tuple((pattern.round(digits) + 0.0).tolist()),
        "light_ns": (),
        "hidden_pe_per_ns": 0.0,
        **({} if knows_pulse else {"shot_noise": 0.0, "shot_noise_err": 0.0}),
    }
    return Measured(noise.model_copy(update=known), learnt, batch)


def _refuse_flashes(learnt: Learnt, sample_ns: float, knows_pulse: bool) -> None:
    """Raise `NotMeasurableError` if the fitted light is more than dark counts."""
    sample = stray_light.triggered_light_at(learnt)
    if sample is not None:
        raise NotMeasurableError(
            "flashes",
            f"light comes in step with the trigger, near {sample * sample_ns:.4g} ns; "
            + _WITHOUT_LIGHT,
        )
    share = stray_light.share_with_flashes(learnt) if knows_pulse else 0.0
    if share:
        raise NotMeasurableError(
            "flashes",
            f"{share:.0%} of the waveforms hold flashes, too bright for dark counts; "
            + _WITHOUT_LIGHT,
        )
