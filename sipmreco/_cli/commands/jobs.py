"""`sipmreco jobs`: runs on batch systems."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import sipmreco
from sipmreco._cli import options
from sipmreco._cli.commands import reco
from sipmreco._cli.progress import progress_display
from sipmreco._messages import for_command_line

Folder = Annotated[Path, typer.Argument(metavar="FOLDER", help="A job folder.")]
MaxRunning = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Run at most so many parts at once.")
]
Memory = Annotated[
    str | None, typer.Option(metavar="SIZE", help="Ask for this much for each part, such as 2G.")
]

_log = logging.getLogger("sipmreco")


class _System(StrEnum):
    SLURM = "slurm"
    HTCONDOR = "htcondor"


class _PrepareByDefault(TyperGroup):
    """Reads `jobs INPUT...` as `jobs prepare INPUT...`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if args and args[0] not in (*self.commands, *ctx.help_option_names):
            args = ["prepare", *args]
        return super().parse_args(ctx, args)


def prepare(
    inputs: options.Inputs,
    folder: Annotated[Path, typer.Option("--output", "-o", metavar="FOLDER", help="A new folder.")],
    batch: Annotated[
        _System, typer.Option(case_sensitive=False, help="The batch system.")
    ] = _System.SLURM,
    entries_per_job: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Cut into parts of this size.")
    ] = None,
    parts: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Cut into this many equal parts.")
    ] = None,
    max_running: MaxRunning = None,
    memory: Memory = None,
    no_kernels: Annotated[
        bool, typer.Option("--no-kernels", help="Send no compiled code along.")
    ] = False,
    config: options.ConfigFiles = None,
    assignments: options.Assignments = None,
    tree: options.Tree = None,
    branch: options.Branch = None,
    sipm: options.Sipm = None,
    readout: options.Readout = None,
    preset: reco.Preset = None,
    systematics: reco.Systematics = False,
) -> None:
    """Write a job folder, and print the command that submits it.

    Without --entries-per-job or --parts, each input is one part.
    """
    settings = options.settings_layers(
        config,
        assignments,
        tree=tree,
        branch=branch,
        sipm=sipm,
        readout=readout,
        preset=preset,
        systematics=systematics,
    )
    prepared = sipmreco.jobs(
        inputs,
        folder,
        settings,
        batch=batch.value,
        entries_per_job=entries_per_job,
        parts=parts,
        max_running=max_running,
        memory=memory,
        kernels=not no_kernels,
    )
    _log.info("%s: %d parts; submit them with:", folder, prepared.n_parts)
    print(prepared.command)


def status(folder: Folder) -> None:
    """List the parts that are missing or damaged."""
    jobs = sipmreco.JobFolder(folder)
    unfinished = jobs.unfinished()
    for number, reason in unfinished.items():
        print(f"part {number}: {for_command_line(reason)}")
    print(f"{jobs.n_parts - len(unfinished)} of {jobs.n_parts} parts are finished")


def retry(folder: Folder, max_running: MaxRunning = None, memory: Memory = None) -> None:
    """Prepare only the unfinished parts again, and print the command that submits them."""
    from sipmreco._production.submission import number_ranges

    jobs = sipmreco.JobFolder(folder)
    if numbers := list(jobs.unfinished()):
        command = jobs.submission(numbers, max_running=max_running, memory=memory)
        _log.info("%s: unfinished parts: %s; submit them with:", folder, number_ranges(numbers))
        print(command)
    else:
        _log.info("%s: all parts are finished", folder)


def run(
    folder: Folder,
    part: Annotated[int, typer.Argument(metavar="PART", help="The part's number, from 0.")],
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="OUT", help="A path or URL outside the folder."),
    ] = None,
    jobs: reco.Jobs = None,
    chunk: reco.Chunk = None,
) -> None:
    """Compute one part, here and now. It resumes by itself, and leaves a finished part alone."""
    from sipmreco._production.summary import describe_counts

    with progress_display() as progress:
        prepared = sipmreco.JobFolder(folder)
        summary = prepared.run(part, output, jobs=jobs, chunk=chunk, progress=progress)
    _log.info("%s", describe_counts(summary))


def register(app: typer.Typer) -> None:
    """Add the commands."""
    jobs = typer.Typer(
        cls=_PrepareByDefault,
        no_args_is_help=True,
        help="Run on Slurm, HTCondor or the grid.\n\n`jobs INPUT... -o FOLDER` is `jobs prepare`.",
    )
    for command in (prepare, status, retry, run):
        jobs.command()(command)
    app.add_typer(jobs, name="jobs")
