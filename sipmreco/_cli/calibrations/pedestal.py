"""`sipmreco calibrate pedestal`."""

from typing import Annotated

import typer

from sipmreco._cli import calibrating, options


def pedestal(
    inputs: options.Inputs,
    output: calibrating.Output,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="BRANCH=VALUE", help="Use only the triggers that have this value."),
    ] = None,
    config: options.ConfigFiles = None,
    assignments: options.Assignments = None,
    tree: options.Tree = None,
    branch: options.Branch = None,
    sipm: options.Sipm = None,
    readout: options.Readout = None,
    plot: calibrating.Plot = None,
    conditions: calibrating.Conditions = None,
    runs: calibrating.Runs = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Measure each channel's noise, level and fixed pattern.

    Record some hundreds of waveforms without light; dark counts do no harm. With the result and a
    polarity, `reco` learns nothing from the run that it counts.
    """
    from sipmreco._calibration.pedestal.dark_run import parse_where
    from sipmreco._calibration.pedestal.run import calibrate_pedestal

    tables = options.gather_settings(
        config, assignments, tree=tree, branch=branch, sipm=sipm, readout=readout
    )
    chosen = parse_where(where or [])
    calibrating.run_calibration(
        lambda paths: calibrate_pedestal(paths, tables, chosen),
        inputs,
        output,
        plot=plot,
        config=config,
        overwrite=overwrite,
        conditions=conditions,
        runs=runs,
    )


def register(group: typer.Typer) -> None:
    """Add the command."""
    group.command()(pedestal)
