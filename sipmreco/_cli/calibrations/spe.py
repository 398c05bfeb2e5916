"""`sipmreco calibrate spe`."""

from typing import TYPE_CHECKING, Any

import typer

from sipmreco._cli import calibrating

if TYPE_CHECKING:
    from sipmreco._calibration.by_channel import Workers
    from sipmreco._calibration.result import Calibration


def spe(paths: list[str], tables: dict[str, Any], *, workers: "Workers") -> "Calibration":
    """Measure the pulse of one p.e. and the crosstalk from flashes of a few p.e."""
    from sipmreco._calibration.spe.calibrate_spe import calibrate_spe

    return calibrate_spe(paths, tables, workers)


def register(group: typer.Typer) -> None:
    """Add the command."""
    calibrating.add_command(group, spe)
