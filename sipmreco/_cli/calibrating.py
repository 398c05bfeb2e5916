"""What the subcommands of `calibrate` share: their options, and how a result is handed over."""

import inspect
import logging
import os
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sipmreco._cli import options
from sipmreco._cli.progress import progress_display
from sipmreco._errors import InputError, SettingsError

if TYPE_CHECKING:
    from sipmreco._calibration.result import Calibration

Output = Annotated[
    str, typer.Option("--output", "-o", metavar="FILE.toml", help="The settings to write.")
]
Plot = Annotated[
    str | None,
    typer.Option("--plot", metavar="FILE", help="Data against fit; by default beside the output."),
]
Bias = Annotated[
    str | None, typer.Option("--bias", metavar="BRANCH", help="The bias in V; by default bias_v.")
]
Channel = Annotated[
    int | None, typer.Option("--channel", min=0, help="The one to fit, where there are several.")
]
Jobs = Annotated[
    int | None,
    typer.Option(
        "--jobs", "-j", metavar="N", help="Channels at once; by default the CPUs granted."
    ),
]
Conditions = Annotated[
    Path | None,
    typer.Option("--conditions", metavar="TABLE", help="Enter the result there, for --runs."),
]
Runs = Annotated[
    str | None,
    typer.Option("--runs", metavar="FIRST:LAST", help="The runs or times for which it holds."),
]


@dataclass(frozen=True, kw_only=True)
class SharedOptions:
    """The options of every calibration, in the order of `--help`."""

    inputs: options.Inputs
    output: Output
    config: options.ConfigFiles = None
    assignments: options.Assignments = None
    tree: options.Tree = None
    branch: options.Branch = None
    sipm: options.Sipm = None
    readout: options.Readout = None
    plot: Plot = None
    conditions: Conditions = None
    runs: Runs = None
    jobs: Jobs = None
    overwrite: options.Overwrite = False


def add_command(
    group: typer.Typer, calibrate: "Callable[..., Calibration]", without: Collection[str] = ()
) -> None:
    """Make a subcommand of `calibrate(paths, tables, ...)`, with its name and docstring.

    The function gets the expanded inputs and the merged settings. Its further parameters become
    options, beside the shared ones that are not named in `without`. A function that works on all
    channels takes the keyword `workers`, and its command gets `--jobs`.
    """
    signature = inspect.signature(calibrate).parameters
    takes_workers = "workers" in signature
    particular = [one for one in list(signature.values())[2:] if one.name != "workers"]
    if not takes_workers:
        without = [*without, "jobs"]
    inputs, output, *shared = inspect.signature(SharedOptions).parameters.values()
    parameters = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for parameter in (inputs, output, *particular, *shared)
        if parameter.name not in without
    ]

    def command(**given: Any) -> None:
        keywords = {parameter.name: given.pop(parameter.name) for parameter in particular}
        shared_options = SharedOptions(**given)

        def with_keywords(paths: list[str], tables: dict[str, Any]) -> "Calibration":
            from sipmreco._calibration.by_channel import Workers

            if not takes_workers:
                return calibrate(paths, tables, **keywords)
            with progress_display("channels") as progress:
                workers = Workers(shared_options.jobs, progress)
                return calibrate(paths, tables, workers=workers, **keywords)

        run_calibration(with_keywords, shared_options)

    # typer reads the options from the signature.
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__doc__ = calibrate.__doc__
    group.command(calibrate.__name__.replace("_", "-"))(command)


def run_calibration(calibrate: "Callable[..., Calibration]", given: SharedOptions) -> None:
    """Check the outputs, calibrate, and then print, draw and write."""
    from sipmreco._calibration.labels import expand_with_tables
    from sipmreco._calibration.printing import as_table, as_toml, grouped_warnings, refusal
    from sipmreco._io.output import check_ending, check_output, output_exists, whole_file
    from sipmreco._io.urls import public_name
    from sipmreco._plots.calibration import CALIBRATION_TITLE, draw_calibration
    from sipmreco._plots.style import check_picture, has_title
    from sipmreco._settings.conditions.adding import NewRow

    log = logging.getLogger("sipmreco")
    tables = options.gather_settings(
        given.config,
        given.assignments,
        tree=given.tree,
        branch=given.branch,
        sipm=given.sipm,
        readout=given.readout,
    )
    paths = expand_with_tables(given.inputs)
    protected: list[str | Path] = [*paths, *(given.config or [])]
    output = given.output
    check_ending(output, ".toml")
    check_output(output, overwrite=given.overwrite, inputs=protected)
    plot = given.plot or _beside(output)
    if os.path.realpath(plot) == os.path.realpath(output):
        raise SettingsError(f"{public_name(output)}: the settings and the picture need two names")
    redraw = given.overwrite or has_title(plot, CALIBRATION_TITLE)
    check_picture(plot, overwrite=redraw, inputs=protected)

    if (given.conditions is None) != (given.runs is None):
        raise SettingsError("give --conditions and --runs together")
    row = None
    if given.conditions and given.runs:
        row = NewRow(given.conditions, given.runs, output)
    calibration = calibrate(paths, tables)
    print(as_table(calibration), flush=True)
    for warning in grouped_warnings(calibration):
        log.warning("warning: %s", warning)
    if calibration.panels:
        draw_calibration(calibration, plot, overwrite=redraw)
        log.info("drew %s", public_name(plot))
    if calibration.failures:
        kept = f", and {public_name(output)} is still the old one" if output_exists(output) else ""
        raise InputError(f"{refusal(calibration, paths)}; no constants were written{kept}")
    with whole_file(output, overwrite=given.overwrite, inputs=protected) as partial:
        partial.write_text(as_toml(calibration, paths), encoding="utf-8")
    log.info("wrote %s", public_name(output))
    if row:
        row.write()
        log.info("entered it into %s", given.conditions)


def _beside(output: str) -> str:
    """The name of the picture that goes with this settings file."""
    from sipmreco._io.urls import is_url

    name, mark, query = output.partition("?") if is_url(output) else (output, "", "")
    return f"{name.removesuffix('.toml')}.png{mark}{query}"
