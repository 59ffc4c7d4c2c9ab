"""A joined star: its SAP flux, the result with its uncertainty, and what stitching gives."""

import numpy as np
from matplotlib.figure import Figure

from arc2lake.analysis import batches, style
from arc2lake.analysis.finding import Located
from arc2lake.analysis.overview_figure import spacing
from arc2lake.analysis.stars import in_memory
from arc2lake.analysis.style import BLUE, GREY, ORANGE, PPT, dots
from arc2lake.codes import REASONS, Suspicion
from arc2lake.errors import number_of
from arc2lake.science.joining.terms import LONG_GAP

MOST_POINTS = 8000  # beyond this, neighbouring cadences are averaged
MOST_STRETCHES = 6  # of data, each in a column of its own


def _means(values: np.ndarray, bins: np.ndarray) -> np.ndarray:
    seen = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.bincount(bins, np.where(seen, values, 0)) / np.bincount(bins, seen)


def draw_joined(located: Located) -> Figure:
    [stitched] = batches.read([located.parts], normalize=True)
    [star] = in_memory([located], normalize=False, joined=True)
    product = located.parts[0].source.run.span.product
    has_flux = np.isfinite(star["flux"].values)
    shown = np.flatnonzero(np.isfinite(star["time"].values) & (star["time"].values != 0) & (has_flux | ~has_flux.any()))
    shown = shown[star["time"].values[shown].argsort()]
    time = star["time"].values[shown]
    width = max(np.minimum(np.diff(time), 1.0).sum() / MOST_POINTS, 1e-6)
    is_new = (np.diff(time // width, prepend=-1) != 0) | (
        np.diff(star[product.span_word].values[shown], prepend=-1) != 0
    )
    bins = np.cumsum(is_new) - 1
    level = abs(float(star["flux"].median())) if has_flux.any() else np.nan
    time, sap, ours, doubt, plain, pdc = (
        _means(curve.values[shown].astype(float), bins)
        for curve in (
            star["time"],
            star["sap_flux"],
            PPT * (star["flux"] / level - 1),
            PPT * star["trend_err"] / level,
            PPT * (stitched["flux"] - 1),
            PPT * (stitched["pdcsap_flux"] - 1),
        )
    )
    gaps = np.diff(time)
    longest = np.sort(gaps.argsort()[::-1][: MOST_STRETCHES - 1])
    stretches = np.split(np.arange(time.size), longest[gaps[longest] > LONG_GAP * product.drifts.span_days] + 1)
    widths = np.array([np.ptp(time[own]) if own.size > 1 else 1.0 for own in stretches])
    figure = style.new_figure(6.5)
    ratios = widths.clip(widths.max() / 6).tolist()
    panels = figure.subplots(3, len(stretches), sharex="col", sharey="row", squeeze=False, width_ratios=ratios)
    offset = spacing([plain, pdc])
    for (top, middle, bottom), own in zip(panels.T, stretches, strict=True):
        dots(top, time[own], sap[own], GREY, "SAP")
        is_apart = np.diff(time[own], prepend=time[own][:1]) > 1
        band = (np.where(is_apart, np.nan, edge[own]) for edge in (ours - doubt, ours + doubt))
        middle.fill_between(time[own], *band, color=BLUE, alpha=0.25, lw=0, label="± trend_err", rasterized=True)
        dots(middle, time[own], ours[own], BLUE, "joined by one fit")
        dots(bottom, time[own], plain[own], GREY, "ARC2")
        if product.has_pdc:
            dots(bottom, time[own], pdc[own] - offset, ORANGE, f"PDC, lowered by {offset:g} ppt")
    labels = f"SAP flux ({star['sap_flux'].attrs['units']})", "Joined flux (ppt)", "Stitched by\nmedians (ppt)"
    for row, label in zip(panels, labels, strict=True):
        row[0].set_ylabel(label.replace(" (1)", ""))
        style.legend_above(row[-1])
    cut = ", with long gaps cut out" if len(stretches) > 1 else ""
    figure.supxlabel(style.time_label(product.telescope) + cut, fontsize="medium")
    title = f"{product.catalog.star_name(located.number)}, {number_of(len(located.parts), product.span_word)} joined"
    doubts = (f"Suspect: {REASONS[reason]}" for reason in Suspicion(int(star["suspect_reasons"])))
    figure.suptitle("\n".join([title, *doubts]), x=0.01, ha="left", fontweight="bold")
    return figure
