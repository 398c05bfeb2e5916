"""`sipmreco calibrate light`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from sipmreco._cli import calibrating

if TYPE_CHECKING:
    from sipmreco._calibration.by_channel import Workers
    from sipmreco._calibration.result import Calibration


def light(
    paths: list[str],
    tables: dict[str, Any],
    pool: Annotated[bool, typer.Option("--pool", help="One shape for all channels.")] = False,
    *,
    workers: "Workers",
) -> "Calibration":
    """Measure the shape of the light, from a run's dim flashes.

    Give the settings that `reco` will get, since whatever the pulse lacks is taken for light.
    Brighter flashes in the run show whether the shape changes.
    """
    from sipmreco._calibration.light.calibrate_light import calibrate_light

    return calibrate_light(paths, tables, pool, workers)


def register(group: typer.Typer) -> None:
    """Add the command."""
    calibrating.add_command(group, light)
