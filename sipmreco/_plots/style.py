"""The look of all pictures, and how they are saved. Nothing here touches pyplot's state."""

import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import matplotlib.style
import mplhep
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator, NullFormatter

from sipmreco._errors import SettingsError
from sipmreco._io.output import check_output, whole_file
from sipmreco._io.urls import public_name

BLUE = "#3f90da"
RED = "#bd1f01"
ORANGE = "#ffa90e"
PURPLE = "#832db6"
GREY = "#717581"
COLOURS = (BLUE, RED, ORANGE, PURPLE, GREY, "#a96b59", "#e76300", "#92dadd")
"""From M. A. Petroff's sequence for readers with colour blindness (arXiv:2107.02270)."""

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
_TITLE_MARKS = {"png": "tEXtTitle\0", "pdf": "/Title (", "svg": "<dc:title>"}
"""What stands before the title in a file of each format."""
_LARGEST_BYTES = 2**26
_SHORT_LOG_RANGES = (3.0, 300.0)
"""Between these ratios of an axis' ends, matplotlib's own labels overlap or are too few."""
_STYLE_CHANGES = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "font.size": 13,
    "axes.labelsize": 13,
    "axes.titlesize": 13,
    "xtick.labelsize": 12,
    "ytick.labelsize": 12,
    "legend.fontsize": 11,
    "axes.linewidth": 1.2,
    "xtick.major.size": 7,
    "ytick.major.size": 7,
    "xtick.minor.size": 3.5,
    "ytick.minor.size": 3.5,
    "lines.markersize": 4,
    "figure.dpi": 110,
    "savefig.dpi": 110,
    "savefig.bbox": "standard",
}


def literal(text: str) -> str:
    """Users' text, such as a branch's name, so that it is shown as it is and never as mathtext."""
    return text.encode(errors="replace").decode().replace("$", r"\$")


def check_picture(
    output: str | Path, *, overwrite: bool = False, inputs: Iterable[str | Path] = ()
) -> None:
    """Refuse a picture that cannot or must not be written. Call it before any long work."""
    _format_of(output)
    check_output(output, overwrite=overwrite, inputs=inputs)


class _StyledFigure(Figure):
    """Keeps its look when it is saved later, and shows itself in a notebook."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with _style():
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


@contextmanager
def picture(
    output: str | Path | None,
    *,
    size_inches: tuple[float, float] = (8.0, 6.0),
    overwrite: bool = False,
    inputs: Iterable[str | Path] = (),
    title: str | None = None,
) -> Iterator[Figure]:
    """An empty figure in the project's style, which is saved to `output` if no error comes.

    PNG, PDF and SVG files carry `title` among their metadata.
    """
    with ExitStack() as stack:
        if output is not None:
            file_format = _format_of(output)
            partial = stack.enter_context(whole_file(output, overwrite=overwrite, inputs=inputs))
        with _style():
            figure = _StyledFigure(figsize=size_inches, layout="constrained")
            yield figure
            _label_short_log_axes(figure)
        if output is not None:
            stores_title = title and file_format in _TITLE_MARKS
            options = {"metadata": {"Title": title}} if stores_title else {}
            figure.savefig(partial, format=file_format, **options)


def _label_short_log_axes(figure: Figure) -> None:
    """Label a logarithmic axis of one or two decades at 1, 2, 5, 10 and so on."""
    shortest, longest = _SHORT_LOG_RANGES
    for axes in figure.axes:
        for axis, ends in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
            if axis.get_scale() == "log" and shortest < max(ends) / min(ends) < longest:
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(NullFormatter())


def has_title(path: str | None, title: str) -> bool:
    """Whether `picture` wrote this file with such a title, so that the next may replace it."""
    try:
        if path is None or not Path(path).is_file() or Path(path).stat().st_size > _LARGEST_BYTES:
            return False
        content = Path(path).read_bytes()
    except OSError:
        return False
    return any(f"{mark}{title}".encode() in content for mark in _TITLE_MARKS.values())


@contextmanager
def _style() -> Iterator[None]:
    with (
        matplotlib.style.context(["default", mplhep.style.ROOT, _STYLE_CHANGES]),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def _format_of(output: str | Path) -> str:
    name = public_name(str(output))
    ending = PurePosixPath(name).suffix.lower().lstrip(".")
    if ending not in _FORMATS:
        raise SettingsError(f"{name}: a picture's name ends in .{', .'.join(_FORMATS)}")
    return ending
