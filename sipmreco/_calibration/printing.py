"""A calibration as a printed table, and as a file that `--config` takes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import tomli_w

from sipmreco._calibration.loading import input_names
from sipmreco._calibration.result import Calibration, Parameter
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.urls import public_name
from sipmreco._settings.loading import FORMAT_VERSION


def as_table(calibration: Calibration) -> str:
    """The parameters and the verdict, as plain text. A failed fit shows no numbers."""
    lines = [f"calibrate {calibration.kind}"]
    if not calibration.failures:
        lines += _parameter_lines(calibration.parameters)
    for key, value in _plain(calibration.record).items():
        if not isinstance(value, dict | list):
            lines.append(f"  {key}: {f'{value:.5g}' if isinstance(value, float) else value}")
    lines.append(f"verdict: {calibration.verdict}")
    lines += [f"  {name}: {reason}" for name, reason in calibration.failures.items()]
    return "\n".join(lines)


def refusal(calibration: Calibration, inputs: Sequence[str]) -> str:
    """Why a calibration has failed."""
    return f"{input_names(inputs)}: {'; '.join(calibration.failures.values())}"


def as_toml(calibration: Calibration, inputs: Iterable[str]) -> str:
    """The settings, and a record of the fit in `[calibration]`, which `reco` ignores."""
    record: Tables = {
        "kind": calibration.kind,
        "verdict": calibration.verdict,
        "warnings": list(calibration.warnings),
        "sipmreco_version": version("sipmreco"),
        "inputs": [public_name(name) for name in inputs],
        **_plain(calibration.record),
    }
    for parameter in calibration.parameters:
        table = record
        if parameter.channel is not None:
            table = record.setdefault("channels", {}).setdefault(str(parameter.channel), {})
        table[parameter.name] = parameter.value
        table.setdefault("errors", {})[parameter.name] = parameter.error
        if not parameter.determined:
            table.setdefault("not_determined", []).append(parameter.name)
    if calibration.covariance is not None:
        record["covariance"] = calibration.covariance.table()
    tables = {"format_version": FORMAT_VERSION, **calibration.settings, "calibration": record}
    return tomli_w.dumps(_plain(tables))


def _parameter_lines(parameters: Sequence[Parameter]) -> list[str]:
    rows = [("channel", "parameter", "value", "error", "unit", "from")]
    for p in parameters:
        origin = "data" if p.determined else "constraint, not determined" if p.error else "fixed"
        rows.append((str(p.channel), p.name, *_rounded(p.value, p.error), p.unit, origin))
    first = 0 if any(p.channel is not None for p in parameters) else 1
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    padded = [[cell.ljust(width) for cell, width in zip(row, widths, strict=True)] for row in rows]
    return ["  " + "  ".join(row[first:]).rstrip() for row in padded]


def _rounded(value: float, error: float) -> tuple[str, str]:
    """Both to the second digit of the error."""
    if error <= 0:
        return f"{value:.6g}", "-"
    digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(digits, 10)}g}".rstrip("."), f"{error:#.2g}".rstrip(".")


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str):  # a file's name need not be valid text
        return value.encode(errors="backslashreplace").decode()
    return value
