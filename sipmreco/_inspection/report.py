"""The report of `inspect`. It is valid TOML: remarks, then the settings."""

import textwrap
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import tomli_w

from sipmreco._inspection.suitability import suitable_calibration
from sipmreco._inspection.traces import Look

_CHANNELS_SHOWN = 32
_CHANNELS_JUDGED = 4
_NEVER_GUESSED = {
    "sample_ns": "the time step",
    "volts_per_count": "volts for one unit of the samples",
}


@dataclass
class Report:
    """What a file holds, and the `[input]` table to start from."""

    lines: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    hints: list[str] = field(default_factory=list)
    """Settings that the user must complete or choose."""

    def add_channels(self, looks: dict[int, Look], indent: str) -> None:
        """One line for each channel."""
        for channel, look in list(looks.items())[:_CHANNELS_SHOWN]:
            label = "" if list(looks) == [0] else f"channel {channel}: "
            self._add_wrapped(label + look.text, indent)
        if len(looks) > _CHANNELS_SHOWN:
            self.lines.append(f"{indent}and {len(looks) - _CHANNELS_SHOWN} more channels")

    def suggest_from(
        self, looks: Sequence[tuple[int, Look]], varying: Collection[str] = ()
    ) -> None:
        """The polarity and the calibration, from the channels that look most like light."""
        best = max((look.rank for _, look in looks), default=0)
        lit = [(channel, look) for channel, look in looks if look.rank == best > 0]
        seen = {look.polarity for _, look in lit}
        if len(seen) == 1:
            self.settings.setdefault("polarity", seen.pop())
        self.lines += ["", "Which calibration this run suits:"] if lit else []
        for channel, look in lit[:_CHANNELS_JUDGED]:
            assert look.traces is not None
            label = f"channel {channel}: " if len(looks) > 1 else ""
            self._add_wrapped(label + suitable_calibration(look.traces, varying), " " * 4)

    def _add_wrapped(self, text: str, indent: str) -> None:
        self.lines += textwrap.wrap(
            text, 98, initial_indent=indent, subsequent_indent=indent + "  "
        )

    def text(self) -> str:
        """The whole report."""
        known = set(self.settings)
        if known & {"time_branch", "time_unit"}:
            known.add("sample_ns")
        needed = [
            f"{key} =   # needed, never guessed: {meaning}"
            for key, meaning in _NEVER_GUESSED.items()
            if key not in known
        ]
        return (
            remarks([*self.lines, "", "Settings to start from:"])
            + tomli_w.dumps({"input": self.settings})
            + remarks([*needed, *self.hints])
        )


def assignment(key: str, value: Any) -> str:
    """One setting as a line of TOML."""
    return " ".join(line.strip() for line in tomli_w.dumps({key: value}).splitlines())


def remarks(lines: list[str]) -> str:
    """As TOML remarks. Names come from the file, so none may end a remark or steer a terminal."""
    shown = ("".join(c if c.isprintable() else "?" for c in line) for line in lines)
    return "".join(f"# {line}".rstrip() + "\n" for line in shown)
