"""Taking each channel's fixed pattern out of its samples."""

from collections.abc import Mapping

import numpy as np

from sipmreco._physics.jit import Floats
from sipmreco.plugin import Batch, Noise


class Patterns:
    """The fixed patterns that a pedestal calibration has measured, by channel."""

    def __init__(self, models: Mapping[int, Noise]) -> None:
        numbers = sorted(number for number, model in models.items() if model.pattern)
        self._models = [models[number] for number in numbers]
        self._numbers = np.array(numbers, np.int64)
        longest = max((len(model.pattern) for model in self._models), default=0)
        self._patterns = np.zeros((len(numbers), longest))
        for pattern, model in zip(self._patterns, self._models, strict=True):
            pattern[: len(model.pattern)] = model.pattern

    def subtract(self, batch: Batch) -> None:
        """Change the samples in place. Clipped ones keep the rail's value, which marks them."""
        patterns = self.of(batch)
        if patterns is not None:
            batch["samples"][:, : patterns.shape[1]] -= patterns

    def of(self, batch: Batch) -> Floats | None:
        """[waveform, sample]: what to subtract from the first samples; None without patterns."""
        if not self._models:
            return None
        rows = np.searchsorted(self._numbers, batch["channel"]).clip(max=len(self._numbers) - 1)
        holds = np.array([model.holds_at(batch.sample_ns) for model in self._models])
        lengths = batch.lengths * ((self._numbers[rows] == batch["channel"]) & holds[rows])
        samples = batch["samples"][:, : self._patterns.shape[1]]
        patterns = self._patterns[rows, : samples.shape[1]]
        if lengths.min() < samples.shape[1]:
            patterns[np.arange(samples.shape[1]) >= lengths[:, None]] = 0.0
        if batch["n_missing"].any():
            patterns[batch["missing"][:, : samples.shape[1]]] = 0.0
        if not np.isnan(batch["rail"]).all():
            patterns[(samples - batch["rail"][:, None]) * batch["polarity"][:, None] >= 0] = 0.0
        return patterns
