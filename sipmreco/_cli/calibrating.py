"""What the subcommands of `calibrate` share: their outputs, and how a result is handed over."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sipmreco._errors import InputError, SettingsError

if TYPE_CHECKING:
    from sipmreco._calibration.result import Calibration

Output = Annotated[
    str, typer.Option("--output", "-o", metavar="FILE.toml", help="The settings to write.")
]
Plot = Annotated[
    str | None,
    typer.Option("--plot", metavar="FILE", help="Data against fit; by default beside the output."),
]
Bias = Annotated[
    str | None, typer.Option("--bias", metavar="BRANCH", help="The bias in V; by default bias_v.")
]
Channel = Annotated[
    int | None, typer.Option("--channel", min=0, help="The one to fit, where there are several.")
]
Conditions = Annotated[
    Path | None,
    typer.Option("--conditions", metavar="TABLE", help="Enter the result there, for --runs."),
]
Runs = Annotated[
    str | None,
    typer.Option("--runs", metavar="FIRST:LAST", help="The runs or times for which it holds."),
]


def run_calibration(
    calibrate: "Callable[[list[str]], Calibration]",
    inputs: list[str],
    output: str,
    *,
    plot: str | None,
    config: list[Path] | None,
    overwrite: bool,
    conditions: Path | None = None,
    runs: str | None = None,
) -> None:
    """Check the outputs, calibrate with the expanded inputs, then print, write and draw."""
    from sipmreco._calibration.labels import expand_with_tables
    from sipmreco._calibration.report import as_table, as_toml, refusal
    from sipmreco._io.output import check_ending, check_output, output_exists, whole_file
    from sipmreco._io.urls import public_name
    from sipmreco._plots.calibration import CALIBRATION_TITLE, draw_calibration
    from sipmreco._plots.style import check_picture, has_title
    from sipmreco._settings.conditions.adding import NewRow

    log, paths = logging.getLogger("sipmreco"), expand_with_tables(inputs)
    protected: list[str | Path] = [*paths, *(config or [])]
    check_ending(output, ".toml")
    check_output(output, overwrite=overwrite, inputs=protected)
    plot = plot or _beside(output)
    if os.path.realpath(plot) == os.path.realpath(output):
        raise SettingsError(f"{public_name(output)}: the settings and the picture need two names")
    redraw = overwrite or has_title(plot, CALIBRATION_TITLE)
    check_picture(plot, overwrite=redraw, inputs=protected)

    if (conditions is None) != (runs is None):
        raise SettingsError("give --conditions and --runs together")
    row = NewRow(conditions, runs, output) if conditions and runs else None
    calibration = calibrate(paths)
    print(as_table(calibration), flush=True)
    for warning in calibration.warnings:
        log.warning("warning: %s", warning)
    if calibration.panels:
        draw_calibration(calibration, plot, overwrite=redraw)
        log.info("drew %s", public_name(plot))
    if calibration.failures:
        kept = f", and {public_name(output)} is still the old one" if output_exists(output) else ""
        raise InputError(f"{refusal(calibration, paths)}; no constants were written{kept}")
    with whole_file(output, overwrite=overwrite, inputs=protected) as partial:
        partial.write_text(as_toml(calibration, paths), encoding="utf-8")
    log.info("wrote %s", public_name(output))
    if row:
        row.write()
        log.info("entered it into %s", conditions)


def _beside(output: str) -> str:
    from sipmreco._io.urls import is_url

    name, mark, query = output.partition("?") if is_url(output) else (output, "", "")
    return f"{name.removesuffix('.toml')}.png{mark}{query}"
