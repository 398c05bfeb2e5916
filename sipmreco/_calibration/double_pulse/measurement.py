"""Measured values of r2, and how a table of text gives them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sipmreco._calibration.labels import SAME_VOLTS, SUPPLY_NAMES, Supply, supply_column
from sipmreco._errors import InputError
from sipmreco._io.text.headings import UNITS
from sipmreco._io.text.sheet import Sheet, SheetColumn, error_names
from sipmreco._physics.jit import Floats

SizeUnit = Literal["pe", "pc", "vns", "photons"]

DELAY_NAMES = ("delay_ns", "delay", "t_d", "td", "td_ns", "t_d_ns", "dt", "dt_ns", "delta_t_ns")
_R2_NAMES = ("r2", "r_2", "ratio")
_SIZE_NAMES = ("s#", "s_#", "q#", "n#", "charge#", "charge_#")
"""Headings of a flash's size, which need a unit. `#` stands for the flash's number."""
_COUNT_NAMES: dict[SizeUnit, tuple[str, ...]] = {
    "pe": ("s#", "pe#", "pe_#", "n_pe#", "n_pe_#"),
    "photons": ("photons#", "photons_#", "n_photons#", "n_photons_#", "n#"),
}
"""Headings that say by themselves what they count."""
_SIZE_UNITS: dict[SizeUnit, str] = {"pc": "charge", "vns": "area", "pe": "pe", "photons": "photons"}
"""The kind of quantity that each unit measures. Of those that a table has, the first is used."""
MOST_ROWS = 2000


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """The measured r2, with one row for each delay and voltage."""

    delay_ns: Floats
    r2: Floats
    covariance: Floats | None
    """Of r2; None where no errors were given."""
    supply: Supply | None
    volts: Floats
    """What `supply` names. An overvoltage is nominal: above the starting `breakdown_v`."""
    size_unit: SizeUnit | None
    sizes: Floats
    """S1 and S2, as [flash, row]. They are zero if `size_unit` is None."""
    left_out: str = ""
    """How many waveforms were not used, and why."""


def voltage_settings(volts: Floats) -> Floats:
    """The voltage to which the supply was set, for each of the read-back `volts`.

    Readings with no gap above `SAME_VOLTS` between them are one setting, and get their mean.
    """
    levels = np.unique(volts)
    starts_of_settings = levels[1:][np.diff(levels) > SAME_VOLTS]
    setting = np.searchsorted(starts_of_settings, volts, "right")
    means = np.bincount(setting, volts) / np.bincount(setting)
    return np.asarray(means[setting])


def read_tables(paths: Sequence[str]) -> Measurement:
    """The rows of tables that all have the same kinds of columns."""
    tables = [_read(path) for path in paths]
    first, *others = tables
    for path, other in zip(paths[1:], others, strict=True):
        same_errors = (other.covariance is None) == (first.covariance is None)
        if (other.supply, other.size_unit) != (first.supply, first.size_unit) or not same_errors:
            raise InputError(f"{path}: has other columns than {paths[0]}")
    variances = [one.covariance.diagonal() for one in tables if one.covariance is not None]
    return Measurement(
        delay_ns=np.concatenate([one.delay_ns for one in tables]),
        r2=np.concatenate([one.r2 for one in tables]),
        covariance=np.diag(np.concatenate(variances)) if variances else None,
        supply=first.supply,
        volts=np.concatenate([one.volts for one in tables]),
        size_unit=first.size_unit,
        sizes=np.concatenate([one.sizes for one in tables], axis=1),
    )


def _read(path: str) -> Measurement:
    """Read one table. Its delays and r2 are needed; errors, voltages and sizes may be missing."""
    known = [*DELAY_NAMES, *_R2_NAMES, *SUPPLY_NAMES["bias_v"], *SUPPLY_NAMES["overvoltage_v"]]
    sheet = Sheet.with_header(path, known, InputError)
    delay = sheet.find(("delay", "t_d", "td", "dt", "delta_t"))
    ratio = sheet.find(_R2_NAMES)
    if delay is None or ratio is None:
        raise sheet.missing("delay_ns" if delay is None else "r2")
    r2 = sheet.converted(ratio, "share", "fraction")
    if len(r2) > MOST_ROWS:
        raise sheet.fault(f"has {len(r2)} rows; a fit takes up to {MOST_ROWS}")
    is_no_ratio = np.abs(r2 - 0.5) > 1.5
    if is_no_ratio.any():
        row = np.argmax(is_no_ratio)
        raise sheet.fault(f"r2 is a ratio of about 0 to 1, not {r2[row]:g} (row {row + 1})")
    errors = sheet.errors_of(ratio, sheet.find(error_names(_R2_NAMES)))
    supply, volts = supply_column(sheet)
    size_unit, sizes = _sizes(sheet)
    if errors is not None:
        _require_positive(sheet, "r2_err", errors)
    if supply is not None:
        _require_positive(sheet, supply, volts)
    for number, of_flash in enumerate(sizes, start=1):
        _require_positive(sheet, f"s{number}", of_flash)
    # An unknown column may be the very one that seems to be missing.
    optional = {"bias_v or overvoltage_v": supply, "s1_pe and s2_pe": size_unit, "r2_err": errors}
    missing = ", ".join(name for name, found in optional.items() if found is None)
    if missing and sheet.unused:
        raise sheet.fault(
            f"has the unknown column '{sheet.unused[0]}', but not {missing}; rename or remove it"
        )
    sheet.finish()
    to_fraction = 0.01 if ratio.unit == "percent" else 1.0
    return Measurement(
        delay_ns=sheet.converted(delay, "time", "ns"),
        r2=r2,
        covariance=None if errors is None else np.diag((to_fraction * errors) ** 2),
        supply=supply,
        volts=volts if supply else np.zeros(len(r2)),
        size_unit=size_unit,
        sizes=np.array(sizes) if size_unit else np.zeros((2, len(r2))),
    )


def _require_positive(sheet: Sheet, name: str, values: Floats) -> None:
    """Refuse a column that holds a zero or a negative value, and name the first such row."""
    rows = np.flatnonzero(values <= 0)
    if len(rows):
        raise sheet.fault(f"column '{name}', row {rows[0] + 1} below the header: must be positive")


def _sizes(sheet: Sheet) -> tuple[SizeUnit | None, list[Floats]]:
    """The unit and the sizes of both flashes; or None and no sizes, if the table has none."""
    for unit, kind in _SIZE_UNITS.items():
        first = _size_column(sheet, unit, "1")
        second = _size_column(sheet, unit, "2")
        if first and second:
            return unit, [sheet.converted(column, kind, unit) for column in (first, second)]
        if first or second:
            raise sheet.fault(f"gives the size of one flash in {unit}, but not the other's")
    return None, []


def _size_column(sheet: Sheet, unit: SizeUnit, flash: str) -> SheetColumn | None:
    """The column with the size of the `flash` "1" or "2", if it can be converted to `unit`."""
    with_unit = [name.replace("#", flash) for name in _SIZE_NAMES]
    without_unit = [name.replace("#", flash) for name in _COUNT_NAMES.get(unit, ())]
    return sheet.find(with_unit, UNITS[_SIZE_UNITS[unit]]) or sheet.find(without_unit, [""])
