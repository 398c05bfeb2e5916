"""What each channel's `[input]` says of its raw samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._hooks.source import MAX_SAMPLES_PER_WAVEFORM
from sipmreco._physics.digitizer.mending import describe_raw
from sipmreco._physics.jit import Ints, Records
from sipmreco.plugin import InputSettings

_ALL_SAMPLES = (0, MAX_SAMPLES_PER_WAVEFORM)


class Digitizers:
    """The polarity, rails, missing value and range of samples, for each row of the settings."""

    def __init__(self, inputs: Sequence[InputSettings]) -> None:
        self._polarity = np.array([-1.0 if s.polarity == "negative" else 1.0 for s in inputs])
        self._rails = np.array([s.adc_range or (np.nan, np.nan) for s in inputs], np.float64)
        self._missing_value = np.array([s.missing_value for s in inputs], np.float64)
        ranges = np.array([s.sample_range or _ALL_SAMPLES for s in inputs], np.float64)
        self._ranges = ranges.clip(-_ALL_SAMPLES[1], _ALL_SAMPLES[1]).astype(np.int64)

    def describe(self, raw: NDArray[Any], lengths: Ints, rows: Ints) -> Records:
        """One record for each waveform of `raw`, with all that `mend_samples` must know of it."""
        waves = describe_raw(raw, lengths, self._rails[rows])
        waves["polarity"] = self._polarity[rows]
        waves["missing_value"] = self._missing_value[rows]
        ends = self._ranges[rows].T
        first, stop = np.where(ends < 0, ends + lengths, ends).clip(0, lengths)
        waves["first"] = first
        waves["stop"] = np.maximum(first, stop)
        return waves
