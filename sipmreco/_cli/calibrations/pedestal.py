"""`sipmreco calibrate pedestal`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from sipmreco._cli import calibrating

if TYPE_CHECKING:
    from sipmreco._calibration.by_channel import Workers
    from sipmreco._calibration.result import Calibration


def pedestal(
    paths: list[str],
    tables: dict[str, Any],
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="BRANCH=VALUE", help="Use only the triggers that have this value."),
    ] = None,
    *,
    workers: "Workers",
) -> "Calibration":
    """Measure each channel's noise, level and fixed pattern.

    Record some hundreds of waveforms without light; dark counts do no harm. With the result and a
    polarity, `reco` learns nothing from the run that it counts.
    """
    from sipmreco._calibration.pedestal.calibrate_pedestal import calibrate_pedestal
    from sipmreco._calibration.pedestal.dark_run import parse_where

    return calibrate_pedestal(paths, tables, parse_where(where or []), workers)


def register(group: typer.Typer) -> None:
    """Add the command."""
    calibrating.add_command(group, pedestal)
