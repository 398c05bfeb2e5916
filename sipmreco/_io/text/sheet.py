"""A table whose columns are found by their usual names, and read in the units that they state."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import SettingsError, SipmrecoError
from sipmreco._io.text.bare_numbers import read_headed_numbers
from sipmreco._io.text.headings import UNITS, Heading, readings, unit_factor
from sipmreco._io.text.named_columns import header_key, numbers, read_table, tell_ignored, warn_of

_ERROR_WORDS = (
    *("err", "error", "errors", "sigma", "unc", "uncertainty"),
    *("std", "stdev", "stddev", "std_dev", "sd", "sem", "stderr", "std_err", "standard_error"),
)


class GivenTable(str):
    """Stands among the names of inputs for columns that are already in memory."""

    columns: dict[str, list[str]]

    def __new__(cls, columns: Mapping[Any, Any]) -> Self:
        name = super().__new__(cls, "the table")
        name.columns = {
            header_key(str(heading)): [str(field) for field in np.ravel(fields).tolist()]
            for heading, fields in columns.items()
        }
        if len(set(map(len, name.columns.values()))) != 1:
            raise SettingsError("the table needs columns of one length")
        return name


class SheetColumn(NamedTuple):
    """The heading as the file has it, its unit, and the numbers in that unit."""

    heading: str
    unit: str
    values: NDArray[np.float64]


def error_names(names: Sequence[str]) -> list[str]:
    """What people call the error of a column that has one of `names`."""
    forms = ("{1}", "{0}_{1}", "{1}_{0}", "{0}{1}", "{1}_of_{0}", "{1}_on_{0}", "d{0}", "delta_{0}")
    return [form.format(name, word) for name in names for word in _ERROR_WORDS for form in forms]


class Sheet:
    """Keeps track of the columns that were asked for, so that the others can be named."""

    def __init__(
        self, path: str | Path, fields: dict[str, list[str]], error: type[SipmrecoError]
    ) -> None:
        self.path = path
        self._fields = fields
        self._error = error
        self.unused = list(fields)

    @classmethod
    def with_header(cls, path: str, known: Sequence[str], error: type[SipmrecoError]) -> Self:
        """A table whose header is the row with `known` names."""
        fields = (
            path.columns if isinstance(path, GivenTable) else read_table(path, known, error=error)
        )
        return cls(path, fields, error)

    @classmethod
    def of_numbers(cls, path: str | Path) -> Self:
        """A table of numbers alone. Columns without a heading are named `#1`, `#2`, and so on."""
        return cls(path, read_headed_numbers(path), SettingsError)

    def find(
        self, names: Collection[str], units: Collection[str] | None = None
    ) -> SheetColumn | None:
        """The one unused column that has any of these names, and perhaps of these units."""
        found = {
            heading: reading.unit
            for heading in self.unused
            for reading in readings(heading)[::-1]
            if reading.name in names and (units is None or reading.unit in units)
        }
        if len(found) > 1:
            raise self.fault(f"the columns {' and '.join(found)} mean the same; keep one")
        return next((self.take(heading, unit) for heading, unit in found.items()), None)

    def take(self, heading: str, unit: str | None = None) -> SheetColumn:
        """The column with this heading, which then counts as used."""
        self.unused.remove(heading)
        values = numbers(self._fields, heading, self.path, error=self._error)
        return SheetColumn(heading, _likely(heading).unit if unit is None else unit, values)

    def converted(self, column: SheetColumn, kind: str, wanted: str) -> NDArray[np.float64]:
        """The numbers in the unit `wanted`, which is also taken where the heading has none."""
        factor = unit_factor(column.unit or wanted, wanted, kind)
        if factor is None:
            choices = ", ".join(list(UNITS[kind])[:5])
            raise self.fault(
                f"the column '{column.heading}' is in '{column.unit}', not in {choices}"
            )
        return column.values * factor

    def errors_of(
        self, column: SheetColumn, errors: SheetColumn | None
    ) -> NDArray[np.float64] | None:
        """The errors in the unit of their column. They may be given in per cent of it."""
        if errors is None:
            return None
        if errors.unit in ("", column.unit):
            return errors.values
        if errors.unit == "percent":
            return errors.values / 100 * np.abs(column.values)
        factor = unit_factor(errors.unit, column.unit)
        if factor is None:
            raise self.fault(f"the columns '{column.heading}' and '{errors.heading}' need one unit")
        return errors.values * factor

    def missing(self, name: str) -> SipmrecoError:
        """The error for a column that is needed."""
        return self.fault(f"has no column '{name}', only {', '.join(self._fields)}")

    def fault(self, cause: str) -> SipmrecoError:
        """An error that names the table."""
        return self._error(f"{self.path}: {cause}")

    def warn(self, message: str) -> None:
        """A warning that names the table."""
        warn_of(self.path, message)

    def finish(self) -> None:
        """Name the columns that nobody asked for."""
        tell_ignored(self.path, self.unused)


def _likely(heading: str) -> Heading:
    """The likeliest name and unit in a heading, which may also be a bare unit."""
    reading = readings(heading)[-1]
    is_bare = not reading.unit and any(reading.name in units for units in UNITS.values())
    return Heading("", reading.name) if is_bare else reading
