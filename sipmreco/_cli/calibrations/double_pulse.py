"""`sipmreco calibrate double-pulse`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from sipmreco._cli import calibrating

if TYPE_CHECKING:
    from sipmreco._calibration.result import Calibration


def double_pulse(
    paths: list[str],
    tables: dict[str, Any],
    constrain: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE+-ERROR", help="What is known; so is [sipm.errors]."),
    ] = None,
    fix: Annotated[
        list[str] | None, typer.Option(metavar="NAME[=VALUE]", help="A constant not to fit.")
    ] = None,
    light: Annotated[
        str | None,
        typer.Option(
            metavar="SHAPE", help="Of one flash, as in simulate.  [default: exponential:3.44]"
        ),
    ] = None,
    delay: Annotated[
        str | None, typer.Option(metavar="BRANCH", help="The delay in ns; by default delay_ns.")
    ] = None,
    pulses: Annotated[
        str | None,
        typer.Option(metavar="BRANCH", help="1, 2, or 3 for both flashes; by default pulses."),
    ] = None,
    bias: calibrating.Bias = None,
    overvoltage: Annotated[
        str | None,
        typer.Option(metavar="BRANCH", help="Instead of --bias; by default overvoltage_v."),
    ] = None,
    channel: calibrating.Channel = None,
) -> "Calibration":
    """Measure Rq, Cd, Cg, gain, crosstalk and breakdown voltage from pairs of flashes.

    The input is waveforms, or a table (.csv, .tsv, .txt, .dat) with the columns delay_ns,
    bias_v or overvoltage_v, r2, r2_err, and s1_pe and s2_pe or s1_pc and s2_pc.
    """
    from sipmreco._calibration.double_pulse.calibrate_double_pulse import calibrate_double_pulse
    from sipmreco._calibration.double_pulse.parameters import parse_requests
    from sipmreco._calibration.double_pulse.ratio_model import PAPER_FLASH
    from sipmreco._calibration.double_pulse.waveforms import Branches

    requests = parse_requests(constrain or [], fix or [])
    branches = Branches(delay, pulses, bias, overvoltage)
    return calibrate_double_pulse(paths, tables, requests, light or PAPER_FLASH, branches, channel)


def register(group: typer.Typer) -> None:
    """Add the command."""
    calibrating.add_command(group, double_pulse)
