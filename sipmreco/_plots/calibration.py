"""A calibration's data against its fit."""

import math
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sipmreco._calibration.result import Calibration, Panel
from sipmreco._plots.style import COLOURS, RED, literal, picture

CALIBRATION_TITLE = "sipmreco calibrate"
_PANEL_WIDTH_INCHES = 6.4
_PANEL_HEIGHT_INCHES = 4.6
_HEADING_INCHES = 0.4
_HEADING_CHARACTERS_PER_PANEL = 55
_LABELS_PER_COLUMN = 7


def draw_calibration(calibration: Calibration, output: str | None, *, overwrite: bool) -> Figure:
    """Draw all panels under the verdict."""
    n_columns = _number_of_columns(len(calibration.panels))
    n_rows = math.ceil(len(calibration.panels) / n_columns)
    size_inches = (_PANEL_WIDTH_INCHES * n_columns, _PANEL_HEIGHT_INCHES * n_rows + _HEADING_INCHES)
    title = f"{CALIBRATION_TITLE} {calibration.kind}"
    heading = f"{title}: {calibration.verdict}"
    if calibration.failures:
        heading += f" ({', '.join(calibration.failures)})"
    heading = textwrap.fill(heading, _HEADING_CHARACTERS_PER_PANEL * n_columns)
    with picture(output, size_inches=size_inches, overwrite=overwrite, title=title) as figure:
        figure.suptitle(literal(heading), color=RED if calibration.failures else "black")
        for number, panel in enumerate(calibration.panels, 1):
            _draw_panel(figure.add_subplot(n_rows, n_columns, number), panel)
    return figure


def _number_of_columns(n_panels: int) -> int:
    if n_panels == 1:
        return 1
    if n_panels in (2, 4):
        return 2
    return 3 if n_panels <= 9 else 4


def _draw_panel(axes: Axes, panel: Panel) -> None:
    for index, series in enumerate(panel.series):
        group = index if series.group is None else series.group
        colour = COLOURS[group % len(COLOURS)]
        x = np.asarray(series.x)
        y = np.asarray(series.y)
        label = literal(series.label)
        if series.style == "points":
            axes.errorbar(x, y, series.y_err, fmt="o", color=colour, label=label, elinewidth=1)
        elif series.style == "steps":
            axes.step(x, y, where="mid", color=colour, label=label, linewidth=1.2)
        else:
            dashes = "--" if series.style == "dashed" else "-"
            axes.plot(x, y, dashes, color=colour, label=label, linewidth=1.6, zorder=3)
    axes.set(xlabel=literal(panel.x_label), ylabel=literal(panel.y_label))
    axes.set_title(literal(panel.title))
    if panel.log_x:
        axes.set_xscale("log")
    if panel.log_y:
        axes.set_yscale("log")
    n_labels = sum(bool(series.label) for series in panel.series)
    if n_labels:
        axes.legend(ncols=1 + n_labels // _LABELS_PER_COLUMN)
