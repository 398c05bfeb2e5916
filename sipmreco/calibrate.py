"""The calibrations, from Python. docs/python.md has examples.

Each function takes the names of files, or waveforms in an array as `sipmreco.reconstruct` does. The
fields of a record array serve as branches. Each returns a `Result`, which serves as settings.
"""

import dataclasses
import logging
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sipmreco._api.arguments import GivesSettings, Name, SettingsLike, file_names, tables_of
from sipmreco._api.messages import speaks_python
from sipmreco._calibration.double_pulse.model import PAPER_FLASH
from sipmreco._calibration.double_pulse.parameters import parse_requests
from sipmreco._calibration.double_pulse.verdict import calibrate_double_pulse
from sipmreco._calibration.double_pulse.waveforms import Branches
from sipmreco._calibration.labels import expand_with_tables
from sipmreco._calibration.pde.run import calibrate_pde
from sipmreco._calibration.pedestal.dark_run import parse_where
from sipmreco._calibration.pedestal.run import calibrate_pedestal
from sipmreco._calibration.pulse.run import calibrate_pulse
from sipmreco._calibration.report import as_table, as_toml, refusal
from sipmreco._calibration.result import Calibration
from sipmreco._calibration.scan.verdict import calibrate_scan
from sipmreco._calibration.spe.run import calibrate_spe
from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.settings import Tables
from sipmreco._io.arrays import InMemory
from sipmreco._io.output import check_ending, whole_file
from sipmreco._io.text.sheet import GivenTable
from sipmreco._messages import (
    for_python,
)
from sipmreco._settings.conditions.adding import NewRow

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Result", "double_pulse", "pde", "pedestal", "pulse", "scan", "spe"]


class Result(GivesSettings):
    """What a calibration has measured. Print it, plot it, save it, or pass it as settings."""

    def __init__(self, calibration: Calibration, inputs: Sequence[str]) -> None:
        self._calibration, self._inputs = calibration, [str(name) for name in inputs]

    @property
    def verdict(self) -> str:
        """One word: `good`, `doubtful` if there are `warnings`, or `failed`."""
        return self._calibration.verdict

    @property
    def warnings(self) -> list[str]:
        """Why the result is doubtful."""
        return [for_python(warning) for warning in self._calibration.warnings]

    @property
    def failures(self) -> dict[str, str]:
        """Why the calibration has failed: a short name and a sentence for each reason."""
        return dict(_worded_for_python(self._calibration).failures)

    @property
    def values(self) -> dict[str, Any]:
        """Each parameter by its name. With several channels, each is a dict by channel number."""
        return self._by_name("value")

    @property
    def errors(self) -> dict[str, Any]:
        """The standard errors of `values`."""
        return self._by_name("error")

    @property
    def settings(self) -> Tables:
        """What `save` writes, as nested dicts. A failed calibration raises `InputError`."""
        return tomllib.loads(self._toml())

    @speaks_python
    def save(
        self,
        output: Name,
        *,
        overwrite: bool = False,
        conditions: Name | None = None,
        runs: tuple[float, float] | None = None,
    ) -> None:
        """Write the TOML file that the command writes.

        With `conditions`, also enter it into that table, for the first to the last of `runs`.
        """
        text, name = self._toml(), os.fspath(output)
        check_ending(name, ".toml")
        if (conditions is None) != (runs is None):
            raise SettingsError("give conditions and runs together")
        row = conditions and runs and NewRow(Path(conditions), "..".join(map(str, runs)), name)
        with whole_file(name, overwrite=overwrite, inputs=self._inputs) as partial:
            partial.write_text(text, encoding="utf-8")
        if isinstance(row, NewRow):
            row.write()

    @speaks_python
    def plot(self, output: Name | None = None, *, overwrite: bool = False) -> "Figure":
        """The data against the fit, as far as it got. With `output`, the picture is saved too."""
        from sipmreco._plots.calibration import draw_calibration

        if not self._calibration.panels:
            raise InputError(f"there is nothing to draw: {self._refusal()}")
        name = None if output is None else os.fspath(output)
        return draw_calibration(self._calibration, name, overwrite=overwrite)

    def __repr__(self) -> str:
        table = as_table(_worded_for_python(self._calibration))
        return "\n".join([table, *(f"  {warning}" for warning in self.warnings)])

    def _toml(self) -> str:
        if self.failures:
            raise InputError(f"the calibration has failed: {self._refusal()}")
        return as_toml(self._calibration, self._inputs)

    def _refusal(self) -> str:
        return refusal(_worded_for_python(self._calibration), self._inputs)

    def _by_name(self, part: str) -> dict[str, Any]:
        parameters = () if self.failures else self._calibration.parameters
        if len({p.channel for p in parameters}) <= 1:
            return {p.name: float(getattr(p, part)) for p in parameters}
        by_name: dict[str, Any] = {}
        for p in parameters:
            by_name.setdefault(p.name, {})[p.channel] = float(getattr(p, part))
        return by_name


@speaks_python
def pedestal(
    inputs: Any,
    settings: SettingsLike = None,
    *,
    where: Mapping[str, str | float] | str | Sequence[str] = (),
) -> Result:
    """Each channel's noise, level and fixed pattern, from waveforms without light.

    `where` chooses the triggers by their branches, as in `{"trigger": 2}` or `"trigger=2"`.
    """
    names = _named(inputs)
    if not isinstance(where, Mapping):
        where = parse_where([where] if isinstance(where, str) else list(where or ()))
    return _reported(calibrate_pedestal(names, tables_of(settings), where), names)


@speaks_python
def spe(inputs: Any, settings: SettingsLike = None) -> Result:
    """The pulse of one p.e., the crosstalk and the light level, from flashes of a few p.e."""
    names = _named(inputs)
    return _reported(calibrate_spe(names, tables_of(settings)), names)


@speaks_python
def pulse(
    inputs: Any, settings: SettingsLike = None, *, gain: float | None = None, relative: bool = False
) -> Result:
    """The pulse shape and the scale, from bright flashes of the linear range.

    The scale comes from the photon statistics of a steady source, or from `gain`, the amplifier's
    voltage gain. With `relative`, none is sought, and the mean flash counts 100.
    """
    names = _named(inputs)
    return _reported(calibrate_pulse(names, tables_of(settings), gain, relative), names)


@speaks_python
def scan(
    inputs: Any,
    settings: SettingsLike = None,
    *,
    reference: str | None = None,
    channel: int | None = None,
) -> Result:
    """The overvoltage and Rq, from one source at several brightnesses.

    `reference` names the branch of a light monitor, which is proportional to the photons.
    """
    names = _named(inputs)
    return _reported(calibrate_scan(names, tables_of(settings), reference, channel), names)


@speaks_python
def double_pulse(
    inputs: Any,
    settings: SettingsLike = None,
    *,
    constrain: Mapping[str, tuple[float, float]] | None = None,
    fix: Mapping[str, float | None] | Sequence[str] = (),
    light: str = PAPER_FLASH,
    delay: str | None = None,
    pulses: str | None = None,
    bias: str | None = None,
    overvoltage: str | None = None,
    channel: int | None = None,
) -> Result:
    """The circuit, crosstalk and breakdown voltage, from pairs of flashes or a table of them.

    `constrain` gives the value and error of what is known, and `fix` names constants not to fit.
    `delay`, `pulses`, `bias` and `overvoltage` name branches. A table is a dict or a DataFrame.
    """
    try:
        known = [f"{name}={value}+-{error}" for name, (value, error) in (constrain or {}).items()]
    except (TypeError, ValueError, AttributeError):
        raise SettingsError("constrain is a dict such as {'gain': (7e5, 2e4)}") from None
    values = fix if isinstance(fix, Mapping) else dict.fromkeys(file_names(fix) or ())
    fixed = [name if value is None else f"{name}={value}" for name, value in values.items()]
    names, requests = _named(inputs, may_be_table=True), parse_requests(known, fixed)
    branches = Branches(delay, pulses, bias, overvoltage)
    found = calibrate_double_pulse(names, tables_of(settings), requests, light, branches, channel)
    return _reported(found, names)


@speaks_python
def pde(
    inputs: Any,
    settings: SettingsLike = None,
    *,
    bias: str | None = None,
    channel: int | None = None,
) -> Result:
    """The relative PDE curve and the breakdown voltage, from a bias scan or a table of one.

    `bias` names the branch with the bias in V. A table is a dict or a DataFrame.
    """
    names = _named(inputs, may_be_table=True)
    return _reported(calibrate_pde(names, tables_of(settings), bias, channel), names)


def _named(inputs: Any, may_be_table: bool = False) -> list[str]:
    if (names := file_names(inputs)) is not None:
        return expand_with_tables(names)
    is_table = may_be_table and hasattr(inputs, "items") and "waveform" not in inputs
    return [GivenTable(inputs) if is_table else InMemory(inputs)]


def _reported(calibration: Calibration, names: Sequence[str]) -> Result:
    log = logging.getLogger("sipmreco")
    for warning in calibration.warnings:
        log.warning("warning: %s", warning)
    if calibration.failures:
        reasons = refusal(_worded_for_python(calibration), names)
        log.warning("warning: the calibration has failed: %s", reasons)
    return Result(calibration, names)


def _worded_for_python(calibration: Calibration) -> Calibration:
    """With the failures worded for Python, before they are joined into one text."""
    failures = {name: for_python(reason) for name, reason in calibration.failures.items()}
    return dataclasses.replace(calibration, failures=failures)
