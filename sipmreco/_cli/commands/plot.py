"""`sipmreco plot`: pictures of one event, a spectrum and the linearity."""

import logging
import math
from typing import Annotated

import typer

from sipmreco._cli import options
from sipmreco._cli.commands.reco import Preset
from sipmreco._errors import SettingsError

Outputs = Annotated[
    list[str],
    typer.Argument(metavar="OUTPUT", help="Outputs of `reco`; also their inputs, if moved."),
]
Picture = Annotated[
    str, typer.Option("--output", "-o", metavar="PICTURE", help="Ends in .png, .pdf or .svg.")
]
Channel = Annotated[int | None, typer.Option(min=0, help="Only this channel; by default all.")]


def event(
    inputs: options.Inputs,
    output: Picture = "event.png",
    entry: Annotated[
        int, typer.Option("--entry", "--event", min=0, help="Counted from 0 through all files.")
    ] = 0,
    channel: Annotated[int | None, typer.Option(min=0, help="By default the first.")] = None,
    span: Annotated[
        str | None,
        typer.Option("--range", "--zoom", metavar="LOW:HIGH", help="In ns; by default all."),
    ] = None,
    config: options.ConfigFiles = None,
    assignments: options.Assignments = None,
    tree: options.Tree = None,
    branch: options.Branch = None,
    sipm: options.Sipm = None,
    readout: options.Readout = None,
    preset: Preset = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Draw one waveform with its fit, its light, its gates and pulses, and the residual.

    Give waveforms and their settings as for `reco`, or an output of `reco`, which knows both.
    The picture replaces that of an earlier event, so you can browse.
    """
    from sipmreco._io.inputs import expand_inputs
    from sipmreco._plots.event import describe
    from sipmreco._plots.pictures import Target, event_picture

    tables = options.gather_settings(
        config, assignments, tree=tree, branch=branch, sipm=sipm, readout=readout, preset=preset
    )
    paths = expand_inputs(inputs)
    target = Target(output, overwrite, [*paths, *(config or [])])
    _, found = event_picture(paths, tables, entry, channel, _parse_range(span), target)
    print(f"{found.label}: {describe(found)}")
    _tell_written(output)


def spectrum(
    files: Outputs,
    output: Picture = "spectrum.png",
    branch: Annotated[str, typer.Option(help="The output branch to histogram.")] = "n_photons",
    channel: Channel = None,
    bins: Annotated[
        int | None,
        typer.Option(min=1, max=10_000, help="By default fine enough to show p.e. peaks."),
    ] = None,
    span: Annotated[
        str | None, typer.Option("--range", metavar="LOW:HIGH", help="By default nearly all.")
    ] = None,
    log: Annotated[bool, typer.Option("--log", "--logy", help="A logarithmic y axis.")] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Draw the histogram of one branch of an output."""
    from sipmreco._inspection.results import Results
    from sipmreco._io.inputs import expand_inputs
    from sipmreco._plots.pictures import Target, spectrum_picture

    limits = _parse_range(span)
    paths = expand_inputs(files)
    results = Results.from_files(paths)
    target = Target(output, overwrite, paths)
    spectrum_picture(results, branch, channel, bins, limits, log, target)
    _tell_written(output)


def linearity(
    files: Outputs,
    output: Picture = "linearity.png",
    reference: Annotated[
        str, typer.Option(metavar="BRANCH", help="Measures the light; in the output or its input.")
    ] = "n_photons_true",
    scale: Annotated[
        float | None,
        typer.Option(help="Photons for a unit of the reference; by default from dim waveforms."),
    ] = None,
    channel: Channel = None,
    total: Annotated[
        str | None,
        typer.Option("--sum", metavar="NAME", help="Draw this sum's energy, or else its photons."),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Draw and print the raw and reconstructed counts against a reference branch."""
    from sipmreco._inspection.results import Results
    from sipmreco._io.inputs import expand_inputs
    from sipmreco._plots.pictures import Target, linearity_picture

    paths = expand_inputs(files)
    results = Results.from_files(paths)
    target = Target(output, overwrite, paths)
    _, measured = linearity_picture(results, reference, channel, scale, target, total)
    print(measured)
    _tell_written(output)


def _tell_written(output: str) -> None:
    from sipmreco._io.urls import public_name

    logging.getLogger("sipmreco").info("wrote %s", public_name(output))


def _parse_range(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    wrong = SettingsError(f"--range {text}: write LOW:HIGH, with LOW below HIGH")
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise wrong from None
    if not 0 < high - low < math.inf:
        raise wrong
    return low, high


def register(app: typer.Typer) -> None:
    """Add the command and its three kinds."""
    plot = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    for command in (event, spectrum, linearity):
        plot.command()(command)
    app.add_typer(plot, name="plot", help="Draw one event, a spectrum or the linearity.")
