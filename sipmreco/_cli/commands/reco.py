"""`sipmreco reco`: waveforms in, photon counts out."""

import logging
from typing import Annotated

import typer

from sipmreco._cli import options
from sipmreco._cli.progress import progress_display

Output = Annotated[
    str, typer.Option("--output", "-o", metavar="OUT", help="A path or root:// URL.")
]
Preset = Annotated[
    str | None,
    typer.Option(
        "--preset", metavar="NAME", help="`paper`: the paper's own method.  [default: default]"
    ),
]
Systematics = Annotated[
    bool, typer.Option("--systematics", help="Add the band from the sensor's uncertainties.")
]
Jobs = Annotated[
    int | None,
    typer.Option("--jobs", "-j", metavar="N", help="Threads; by default the CPUs granted."),
]
Chunk = Annotated[
    int | None,
    typer.Option("--chunk", metavar="ENTRIES", help="Entries read at once; by default automatic."),
]


def reco(
    inputs: options.Inputs,
    output: Output,
    config: options.ConfigFiles = None,
    assignments: options.Assignments = None,
    tree: options.Tree = None,
    branch: options.Branch = None,
    sipm: options.Sipm = None,
    readout: options.Readout = None,
    preset: Preset = None,
    systematics: Systematics = False,
    jobs: Jobs = None,
    chunk: Chunk = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="local|ADDRESS", help="Run on dask; `local` starts --jobs workers."),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the finished work of a killed run.")
    ] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Count the photons in every waveform of the inputs."""
    from sipmreco._io.output import check_output
    from sipmreco._production.execution import reconstruct_files

    tables = options.gather_settings(
        config,
        assignments,
        tree=tree,
        branch=branch,
        sipm=sipm,
        readout=readout,
        preset=preset,
        systematics=systematics,
    )
    if config:
        check_output(output, overwrite=True, inputs=config)
    with progress_display() as progress:
        summary = reconstruct_files(
            inputs,
            output,
            tables,
            jobs=jobs,
            chunk=chunk,
            scheduler=scheduler,
            resume=resume,
            overwrite=overwrite,
            progress=progress,
        )
    logging.getLogger("sipmreco").info("%s", summary)


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(reco)
