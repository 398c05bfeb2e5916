"""`sipmreco calibrate pulse`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from sipmreco._cli import calibrating

if TYPE_CHECKING:
    from sipmreco._calibration.by_channel import Workers
    from sipmreco._calibration.result import Calibration


def pulse(
    paths: list[str],
    tables: dict[str, Any],
    gain: Annotated[
        float | None,
        typer.Option(help="The amplifier's voltage gain behind the load; needs a sensor."),
    ] = None,
    relative: Annotated[
        bool, typer.Option("--relative", help="Seek no scale: the mean flash counts 100.")
    ] = False,
    *,
    workers: "Workers",
) -> "Calibration":
    """Measure the pulse shape and the scale from bright flashes.

    This is for set-ups in which no single p.e. shows. Record some thousands of short flashes in
    the linear range. By default the scale comes from the photon statistics of a steady source.
    """
    from sipmreco._calibration.pulse.calibrate_pulse import calibrate_pulse

    return calibrate_pulse(paths, tables, gain, relative, workers)


def register(group: typer.Typer) -> None:
    """Add the command."""
    calibrating.add_command(group, pulse)
