"""The readout for unknown electronics: a measured single-p.e. pulse."""

from typing import Any

import numpy as np
from pydantic import Field, model_validator
from pydantic_core import PydanticCustomError

from sipmreco._builtin.readouts import ResistiveReadout
from sipmreco._builtin.template_file import with_file_read
from sipmreco.plugin import Template

_LONGEST = 100_000


class MeasuredTemplate(ResistiveReadout):
    """A measured single-p.e. pulse, which may have an undershoot."""

    file: str | None = Field(
        None, description="A table with a column of values, and perhaps one of times"
    )
    values: tuple[float, ...] = Field(
        min_length=3, max_length=_LONGEST, description="The pulse itself, instead of `file`"
    )
    sample_ns: float = Field(ge=1e-3, le=1e6, description="The pulse's own time step")
    volts_per_unit: float | None = Field(None, gt=0, description="Volts for a value of 1")
    peak_v: float | None = Field(None, gt=0, description="The height of one p.e., instead")
    relative: bool | None = Field(
        None, description="The scale is not that of one p.e., so only an `ideal` sensor may use it"
    )

    @model_validator(mode="before")
    @classmethod
    def _read_file(cls, table: Any) -> Any:
        """Takes the values in, so that the resolved settings need no other file."""
        if not isinstance(table, dict):
            return table
        table = dict(table)
        name = table.pop("file", None)
        if name is None:
            return table
        if "values" in table:
            raise ValueError("give file or values, not both")
        return with_file_read(str(name), table)

    @model_validator(mode="after")
    def _has_a_scale(self) -> "MeasuredTemplate":
        if self.volts_per_unit and self.peak_v:
            raise ValueError("give volts_per_unit or peak_v, not both")
        if not (self.volts_per_unit or self.peak_v):
            raise PydanticCustomError("missing", "set volts_per_unit or peak_v; no unit is guessed")
        values = np.abs(self.values)
        if values.max() == 0 or values[-1] > 0.1 * values.max():
            raise ValueError("the template must be a whole pulse on a baseline of zero")
        return self

    def electronics(self) -> Template:
        """The pulse in volts, turned positive, from the start of its rise on."""
        values = np.array(self.values)
        peak = values[np.argmax(np.abs(values))]
        values = values / peak
        # What comes before the rise is baseline, and would only delay the pulse.
        start = int(np.argmax(values > 0.1))
        while start > 0 and 1e-3 < values[start - 1] < values[start]:
            start -= 1
        peak_v = self.peak_v or abs(peak) * (self.volts_per_unit or 1.0)
        return Template(
            tuple((values[start:] * peak_v).tolist()), self.sample_ns, bool(self.relative)
        )
