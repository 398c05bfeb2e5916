"""Some traces of one channel, with what is known of the channel so far."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sipmreco._physics.jit import Floats, Marks, Records
from sipmreco._physics.unfolding.channel_model import Channel, Models, make_models
from sipmreco._physics.unfolding.trace_fit import MOST_ROUNDS, SCORES, Fitted, Samples, fit_traces


@functools.lru_cache(maxsize=4)
def gaussian_numbers(rows: int, columns: int) -> Floats:
    """[row, column] of unit Gaussians. They are always the same, so that results repeat."""
    return np.random.default_rng(0).normal(size=(rows, columns))


@dataclass(frozen=True)
class ChannelData:
    """The waveforms of one channel, ready to be fitted. It never changes; methods give copies."""

    channel: Channel
    """The pulse, the block size, the noise's correlations and any windows for light."""
    sample_ns: float
    width: int
    """The number of samples for which the tables of the fit are made."""
    samples: Samples
    traces: Records
    """A `TRACE` record for each waveform, with the row 0. They hold the noise and the priors."""

    @functools.cached_property
    def models(self) -> Models:
        """The tables of the fit."""
        return make_models([self.channel], self.sample_ns, self.width)

    @property
    def draws(self) -> Floats:
        """[trace, block]: simulated white noise, to show how much noise each fit takes up."""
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
        """A copy in which the named fields of the `traces` have these values."""
        traces = self.traces.copy()
        for name, value in values.items():
            traces[name] = value
        return replace(self, traces=traces)

    def without_windows(self) -> Self:
        """A copy with no windows in which light is always fitted."""
        return replace(self, channel=replace(self.channel, expected=()))

    def search(self, sigmas: float | None = None, negative_sigmas: float | None = None) -> Fitted:
        """Find and fit the light in all traces, and keep the residuals.

        The thresholds for positive and negative light are those of the `traces`, unless they are
        given.
        """
        traces = self.traces.copy()
        traces["rounds"] = MOST_ROUNDS
        traces["sigmas"] = sigmas or traces["sigmas"]
        traces["negative_sigmas"] = negative_sigmas or traces["negative_sigmas"]
        return fit_traces(self.models, self.samples, traces, draws=self.draws)

    def refit(self, lit: Marks | None) -> Fitted:
        """Fit the baseline and the bins that are `lit` [trace, bin], and seek no further light."""
        traces = self.traces.copy()
        traces["rounds"] = 0
        return fit_traces(self.models, self.samples, traces, lit=lit, draws=self.draws)

    def box_scores(self, fitted: Fitted, doublings: int) -> Floats:
        """[trace, first bin]: the significance of each box of 2**doublings bins in the residuals.

        It is z of equation 7 in docs/method.md, and zero for boxes that reach beyond a trace.
        """
        summed = fitted.residuals_v[:, SCORES]
        energy = self.models.energy[0, doublings]
        width = 1 << doublings
        blocks = (self.traces["stop"] - self.traces["first"]) // self.channel.block
        sigmas = np.zeros((len(summed), summed.shape[1] - width))
        for n_blocks in np.unique(blocks[blocks >= width]):
            chosen = slice(None) if (blocks == n_blocks).all() else blocks == n_blocks
            n_boxes = n_blocks + 1 - width
            scores = summed[chosen, :n_boxes] - summed[chosen, width : n_blocks + 1]
            sigmas[chosen, :n_boxes] = scores / np.sqrt(energy[-n_blocks:][:n_boxes] + 1e-300)
        return sigmas
