"""A sample of one channel's traces, with what is known of the channel so far."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sipmreco._physics.jit import Floats, Marks, Records
from sipmreco._physics.unfolding.channel_model import Channel, Models, make_models
from sipmreco._physics.unfolding.trace_fit import MOST_ROUNDS, SCORES, Fitted, Samples, fit_traces


@functools.lru_cache(maxsize=4)
def gaussian_numbers(rows: int, columns: int) -> Floats:
    """Always the same ones, so that what is learnt can be repeated."""
    return np.random.default_rng(0).normal(size=(rows, columns))


@dataclass(frozen=True)
class ChannelData:
    """The traces have the row 0, and carry the noise and the priors."""

    channel: Channel
    sample_ns: float
    width: int
    samples: Samples
    traces: Records

    @functools.cached_property
    def models(self) -> Models:
        """The tables of the fit."""
        return make_models([self.channel], self.sample_ns, self.width)

    @property
    def draws(self) -> Floats:
        """The white noise that each fit is also tried on."""
        return gaussian_numbers(len(self.traces), self.width // self.channel.block)

    @property
    def noise_v(self) -> float:
        """The RMS of a block mean."""
        return float(self.traces["noise_v"][0])

    @property
    def slope_v(self) -> tuple[float, float]:
        """The prior on the baseline's rise for each sample: its mean and its spread."""
        return self.traces["slope_v"][0], self.traces["slope_spread_v"][0]

    def having(self, **values: Floats | float) -> Self:
        """The same sample, with these values in its traces."""
        traces = self.traces.copy()
        for name, value in values.items():
            traces[name] = value
        return replace(self, traces=traces)

    def without_windows(self) -> Self:
        """The same sample, with no bins in which light is always fitted."""
        return replace(self, channel=replace(self.channel, expected=()))

    def search(self, sigmas: float | None = None, negative_sigmas: float | None = None) -> Fitted:
        """Find and fit the light. The thresholds are the traces' own, unless they are given."""
        traces = self.traces.copy()
        traces["rounds"] = MOST_ROUNDS
        traces["sigmas"] = sigmas or traces["sigmas"]
        traces["negative_sigmas"] = negative_sigmas or traces["negative_sigmas"]
        return fit_traces(self.models, self.samples, traces, draws=self.draws)

    def refit(self, lit: Marks | None) -> Fitted:
        """Fit the bins that are `lit`, and seek no further light."""
        traces = self.traces.copy()
        traces["rounds"] = 0
        return fit_traces(self.models, self.samples, traces, lit=lit, draws=self.draws)

    def box_scores(self, fitted: Fitted, scale: int) -> Floats:
        """[trace, first bin]: the significance of each box of 2**scale bins in the residuals.

        It is zero for boxes that reach beyond a trace.
        """
        summed = fitted.residuals_v[:, SCORES]
        energy = self.models.energy[0, scale]
        width = 1 << scale
        blocks = (self.traces["stop"] - self.traces["first"]) // self.channel.block
        sigmas = np.zeros((len(summed), summed.shape[1] - width))
        for count in np.unique(blocks[blocks >= width]):
            chosen = slice(None) if (blocks == count).all() else blocks == count
            boxes = count + 1 - width
            scores = summed[chosen, :boxes] - summed[chosen, width : count + 1]
            sigmas[chosen, :boxes] = scores / np.sqrt(energy[-count:][:boxes] + 1e-300)
        return sigmas
