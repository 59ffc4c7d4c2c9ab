"""A star's median image in each span, with the pixels that were summed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import AsinhNorm
from matplotlib.ticker import MaxNLocator

from arc2lake.analysis import style
from arc2lake.analysis.overview_figure import StarInSpan

IN_A_ROW = 5
ROW_HEIGHT = 2.3  # inches
FAINTEST = 0.003  # of the brightest pixel: where the scale of grey turns from linear to logarithmic


def with_stamps(found: Sequence[StarInSpan]) -> list[StarInSpan]:
    return [(run, row) for run, row in found if "pixel_target" in row and _own_pixels(row).size]


def height_of(found: Sequence[StarInSpan]) -> float:
    return 0.3 + ROW_HEIGHT * math.ceil(len(found) / IN_A_ROW)


def _own_pixels(row: xr.Dataset) -> np.ndarray:
    return np.flatnonzero(row["pixel_target"].values == int(row["target"]))


def draw_stamps(part: Any, found: Sequence[StarInSpan]) -> None:
    panels = part.subplots(math.ceil(len(found) / IN_A_ROW), min(IN_A_ROW, len(found)), squeeze=False).ravel()
    for panel, (run, row) in zip(panels, found, strict=False):
        _draw_stamp(panel, row)
        panel.set_title(f"{run.span.product.span_word.capitalize()} {run.span.number}", fontsize="medium")
    for panel in panels[len(found) :]:
        panel.remove()
    part.suptitle("The median image, with the aperture and the target's position", x=0.01, ha="left")


def _draw_stamp(panel: Axes, row: xr.Dataset) -> None:
    own = _own_pixels(row)
    rows, columns, flux, summed = (row[f"pixel_{name}"][own].values for name in ("row", "column", "flux", "summed"))
    image = np.full((np.ptp(rows) + 1, np.ptp(columns) + 1), np.nan)
    image[rows - rows.min(), columns - columns.min()] = flux - flux.min()
    extent = columns.min() - 0.5, columns.max() + 0.5, rows.min() - 0.5, rows.max() + 0.5
    scale = AsinhNorm(FAINTEST * np.ptp(flux) or 1.0)
    panel.imshow(image, "Greys", scale, origin="lower", extent=extent, interpolation="nearest")
    panel.add_collection(LineCollection(_outline(rows[summed], columns[summed]), colors=style.ORANGE, linewidths=2))
    panel.plot(float(row["stamp_column"]), float(row["stamp_row"]), "+", color=style.RED, ms=9, mew=1.5)
    panel.set(xlabel="Column in the stamp", ylabel="Row")
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=True))


def _outline(rows: np.ndarray, columns: np.ndarray) -> list[list[tuple[float, float]]]:
    """The sides of these pixels that no other of them shares."""
    inside = set(zip(columns.tolist(), rows.tolist(), strict=True))
    return [
        [(x + (right + up) / 2, y + (up + right) / 2), (x + (right - up) / 2, y + (up - right) / 2)]
        for x, y in sorted(inside)
        for right, up in ((1, 0), (-1, 0), (0, 1), (0, -1))
        if (x + right, y + up) not in inside
    ]
