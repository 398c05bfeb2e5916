"""What every calibration gives: parameters, a verdict, settings, and data against fit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Message

_MOST_CHANNELS_DRAWN = 12


@dataclass(frozen=True)
class Parameter:
    """A measured number. Its name holds its unit, as the keys of the settings do."""

    name: str
    value: float
    error: float
    unit: str = ""
    determined: bool = True
    """False where the value rests on a constraint or was fixed, and not on the data."""
    channel: int | None = None


@dataclass(frozen=True)
class Covariance:
    """Of the named parameters, in their own units."""

    names: tuple[str, ...]
    matrix: NDArray[np.float64]

    def table(self, names: Sequence[str] | None = None) -> Tables:
        """As the settings hold it, for some of the parameters or for all."""
        names = self.names if names is None else names
        chosen = [self.names.index(name) for name in names]
        matrix = self.matrix[np.ix_(chosen, chosen)]
        return {"names": list(names), "matrix": ((matrix + matrix.T) / 2).tolist()}


@dataclass(frozen=True)
class Series:
    """Points or a curve. Series of one panel with the same `group` share a colour."""

    label: str
    x: ArrayLike
    y: ArrayLike
    y_err: ArrayLike | None = None
    style: Literal["points", "line", "dashed", "steps"] = "points"
    group: int | None = None


@dataclass(frozen=True)
class Panel:
    """One pair of axes."""

    x_label: str
    y_label: str
    series: Sequence[Series]
    title: str = ""
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """The result of a calibration. With any `failures`, its settings are never written."""

    kind: str
    parameters: Sequence[Parameter] = ()
    covariance: Covariance | None = None
    failures: Mapping[str, str] = field(default_factory=dict)
    """A short name for each reason, and a sentence that says what is wrong."""
    warnings: Sequence[str] = ()
    settings: Tables = field(default_factory=dict)
    """The tables to write, such as `sipm` with its `errors` and `covariance`."""
    record: Mapping[str, Any] = field(default_factory=dict)
    """More for `[calibration]`, such as `chi2` and `ndf`. Single values are printed too."""
    panels: Sequence[Panel] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        unusable = [p.name for p in self.parameters if not np.isfinite([p.value, p.error]).all()]
        if unusable and not self.failures:
            reason = f"the fit gave no finite value or error for {', '.join(unusable)}"
            object.__setattr__(self, "failures", {"not_finite": reason})

    @property
    def verdict(self) -> str:
        """One word for the whole fit."""
        return "failed" if self.failures else "doubtful" if self.warnings else "good"


class NotMeasurableError(Exception):
    """The data cannot give a result. It becomes one of a calibration's `failures`."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(reason)
        self.name = name


class DeadChannelError(NotMeasurableError):
    """The channel shows neither light nor noise."""

    def __init__(self, reason: str) -> None:
        super().__init__("no_light", reason)


def about_channel(number: int | None, message: str | Exception) -> str:
    """The message with its channel's number before it, if the run has channel numbers."""
    return Message("" if number is None else f"channel {number}: ", message)


def drawn_panels(
    panels: Mapping[int | None, Sequence[Panel]], suspects: Collection[int | None]
) -> list[Panel]:
    """The panels of a few channels, with their numbers as titles. The `suspects` are preferred."""
    drawn = sorted(panels, key=lambda number: number not in suspects)[:_MOST_CHANNELS_DRAWN]
    titled = []
    for number in (number for number in panels if number in drawn):
        for panel in panels[number]:
            parts = ["" if number is None else f"channel {number}", panel.title]
            titled.append(replace(panel, title=": ".join(filter(None, parts))))
    return titled
