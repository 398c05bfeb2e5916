"""`sipmreco simulate`."""

import logging
from typing import Annotated

import typer

from sipmreco._cli import options

_LIGHT_HELP = (
    "In ns: box:WIDTH, exponential:DECAY, gaussian:SIGMA, "
    "scintillator:RISE:DECAY[:SLOW_DECAY:SLOW_SHARE], double:DELAY[:RATIO[:SHAPE]] or times:FILE."
)


def register(app: typer.Typer) -> None:
    app.command()(simulate)


def simulate(
    output: Annotated[str, typer.Option("--output", "-o", help="The ROOT file to write.")],
    photons: Annotated[str | None, typer.Option(help="N, or LOW:HIGH for a range.")] = None,
    light: Annotated[str | None, typer.Option(help=_LIGHT_HELP)] = None,
    events: Annotated[int | None, typer.Option(help="Number of entries.")] = None,
    channels: Annotated[int | None, typer.Option(help="Waveforms in each entry.")] = None,
    samples: Annotated[int | None, typer.Option(help="Samples in each waveform.")] = None,
    seed: Annotated[int | None, typer.Option(help="The same seed gives the same file.")] = None,
    sipm: options.Sipm = None,
    readout: options.Readout = None,
    config: options.ConfigFiles = None,
    assignments: options.Assignments = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate waveforms cell by cell. The file carries its settings, so `reco` needs none."""
    from sipmreco._api import simulate_file

    tables = options.gather_settings(config, assignments, sipm=sipm, readout=readout)
    keys = {"photons": photons, "light": light, "events": events, "channels": channels}
    simulate_file(output, tables, overwrite=overwrite, samples=samples, seed=seed, **keys)
    logging.getLogger("sipmreco").info("wrote %s", output)
