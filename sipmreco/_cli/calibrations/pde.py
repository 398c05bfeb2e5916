"""`sipmreco calibrate pde`."""

from typing import TYPE_CHECKING, Any

import typer

from sipmreco._cli import calibrating

if TYPE_CHECKING:
    from sipmreco._calibration.result import Calibration


def pde(
    paths: list[str],
    tables: dict[str, Any],
    bias: calibrating.Bias = None,
    channel: calibrating.Channel = None,
) -> "Calibration":
    """Measure the relative PDE curve and the breakdown voltage from a bias scan in constant light.

    The input is waveforms with a bias branch, or a table (.csv, .tsv, .txt, .dat) with the
    columns bias_v, signal and, if known, signal_err.
    """
    from sipmreco._calibration.pde.calibrate_pde import calibrate_pde

    return calibrate_pde(paths, tables, bias, channel)


def register(group: typer.Typer) -> None:
    """Add the command."""
    calibrating.add_command(group, pde, without=["readout"])
