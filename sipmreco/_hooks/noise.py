"""The noise of a channel, as stages and calibrations share it."""

from typing import Annotated

import numpy as np
import pydantic
from numpy.typing import NDArray
from pydantic import Field

from sipmreco._hooks.settings_base import Settings
from sipmreco._physics.noise.autoregression import MOST_STORED_TERMS, autocorrelation

Spread = tuple[float, pydantic.NonNegativeFloat]
Window = tuple[pydantic.NonNegativeFloat, pydantic.NonNegativeFloat]
_Reflection = Annotated[float, Field(gt=-1, lt=1)]

_SAME_STEP = 0.05
"""What was measured at one time step serves for others within this share of it."""


class Noise(Settings):
    """What a channel records without light, in raw counts.

    `calibrate pedestal` measures it. Without that, it is learnt from a sample of the run.
    """

    sample_ns: float = Field(gt=0, description="The time step at which it was measured")
    block: int = Field(ge=1, le=2**20, description="The model is of means of so many samples")
    block_rms: float = Field(ge=0, description="The noise of such a mean")
    reflections: tuple[_Reflection, ...] = Field(
        (), max_length=MOST_STORED_TERMS, description="Its partial autocorrelations"
    )
    sample_rms: float = Field(ge=0, description="The noise of a sample")
    roughness: float = Field(gt=0, description="The usual white part of that noise")
    level: Spread | None = Field(None, description="The pedestal, and its spread between waveforms")
    slope_per_ns: Spread = Field(description="The baseline's slope, and its spread")
    pattern: tuple[float, ...] = Field((), description="What every waveform has in each sample")
    shot_noise: float = Field(0, ge=0, description="What steady light would give, in p.e.² per ns")
    shot_noise_err: float = Field(0, ge=0, description="Its error")
    is_calibrated: bool = Field(False, description="It comes from a run without light")
    light_ns: tuple[Window, ...] = Field((), description="Learnt: where light is always fitted")
    hidden_pe_per_ns: float = Field(0, ge=0, description="Learnt: light that passes for noise")

    def holds_at(self, sample_ns: float) -> bool:
        """Whether it describes waveforms with a given time step.

        Args:
            sample_ns: That time step.
        """
        return abs(self.sample_ns / sample_ns - 1) < _SAME_STEP

    def autocovariance(self, n_lags: int) -> NDArray[np.float64]:
        """The covariance of two block means that are 0, 1, ... blocks apart, in counts squared.

        Args:
            n_lags: The length of the result.
        """
        return self.block_rms**2 * autocorrelation(self.reflections, n_lags)
