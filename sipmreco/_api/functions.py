"""The functions that `sipmreco` exports for files, simulations and detectors."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import ArrayLike, NDArray

from sipmreco._api.arguments import Name, SettingsLike, tables_of
from sipmreco._api.messages import speaks_python, warn
from sipmreco._production import execution
from sipmreco._production.summary import Summary
from sipmreco._settings.detectors import make_detector
from sipmreco._settings.merging import merge
from sipmreco._simulation.files import write_simulation
from sipmreco._simulation.response import expected_pe
from sipmreco._simulation.simulator import Simulator
from sipmreco.plugin import Detector


@speaks_python
def reconstruct_files(
    inputs: Name | Iterable[Name],
    output: Name,
    settings: SettingsLike = None,
    *,
    jobs: int | None = None,
    chunk: int | None = None,
    client: Any = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Summary:
    """Count the photons in files and write an output, as `sipmreco reco` does.

    Args:
        inputs: One or several files, URLs, patterns or `@lists`.
        output: A path or `root://` URL.
        settings: As for `sipmreco.reconstruct`.
        jobs: The number of threads; by default the CPUs granted.
        chunk: The entries that are read at once; by default automatic.
        client: A `dask.distributed` client, to do the work in place of threads.
        resume: Whether to go on from the finished work of a killed run.
        overwrite: Whether to replace an existing output.

    Returns:
        A summary of the output.
    """
    summary = execution.reconstruct_files(
        inputs,
        output,
        tables_of(settings),
        jobs=jobs,
        chunk=chunk,
        client=client,
        resume=resume,
        overwrite=overwrite,
    )
    warn(summary.warnings())
    return summary


@speaks_python
def simulate(settings: SettingsLike = None, **keys: Any) -> ak.Array:
    """Simulate waveforms, cell by cell.

    Args:
        settings: As for `sipmreco.reconstruct`. The default sensor is the S13360-6025PE.
        **keys: The keys of `[simulate]`, such as `photons`, `light`, `events` and `seed`. `photons`
            is one number, a pair (low, high) for a range, or three or more: one for each entry.

    Returns:
        Records of `waveform`, `n_photons_true` and `n_pe_true`, with their settings in
        `.attrs["settings"]`.
    """
    simulator = Simulator(tables_of(settings, {"simulate": keys}))
    pieces = list(simulator.pieces())
    columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    return ak.Array(columns, attrs={"settings": simulator.stored_tables})


@speaks_python
def simulate_file(
    output: Name, settings: SettingsLike = None, *, overwrite: bool = False, **keys: Any
) -> None:
    """Simulate waveforms into a ROOT file, as `sipmreco simulate` does.

    Args:
        output: The file to write. It carries its settings.
        settings: As for `simulate`.
        overwrite: Whether to replace an existing output.
        **keys: As for `simulate`.
    """
    simulator = Simulator(tables_of(settings, {"simulate": keys}))
    write_simulation(simulator, os.fspath(output), overwrite=overwrite)


@speaks_python
def response(
    settings: SettingsLike = None,
    *,
    photons: ArrayLike,
    light: str | Sequence[float] = "box:100",
    channel: int = 0,
) -> NDArray[np.float64]:
    """Compute the charge that flashes are expected to release, free of noise.

    Args:
        settings: As for `sipmreco.reconstruct`.
        photons: The detected photons of each flash.
        light: A shape as in `simulate`, such as "box:100", or arrival times in ns that stand for
            one.
        channel: Whose sensor and readout to use.

    Returns:
        The charge in p.e. for each of `photons`.
    """
    shape = light if isinstance(light, str) else tuple(light)
    return expected_pe(tables_of(settings), photons, shape, channel)


@speaks_python
def detector(settings: SettingsLike, *, channel: int = 0) -> Detector:
    """Make a channel's sensor and readout.

    Args:
        settings: As for `sipmreco.reconstruct`.
        channel: The channel's number.

    Returns:
        The `sipmreco.plugin.Detector`, as a stage finds it in `Run.detectors`.
    """
    tables = tables_of(settings)
    return make_detector(merge(tables, tables.get("channels", {}).get(str(channel), {})))[0]
