"""`sipmreco calibrate energy`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from sipmreco._cli import calibrating
from sipmreco._cli.progress import progress_display

if TYPE_CHECKING:
    from sipmreco._calibration.by_channel import Workers
    from sipmreco._calibration.result import Calibration


def energy(
    paths: list[str],
    tables: dict[str, Any],
    lines: Annotated[
        str | None, typer.Option(metavar="E1,E2", help="The source's gamma lines: 511,1274.5.")
    ] = None,
    near: Annotated[
        float | None,
        typer.Option(metavar="PHOTONS", help="Roughly the lowest line, if that is ambiguous."),
    ] = None,
    mip: Annotated[
        bool, typer.Option("--mip", help="Use the peak of minimum-ionising particles.")
    ] = False,
    mip_energy: Annotated[
        float | None, typer.Option(metavar="E", help="Their most probable deposit, in --unit.")
    ] = None,
    unit: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of the energies; by default keV, or MIP.")
    ] = None,
    *,
    workers: "Workers",
) -> "Calibration":
    """Measure each channel's energy for one photon, from gamma lines or from muons.

    Give the settings that `reco` will get, since the scale holds for the counts that they make.
    """
    from sipmreco._calibration.energy.calibrate_energy import calibrate_energy
    from sipmreco._calibration.energy.counting import count_run
    from sipmreco._calibration.energy.reference import parse_reference

    reference = parse_reference(lines=lines, near=near, mip=mip, mip_energy=mip_energy, unit=unit)
    with progress_display() as progress:
        run = count_run(paths, tables, workers.jobs, progress)
    return calibrate_energy(run, reference, workers)


def register(group: typer.Typer) -> None:
    """Add the command."""
    calibrating.add_command(group, energy)
