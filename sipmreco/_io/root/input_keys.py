"""The keys of `[input]` for ROOT files."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from sipmreco._hooks.source import InputSettings

NS_PER_UNIT = {"s": 1e9, "ms": 1e6, "us": 1e3, "ns": 1.0, "ps": 1e-3}
_OF_WAVEFORMS = ("branch", "time_branch", "flat_channels", "event_branch", "rows_per_event")


class RootSettings(InputSettings):
    """Where in a ROOT file the waveforms are, and how they are laid out."""

    tree: str | None = Field(
        None, description="The TTree, RNTuple or directory of graphs; by default the only one"
    )
    branch: str | tuple[str, ...] | None = Field(
        None, description="The waveform branch; a list or a pattern for one branch per channel"
    )
    time_branch: str | tuple[str, ...] | None = Field(
        None, description="The branch with the time step, or with the time of every sample"
    )
    time_unit: Literal["s", "ms", "us", "ns", "ps"] | None = Field(
        None, description="The unit of `time_branch` (ns if left out) or of the graphs' x axis"
    )
    channel_branch: str | None = Field(
        None, description="The branch with each waveform's channel number"
    )
    board_branch: str | None = Field(
        None, description="The branch with its board; by default `board`, beside channel numbers"
    )
    flat_channels: int | None = Field(
        None, ge=1, le=2**20, description="The number of channels laid end to end in one array"
    )
    event_branch: str | None = Field(
        None,
        description="For a tree with one row for each sample: the event number, or a sample "
        "number or time that starts anew with each event",
    )
    rows_per_event: int | None = Field(
        None, ge=1, description="In place of `event_branch`, where all events have one size"
    )
    select_channels: tuple[int, ...] | None = Field(
        None, min_length=1, description="The channel numbers to reconstruct; by default all"
    )

    charge_branch: str | tuple[str, ...] | None = Field(
        None, description="In place of `branch`: one charge for each channel; or a list, or pattern"
    )
    charge_per_pe: float | None = Field(
        None, description="The charge of one p.e., in the unit of that branch; never guessed"
    )
    charge_pedestal: float | None = Field(
        None, description="The charge without light; 0 by default"
    )
    charge_noise: float | None = Field(
        None, ge=0, description="Its RMS, for the error of a count; 0 by default"
    )

    @property
    def charge_branches(self) -> tuple[str, ...]:
        """The names or patterns in `charge_branch`."""
        return _names(self.charge_branch)

    @property
    def branches(self) -> tuple[str, ...]:
        """The names or patterns in `branch`."""
        return _names(self.branch)

    @property
    def has_sample_rows(self) -> bool:
        """Whether the tree has one row for each sample."""
        return self.event_branch is not None or self.rows_per_event is not None

    @property
    def time_branches(self) -> tuple[str, ...]:
        """The names or patterns in `time_branch`."""
        return _names(self.time_branch)

    @model_validator(mode="after")
    def _has_waveforms_or_charges(self) -> Self:
        if self.charge_per_pe == 0:
            raise ValueError("charge_per_pe cannot be zero")
        if self.charge_branch is None:
            return self
        if not self.charge_branches:
            raise ValueError("charge_branch names no branch")
        for key in _OF_WAVEFORMS:
            if getattr(self, key) is not None:
                raise ValueError(f"{key} describes waveforms, and charge_branch takes their place")
        return self

    @field_validator("time_unit", mode="before")
    @classmethod
    def _unit_in_plain_letters(cls, unit: Any) -> Any:
        if not isinstance(unit, str):
            return unit
        return unit.strip().lower().replace("\u00b5", "u").replace("\u03bc", "u")

    @field_validator("select_channels", mode="before")
    @classmethod
    def _channels_as_a_list(cls, channels: Any) -> Any:
        if isinstance(channels, str):
            return _names(channels)
        return (channels,) if isinstance(channels, int) else channels


def _names(given: str | tuple[str, ...] | None) -> tuple[str, ...]:
    names = given.split(",") if isinstance(given, str) else given or ()
    return tuple(name.strip() for name in names if name.strip())
