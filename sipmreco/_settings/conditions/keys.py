"""The keys of `[conditions]`."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from sipmreco._hooks.settings_base import Settings


class ConditionsSettings(Settings):
    """Constants that follow a run number, a time, or a monitor of bias or temperature."""

    table: str | None = Field(
        None, description="A table with `first`, `last`, perhaps `channel`, and keys as columns"
    )
    branch: str | None = Field(None, description="The run number or time that its rows refer to")
    uncovered: Literal["refuse", "flag"] = Field(
        "refuse", description="What becomes of a waveform that has no constants"
    )
    bias_branch: str | None = Field(None, description="A branch that gives `sipm.bias_v`")
    bias_step_v: float = Field(0.005, ge=1e-4, le=1, description="It is rounded to this step")
    temperature_branch: str | None = Field(
        None, description="A branch that gives `sipm.temperature_c`"
    )
    temperature_step_c: float = Field(0.1, ge=1e-3, le=10, description="It is rounded to this step")
    rows: tuple[Any, ...] = Field((), description="Recorded: the content of the table")
    learnt: tuple[dict[str, Any], ...] = Field(
        (), description="Recorded: what the survey of each range has found"
    )

    @model_validator(mode="after")
    def _says_what_changes(self) -> Self:
        if self.rows and not self.branch:
            raise ValueError(
                "a table needs `branch`: the run number or time that its rows refer to"
            )
        if self.branch and not self.rows:
            raise ValueError("`branch` needs a `table`")
        if not (self.rows or self.bias_branch or self.temperature_branch):
            raise ValueError("give a table, a bias_branch or a temperature_branch")
        return self
