"""The known energy in a run: gamma lines, or a minimum-ionising particle."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

from sipmreco._calibration.energy.lines import parse_lines
from sipmreco._errors import SettingsError
from sipmreco._messages import Argument, Message

_LEAST_KEV = 20
"""Lines below this may well be meant in MeV."""


class Gammas(NamedTuple):
    """Lines in ascending order."""

    energies: tuple[float, ...]
    unit: str
    near: float | None
    """Roughly the photons of the lowest one."""


class Mips(NamedTuple):
    """The most probable deposit of a minimum-ionising particle."""

    energy: float
    unit: str


def parse_reference(
    *,
    lines: str | float | Sequence[float] | None,
    near: float | None,
    mip: bool,
    mip_energy: float | None,
    unit: str | None,
) -> Gammas | Mips:
    """From the options of `calibrate energy`."""
    for name, value in (("near", near), ("mip_energy", mip_energy)):
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise _refusal(Argument(name), f" must be a number above zero, not {value!r}")
    if unit is not None and not (isinstance(unit, str) and unit.strip() and unit.isprintable()):
        raise _refusal(Argument("unit"), f" must be a name such as keV, not {unit!r}")
    unit = unit and unit.strip()
    if (lines is not None) == (mip or mip_energy is not None):
        example = Argument("lines", "511,1274.5")
        raise _refusal("give either ", example, " or ", Argument("mip", True))
    if lines is not None:
        energies = parse_lines(lines)
        if unit is None and energies[-1] < _LEAST_KEV:
            raise _refusal("give the unit of these lines, as in ", Argument("unit", "MeV"))
        return Gammas(energies, unit or "keV", near)
    if near is not None:
        raise _refusal(Argument("near"), " goes with ", Argument("lines"))
    if unit != "MIP" and (mip_energy is None) != (unit is None):
        raise _refusal("give ", Argument("mip_energy"), " and ", Argument("unit"), " together")
    return Mips(float(mip_energy or 1), unit or "MIP")


def _refusal(*parts: str | Argument) -> SettingsError:
    return SettingsError(Message(*parts))
