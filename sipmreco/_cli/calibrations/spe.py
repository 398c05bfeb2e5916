"""`sipmreco calibrate spe`."""

import typer

from sipmreco._cli import calibrating, options


def spe(
    inputs: options.Inputs,
    output: calibrating.Output,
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
    """Measure the pulse of one p.e. and the crosstalk from flashes of a few p.e."""
    from sipmreco._calibration.spe.run import calibrate_spe

    tables = options.gather_settings(
        config, assignments, tree=tree, branch=branch, sipm=sipm, readout=readout
    )
    calibrating.run_calibration(
        lambda paths: calibrate_spe(paths, tables),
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
    group.command()(spe)
