"""The shape of a channel's light, as stages and calibrations share it."""

from typing import Self

import numpy as np
import pydantic
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, model_validator

from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import Detector, template_of
from sipmreco._hooks.light_formulas import parse_formula
from sipmreco._hooks.readout import common_key
from sipmreco._hooks.settings_base import Settings
from sipmreco._hooks.twin import has_twin
from sipmreco._physics.light.shapes import LightShape, Measured, Stretched

MOST_VALUES = 100_000
MOST_VARIATIONS = 32


class Light(Settings):
    """The keys of `[light]`: the one shape that a scintillator, an LED or a laser always gives."""

    shape: str | None = Field(
        None, description="A formula, `times:FILE` or a list of times, as in `simulate.light`"
    )
    values: tuple[pydantic.NonNegativeFloat, ...] | None = Field(
        None,
        min_length=1,
        max_length=MOST_VALUES,
        description="Instead, a measured shape: the light in each bin, on any scale",
    )
    bin_ns: float | None = Field(None, ge=1e-4, le=1e6, description="The length of those bins")
    start_ns: float | None = Field(
        None,
        ge=-1e6,
        le=1e6,
        description="When the first of them begins, after the light starts; 0 by default",
    )
    variations: tuple[tuple[float, ...], ...] | None = Field(
        None,
        max_length=MOST_VARIATIONS,
        description="The error of `values`: independent changes of them, each by one sigma",
    )
    stretch_err: float | None = Field(
        None, ge=0, le=0.5, description="The relative error of all the shape's times together"
    )
    gate_ns: float | None = Field(
        None,
        gt=0,
        le=1e9,
        description="For charges: how long the gate stays open after the light starts; by "
        "default for ever",
    )
    pe_gate_ns: float | None = Field(
        None,
        gt=0,
        le=1e9,
        description="For charges: how much of a p.e.'s pulse is in their unit; by default all",
    )

    @model_validator(mode="after")
    def _is_one_shape(self) -> Self:
        if self.shape is not None and self.values:
            raise ValueError("give shape or values, not both")
        if self.shape is not None:
            try:
                parse_formula(self.shape, "shape")
            except SettingsError as error:
                raise ValueError(str(error)) from None
        if not self.values:
            for key in ("bin_ns", "start_ns", "variations"):
                if getattr(self, key) is not None:
                    raise ValueError(f"{key} belongs to a measured shape, and needs values")
            return self
        if self.bin_ns is None:
            raise ValueError("values need bin_ns; the time step is never guessed")
        if not any(self.values):
            raise ValueError("values has no light: all are zero")
        for change in self.variations or ():
            if len(change) != len(self.values):
                raise ValueError("each of the variations needs one number for each of the values")
            if not np.any(np.add(self.values, change) > 0):
                raise ValueError("one of the variations takes all light away")
        return self

    @property
    def has_shape(self) -> bool:
        """Whether it gives a formula or a measured shape."""
        return self.shape is not None or self.values is not None

    def arrived(self, times_ns: ArrayLike) -> NDArray[np.float64]:
        """The share of a flash's photons that have arrived before each time.

        Args:
            times_ns: Times after the light starts. The result has their shape.
        """
        return shape_of(self).arrived(np.asarray(times_ns, np.float64))


def shape_of(light: Light) -> LightShape:
    """When the photons of this light arrive."""
    if light.values and light.bin_ns:
        return Measured(light.values, light.bin_ns, light.start_ns or 0.0)
    if light.shape is None:
        raise SettingsError("[light] has no shape")
    return parse_formula(light.shape, "light.shape")


def varied_shapes(light: Light) -> list[LightShape]:
    """The shape, moved by one standard deviation in each independent way that it is uncertain."""
    varied: list[LightShape] = []
    for change in light.variations or ():
        assert light.values and light.bin_ns
        values = np.maximum(np.add(light.values, change), 0.0)
        varied.append(Measured(tuple(values.tolist()), light.bin_ns, light.start_ns or 0.0))
    if light.stretch_err:
        varied.append(Stretched(shape_of(light), 1 + light.stretch_err))
    return varied


def tail_error(detector: Detector) -> float | None:
    """`readout.tail_err`; zero for the pulse of a circuit without estimates, and else unknown."""
    stated = common_key(detector.readout, "tail_err")
    if stated is not None:
        return float(stated)
    return None if template_of(detector) or has_twin(detector) else 0.0
