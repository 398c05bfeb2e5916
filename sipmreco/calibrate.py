"""The calibrations, from Python. docs/python.md has examples.

Each function takes the names of files, or waveforms in an array as `sipmreco.reconstruct` does. The
fields of a record array serve as branches. Each returns a `Result`, which serves as settings.
"""

import dataclasses
import functools
import logging
import os
import pickle
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sipmreco._api.arguments import GivesSettings, Name, SettingsLike, file_names, tables_of
from sipmreco._api.messages import speaks_python
from sipmreco._calibration.by_channel import Workers
from sipmreco._calibration.double_pulse.calibrate_double_pulse import calibrate_double_pulse
from sipmreco._calibration.double_pulse.parameters import parse_requests
from sipmreco._calibration.double_pulse.ratio_model import PAPER_FLASH
from sipmreco._calibration.double_pulse.waveforms import Branches
from sipmreco._calibration.energy.calibrate_energy import calibrate_energy
from sipmreco._calibration.energy.counting import count_run
from sipmreco._calibration.energy.reference import parse_reference
from sipmreco._calibration.labels import expand_with_tables
from sipmreco._calibration.light.calibrate_light import calibrate_light
from sipmreco._calibration.pde.calibrate_pde import calibrate_pde
from sipmreco._calibration.pedestal.calibrate_pedestal import calibrate_pedestal
from sipmreco._calibration.pedestal.dark_run import parse_where
from sipmreco._calibration.printing import as_table, as_toml, grouped_warnings, refusal
from sipmreco._calibration.pulse.calibrate_pulse import calibrate_pulse
from sipmreco._calibration.result import Calibration
from sipmreco._calibration.scan.calibrate_scan import calibrate_scan
from sipmreco._calibration.spe.calibrate_spe import calibrate_spe
from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.arrays import InMemory
from sipmreco._io.output import check_ending, whole_file
from sipmreco._io.text.sheet import GivenTable
from sipmreco._messages import for_python
from sipmreco._settings.conditions.adding import NewRow

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Result", "double_pulse", "energy", "light", "pde", "pedestal", "pulse", "scan", "spe"]


class Result(GivesSettings):
    """What a calibration has measured. Print it, plot it, save it, or pass it as settings."""

    def __init__(self, calibration: Calibration, inputs: Sequence[str]) -> None:
        self._calibration = calibration
        self._inputs = [str(name) for name in inputs]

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
        tables: Tables = pickle.loads(self._pickled_settings)
        return tables

    @speaks_python
    def save(
        self,
        output: Name,
        *,
        overwrite: bool = False,
        conditions: Name | None = None,
        runs: tuple[float, float] | None = None,
    ) -> None:
        """Write the TOML file that the command writes. A failed calibration raises `InputError`.

        Args:
            output: The file's name, which ends in `.toml`.
            overwrite: Whether to replace an existing output.
            conditions: A table of conditions, into which the file is entered too.
            runs: With `conditions`, the first and the last run or time for which it holds.
        """
        text = self._toml()
        name = os.fspath(output)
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
        """Draw the data against the fit, as far as it got.

        Args:
            output: A file to save the picture in, which ends in `.png`, `.pdf` or `.svg`.
            overwrite: Whether to replace an existing output.

        Returns:
            The matplotlib `Figure`.
        """
        from sipmreco._plots.calibration import draw_calibration

        if not self._calibration.panels:
            raise InputError(f"there is nothing to draw: {self._refusal()}")
        name = None if output is None else os.fspath(output)
        return draw_calibration(self._calibration, name, overwrite=overwrite)

    def __repr__(self) -> str:
        table = as_table(_worded_for_python(self._calibration))
        warnings = [f"  {for_python(one)}" for one in grouped_warnings(self._calibration)]
        return "\n".join([table, *warnings])

    @functools.cached_property
    def _pickled_settings(self) -> bytes:
        """Each caller gets a copy, and this is far quicker to read than TOML."""
        return pickle.dumps(tomllib.loads(self._toml()))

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
    jobs: int | None = None,
) -> Result:
    """Measure each channel's noise, level and fixed pattern, from waveforms without light.

    Args:
        inputs: The names of files, or waveforms as for `sipmreco.reconstruct`.
        settings: As for `sipmreco.reconstruct`.
        where: Use only the triggers whose branches have these values, as in `{"trigger": 2}` or
            `"trigger=2"`.
        jobs: How many channels to work on at once; by default as many as there are CPUs.

    Returns:
        The `Result`.
    """
    names = _named(inputs)
    if not isinstance(where, Mapping):
        where = parse_where([where] if isinstance(where, str) else list(where or ()))
    return _reported(calibrate_pedestal(names, tables_of(settings), where, Workers(jobs)), names)


@speaks_python
def spe(inputs: Any, settings: SettingsLike = None, *, jobs: int | None = None) -> Result:
    """Measure the pulse of one p.e., the crosstalk and the light, from flashes of a few p.e.

    Args:
        inputs: The names of files, or waveforms as for `sipmreco.reconstruct`.
        settings: As for `sipmreco.reconstruct`.
        jobs: How many channels to work on at once; by default as many as there are CPUs.

    Returns:
        The `Result`.
    """
    names = _named(inputs)
    return _reported(calibrate_spe(names, tables_of(settings), Workers(jobs)), names)


@speaks_python
def pulse(
    inputs: Any,
    settings: SettingsLike = None,
    *,
    gain: float | None = None,
    relative: bool = False,
    jobs: int | None = None,
) -> Result:
    """Measure the pulse shape and the scale, from bright flashes of the linear range.

    By default the scale comes from the photon statistics of a steady source.

    Args:
        inputs: The names of files, or waveforms as for `sipmreco.reconstruct`.
        settings: As for `sipmreco.reconstruct`.
        gain: The amplifier's voltage gain behind the load, which gives the scale. The settings must
            then name a sensor.
        relative: Seek no scale, and let the mean flash count 100.
        jobs: How many channels to work on at once; by default as many as there are CPUs.

    Returns:
        The `Result`.
    """
    names = _named(inputs)
    found = calibrate_pulse(names, tables_of(settings), gain, relative, Workers(jobs))
    return _reported(found, names)


@speaks_python
def scan(
    inputs: Any,
    settings: SettingsLike = None,
    *,
    reference: str | None = None,
    channel: int | None = None,
    lines: Sequence[float] | str | None = None,
    energies: Sequence[float] | str | None = None,
    gains: Sequence[float] | str | None = None,
    jobs: int | None = None,
) -> Result:
    """Measure the constants that bright light depends on, from flashes of many brightnesses.

    Physics data will do. Without `reference`, `lines` or `energies`, the shape of the flashes must
    not change with their brightness.

    Args:
        inputs: The names of files, or waveforms as for `sipmreco.reconstruct`.
        settings: As for `sipmreco.reconstruct`. They name the sensor that the fit starts from.
        reference: The branch of a light monitor or of the beam's energy, which is proportional to
            the photons.
        channel: The only channel to fit; by default all are.
        lines: The energies of gamma lines in the spectrum, as in `[511, 1274.5]`.
        energies: The beam's energy for each input.
        gains: The amplifier's gain for each input, over the one that the settings describe.
        jobs: How many channels to work on at once; by default as many as there are CPUs.

    Returns:
        The `Result`.
    """
    names = _named(inputs)
    found = calibrate_scan(
        names,
        tables_of(settings),
        reference,
        channel,
        lines=lines,
        energies=energies,
        gains=gains,
        workers=Workers(jobs),
    )
    return _reported(found, names)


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
    """Measure the circuit, crosstalk and breakdown voltage, from pairs of flashes.

    Args:
        inputs: The names of files, waveforms as for `sipmreco.reconstruct`, or a table as a dict of
            columns or a DataFrame.
        settings: As for `sipmreco.reconstruct`. They name the sensor that the fit starts from.
        constrain: The value and error of what is known, as in `{"cg_pf": (41, 4)}`.
        fix: Constants not to fit, as in `["gain"]` or `{"gain": 7e5}`.
        light: The shape of one flash, as in `sipmreco.simulate`.
        delay: The branch with the delay in ns; by default `delay_ns`.
        pulses: The branch that says which flashes a waveform holds (1, 2, or 3 for both); by
            default `pulses`.
        bias: The branch with the bias in V; by default `bias_v`.
        overvoltage: The branch with the overvoltage in V, in place of `bias`; by default
            `overvoltage_v`.
        channel: The channel to fit, where there are several.

    Returns:
        The `Result`.
    """
    try:
        known = [f"{name}={value}+-{error}" for name, (value, error) in (constrain or {}).items()]
    except (TypeError, ValueError, AttributeError):
        raise SettingsError("constrain is a dict such as {'gain': (7e5, 2e4)}") from None
    values = fix if isinstance(fix, Mapping) else dict.fromkeys(file_names(fix) or ())
    fixed = [name if value is None else f"{name}={value}" for name, value in values.items()]
    names = _named(inputs, may_be_table=True)
    requests = parse_requests(known, fixed)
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
    """Measure the relative PDE curve and the breakdown voltage, from a bias scan.

    Args:
        inputs: The names of files, waveforms as for `sipmreco.reconstruct`, or a table as a dict of
            columns or a DataFrame.
        settings: As for `sipmreco.reconstruct`.
        bias: The branch with the bias in V; by default `bias_v`.
        channel: The channel to fit, where there are several.

    Returns:
        The `Result`.
    """
    names = _named(inputs, may_be_table=True)
    return _reported(calibrate_pde(names, tables_of(settings), bias, channel), names)


@speaks_python
def energy(
    inputs: Any,
    settings: SettingsLike = None,
    *,
    lines: str | float | Sequence[float] | None = None,
    near: float | None = None,
    mip: bool = False,
    mip_energy: float | None = None,
    unit: str | None = None,
    jobs: int | None = None,
) -> Result:
    """Measure each channel's energy for one photon, from gamma lines or from muons.

    Args:
        inputs: The names of files, or waveforms as for `sipmreco.reconstruct`.
        settings: Those with which the data will be reconstructed.
        lines: The energies of the source's gamma lines, as in `[511, 1274.5]`.
        near: Roughly the photons of the lowest line, where the peaks leave a choice.
        mip: Use the peak of minimum-ionising particles in place of `lines`.
        mip_energy: Their most probable deposit, in `unit`. Without it, the unit is one MIP.
        unit: The unit of the energies; by default `keV` for lines.
        jobs: The number of threads; by default the CPUs granted.

    Returns:
        The `Result`.
    """
    reference = parse_reference(lines=lines, near=near, mip=mip, mip_energy=mip_energy, unit=unit)
    names = _named(inputs)
    workers = Workers(jobs)
    run = count_run(names, tables_of(settings), jobs)
    return _reported(calibrate_energy(run, reference, workers), names)


@speaks_python
def light(
    inputs: Any, settings: SettingsLike = None, *, pool: bool = False, jobs: int | None = None
) -> Result:
    """Measure the shape of the light, with its error and its decay times, from dim flashes.

    Args:
        inputs: The names of files, or waveforms as for `sipmreco.reconstruct`.
        settings: Those with which the data will be reconstructed.
        pool: Measure one shape for all channels.
        jobs: How many channels to work on at once; by default as many as there are CPUs.

    Returns:
        The `Result`.
    """
    names = _named(inputs)
    return _reported(calibrate_light(names, tables_of(settings), pool, Workers(jobs)), names)


def _named(inputs: Any, may_be_table: bool = False) -> list[str]:
    names = file_names(inputs)
    if names is not None:
        return expand_with_tables(names)
    is_table = may_be_table and hasattr(inputs, "items") and "waveform" not in inputs
    return [GivenTable(inputs) if is_table else InMemory(inputs)]


def _reported(calibration: Calibration, names: Sequence[str]) -> Result:
    log = logging.getLogger("sipmreco")
    for warning in grouped_warnings(calibration):
        log.warning("warning: %s", warning)
    if calibration.failures:
        reasons = refusal(_worded_for_python(calibration), names)
        log.warning("warning: the calibration has failed: %s", reasons)
    return Result(calibration, names)


def _worded_for_python(calibration: Calibration) -> Calibration:
    """With the failures worded for Python, before they are joined into one text."""
    failures = {name: for_python(reason) for name, reason in calibration.failures.items()}
    return dataclasses.replace(calibration, failures=failures)
