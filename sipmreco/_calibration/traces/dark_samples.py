"""The noise and the baselines of a channel, from the samples beside its flash.

Both come from the fit that `reco` uses. The flash is left out, and dark counts are fitted.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from sipmreco._builtin.front_end import FrontEnd, width_of
from sipmreco._calibration.result import NotMeasurableError
from sipmreco._calibration.traces.flash_outline import Flash
from sipmreco._calibration.traces.reading import Traces, cropped
from sipmreco._hooks.settings_base import Tables
from sipmreco._physics.jit import Floats, Marks
from sipmreco._physics.noise.autoregression import MOST_STORED_TERMS
from sipmreco._physics.noise.learner import learn
from sipmreco._physics.unfolding.channel_model import Channel
from sipmreco._physics.unfolding.trace_fit import Samples, fit_traces
from sipmreco._settings.detectors import make_detector
from sipmreco._survey.noise import as_noise, channel_data, thinned
from sipmreco.plugin import Batch, Detector, Noise, Run

_REACH = 512
"""So many samples are used on each side of the flash."""
_ENOUGH_BEFORE = 64
_FEWEST_DARK = 8
_LEARNING_SAMPLES = 2**16


class Baselines(NamedTuple):
    """Each waveform's level beneath its flash, in counts that point up."""

    levels: Floats
    error: float
    """That of a typical one."""


def short_pulse(sample_ns: float) -> Tables:
    """Settings for a stand-in pulse. A dark count of any longer pulse is a train of these."""
    values = np.exp(-np.arange(64) / 4).tolist()
    readout = {"type": "template", "values": values, "sample_ns": sample_ns, "peak_v": 1.0}
    return {"sipm": {"type": "ideal"}, "readout": readout}


def short_pulse_model(batch: Batch) -> Channel:
    """What the fit takes as known of a channel whose pulse is not, sample by sample."""
    channel = _front_end(batch, None).channel(0, batch.sample_ns, width_of(batch))
    return Channel(channel.response, block=1)


def is_dark(flash: Flash | None, length: int) -> Marks:
    """Which of so many samples lie beside the flash, and near enough to tell of its baseline.

    Where the flash leaves too few, the last ones of the window serve, though they hold its tail.
    """
    places = np.arange(length)
    if flash is None:
        return places < _REACH
    lacking = max(_FEWEST_DARK, min(length // 8, flash.width)) - flash.start
    end = min(flash.end, max(flash.top + 1, length - max(0, lacking)))
    is_before = (places < flash.start) & (places >= flash.start - _REACH)
    is_after = (places >= end) & (places < end + _REACH)
    return np.asarray(is_before | is_after)


def noise_of(traces: Traces, flash: Flash | None, most_samples: int = _LEARNING_SAMPLES) -> Noise:
    """The channel's pedestal calibration, or else the noise that its dark samples show."""
    if traces.pedestal:
        return traces.pedestal
    dark = is_dark(flash, traces.batch["samples"].shape[1])
    # The learner needs one stretch. That before the flash is the safer, since it holds no tail.
    is_before = np.arange(len(dark)) < (flash.start if flash else len(dark))
    n_before = int(np.sum(dark & is_before))
    n_after = int(np.sum(dark & ~is_before))
    uses_before = n_before >= min(_ENOUGH_BEFORE, n_after)
    batch, _ = _only_samples(traces.without_pattern, dark & (is_before == uses_before))
    batch = thinned(batch, most_samples)
    learnt = learn(channel_data(batch, short_pulse_model(batch)), MOST_STORED_TERMS)
    if learnt is None:
        raise NotMeasurableError(
            "no_baseline", "the pulse leaves no baseline in the window; record a longer one"
        )
    return as_noise(learnt, batch)


def baselines_of(traces: Traces, flash: Flash | None, noise: Noise) -> Baselines:
    """Fit the baseline of each waveform, with the `noise` that `noise_of` gave."""
    dark = is_dark(flash, traces.batch["samples"].shape[1])
    batch, first = _only_samples(traces.without_pattern, dark)
    prepared = _front_end(batch, noise).prepare(batch)
    samples = Samples(batch["samples"], batch["missing"])
    found = fit_traces(prepared.models, samples, prepared.traces).findings
    # The fit gives the level in the middle of its window.
    from_middle = 0.0 if flash is None else flash.top - first - (batch.lengths[0] - 1) / 2
    levels = found["level_v"] + from_middle * found["slope_v"]
    return Baselines(levels, float(np.median(found["level_err_v"])))


def _only_samples(batch: Batch, dark: Marks) -> tuple[Batch, int]:
    """The span of the `dark` samples, with the others marked as missing; and its first sample.

    Its scale is one volt for each count, so that the fit's results are in counts.
    """
    first = int(np.argmax(dark))
    after = len(dark) - int(np.argmax(dark[::-1]))
    fields = {"missing": batch["missing"] | ~dark, "volts_per_count": np.ones(len(batch))}
    marked = dataclasses.replace(batch, fields={**batch.fields, **fields})
    return cropped(marked, slice(first, after)), first


def _front_end(batch: Batch, noise: Noise | None) -> FrontEnd:
    models = None if noise is None else {int(batch["channel"][0]): noise}
    detector = _short_pulse_detector(batch.sample_ns)
    unused: Tables = {"settings": [None], "wanted": frozenset(), "preset": "default", "seed": 0}
    return FrontEnd(Run(detectors=[detector], noise=models, **unused))


@functools.lru_cache(maxsize=8)
def _short_pulse_detector(sample_ns: float) -> Detector:
    return make_detector(short_pulse(sample_ns))[0]
