"""Draw the README's figure: python docs/draw_real_stars.py [SOURCE ...]

Sources are folders that hold the three stars' files and their CBVs. With none, they are fetched from MAST.
Each star is corrected alone, with its mission's default settings.
"""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import arc2lake

PICTURE = Path(__file__).with_name("real_stars.png")
COLUMNS = {
    "sap_flux": ("SAP: the raw flux", "#707070"),
    "pdcsap_flux": ("PDC: the mission's correction", "#c77700"),
    "flux": ("arc2lake", "#0072b2"),
}


class Example(NamedTuple):
    star: str
    label: str
    where: dict[str, list[int]]
    cadences_in_a_point: int = 1
    days_shown: float = np.inf


EXAMPLES = (
    Example("TIC 284073126", "TESS, sector 1", {"sectors": [1]}, cadences_in_a_point=15),
    Example("EPIC 211117077", "K2, campaign 4", {"campaigns": [4]}, days_shown=35),
    Example("KIC 6036286", "Kepler, quarter 5", {"quarters": [5]}),
)


def corrected(example: Example, sources: list[str]) -> xr.Dataset:
    with tempfile.TemporaryDirectory() as lake:
        select = arc2lake.Selection(targets=[example.star], **example.where)
        print(arc2lake.run(sources, lake, select=select, progress=False))
        star = arc2lake.open_star(lake, example.star).load()
    curves = star[list(COLUMNS)].reset_coords("time")[["time", *COLUMNS]].dropna("cadence")
    return curves.groupby(curves["cadence"] // example.cadences_in_a_point).mean()


def draw(panels: list[Axes], example: Example, star: xr.Dataset) -> None:
    star = star.isel(cadence=star["time"] - star["time"].min() < example.days_shown)
    days = star["time"] - star["time"].min()
    percent = {name: 100 * (star[name].values - 1) for name in COLUMNS}
    low, high = np.quantile(list(percent.values()), [0.001, 0.999])
    for panel, (name, (_, colour)) in zip(panels, COLUMNS.items(), strict=True):
        panel.plot(days, percent[name], ".", markersize=2.5, markeredgewidth=0, color=colour)
        panel.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel(f"{example.label}\n{example.star}\nFlux (%)")


def main(sources: list[str]) -> None:
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    rows = figure.subplots(len(EXAMPLES), len(COLUMNS), sharey="row")
    for panels, example in zip(rows, EXAMPLES, strict=True):
        draw(list(panels), example, corrected(example, sources))
    for top, bottom, (title, _) in zip(rows[0], rows[-1], COLUMNS.values(), strict=True):
        top.set_title(title)
        bottom.set_xlabel("Days")
    figure.savefig(PICTURE, dpi=140)


if __name__ == "__main__":
    main(sys.argv[1:] or ["mast"])
