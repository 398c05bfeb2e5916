"""`sipmreco calibrate scan`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from sipmreco._cli import calibrating

if TYPE_CHECKING:
    from sipmreco._calibration.by_channel import Workers
    from sipmreco._calibration.result import Calibration


def scan(
    paths: list[str],
    tables: dict[str, Any],
    reference: Annotated[
        str | None,
        typer.Option(metavar="BRANCH", help="A light monitor, or the beam's energy."),
    ] = None,
    lines: Annotated[
        str | None, typer.Option(metavar="E1,E2", help="The energies of gamma lines in the run.")
    ] = None,
    energies: Annotated[
        str | None, typer.Option(metavar="E1,E2", help="The beam's energy for each input.")
    ] = None,
    gains: Annotated[
        str | None,
        typer.Option(metavar="G1,G2", help="Each input's amplifier gain, over the declared one."),
    ] = None,
    channel: Annotated[
        int | None, typer.Option(min=0, help="The only one to fit; by default all are.")
    ] = None,
    *,
    workers: "Workers",
) -> "Calibration":
    """Measure the constants that bright light depends on, from flashes of many brightnesses.

    Physics data will do. Without --reference, --lines or --energies, the shape of the flashes must
    not change with their brightness.
    """
    from sipmreco._calibration.scan.calibrate_scan import calibrate_scan

    return calibrate_scan(
        paths,
        tables,
        reference,
        channel,
        lines=lines,
        energies=energies,
        gains=gains,
        workers=workers,
    )


def register(group: typer.Typer) -> None:
    """Add the command."""
    calibrating.add_command(group, scan)
