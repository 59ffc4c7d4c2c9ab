"""One look for every figure. The colours are Okabe and Ito's, which colour-blind readers can tell apart."""

import io
import os
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from arc2lake.codes import Kind
from arc2lake.errors import UsageError
from arc2lake.missions import Telescope
from arc2lake.storage import PathLike, as_text, save

P = ParamSpec("P")
GREY = "#8c8c8c"
BLACK = "#000000"
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
PURPLE = "#cc79a7"
PPT = 1e3
# An event is named after the shape that fitted it best, in words that no reader will take for a detection.
KINDS = {
    Kind.FALSE_ALARM: ("false alarm", BLACK, "x"),
    Kind.TRANSIT: ("dip", GREEN, "v"),
    Kind.FLARE: ("brightening", PURPLE, "^"),
    Kind.DROPOUT: ("dropout", RED, "s"),
    Kind.DROPOUT_RECOVERY: ("dropout with recovery", BLUE, "D"),
}
WIDTH = 9.0
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


class _NotebookFigure(Figure):
    """Shows itself in a notebook, without pyplot's global state."""

    def _repr_png_(self) -> bytes:
        return to_bytes(self, "png", 100)


def new_figure(height: float) -> Figure:
    return _NotebookFigure(figsize=(WIDTH, height), layout="constrained")


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    @wraps(draw)
    def in_style(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with matplotlib.rc_context(_STYLE):
            return draw(*args, **kwargs)

    return in_style


def time_label(telescope: Telescope) -> str:
    return f"Time (BJD − {telescope.time_zero:.0f}, days)"


def dots(axes: Axes, x: Any, y: Any, colour: str, label: str | None = None, size: float = 1.5, **more: Any) -> None:
    """Thousands of points, as an image inside vector formats."""
    axes.plot(np.asarray(x), np.asarray(y), ".", ms=size, mew=0, color=colour, label=label, rasterized=True, **more)


def legend_above(axes: Axes, speaks_for: Iterable[Axes] = ()) -> None:
    """It also has the labels of the panels that it `speaks_for`."""
    handles = {one.get_label(): one for panel in (axes, *speaks_for) for one in panel.get_legend_handles_labels()[0]}
    if handles:
        tight = {"borderaxespad": 0, "handletextpad": 0.3, "columnspacing": 1}
        legend = axes.legend(
            handles=list(handles.values()), loc="lower right", bbox_to_anchor=(1, 1), ncols=len(handles), **tight
        )
        legend.set_in_layout(False)  # or a narrow panel would be given the legend's width
        axes.set_title(" ", loc="right", pad=8)  # which keeps room for it
        for line in legend.get_lines():
            line.set_markersize(9 if line.get_marker() == "." else 5)


def to_bytes(figure: Figure, kind: str, dpi: int) -> bytes:
    buffer = io.BytesIO()
    with matplotlib.rc_context(_STYLE):
        figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def format_of(path: PathLike) -> str:
    kind = os.path.splitext(as_text(path))[1][1:].lower()
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise UsageError(f"{path}: a figure's name must end in .png, .pdf, .svg or another image format")
    return kind


def write(figure: Figure, path: PathLike) -> None:
    save(path, to_bytes(figure, format_of(path), 200))
