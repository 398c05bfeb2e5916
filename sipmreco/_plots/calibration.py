"""A calibration's data against its fit."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sipmreco._calibration.result import Calibration, Panel
from sipmreco._plots.style import COLOURS, literal, picture

CALIBRATION_TITLE = "sipmreco calibrate"
_PANEL_INCHES = (6.4, 4.6)


def draw_calibration(calibration: Calibration, output: str | None, *, overwrite: bool) -> Figure:
    """Draw all panels under the verdict."""
    count = len(calibration.panels)
    columns = 1 if count == 1 else 2 if count in (2, 4) else 3 if count <= 9 else 4
    rows = -(-count // columns)
    size = (_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows + 0.4)
    title = f"{CALIBRATION_TITLE} {calibration.kind}"
    with picture(output, size_inches=size, overwrite=overwrite, title=title) as figure:
        reasons = f" ({', '.join(calibration.failures)})" if calibration.failures else ""
        heading = textwrap.fill(f"{title}: {calibration.verdict}{reasons}", 55 * columns)
        figure.suptitle(literal(heading), color=COLOURS[1] if calibration.failures else "black")
        for index, panel in enumerate(calibration.panels, 1):
            _draw_panel(figure.add_subplot(rows, columns, index), panel)
    return figure


def _draw_panel(axes: Axes, panel: Panel) -> None:
    for index, series in enumerate(panel.series):
        colour = COLOURS[(index if series.group is None else series.group) % len(COLOURS)]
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
    if any(series.label for series in panel.series):
        axes.legend(ncols=1 + sum(bool(series.label) for series in panel.series) // 7)
