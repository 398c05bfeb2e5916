"""The keys of `[reco]` and `[output]`, which hold for all channels of a run."""

from typing import Literal

import pydantic

from sipmreco._hooks.settings_base import Settings
from sipmreco._settings import defaults


class RecoSettings(Settings):
    """The keys of `[reco]`."""

    stages: tuple[str, ...] = pydantic.Field(defaults.STAGES, description="The chain, in order")
    preset: Literal["default", "paper"] = pydantic.Field("default", description="The method")
    seed: int = pydantic.Field(0, ge=0, lt=2**63, description="For the paper preset's Monte Carlo")
    systematics: bool = pydantic.Field(False, description="Give the band from `[sipm.errors]`")
    shares: bool = pydantic.Field(False, description="Also give each parameter's shift")
    settled: bool = pydantic.Field(False, description="Learn nothing more from the input")


class OutputSettings(Settings):
    """The keys of `[output]`."""

    profile: bool = pydantic.Field(False, description="Write the photon arrival profile")
    pulses: bool = pydantic.Field(False, description="Write a list of each entry's pulses")
    timing: bool = pydantic.Field(False, description="Write when the light began, with an error")
    details: bool = pydantic.Field(False, description="Write peak, rise, width and bad samples")
    copy_branches: tuple[str, ...] = pydantic.Field((), description="Input branches to copy")
