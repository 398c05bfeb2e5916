"""`sipmreco calibrate scan`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from sipmreco._cli import calibrating

if TYPE_CHECKING:
    from sipmreco._calibration.result import Calibration


def scan(
    paths: list[str],
    tables: dict[str, Any],
    reference: Annotated[
        str | None,
        typer.Option(metavar="BRANCH", help="A light monitor, proportional to the photons."),
    ] = None,
    channel: calibrating.Channel = None,
) -> "Calibration":
    """Measure the overvoltage and Rq from flashes of one source at several brightnesses.

    Without --reference, the source's pulse shape must not change with its brightness.
    """
    from sipmreco._calibration.scan.calibrate_scan import calibrate_scan

    return calibrate_scan(paths, tables, reference, channel)


def register(group: typer.Typer) -> None:
    """Add the command."""
    calibrating.add_command(group, scan)
