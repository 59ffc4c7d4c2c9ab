"""Draw the pictures of the pages on the method: python -m docs.pictures.stages

It needs the test stars, and lightkurve.
"""

import tempfile
import warnings
from pathlib import Path

import lightkurve
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import arc2lake
from arc2lake.analysis import style
from docs.pictures.front_page import corrected
from tests.helpers import REAL_DATA, REAL_K2_DATA, REAL_PIXELS


def compare(axes: Axes, time: np.ndarray, curves: dict[str, np.ndarray]) -> None:
    """Two fluxes, from before and after a stage, each over its median."""
    for (label, flux), colour in zip(curves.items(), (style.GREY, style.BLUE), strict=True):
        style.dots(axes, time - np.nanmin(time), 100 * (flux - 1), colour, label, size=3.5)
    axes.set(xlabel="Days", ylabel="Flux (%)")
    style.legend_above(axes)


@style.styled
def before_and_after(star: xr.Dataset, curves: dict[str, xr.DataArray], days: tuple[float, float]) -> Figure:
    figure = style.new_figure(2.6)
    since = star["time"].values - float(star["time"].min())
    shown = (since > days[0]) & (since < days[1])
    compare(figure.subplots(), since[shown], {label: flux.values[shown] for label, flux in curves.items()})
    return figure


def jumps() -> Figure:
    star = corrected(list(REAL_DATA.glob("one-star/*-2012004120508_*")), 10797460, detrend=False)
    after = star["jump_flux"] * float((star["sap_flux"] / star["jump_flux"]).dropna("cadence")[0])
    at = float(star["time"].sel(cadence=48190) - star["time"].min())
    return before_and_after(star, {"SAP": star["sap_flux"], "Without the dropout": after}, (at - 5, at + 7))


def trends() -> Figure:
    star = corrected([REAL_DATA / "q09", *REAL_DATA.glob("cbv/*q09*")], 10000300)
    return before_and_after(star, {"SAP": star["sap_flux"], "Without the shared trends": star["flux"]}, (0, 100))


def roll() -> Figure:
    star = corrected([REAL_K2_DATA / "mission"], 211117077, cbvs=False)
    return before_and_after(star, {"SAP": star["sap_flux"], "Without the roll": star["flux"]}, (18.5, 30))


def drift() -> Figure:
    kept, removed = (corrected([REAL_K2_DATA / "mission"], 211623711, cbvs=fits) for fits in (False, True))
    return before_and_after(
        kept, {"Without the roll": kept["flux"], "Without the drift too": removed["flux"]}, (0, 100)
    )


@style.styled
def photometry() -> Figure:
    pixels = lightkurve.read(next(REAL_PIXELS.glob("tess-s0016-*")))
    result = arc2lake.correct_light_curve(pixels)
    aperture = result["aperture"].values
    figure = style.new_figure(2.9)
    stamp, curve = figure.subplots(1, 2, width_ratios=(1, 3))
    stamp.imshow(result["image"].clip(10), "Greys", LogNorm(), origin="lower")
    stamp.plot(*aperture.nonzero()[::-1], ".", color=style.ORANGE)
    stamp.set(title="The aperture", xticks=[], yticks=[])
    summed = pixels.flux.value[:, aperture].sum(axis=1)
    fluxes = {"The sum of the aperture": summed, "Without the sky": result["sap_flux"].values}
    compare(curve, pixels.time.value, {label: flux / np.nanmedian(flux) for label, flux in fluxes.items()})
    return figure


def joined_star() -> Figure:
    with tempfile.TemporaryDirectory() as folder:
        arc2lake.simulate(f"{folder}/sky", stars=1, quarter=range(1, 18), rotation=0, transits=0, slow_signals=1)
        arc2lake.run(f"{folder}/sky", f"{folder}/lake", settings=arc2lake.Settings(prior="ensemble"), progress=False)
        return arc2lake.plot(f"{folder}/lake", 900000001, joined=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for draw in (jumps, trends, roll, drift, photometry, joined_star):
        draw().savefig(Path(__file__).with_name(f"{draw.__name__}.png"), dpi=110)
