"""A calibration as a printed table, and as a file that `--config` takes."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import tomli_w
from scipy.stats import median_abs_deviation

from sipmreco._calibration.loading import input_names
from sipmreco._calibration.result import Calibration, Parameter
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.urls import public_name
from sipmreco._messages import Message
from sipmreco._settings.loading import FORMAT_VERSION

_MOST_CHANNELS_IN_FULL = 4
_OUTLIER_SIGMAS = 4.0
_MOST_OUTLIERS = 12
_MOST_NAMED = 8
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")


def as_table(calibration: Calibration) -> str:
    """The parameters and the verdict, as plain text. A failed fit shows no numbers."""
    lines = [f"calibrate {calibration.kind}"]
    parameters = calibration.parameters
    has_many_channels = len({p.channel for p in parameters} - {None}) > _MOST_CHANNELS_IN_FULL
    if not calibration.failures:
        lines += _summary_lines(parameters) if has_many_channels else _parameter_lines(parameters)
    for key, value in _plain(calibration.record).items():
        if not isinstance(value, dict | list):
            lines.append(f"  {key}: {f'{value:.5g}' if isinstance(value, float) else value}")
    lines.append(f"verdict: {calibration.verdict}")
    lines += [f"  {name}: {reason}" for name, reason in calibration.failures.items()]
    return "\n".join(lines)


def grouped_warnings(calibration: Calibration) -> list[str]:
    """The warnings, with those that several channels share told once. The file keeps them all."""
    alike: dict[str, list[str]] = {}
    for warning in calibration.warnings:
        is_of_a_channel = warning.startswith("channel ")
        alike.setdefault(_NUMBER.sub("", warning) if is_of_a_channel else warning, []).append(
            warning
        )
    grouped = []
    for first, *others in alike.values():
        if len(others) < _MOST_CHANNELS_IN_FULL:
            grouped += [first, *others]
            continue
        numbers = [other.partition(":")[0].removeprefix("channel ") for other in others]
        more = f" and {len(numbers) - _MOST_NAMED} more" if len(numbers) > _MOST_NAMED else ""
        listed = ", ".join(numbers[:_MOST_NAMED])
        grouped.append(Message(first, f" (likewise the channels {listed}{more})"))
    return grouped


def refusal(calibration: Calibration, inputs: Sequence[str]) -> str:
    """Why a calibration has failed."""
    return f"{input_names(inputs)}: {'; '.join(calibration.failures.values())}"


def as_toml(calibration: Calibration, inputs: Iterable[str]) -> str:
    """The settings, and a record of the fit in `[calibration]`, which `reco` ignores."""
    section: Tables = {
        "kind": calibration.kind,
        "verdict": calibration.verdict,
        "warnings": list(calibration.warnings),
        "sipmreco_version": version("sipmreco"),
        "inputs": [public_name(name) for name in inputs],  # without any password or token
        **_plain(calibration.record),
    }
    for parameter in calibration.parameters:
        place = section
        if parameter.channel is not None:
            place = section.setdefault("channels", {}).setdefault(str(parameter.channel), {})
        place[parameter.name] = parameter.value
        place.setdefault("errors", {})[parameter.name] = parameter.error
        if not parameter.determined:
            place.setdefault("not_determined", []).append(parameter.name)
    if calibration.covariance is not None:
        section["covariance"] = calibration.covariance.table()
    document = {"format_version": FORMAT_VERSION, **calibration.settings, "calibration": section}
    return tomli_w.dumps(_plain(document))


def _parameter_lines(parameters: Sequence[Parameter]) -> list[str]:
    rows = [("channel", "parameter", "value", "error", "unit", "from")]
    for p in parameters:
        origin = "data" if p.determined else "constraint, not determined" if p.error else "fixed"
        channel = "all" if p.channel is None else str(p.channel)
        rows.append((channel, p.name, *_rounded(p.value, p.error), p.unit, origin))
    has_channels = any(p.channel is not None for p in parameters)
    return _aligned(rows if has_channels else [row[1:] for row in rows])


def _summary_lines(parameters: Sequence[Parameter]) -> list[str]:
    """One row for each parameter over all channels, and then the channels that stand out."""
    by_name: dict[str, list[Parameter]] = {}
    for parameter in parameters:
        by_name.setdefault(parameter.name, []).append(parameter)
    rows = [("parameter", "channels", "median", "error", "lowest", "highest", "unit")]
    outliers: list[tuple[float, Parameter]] = []
    for name, alike in by_name.items():
        values = np.array([parameter.value for parameter in alike])
        errors = np.array([parameter.error for parameter in alike])
        median = float(np.median(values))
        error = float(np.median(errors))
        ends = [_rounded(end, error)[0] for end in (values.min(), values.max())]
        count = "all" if alike[0].channel is None else str(len(alike))
        rows.append((name, count, *_rounded(median, error), ends[0], ends[1], alike[0].unit))
        spread = median_abs_deviation(values, scale="normal")
        # Channels with a pooled value do not scatter, but their errors say how far they might.
        widths = np.hypot(spread, np.maximum(errors, error))
        sigmas = np.abs(values - median) / (widths + 1e-300)
        outliers += [pair for pair in zip(sigmas, alike, strict=True) if pair[0] > _OUTLIER_SIGMAS]
    lines = _aligned(rows)
    if outliers:
        outliers.sort(key=lambda pair: -pair[0])
        shown = [parameter for _, parameter in outliers[:_MOST_OUTLIERS]]
        lines.append(f"far from the other channels ({len(shown)} of {len(outliers)}):")
        lines += _parameter_lines(sorted(shown, key=lambda parameter: parameter.channel or 0))
    return lines


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    padded = [map(str.ljust, row, widths) for row in rows]
    return ["  " + "  ".join(row).rstrip() for row in padded]


def _rounded(value: float, error: float) -> tuple[str, str]:
    """Both to the second digit of the error."""
    if error <= 0:
        return f"{value:.6g}", "-"
    digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(digits, 10)}g}".rstrip("."), f"{error:#.2g}".rstrip(".")


def _plain(value: Any) -> Any:
    """The value in types that TOML can hold: no numpy, no keys for None, and only valid text."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str):  # a file's name need not be valid text
        return value.encode(errors="backslashreplace").decode()
    return value
