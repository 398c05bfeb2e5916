"""`sipmreco export`: settings in, curves for other frameworks out."""

import logging
from typing import Annotated

import typer

from sipmreco._cli import options


def export(
    output: Annotated[
        str,
        typer.Option("-o", "--output", metavar="FILE.json", help="The file; it may end in .gz."),
    ],
    config: options.ConfigFiles = None,
    assignments: options.Assignments = None,
    sipm: options.Sipm = None,
    readout: options.Readout = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write each channel's curve from charge to photons in correctionlib's format, for C++."""
    from sipmreco._io.urls import public_name
    from sipmreco._production.export import write_corrections

    tables = options.gather_settings(config, assignments, sipm=sipm, readout=readout)
    names = write_corrections(tables, output, overwrite=overwrite, inputs=config or ())
    logging.getLogger("sipmreco").info("wrote %s: %s", public_name(output), ", ".join(names))


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(export)
