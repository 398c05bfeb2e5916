"""Readouts: the load that the sensor sees, and what the electronics then do."""

import functools
import inspect
from abc import abstractmethod
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError, model_validator

from sipmreco._hooks.settings_base import Settings
from sipmreco._physics.sensor.response import Template
from sipmreco._physics.sensor.transfer import Transfer

_UncertainKey = Literal["cable_ns", "compression_v", "peak_v"]
UNCERTAIN_KEYS = get_args(_UncertainKey)
"""Those that may have an error."""
_LINEAR_KEYS = ("cable_ns", "integrating")
"""Those whose effect a kind could also build into its `electronics`."""


class Readout(Settings):
    """A kind of readout. Its fields are the keys of `[readout]`.

    The keys here describe what lies behind `electronics`, so every kind has them. A kind may
    declare one again, to give it a default.
    """

    cable_ns: float | None = Field(
        None, ge=0, le=100, description="Skin effect: a step arrives as erfc(sqrt(cable_ns / t))"
    )
    compression_v: float | None = Field(
        None, ge=1e-6, description="The digitizer gets compression_v * tanh(v / compression_v)"
    )
    linearity_table: tuple[tuple[float, float], ...] | None = Field(
        None,
        min_length=2,
        max_length=10_000,
        description="Instead: measured pairs of volts in and volts out, or their file",
    )
    integrating: bool | None = Field(
        None, description="A sample is the mean over the step that ends with it"
    )
    tail_err: float | None = Field(
        None,
        ge=0,
        le=1,
        description="For `[light]`: the relative error that the pulse gains in each decay time of "
        "its tail; 0 for a circuit given in full, and else unknown",
    )
    errors: dict[_UncertainKey, Annotated[float, Field(ge=0)]] | None = Field(
        None,
        description="One standard deviation for `cable_ns`, `compression_v` or `peak_v`",
    )

    @model_validator(mode="after")
    def _has_one_monotonic_curve(self) -> Self:
        pairs = common_key(self, "linearity_table")
        if not pairs:
            return self
        if common_key(self, "compression_v"):
            raise ValueError("give compression_v or linearity_table, not both")
        points = np.array(pairs)
        steps = np.diff(points, axis=0)
        wrong = np.flatnonzero((steps * np.sign(steps[0, 0]) <= 0).any(axis=1))
        if len(wrong):
            raise ValueError(
                "linearity_table is not monotonic: volts in and volts out must both rise, but "
                f"{tuple(pairs[wrong[0] + 1])} follows {tuple(pairs[wrong[0]])}"
            )
        if (np.sign(points[:, 0]) != np.sign(points[:, 1])).any():
            raise ValueError(
                "linearity_table must pass through zero: take its offset out, and write an "
                "inverting amplifier's volts with one sign"
            )
        return self

    @abstractmethod
    def load(self) -> Transfer:
        """The impedance in ohm in series with the sensor, which makes its cells sag together."""

    @abstractmethod
    def electronics(self) -> Transfer | Template:
        """Volts at the digitizer for each ampere through the load, or the measured p.e. pulse.

        Pulses are positive here; `input.polarity` says how they are recorded.
        """


def common_key(readout: Readout, key: str) -> Any:
    """The value of a key that all readouts have, for sipmreco to apply behind `electronics`.

    A kind may be older than the key, and use the name for something else. The result is None if
    its value has another type, or if its `load` or `electronics` already apply it.
    """
    value = getattr(readout, key)
    if not value or not _is_declared_again(type(readout), key):
        return value
    try:
        value = _type_of(key).validate_python(value)
    except ValidationError:
        return None
    return None if key in _LINEAR_KEYS and _shapes_the_pulse(readout, key) else value


@functools.cache
def _is_declared_again(kind: type[Readout], key: str) -> bool:
    """Whether a `kind` of readout, or one of its bases, declares a `key` that `Readout` has."""
    return any(key in inspect.get_annotations(base) for base in kind.__mro__ if base is not Readout)


@functools.cache
def _type_of(key: str) -> TypeAdapter[Any]:
    """A validator for the type that `Readout` gives this `key`."""
    annotation: Any = Readout.model_fields[key].annotation
    return TypeAdapter(annotation)


def _shapes_the_pulse(readout: Readout, key: str) -> bool:
    """Whether `load` or `electronics` change with the value of `key`."""
    value = getattr(readout, key)
    change = {key: False if value is True else float(value) / 2}
    try:
        other = readout.model_validate(readout.model_dump(exclude_none=True) | change)
    except ValidationError:  # the kind's limits do not allow that value
        other = readout.model_copy(update=change)
    return other.load() != readout.load() or other.electronics() != readout.electronics()
