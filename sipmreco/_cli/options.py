"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sipmreco._messages import FLAG_OF_SETTING

Inputs = Annotated[
    list[str],
    typer.Argument(metavar="INPUT", help="Files, URLs, patterns, or @FILE with one a line."),
]
ConfigFiles = Annotated[
    list[Path] | None,
    typer.Option("--config", metavar="FILE", help="TOML settings; later files win, key by key."),
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="TABLE.KEY=VALUE", help="One setting; wins over files."),
]
Tree = Annotated[
    str | None, typer.Option("--tree", help="The tree with the waveforms; by default the only one.")
]
Branch = Annotated[
    str | None,
    typer.Option("--branch", help="The waveform branch, or a pattern; by default the only one."),
]
Sipm = Annotated[str | None, typer.Option("--sipm", help="Sensor type; see `sipmreco plugins`.")]
Readout = Annotated[str | None, typer.Option("--readout", help="Readout type.  [default: shunt]")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]

_FLAG_KEYS = {flag: key for key, flag in FLAG_OF_SETTING.items()}


def settings_layers(
    config: list[Path] | None, assignments: list[str] | None, **flags: str | bool | None
) -> list[Path | dict[str, Any]]:
    """The settings in layers, of which later ones win: files, `--set`, and the given `flags`."""
    from sipmreco._settings.loading import parse_assignment

    given = {_FLAG_KEYS[flag]: value for flag, value in flags.items() if value not in (None, False)}
    return [*(config or []), *map(parse_assignment, assignments or []), given]


def gather_settings(
    config: list[Path] | None, assignments: list[str] | None, **flags: str | bool | None
) -> dict[str, Any]:
    """The `settings_layers`, merged."""
    from sipmreco._settings.loading import load_tables

    return load_tables(settings_layers(config, assignments, **flags))
