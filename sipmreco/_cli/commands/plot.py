"""`sipmreco plot`: pictures of one event, a spectrum and the linearity."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sipmreco._cli import options
from sipmreco._cli.commands.reco import Preset
from sipmreco._errors import SettingsError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    """One waveform, with its fit, its light, its gates and pulses, and the residual.

    Give waveforms and their settings as for `reco`, or an output of `reco`, which knows both.
    """
    from sipmreco._inspection.event import load_event
    from sipmreco._io.inputs import expand_inputs
    from sipmreco._plots.event import describe, draw_event

    tables, paths = (
        options.gather_settings(
            config, assignments, tree=tree, branch=branch, sipm=sipm, readout=readout, preset=preset
        ),
        expand_inputs(inputs),
    )
    zoom_ns = None if span is None else _parse_range(span)
    with _saved(output, overwrite, [*paths, *(config or [])]) as figure:
        figure.set_figheight(7.5)
        found = load_event(paths, tables, entry, channel)
        draw_event(figure, found, zoom_ns)
        print(f"{found.label}: {describe(found)}")


def spectrum(
    files: Outputs,
    output: Picture = "spectrum.png",
    branch: Annotated[str, typer.Option(help="The output branch to histogram.")] = "n_photons",
    channel: Channel = None,
    bins: Annotated[int | None, typer.Option(min=1, max=10_000, help="Number of bins.")] = None,
    span: Annotated[
        str | None, typer.Option("--range", metavar="LOW:HIGH", help="By default nearly all.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """The histogram of one branch of an output."""
    from sipmreco._inspection.results import Results
    from sipmreco._io.inputs import expand_inputs
    from sipmreco._plots.spectrum import draw_spectrum

    limits, paths = None if span is None else _parse_range(span), expand_inputs(files)
    with _saved(output, overwrite, paths) as figure:
        results = Results.from_files(paths)
        (values, flags, items), unit = results.flagged(branch, channel), results.column(branch).unit
        label = branch + (f" ({unit})" if unit else "")
        label += "" if channel is None else f", channel {channel}"
        draw_spectrum(figure, values, flags != 0, label, bins, limits, items)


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
    overwrite: options.Overwrite = False,
) -> None:
    """Raw and reconstructed counts against a reference branch, drawn and printed."""
    from sipmreco._inspection.linearity import measure_linearity
    from sipmreco._inspection.results import Results
    from sipmreco._io.inputs import expand_inputs
    from sipmreco._plots.linearity import draw_linearity

    if scale is not None and not (scale and math.isfinite(scale)):
        raise SettingsError(f"--scale {scale:g}: give the photons for one unit of the reference")
    paths = expand_inputs(files)
    with _saved(output, overwrite, paths) as figure:
        measured = measure_linearity(Results.from_files(paths), reference, channel, scale)
        draw_linearity(figure, measured)
        print(measured)


@contextmanager
def _saved(output: str, overwrite: bool, inputs: Sequence[str | Path]) -> Iterator["Figure"]:
    from sipmreco._io.urls import public_name
    from sipmreco._plots.style import picture

    with picture(output, overwrite=overwrite, inputs=inputs) as figure:
        yield figure
    logging.getLogger("sipmreco").info("wrote %s", public_name(output))


def _parse_range(text: str) -> tuple[float, float]:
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
