"""The pictures, from Python. docs/python.md has examples.

Each function takes the names of files or an array, and returns a matplotlib `Figure`, which a
notebook shows by itself. With `output`, the picture is saved too.
"""

import os
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from sipmreco._api.arguments import Name, SettingsLike, file_names, tables_of
from sipmreco._api.messages import speaks_python
from sipmreco._inspection.array_results import ArrayResults
from sipmreco._inspection.linearity import TRUE_COUNT
from sipmreco._inspection.results import Counts, Results
from sipmreco._io.arrays import InMemory
from sipmreco._io.inputs import expand_inputs
from sipmreco._plots.pictures import Target, event_picture, linearity_picture, spectrum_picture
from sipmreco.calibrate import Result

__all__ = ["calibration", "event", "linearity", "spectrum"]


@speaks_python
def event(
    inputs: Any,
    settings: SettingsLike = None,
    *,
    entry: int = 0,
    channel: int | None = None,
    range_ns: tuple[float, float] | None = None,
    output: Name | None = None,
    overwrite: bool = False,
) -> Figure:
    """Draw one waveform with its fit, its light and the residual.

    Args:
        inputs: Waveforms or the names of their files; or an output of `reco`, which knows its
            waveforms and settings.
        settings: As for `sipmreco.reconstruct`.
        entry: The entry, counted from 0 through all files.
        channel: The channel; by default the first.
        range_ns: The first and the last time to show; by default all.
        output: A file to save the picture in, which ends in `.png`, `.pdf` or `.svg`.
        overwrite: Whether to replace an existing output.

    Returns:
        The matplotlib `Figure`.
    """
    names = file_names(inputs)
    paths = [InMemory(inputs)] if names is None else expand_inputs(names)
    target = _target(output, overwrite, paths)
    figure, _ = event_picture(paths, tables_of(settings), entry, channel, range_ns, target)
    return figure


@speaks_python
def spectrum(
    counts: Any,
    branch: str = "n_photons",
    *,
    channel: int | None = None,
    bins: int | None = None,
    range: tuple[float, float] | None = None,
    log: bool = False,
    output: Name | None = None,
    overwrite: bool = False,
) -> Figure:
    """Draw the histogram of one branch.

    Args:
        counts: What `sipmreco.reconstruct` has returned, or the names of outputs.
        branch: The branch's name.
        channel: Only this channel; by default all.
        bins: The number of bins; by default enough to show p.e. peaks.
        range: The lowest and the highest value; by default nearly all values.
        log: Whether the y axis is logarithmic.
        output: A file to save the picture in, which ends in `.png`, `.pdf` or `.svg`.
        overwrite: Whether to replace an existing output.

    Returns:
        The matplotlib `Figure`.
    """
    results, paths = _results(counts)
    target = _target(output, overwrite, paths)
    return spectrum_picture(results, branch, channel, bins, range, log, target)


@speaks_python
def linearity(
    counts: Any,
    reference: Any = TRUE_COUNT,
    *,
    scale: float | None = None,
    channel: int | None = None,
    sum: str | None = None,
    output: Name | None = None,
    overwrite: bool = False,
) -> Figure:
    """Draw the raw and the reconstructed counts against a measure of the light.

    Args:
        counts: What `sipmreco.reconstruct` has returned, or the names of outputs.
        reference: The name of the branch that measures the light or, beside an array of counts, an
            array.
        scale: The photons for one unit of the reference; by default found from the dim waveforms.
        channel: Only this channel; by default all.
        sum: A name from `[sums]`. That sum's energy, or else its photons, are drawn in place of
            single waveforms.
        output: A file to save the picture in, which ends in `.png`, `.pdf` or `.svg`.
        overwrite: Whether to replace an existing output.

    Returns:
        The matplotlib `Figure`.
    """
    is_named = isinstance(reference, str)
    results, paths = _results(counts, None if is_named else reference)
    target = _target(output, overwrite, paths)
    name = reference if is_named else ArrayResults.REFERENCE
    figure, _ = linearity_picture(results, name, channel, scale, target, sum)
    return figure


def calibration(result: Result, *, output: Name | None = None, overwrite: bool = False) -> Figure:
    """Draw a calibration's data against its fit.

    Args:
        result: What a function of `sipmreco.calibrate` has returned.
        output: A file to save the picture in, which ends in `.png`, `.pdf` or `.svg`.
        overwrite: Whether to replace an existing output.

    Returns:
        The matplotlib `Figure`.
    """
    return result.plot(output, overwrite=overwrite)


def _results(counts: Any, reference: Any = None) -> tuple[Counts, list[str]]:
    """The counts of an array or of outputs, and the paths that a picture must not replace."""
    names = file_names(counts)
    if names is None or reference is not None:
        return ArrayResults(counts, reference), []
    paths = expand_inputs(names)
    return Results.from_files(paths), paths


def _target(output: Name | None, overwrite: bool, inputs: Sequence[str]) -> Target:
    return Target(None if output is None else os.fspath(output), overwrite, inputs)
