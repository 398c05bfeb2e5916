"""`sipmreco demo`: the whole chain on simulated flashes."""

import hashlib
import logging
from pathlib import Path
from typing import Annotated

import typer

from sipmreco._errors import SettingsError

_SETTINGS = {"sipm": {"type": "S13360-6025PE"}, "simulate": {"light": "box:100"}}
_EVENTS_BY_PHOTONS = {
    100: 400,
    300: 200,
    1_000: 100,
    3_000: 50,
    10_000: 20,
    30_000: 20,
    100_000: 10,
    300_000: 10,
    1_000_000: 6,
    2_000_000: 4,
    5_000_000: 4,
}
_NAMES = ("simulated.root", "reco.root", "linearity.png")
_RECORD = ".sipmreco-demo.sha256"
"""The checksums of what the demo wrote, by which the next run knows what it may replace."""


def demo(
    folder: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where the files go.")
    ] = Path("sipmreco-demo"),
) -> None:
    """Simulate flashes of 100 to 5 million photons, reconstruct them, and show the linearity."""
    _clear(folder)
    simulated, reconstructed, plot = (folder / name for name in _NAMES)
    _run(simulated, reconstructed, plot)


def _run(simulated: Path, reconstructed: Path, plot: Path) -> None:
    from sipmreco._inspection.linearity import TRUE_COUNT, measure_linearity
    from sipmreco._inspection.results import Results
    from sipmreco._plots.linearity import draw_linearity
    from sipmreco._plots.style import picture
    from sipmreco._production.execution import reconstruct_files
    from sipmreco._simulation.files import write_simulation
    from sipmreco._simulation.ladder import Ladder

    log = logging.getLogger("sipmreco")
    log.info("simulating %s (the first run also compiles the kernels)", simulated)
    write_simulation(Ladder(_SETTINGS, _EVENTS_BY_PHOTONS), str(simulated), overwrite=False)
    _record(simulated)

    reconstruct_files(
        simulated.absolute(), reconstructed, {"output": {"copy_branches": [TRUE_COUNT]}}
    )
    _record(reconstructed)

    linearity = measure_linearity(Results.from_files([str(reconstructed)]), TRUE_COUNT)
    print(f"Photons in 100 ns on an S13360-6025PE, which has 57600 cells\n{linearity}")
    with picture(plot) as figure:
        draw_linearity(figure, linearity)
    _record(plot)
    log.info("wrote %s and %s", reconstructed, plot)


def _clear(folder: Path) -> None:
    """Remove an earlier run's files, unless any of their names is taken by another file."""
    from sipmreco._io.output import writing

    record = folder / _RECORD
    paths = [folder / name for name in _NAMES]
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        recorded = record.read_text(errors="replace").splitlines() if record.is_file() else []
        for path in paths:
            is_recorded = path.is_file() and _record_line(path) in recorded
            if path.is_symlink() or (path.exists() and not is_recorded):
                raise SettingsError(
                    f"{path}: is not the demo's own file, or has been changed; move it away, or "
                    "choose another folder with -o"
                )
        for path in (*paths, record):
            path.unlink(missing_ok=True)


def _record(path: Path) -> None:
    from sipmreco._io.output import writing

    with writing(path.parent), path.with_name(_RECORD).open("a") as record:
        print(_record_line(path), file=record)


def _record_line(path: Path) -> str:
    with path.open("rb") as file:
        return f"{hashlib.file_digest(file, 'sha256').hexdigest()}  {path.name}"


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(demo)
