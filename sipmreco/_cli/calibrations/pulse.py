"""`sipmreco calibrate pulse`."""

from typing import Annotated

import typer

from sipmreco._cli import calibrating, options


def pulse(
    inputs: options.Inputs,
    output: calibrating.Output,
    gain: Annotated[
        float | None,
        typer.Option(help="The amplifier's voltage gain behind the load; needs a sensor."),
    ] = None,
    relative: Annotated[
        bool, typer.Option("--relative", help="Seek no scale: the mean flash counts 100.")
    ] = False,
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
    """Measure the pulse shape and the scale from bright flashes.

    This is for set-ups in which no single p.e. shows. Record some thousands of short flashes in
    the linear range. By default the scale comes from the photon statistics of a steady source.
    """
    from sipmreco._calibration.pulse.run import calibrate_pulse

    tables = options.gather_settings(
        config, assignments, tree=tree, branch=branch, sipm=sipm, readout=readout
    )
    calibrating.run_calibration(
        lambda paths: calibrate_pulse(paths, tables, gain, relative),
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
    group.command()(pulse)
