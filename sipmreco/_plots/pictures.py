"""From inputs or results to a finished picture, for the command and for Python alike."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._inspection.event import Event, load_event
from sipmreco._inspection.linearity import Linearity, measure_linearity
from sipmreco._inspection.results import Counts
from sipmreco._messages import Argument, Message
from sipmreco._plots.event import draw_event
from sipmreco._plots.linearity import draw_linearity
from sipmreco._plots.spectrum import draw_spectrum
from sipmreco._plots.style import has_title, picture

_Span = tuple[float, float] | None


class Target(NamedTuple):
    """Where a picture is saved, if at all, and the files that it must never replace."""

    output: str | None
    overwrite: bool
    inputs: Sequence[str | Path]

    def picture(self, kind: str, height_inches: float = 6.0) -> AbstractContextManager[Figure]:
        """An empty figure, which is saved to the output once it is drawn.

        Browsing needs no `overwrite`: the picture of an event, or one under its default name,
        replaces an earlier picture of its kind.
        """
        title = f"sipmreco plot {kind}"
        is_browsing = kind == "event" or self.output == f"{kind}.png"
        may_replace = self.overwrite or (is_browsing and has_title(self.output, title))
        return picture(
            self.output,
            size_inches=(8.0, height_inches),
            overwrite=may_replace,
            inputs=self.inputs,
            title=title,
        )


def event_picture(
    paths: Sequence[str],
    tables: Tables,
    entry: int,
    channel: int | None,
    span_ns: _Span,
    target: Target,
) -> tuple[Figure, Event]:
    """Reconstruct and draw one waveform. Returns the figure and what it shows."""
    _check_span(span_ns)
    if entry < 0:
        raise SettingsError(f"there is no entry {entry}; entries are counted from 0")
    with target.picture("event", height_inches=7.5) as figure:
        event = load_event(paths, tables, entry, channel)
        draw_event(figure, event, span_ns)
    return figure, event


def spectrum_picture(
    results: Counts,
    branch: str,
    channel: int | None,
    bins: int | None,
    span: _Span,
    log: bool,
    target: Target,
) -> Figure:
    """Draw the histogram of one branch."""
    _check_span(span)
    if bins is not None and bins < 1:
        raise SettingsError(f"a histogram needs at least one bin, not {bins}")
    with target.picture("spectrum") as figure:
        values, flags, items = results.flagged(branch, channel)
        unit = results.unit(branch)
        label = branch + (f" ({unit})" if unit else "")
        if channel is not None:
            label += f", channel {channel}"
        is_count = branch.endswith(("n_pe", "n_photons"))
        draw_spectrum(figure, values, flags != 0, label, bins, span, items, is_count, log)
    return figure


def linearity_picture(
    results: Counts,
    reference: str,
    channel: int | None,
    scale: float | None,
    target: Target,
    total: str | None = None,
) -> tuple[Figure, Linearity]:
    """Draw the counts against a reference for the light. Returns the figure and its points."""
    if scale is not None and (scale == 0 or not math.isfinite(scale)):
        raise SettingsError(
            Message(Argument("scale", scale), ": give the photons for one unit of the reference")
        )
    with target.picture("linearity") as figure:
        measured = measure_linearity(results, reference, channel, scale, total)
        draw_linearity(figure, measured)
    return figure, measured


def _check_span(span: _Span) -> None:
    if span is not None and not (len(span) == 2 and 0 < span[1] - span[0] < math.inf):
        raise SettingsError(f"a range is (LOW, HIGH), with LOW below HIGH, not {span}")
