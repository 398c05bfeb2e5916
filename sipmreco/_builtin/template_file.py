"""A template as an oscilloscope or a spreadsheet saves it."""

import math

import numpy as np

from sipmreco._hooks.settings_base import Tables
from sipmreco._io.text.headings import UNITS
from sipmreco._io.text.sheet import Sheet, SheetColumn

_TIMES = ("time", "t", "times", "x", "x_axis", "tau")
_SAMPLES = ("sample", "samples", "sample_number", "sample_index", "tick", "ticks", "bin", "i", "n")
_VALUES = (
    *("amplitude", "ampl", "amp", "value", "values", "voltage", "signal", "pulse", "template"),
    *("v", "u", "y", "mean", "adc", "counts", "volts", "spe", "waveform"),
)
_UNEVEN = 0.02


def with_file_read(name: str, table: Tables) -> Tables:
    """The keys `table` of `[readout]`, with the pulse from the file `name` as `values`.

    The file also gives `sample_ns` if it has times, and `volts_per_unit` if its values have a unit.
    """
    sheet = Sheet.of_numbers(name)
    times, numbers = _time_columns(sheet, "sample_ns" in table)
    values = sheet.take(sheet.unused[0]) if len(sheet.unused) == 1 else sheet.find(_VALUES)
    if values is None:
        raise sheet.fault(
            f"has {len(sheet.unused)} columns that may hold the pulse; head one of them 'amplitude'"
        )
    sheet.finish()
    table = table | {"values": values.values.tolist()}
    if numbers and len(numbers.values) > 1:
        _even_step(sheet, numbers)
    if times and len(times.values) > 1:
        table["sample_ns"] = _sample_ns(sheet, times, table.get("sample_ns"))
    elif numbers and "sample_ns" not in table:
        raise sheet.fault(f"the column '{numbers.heading}' counts samples; give readout.sample_ns")
    if values.unit in UNITS["voltage"] and "peak_v" not in table:
        volts = UNITS["voltage"][values.unit]
        given = table.setdefault("volts_per_unit", volts)
        if isinstance(given, int | float) and not math.isclose(given, volts):
            sheet.warn(
                f"the column '{values.heading}' has a unit, but volts_per_unit = {given:g} is used"
            )
    return table


def _time_columns(sheet: Sheet, has_step: bool) -> tuple[SheetColumn | None, SheetColumn | None]:
    """The sheet's column of times and its column of sample numbers; None for one that it lacks.

    `has_step` says whether the settings give the time step.
    """
    times = sheet.find(_TIMES)
    numbers = sheet.find(_SAMPLES)
    if times and times.unit in UNITS["samples"]:
        return None, times
    if len(sheet.unused) == 2 and not (times or numbers):
        times = sheet.take(sheet.unused[0])
        if not (times.unit or times.heading.startswith("#") or has_step):
            raise sheet.fault(
                f"the column '{times.heading}' may hold times or sample numbers; head it "
                "'time (ns)', or give readout.sample_ns"
            )
    return times, numbers


def _even_step(sheet: Sheet, column: SheetColumn) -> float:
    """The mean step of a column of times. Raises an error unless they rise evenly."""
    steps = np.diff(column.values)
    if steps.min() <= 0 or np.ptp(steps) > _UNEVEN * steps.mean():
        raise sheet.fault(f"the times in the column '{column.heading}' are not evenly spaced")
    return float(steps.mean())


def _sample_ns(sheet: Sheet, times: SheetColumn, given: object) -> object:
    """The template's time step: the one `given` in the settings, or else that of the `times`.

    Times without a unit are taken to be in ns. Times with one must agree with a given step.
    """
    step_ns = _even_step(sheet, times._replace(values=sheet.converted(times, "time", "ns")))
    if given is None and not times.unit and step_ns < 1e-3:
        raise sheet.fault(
            f"its times have steps of {step_ns:g}, and no unit; head their column 'time (s)' if "
            "they are in seconds"
        )
    if times.unit and isinstance(given, int | float) and abs(given / step_ns - 1) > _UNEVEN:
        raise sheet.fault(f"its times have steps of {step_ns:g} ns, but sample_ns is {given:g}")
    return float(f"{step_ns:.12g}") if given is None else given
