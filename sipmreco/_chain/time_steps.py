"""Each waveform's time step, and even steps for those that were sampled unevenly."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import SettingsError
from sipmreco._hooks.source import MAX_SAMPLES_PER_WAVEFORM
from sipmreco._messages import Message, Setting
from sipmreco._physics.digitizer.resampling import measure_times, resample
from sipmreco._physics.jit import Floats, Ints
from sipmreco.plugin import Batch, Waveforms

_SHORTEST_NS = 1e-3
_LONGEST_NS = 1e6


def even_steps(
    waveforms: Waveforms, among: Ints, set_ns: Floats
) -> tuple[Floats, Ints, NDArray[np.bool_]]:
    """For the waveforms `among`: the step, the number of such steps, and whether to resample.

    Steps from the file are rounded, so that waveforms share their filters. A waveform whose times
    make no sense gets no steps.
    """
    counts = waveforms.offsets[among + 1] - waveforms.offsets[among]
    uneven = np.zeros(len(among), bool)
    if waveforms.times_ns is not None:
        mean_ns = np.zeros(len(waveforms))
        deviation = np.zeros(len(waveforms))
        times_ns = np.require(waveforms.times_ns, np.float64, ["C", "W"])
        measure_times(times_ns, np.array(waveforms.offsets, np.int64), mean_ns, deviation)
        mean_ns = mean_ns[among]
        uneven = deviation[among] > 0.02
        steps_ns = np.where(uneven, _rounded(mean_ns, 2), _rounded(mean_ns, 6))
        counts = np.where(uneven, np.rint(counts * mean_ns / np.maximum(steps_ns, 1e-300)), counts)
    elif waveforms.sample_ns is not None:
        steps_ns = _rounded(np.asarray(waveforms.sample_ns, np.float64)[among], 6)
    elif np.isnan(set_ns).any():
        raise SettingsError(
            Message(
                "the time step is never guessed: give ",
                Setting("input.sample_ns", "VALUE"),
                ", or input.time_branch",
            )
        )
    else:
        return set_ns, counts, uneven
    steps_ns[(steps_ns < _SHORTEST_NS) | (steps_ns > _LONGEST_NS)] = 0.0
    counts = np.where(steps_ns > 0, np.minimum(counts, MAX_SAMPLES_PER_WAVEFORM), 0)
    return np.where(steps_ns > 0, steps_ns, 1.0), counts.astype(np.int64), uneven


def _rounded(values: Floats, digits: int) -> Floats:
    """Round to so many significant digits. What is not a positive number becomes zero."""
    usable = (values > 1e-100) & (values < 1e100)
    values = np.where(usable, values, 1.0)
    scale = 10.0 ** (digits - 1 - np.floor(np.log10(values)))
    return np.where(usable, np.rint(values * scale) / scale, 0.0)


def resampled(batch: Batch, times_ns: Floats, counts: Ints) -> Batch:
    """The batch on `counts` even steps, with the same charge."""
    counts = np.where(batch.lengths > 0, counts, 0)
    samples = np.zeros((len(batch), max(1, counts.max())))
    times_ns = np.array(times_ns, np.float64)
    resample(batch["samples"], times_ns, batch.lengths, batch.sample_ns, samples, counts)
    missing_share = np.zeros(samples.shape)
    if batch["n_missing"].any():
        was_missing = batch["missing"].astype(np.float64)
        resample(was_missing, times_ns, batch.lengths, batch.sample_ns, missing_share, counts)
    missing = missing_share > 0.5
    fields = {"samples": samples, "missing": missing, "n_missing": missing.sum(axis=1)}
    for name in ("range_start", "range_stop"):
        fields[name] = batch[name] * counts // np.maximum(batch.lengths, 1)
    return dataclasses.replace(batch, fields={**batch.fields, **fields}, lengths=counts)
