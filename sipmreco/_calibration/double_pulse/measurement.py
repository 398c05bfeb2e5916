"""Measured values of r2, and how a table of text gives them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sipmreco._calibration.labels import SAME_VOLTS, SUPPLY_NAMES, Supply, supply_column
from sipmreco._errors import InputError
from sipmreco._io.text.headings import UNITS
from sipmreco._io.text.sheet import Sheet, error_names
from sipmreco._physics.jit import Floats

SizeUnit = Literal["pe", "pc", "vns", "photons"]

DELAY_NAMES = ("delay_ns", "delay", "t_d", "td", "td_ns", "t_d_ns", "dt", "dt_ns", "delta_t_ns")
_R2_NAMES = ("r2", "r_2", "ratio")
_SIZE_NAMES = ("s#", "s_#", "q#", "n#", "charge#", "charge_#")
"""These need a unit. The next ones have none."""
_COUNT_NAMES: dict[SizeUnit, tuple[str, ...]] = {
    "pe": ("s#", "pe#", "pe_#", "n_pe#", "n_pe_#"),
    "photons": ("photons#", "photons_#", "n_photons#", "n_photons_#", "n#"),
}
_SIZE_UNITS: dict[SizeUnit, str] = {"pc": "charge", "vns": "area", "pe": "pe", "photons": "photons"}
"""Of those that a table has, the first is used."""
MOST_ROWS = 2000


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """One row for each delay and voltage."""

    delay_ns: Floats
    r2: Floats
    covariance: Floats | None
    """Of r2; None where no errors were given."""
    supply: Supply | None
    volts: Floats
    """What `supply` names. An overvoltage is nominal: above the starting `breakdown_v`."""
    size_unit: SizeUnit | None
    sizes: Floats
    """S1 and S2 of each row, unless `size_unit` is None."""
    left_out: str = ""


def set_volts(volts: Floats) -> Floats:
    """Each read-back voltage replaced by the mean of those of its setting."""
    levels = np.unique(volts)
    setting = np.searchsorted(levels[1:][np.diff(levels) > SAME_VOLTS], volts, "right")
    return np.asarray((np.bincount(setting, volts) / np.bincount(setting))[setting])


def read_tables(paths: Sequence[str]) -> Measurement:
    """The rows of tables that all have the same kinds of columns."""
    first, *others = tables = [_read(path) for path in paths]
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
    known = [*DELAY_NAMES, *_R2_NAMES, *SUPPLY_NAMES["bias_v"], *SUPPLY_NAMES["overvoltage_v"]]
    sheet = Sheet.with_header(path, known, InputError)
    delay = sheet.find(("delay", "t_d", "td", "dt", "delta_t"))
    ratio = sheet.find(_R2_NAMES)
    if delay is None or ratio is None:
        raise sheet.missing("delay_ns" if delay is None else "r2")
    r2 = sheet.converted(ratio, "share", "fraction")
    if len(r2) > MOST_ROWS:
        raise sheet.fault(f"has {len(r2)} rows; a fit takes up to {MOST_ROWS}")
    for row in np.flatnonzero(np.abs(r2 - 0.5) > 1.5)[:1]:
        raise sheet.fault(f"r2 is a ratio of about 0 to 1, not {r2[row]:g} (row {row + 1})")
    errors = sheet.errors_of(ratio, sheet.find(error_names(_R2_NAMES)))
    supply, volts = supply_column(sheet)
    size_unit, sizes = _sizes(sheet)
    for name, values in (
        ("r2_err", errors),
        (supply, volts),
        *zip(("s1", "s2"), sizes, strict=False),
    ):
        for row in () if values is None else np.flatnonzero(values <= 0)[:1]:
            raise sheet.fault(f"column '{name}', row {row + 1} below the header: must be positive")
    # An unknown column may be the very one that seems to be missing.
    absent = {"bias_v or overvoltage_v": supply, "s1_pe and s2_pe": size_unit, "r2_err": errors}
    missing = ", ".join(name for name, found in absent.items() if found is None)
    if missing and sheet.unused:
        raise sheet.fault(
            f"has the unknown column '{sheet.unused[0]}', but not {missing}; rename or remove it"
        )
    sheet.finish()
    in_percent = 0.01 if ratio.unit == "percent" else 1.0
    return Measurement(
        delay_ns=sheet.converted(delay, "time", "ns"),
        r2=r2,
        covariance=None if errors is None else np.diag((in_percent * errors) ** 2),
        supply=supply,
        volts=volts if supply else np.zeros(len(r2)),
        size_unit=size_unit,
        sizes=np.array(sizes) if size_unit else np.zeros((2, len(r2))),
    )


def _sizes(sheet: Sheet) -> tuple[SizeUnit | None, list[Floats]]:
    """The unit and the sizes of both flashes, where the table has them."""
    for wanted, kind in _SIZE_UNITS.items():
        found = [
            sheet.find([name.replace("#", n) for name in _SIZE_NAMES], UNITS[kind])
            or sheet.find([name.replace("#", n) for name in _COUNT_NAMES.get(wanted, ())], [""])
            for n in "12"
        ]
        if any(found) and not all(found):
            raise sheet.fault(f"gives the size of one flash in {wanted}, but not the other's")
        if all(found):
            return wanted, [sheet.converted(column, kind, wanted) for column in found if column]
    return None, []
