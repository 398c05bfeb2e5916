"""`sipmreco report`: outputs in, one HTML page out."""

import logging
from typing import Annotated

import typer

from sipmreco._cli import options
from sipmreco._cli.progress import progress_display


def report(
    outputs: Annotated[
        list[str],
        typer.Argument(metavar="OUTPUT", help="Outputs of `reco`: files, URLs, patterns or @FILE."),
    ],
    page: Annotated[
        str, typer.Option("-o", "--output", metavar="FILE.html", help="The page to write.")
    ],
    channels: Annotated[
        str | None,
        typer.Option(
            "--channels",
            metavar="TABLE",
            help="A channel table with x and y; by default the outputs' own positions.",
        ),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write one page on a run: its bad channels, maps, spectra, flags, stability and settings."""
    from sipmreco._io.urls import public_name
    from sipmreco._report.report import write_report

    with progress_display() as progress:
        found = write_report(outputs, page, channels, overwrite, progress)
    print(found)
    logging.getLogger("sipmreco").info("wrote %s", public_name(page))


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(report)
