"""`sipmreco simulate`: settings in, a file of waveforms out."""

import logging
from typing import Annotated

import typer

from sipmreco._cli import options
from sipmreco._cli.progress import progress_display

_LIGHT_HELP = (
    "In ns: box:WIDTH, exponential:DECAY, gaussian:SIGMA, "
    "scintillator:RISE:DECAY[:SLOW_DECAY:SLOW_SHARE], double:DELAY[:RATIO[:SHAPE]] or times:FILE."
    "  [default: box:100]"
)


def simulate(
    output: Annotated[str, typer.Option("--output", "-o", help="The ROOT file to write.")],
    photons: Annotated[
        str | None, typer.Option(help="N, or LOW:HIGH for a range.  [default: 1e4]")
    ] = None,
    light: Annotated[str | None, typer.Option(help=_LIGHT_HELP)] = None,
    events: Annotated[int | None, typer.Option(help="Number of entries.  [default: 100]")] = None,
    channels: Annotated[
        int | None, typer.Option(help="Waveforms in each entry.  [default: 1]")
    ] = None,
    samples: Annotated[
        int | None, typer.Option(help="Samples in each waveform.  [default: 1024]")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(help="The same seed gives the same file.  [default: 0]")
    ] = None,
    sipm: options.Sipm = None,
    readout: options.Readout = None,
    config: options.ConfigFiles = None,
    assignments: options.Assignments = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate waveforms cell by cell.

    The file carries its settings, so `reco` needs none. The default sensor is the S13360-6025PE.
    """
    from sipmreco._settings.loading import load_tables
    from sipmreco._simulation.files import write_simulation
    from sipmreco._simulation.simulator import Simulator

    keys = {
        "photons": photons,
        "light": light,
        "events": events,
        "channels": channels,
        "samples": samples,
        "seed": seed,
    }
    tables = options.gather_settings(config, assignments, sipm=sipm, readout=readout)
    tables = load_tables([tables, {"simulate": keys}])
    with progress_display() as progress:
        write_simulation(Simulator(tables, progress), output, overwrite=overwrite)
    logging.getLogger("sipmreco").info("wrote %s", output)


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(simulate)
