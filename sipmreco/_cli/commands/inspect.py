"""`sipmreco inspect`: what a file holds."""

from typing import Annotated

import typer

import sipmreco
from sipmreco._cli import options


def inspect(
    name: Annotated[
        str, typer.Argument(metavar="INPUT", help="A file or URL; of a pattern or list, the first.")
    ],
    config: options.ConfigFiles = None,
    assignments: options.Assignments = None,
    tree: options.Tree = None,
    branch: options.Branch = None,
) -> None:
    """Show what a file holds, and print the settings to start from."""
    settings = options.settings_layers(config, assignments, tree=tree, branch=branch)
    print(sipmreco.inspect(name, settings), end="")


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(inspect)
