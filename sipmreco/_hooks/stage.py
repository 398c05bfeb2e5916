"""Stages: the steps that a batch of waveforms passes through."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sipmreco._hooks import settings_base as _settings
from sipmreco._hooks.detector import Detector
from sipmreco._hooks.light import Light
from sipmreco._hooks.noise import Noise


@dataclass(frozen=True)
class Field:
    """An array that a stage gives, with one row for each waveform."""

    name: str
    unit: str
    description: str
    dtype: str = "float64"
    per_sample: bool = False
    """Whether it has the shape of `samples`."""
    stored: bool = True
    """Whether it is written to the output, or only passed to later stages."""
    per: str = ""
    """What it has one value for, if not for each waveform.

    With "gate", it has a column for each of `Run.gates`, and `gate_x` is written as `NAME_x`.
    Any other word names a list: the field is an awkward array with a list for each waveform, as
    long as those of the other fields with that word. The output joins the lists of an entry.
    """


PER_GATE = "gate"


def is_list(field: Field) -> bool:
    """Whether a field has a list of any length for each waveform."""
    return field.per not in ("", PER_GATE)


@dataclass(frozen=True)
class Batch:
    """Waveforms with one time step and similar lengths. `batch[name]` is a field; never change it.

    Per-sample fields are padded with zeros beyond `lengths`, which is zero for empty waveforms.
    """

    fields: Mapping[str, Any]
    sample_ns: float
    lengths: NDArray[np.int64]
    rows: NDArray[np.int64]
    """Each waveform's index into `Run.detectors`."""
    workings: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)
    """What earlier stages have kept to save later ones work, by the stage's name. Any of it may be
    absent: it is dropped when a field is replaced, and when the batch is divided."""

    def __getitem__(self, name: str) -> NDArray[Any]:
        values: NDArray[Any] = self.fields[name]
        return values

    def __len__(self) -> int:
        return len(self.lengths)


@dataclass(frozen=True, kw_only=True)
class Run:
    """The constants of a run, as one stage sees them."""

    detectors: Sequence[Detector]
    settings: Sequence[Any]
    """The stage's settings for each detector; they differ only in its `channel_keys`."""
    wanted: frozenset[str]
    """The fields that the output or later stages need. Others may be left out."""
    preset: str
    seed: int
    channels: Sequence[int] = ()
    """The channel of each detector. A further detector, if any, serves all other channels."""
    gates: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    """For each gate, [detector, start or stop] in ns after the first sample."""
    stage_settings: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """The `settings` of every stage of the run, by its name."""
    noise: Mapping[int, Noise] | None = None
    """The noise of each channel, by its number. A channel that has never been seen has no entry.

    It is None before the noise is learnt, and for settled settings that bring none.
    """
    lights: Sequence[Light] = ()
    """The `[light]` of each detector. See its `has_shape`."""


class Stage(ABC):
    """A step of the chain. Its settings are the table that has its name.

    Threads share one instance, and a waveform's result must not depend on the others in its batch.
    """

    Settings: ClassVar[type[_settings.Settings]] = _settings.Settings
    needs: ClassVar[tuple[str, ...]] = ()
    gives: ClassVar[tuple[Field, ...]] = ()
    channel_keys: ClassVar[tuple[str, ...]] = ()
    """Keys that the stage looks up in `Run.settings` itself. Channels that differ in any other
    key get a separate instance, and separate batches."""
    fills_in: ClassVar[bool] = False
    """Whether it joins a chain unasked, where no listed stage gives a field that the output needs.
    It then runs as soon as its `needs` are met."""
    must_learn: ClassVar[bool] = True
    """If it has `learn`: whether a `Reconstructor` refuses settings for which that has not run."""

    def __init__(self, settings: Any, run: Run) -> None:
        """Prepare what all batches of a run share.

        Args:
            settings: An instance of `Settings`.
            run: The detectors, the gates and the other constants of the run.
        """
        self.settings = settings
        self.run = run

    @abstractmethod
    def process(self, batch: Batch) -> Mapping[str, Any]:
        """The fields in `gives`, by name. Bits returned as `flags` are added to those already set.

        So are those returned as `gate_flags` or `pulse_flags`, beside other fields of that kind.
        A stage that replaces a count returns as `cleared_flags` the bits that no longer hold.
        Any object that is returned as `workings` goes into the next batch's `workings`.

        Args:
            batch: The waveforms, with the fields of the input and of all earlier stages.
        """

    def learn(self, batches: Sequence[Batch]) -> _settings.Tables:
        """Settings of this stage that follow from a sample of the run, taken before the loop.

        Args:
            batches: That sample, after the earlier stages.
        """
        return {}


def stages_that_give(stages: Mapping[str, type[Stage]], field_name: str) -> list[str]:
    """The names of those `stages` that give the named field, in their order."""
    return [
        name
        for name, stage in stages.items()
        if any(given.name == field_name for given in stage.gives)
    ]
