"""`sipmreco merge`: parts in, one output out."""

import logging
from typing import Annotated

import typer

import sipmreco
from sipmreco._cli import options
from sipmreco._cli.commands.reco import Output


def merge(
    parts: Annotated[
        list[str],
        typer.Argument(metavar="FOLDER|PART", help="A job folder, or outputs by name."),
    ],
    output: Output,
    overwrite: options.Overwrite = False,
    skip_damaged: Annotated[
        bool, typer.Option("--skip-damaged", help="Leave out inputs in which a job met damage.")
    ] = False,
) -> None:
    """Join parts in order. Refuses gaps, overlaps, damage and differing settings."""
    from sipmreco._production.summary import describe_counts

    summary = sipmreco.merge(parts, output, overwrite=overwrite, skip_damaged=skip_damaged)
    logging.getLogger("sipmreco").info("%s", describe_counts(summary))


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(merge)
