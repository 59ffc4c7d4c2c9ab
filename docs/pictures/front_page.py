"""Draw the README's picture: python -m docs.pictures.front_page

It needs the test stars, and lightkurve. Each star is corrected alone, with its mission's default settings.
"""

import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import lightkurve
import numpy as np
import xarray as xr
from astropy.io import fits
from matplotlib.figure import Figure

import arc2lake
from arc2lake.analysis.style import BLUE, GREY, ORANGE
from tests.benchmarks.pixels import by_pld
from tests.helpers import REAL_DATA, REAL_K2_DATA, REAL_PIXELS, REAL_TESS_DATA

COLUMNS = {"The raw flux": GREY, "The usual correction": ORANGE, "arc2lake": BLUE}
WAVE_DAYS = 230
WAVE_SIZE = 0.01
Curve = tuple[np.ndarray, np.ndarray]  # the times, and the flux over its median


class Row(NamedTuple):
    label: str
    curves: list[Curve]  # one for each column
    names: tuple[str, str, str]
    points_in_a_dot: int = 1
    days_shown: float = np.inf


def corrected(sources: list[Path], star: int, *, joined: bool = False, **settings: bool) -> xr.Dataset:
    with tempfile.TemporaryDirectory() as lake:
        select = arc2lake.Selection(targets=[star])
        arc2lake.run(sources, lake, select=select, settings=arc2lake.Settings(**settings), progress=False)
        return arc2lake.open_star(lake, star, joined=joined).load()


def beside_pdc(star: xr.Dataset) -> list[Curve]:
    return [(star["time"].values, star[name].values) for name in ("sap_flux", "pdcsap_flux", "flux")]


def with_a_wave(star: int) -> xr.Dataset:
    """The wave goes into the PDC flux whole, as if PDC had kept all of it."""
    with tempfile.TemporaryDirectory() as folder:
        for path in REAL_DATA.glob(f"one-star/kplr*{star}-*"):
            with fits.open(path) as units:
                rows = units[1].data
                wave = WAVE_SIZE * np.sin(2 * np.pi * rows["TIME"] / WAVE_DAYS)
                rows["SAP_FLUX"] *= 1 + units[1].header["CROWDSAP"] * wave
                rows["PDCSAP_FLUX"] *= 1 + wave
                units.writeto(Path(folder, path.name))
        return corrected([Path(folder)], star, joined=True, cbvs=False)


def from_pixels(path: Path) -> list[Curve]:
    pixels = lightkurve.read(path)
    ours = arc2lake.correct_light_curve(pixels)
    theirs = pixels.to_lightcurve(aperture_mask=ours["aperture"].values), by_pld(path)
    curves = [
        *((one.time.value, np.asarray(one.flux.value)) for one in theirs),
        (pixels.time.value, ours["flux"].values),
    ]
    return [(time, flux / np.nanmedian(flux)) for time, flux in curves]


def rows() -> list[Row]:
    rotator = corrected([*REAL_TESS_DATA.glob("s0001-*"), *REAL_TESS_DATA.glob("cbv/tess*")], 284073126)
    flaring = corrected([REAL_K2_DATA / "mission"], 211117077)
    dipper = from_pixels(next(REAL_PIXELS.glob("tess-s0019-*")))
    return [
        Row("TESS\nTIC 284073126", beside_pdc(rotator), ("SAP", "PDC", ""), points_in_a_dot=15),
        Row("K2\nEPIC 211117077", beside_pdc(flaring), ("SAP", "PDC", ""), days_shown=35),
        Row(
            "Kepler\nKIC 10797460", beside_pdc(with_a_wave(10797460)), ("SAP, stitched", "PDC, stitched", "Joined"), 24
        ),
        Row("TESS cutout\nA young star", dipper, ("Summed, with the sky", "lightkurve's PLD", "From the pixels")),
    ]


def dots_of(row: Row, curve: Curve) -> Curve:
    """The days from the start, and the flux in per cent."""
    time, flux = curve
    days = time - np.nanmin(row.curves[0][0])
    seen = np.isfinite(flux) & (days < row.days_shown)
    groups = np.unique(np.flatnonzero(seen) // row.points_in_a_dot, return_inverse=True)[1]
    days, flux = (np.bincount(groups, values[seen]) / np.bincount(groups) for values in (days, flux))
    return days, 100 * (flux - 1)


def main() -> None:
    figure = Figure(figsize=(10, 6.8), layout="constrained")
    grid = figure.subplots(4, len(COLUMNS), sharey="row", sharex="row")
    for panels, row in zip(grid, rows(), strict=True):
        dots = [dots_of(row, curve) for curve in row.curves]
        low, high = np.quantile(np.concatenate([flux for _, flux in dots]), [0.001, 0.999])
        for panel, (days, flux), name, colour in zip(panels, dots, row.names, COLUMNS.values(), strict=True):
            panel.plot(days, flux, ".", markersize=2.5, markeredgewidth=0, color=colour)
            panel.text(0.02, 1.0, name, transform=panel.transAxes, va="top")
            panel.set_ylim(low - 0.05 * (high - low), high + 0.25 * (high - low))
            panel.spines[["top", "right"]].set_visible(False)
        panels[0].set_ylabel(f"{row.label}\nFlux (%)")
    for top, bottom, title in zip(grid[0], grid[-1], COLUMNS, strict=True):
        top.set_title(title)
        bottom.set_xlabel("Days")
    figure.savefig(Path(__file__).with_name("real_stars.png"), dpi=130)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
