"""`sipmreco calibrate`: the group of calibrations."""

import importlib
import pkgutil

import typer

from sipmreco._cli import calibrations


def register(app: typer.Typer) -> None:
    """Add the group, with each module in `calibrations`."""
    group = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    for module in pkgutil.iter_modules(calibrations.__path__):
        calibration = importlib.import_module(f"{calibrations.__name__}.{module.name}")
        calibration.register(group)
    app.add_typer(group, name="calibrate", help="Measure constants, and write them as settings.")
