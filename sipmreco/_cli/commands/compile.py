"""`sipmreco compile`: kernels for a read-only installation."""

import logging
from pathlib import Path
from typing import Annotated

import typer


def compile_kernels(
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE.zip",
            help="For SIPMRECO_KERNELS. By default they go into this installation.",
        ),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file.")] = False,
) -> None:
    """Compile once, so that no user of this installation has to."""
    from sipmreco._io.output import check_output
    from sipmreco._production.precompiling import write_kernels

    if output:
        check_output(output, overwrite=overwrite)
    written = write_kernels(output, preset="paper")
    logging.getLogger("sipmreco").info("wrote %s", written)


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("compile")(compile_kernels)
