"""`sipmreco inspect`: what a file holds."""

from typing import Annotated

import typer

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
    from sipmreco._inspection.inputs import inspect_input
    from sipmreco._io.inputs import expand_inputs

    tables = options.gather_settings(config, assignments, tree=tree, branch=branch)
    print(inspect_input(expand_inputs([name])[0], tables), end="")


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(inspect)
