"""Whether a table of conditions and its branch are written in the same unit.

If they are not, an open row takes in every entry, and gives it the constants of another time.
"""

import logging
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sipmreco._errors import SettingsError
from sipmreco._settings.conditions.conditioned_config import Conditions
from sipmreco._settings.conditions.rows import plain_number
from sipmreco._settings.conditions.time_units import (
    NO_UNIT,
    SECONDS,
    UNIX_TIMES,
    unit_name,
    units_of,
)


class UnitCheck:
    """Sees all values of the branch, and then judges them together."""

    def __init__(self, conditions: Conditions) -> None:
        self._rows = conditions.rows
        self._branch = conditions.settings.branch
        self._n_entries: Counter[int] = Counter()
        """By the unit that their values seem to have."""
        self._examples: dict[int, int | float] = {}
        self._meets_closed_row = False

    def add(self, values: NDArray[Any]) -> None:
        """Take in some entries' values. A clock that was not set says nothing of its unit."""
        values = values[np.isfinite(values) & (values != 0)]
        found = np.unique(units_of(values), return_index=True, return_counts=True)
        for unit, first, count in zip(*(column.tolist() for column in found), strict=True):
            self._n_entries[unit] += count
            self._examples.setdefault(unit, plain_number(values[first]))
        self._meets_closed_row = self._meets_closed_row or self._rows.meet_closed_row(values)

    def judge(self) -> None:
        """Refuse what looks like two units of time, and warn where only one side is a time."""
        if not self._n_entries or self._meets_closed_row:
            return
        unit = self._n_entries.most_common(1)[0][0]
        value = f"{self._branch} = {self._examples[unit]}"
        if self._rows.has_dates:
            if SECONDS not in self._n_entries:
                raise SettingsError(
                    f"conditions: the table holds dates, but {value} is no time in seconds "
                    "since 1970; write `first` and `last` as numbers in the unit of that branch"
                )
            return
        table_units = set(units_of(self._rows.bounds).tolist()) - {NO_UNIT}
        if not self._rows.has_changes or unit in table_units:
            return
        table_unit = min(table_units, default=NO_UNIT)
        doubt = (
            f"no entry lies in a closed row of the conditions. Their bounds look like "
            f"{unit_name(table_unit)}, and the entries, with {value}, like {unit_name(unit)}; "
            "write `first` and `last` in the unit of that branch"
        )
        if NO_UNIT not in (unit, table_unit):
            raise SettingsError(f"{doubt}. If they are in it, close the row that is meant")
        if unit in UNIX_TIMES or table_unit in UNIX_TIMES:
            logging.getLogger("sipmreco").warning("warning: %s", doubt)
