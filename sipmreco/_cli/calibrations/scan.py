"""`sipmreco calibrate scan`."""

from typing import Annotated

import typer

from sipmreco._cli import calibrating, options


def register(group: typer.Typer) -> None:
    """Add the command."""
    group.command("scan")(scan)


def scan(
    inputs: options.Inputs,
    output: calibrating.Output,
    reference: Annotated[
        str | None,
        typer.Option(metavar="BRANCH", help="A light monitor, proportional to the photons."),
    ] = None,
    channel: calibrating.Channel = None,
    tree: options.Tree = None,
    branch: options.Branch = None,
    sipm: options.Sipm = None,
    readout: options.Readout = None,
    config: options.ConfigFiles = None,
    assignments: options.Assignments = None,
    plot: calibrating.Plot = None,
    conditions: calibrating.Conditions = None,
    runs: calibrating.Runs = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Measure the overvoltage and Rq from flashes of one source at several brightnesses.

    Without --reference, the source's pulse shape must not change with its brightness.
    """
    from sipmreco._calibration.scan.verdict import calibrate_scan

    tables = options.gather_settings(
        config, assignments, tree=tree, branch=branch, sipm=sipm, readout=readout
    )
    calibrating.run_calibration(
        lambda paths: calibrate_scan(paths, tables, reference, channel),
        inputs,
        output,
        plot=plot,
        config=config,
        overwrite=overwrite,
        conditions=conditions,
        runs=runs,
    )
