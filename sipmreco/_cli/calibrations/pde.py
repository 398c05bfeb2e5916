"""`sipmreco calibrate pde`."""

import typer

from sipmreco._cli import calibrating, options


def pde(
    inputs: options.Inputs,
    output: calibrating.Output,
    bias: calibrating.Bias = None,
    channel: calibrating.Channel = None,
    config: options.ConfigFiles = None,
    assignments: options.Assignments = None,
    tree: options.Tree = None,
    branch: options.Branch = None,
    sipm: options.Sipm = None,
    plot: calibrating.Plot = None,
    conditions: calibrating.Conditions = None,
    runs: calibrating.Runs = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Measure the relative PDE curve and the breakdown voltage from a bias scan in constant light.

    The input is waveforms with a bias branch, or a table (.csv, .tsv, .txt, .dat) with the
    columns bias_v, signal and, if known, signal_err.
    """
    from sipmreco._calibration.pde.run import calibrate_pde

    tables = options.gather_settings(config, assignments, tree=tree, branch=branch, sipm=sipm)
    calibrating.run_calibration(
        lambda paths: calibrate_pde(paths, tables, bias, channel),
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
    group.command()(pde)
