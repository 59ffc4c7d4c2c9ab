"""Figures of a whole run. `stars` has a row for each corrected light curve, and `events` one for each discontinuity."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator, NullFormatter, ScalarFormatter

from arc2lake import codes
from arc2lake.analysis import style, survival_figure
from arc2lake.analysis.style import BLACK, BLUE, GREEN, GREY, KINDS, ORANGE, RED, dots
from arc2lake.analysis.trial_statistics import KEPT
from arc2lake.missions import Product

SYMBOLS = {"sigma": "σ", "range": "R", "cdpp": "CDPP"}
PAIRS = (("pdc", "sap"), ("arc2", "sap"), ("pdc", "arc2"))
MOST_POINTS = 20_000


def _against_magnitude(axes: Axes, magnitude: pd.Series, values: pd.Series) -> None:
    """An even sample of the stars, and the running median of all of them."""
    known = np.isfinite(magnitude) & np.isfinite(values)
    x = magnitude[known].to_numpy()
    y = values[known].to_numpy()
    if not x.size:
        axes.text(0.5, 0.5, "no values", transform=axes.transAxes, ha="center", color=GREY)
        return
    every = 1 + x.size // MOST_POINTS
    size = float(np.clip(60 / x.size**0.4, 1.5, 7))
    alpha = 0.8 if x.size < 3000 else 0.25
    dots(axes, x[::every], y[::every], BLUE, size=size, alpha=alpha)
    if x.size >= 50:
        bins = np.array_split(np.argsort(x), min(25, x.size // 25))
        axes.plot([np.median(x[one]) for one in bins], [np.median(y[one]) for one in bins], color=ORANGE, lw=1.8)


def _draw_ratio(axes: Axes, stars: pd.DataFrame, product: Product, metric: str, upper: str, lower: str) -> None:
    ratio = stars[f"{metric}_{upper}"] / stars[f"{metric}_{lower}"]
    ratio = ratio.where((ratio > 0) & np.isfinite(ratio))
    axes.axhline(1, color=BLACK, lw=0.6)
    _against_magnitude(axes, stars[product.telescope.magnitude], ratio)
    axes.set_ylabel(f"{SYMBOLS[metric]}: {upper.upper()} / {lower.upper()}")
    if ratio.notna().any():  # a few wild stars would flatten the rest
        low = min(ratio.quantile(0.002), 0.98)
        high = max(ratio.quantile(0.998), 1.02)
        if high / low > 12:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(NullFormatter())
        axes.set_ylim(low / (high / low) ** 0.06, high * (high / low) ** 0.06)


@style.styled
def comparison(stars: pd.DataFrame, product: Product) -> Figure:
    """The paper's figure 2."""
    telescope = product.telescope
    pairs = [pair for pair in PAIRS if product.has_pdc or "pdc" not in pair]
    figure = style.new_figure(0.5 + 2 * len(pairs))
    panels = figure.subplots(len(pairs), 3, sharex=True, squeeze=False)
    for row, (upper, lower) in zip(panels, pairs, strict=True):
        for axes, metric in zip(row, SYMBOLS, strict=True):
            _draw_ratio(axes, stars, product, metric, upper, lower)
    for axes in panels[-1]:
        axes.set_xlabel(f"{telescope.name} magnitude")
    return figure


@style.styled
def scores(stars: pd.DataFrame, product: Product) -> Figure:
    """The histogram of K, the systematics left in, and the noise put in."""
    telescope = product.telescope
    figure = style.new_figure(2.8)
    counts, left, put = figure.subplots(1, 3)
    used = np.bincount(stars["n_cbv"], minlength=9)
    counts.bar(np.arange(used.size), used, color=BLUE)
    counts.set(xlabel="Number of basis vectors, K", ylabel="Light curves", xlim=(0.4 - bool(used[0]), used.size - 0.4))
    counts.set_xticks(np.arange(not used[0], used.size, 1 + used.size // 12))
    counts.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    _against_magnitude(left, stars[telescope.magnitude], stars["residual_correlation"])
    _against_magnitude(put, stars[telescope.magnitude], stars["added_noise"])
    left.set(xlabel=f"{telescope.name} magnitude", ylabel="Mean |correlation| with channel")
    put.set(xlabel=f"{telescope.name} magnitude", ylabel="Noise put in (ppm)")
    if (top := 1.1 * stars["added_noise"].quantile(0.998)) > 0:
        put.set_ylim(-0.04 * top, top)
    return figure


@style.styled
def focal_plane(stars: pd.DataFrame, product: Product) -> Figure:
    telescope = product.telescope
    width, height = np.max([telescope.cell(channel) for channel in telescope.channels], axis=0) + 1
    figure = style.new_figure(0.9 + 2.8 * height / width)
    measures = {
        "Median CDPP: ARC2 / SAP": (stars["cdpp_arc2"] / stars["cdpp_sap"]).groupby(stars["channel"]).median(),
        "Median R: PDC / ARC2": (stars["range_pdc"] / stars["range_arc2"]).groupby(stars["channel"]).median(),
        "Dropouts per light curve": stars.groupby("channel")["n_jumps"].mean(),
    }
    measures = {label: values for label, values in measures.items() if product.has_pdc or "PDC" not in label}
    for axes, (label, by_channel) in zip(figure.subplots(1, len(measures)), measures.items(), strict=True):
        values = np.ma.masked_invalid(by_channel.reindex(telescope.channels).to_numpy(float))
        cells = PatchCollection(
            [Rectangle(telescope.cell(channel), 1, 1) for channel in telescope.channels], edgecolor="white", lw=0.5
        )
        cells.set_array(values)
        cells.set_cmap(colormaps["cividis"].with_extremes(bad="#ececec"))
        low, high = (values.min(), values.max()) if values.count() else (0.0, 1.0)
        cells.set_clim((max(0.0, low - 0.05), high + 0.05) if high - low < 0.01 else (low, high))
        axes.add_collection(cells)
        for channel, value in zip(telescope.channels, values.filled(np.inf), strict=True):
            x, y = telescope.cell(channel)
            is_dark = value < np.mean(cells.get_clim()) + 1e-9
            ink = "white" if is_dark else BLACK
            axes.text(x + 0.5, y + 0.55, telescope.cell_label(channel), ha="center", va="center", fontsize=6, color=ink)
        axes.set(xlim=(0, width), ylim=(height, 0), aspect="equal")
        axes.axis("off")
        ticks = MaxNLocator(4)
        plain = ScalarFormatter(useOffset=False)
        figure.colorbar(cells, ax=axes, location="bottom", label=label, shrink=0.9, ticks=ticks, format=plain)
    return figure


@style.styled
def jumps(events: pd.DataFrame, *, with_cadences: bool) -> Figure:
    figure = style.new_figure(2.8)
    classes, sizes, *places = figure.subplots(1, 3 if with_cadences else 2)
    labels = [KINDS[kind][0].replace(" with ", " with\n") for kind in codes.Kind]
    totals = events["kind"].value_counts().reindex(codes.names(codes.Kind), fill_value=0)
    removed = events[events["corrected"]]
    corrected = removed["kind"].value_counts().reindex(totals.index, fill_value=0)
    classes.barh(labels, corrected, color=RED, label="removed")
    classes.barh(labels, totals - corrected, left=corrected, color=GREY, label="left")
    classes.set_xlabel("Places examined, by best shape")
    classes.invert_yaxis()
    classes.xaxis.set_major_locator(MaxNLocator(3, integer=True))
    style.legend_above(classes)
    dropouts = _dropouts(events)
    strongest = max(100.0, dropouts["significance"].max() if len(dropouts) else 0)
    _histogram(sizes, dropouts, "significance", np.geomspace(3, strongest, 25))
    sizes.set(xscale="log", xlabel="Signal-to-noise ratio")
    for axes in places:
        _dropouts_by_cadence(axes, events)
    return figure


def _dropouts(events: pd.DataFrame) -> pd.DataFrame:
    return events[events["kind"].astype(str).str.startswith("dropout")]


def _histogram(axes: Axes, dropouts: pd.DataFrame, column: str, bins: Any) -> None:
    removed_and_left = [dropouts[column][dropouts["corrected"] == was] for was in (True, False)]
    axes.hist(removed_and_left, bins, color=[RED, GREY], label=["removed", "left"], stacked=True, histtype="stepfilled")
    axes.set(ylabel="Dropouts", ylim=(0, max(1, axes.get_ylim()[1])))
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))


def _dropouts_by_cadence(axes: Axes, events: pd.DataFrame) -> None:
    axes.set_xlabel("Cadence number")
    if not len(dropouts := _dropouts(events)):
        axes.text(0.5, 0.5, "no dropouts", transform=axes.transAxes, ha="center", color=GREY)
        axes.set(xticks=[], yticks=[])
        return
    reach = events["cadence"].min() - 50, events["cadence"].max() + 50
    _histogram(axes, dropouts, "cadence", np.linspace(*reach, 51))
    axes.xaxis.set_major_locator(MaxNLocator(3, integer=True))


@style.styled
def one_span(stars: pd.DataFrame, events: pd.DataFrame, product: Product) -> Figure:
    """What the correction did to the noise and the range in one of several spans, and when its dropouts were."""
    figure = style.new_figure(2.3)
    *ratios, places = figure.subplots(1, 3)
    pairs = ("cdpp", "arc2", "sap"), ("range", "pdc", "arc2") if product.has_pdc else ("range", "arc2", "sap")
    for axes, (metric, upper, lower) in zip(ratios, pairs, strict=True):
        _draw_ratio(axes, stars, product, metric, upper, lower)
        axes.set_xlabel(f"{product.telescope.name} magnitude")
    _dropouts_by_cadence(places, events)
    style.legend_above(places)
    return figure


@style.styled
def injection(trials: xr.Dataset) -> Figure:
    if "recovered_period" in trials and "amplitude" in trials:
        return survival_figure.survival(survival_figure.panels_of(trials))
    figure = style.new_figure(2.8)
    if "detected" in trials:
        axes = figure.subplots()
        edges = np.arange(11)
        height = np.abs(trials["height"].values)
        below = np.zeros(10)
        corrected = trials["corrected"].values
        detected = trials["detected"].values
        for label, chosen, colour in (
            ("corrected", corrected, BLUE),
            ("detected but left", detected & ~corrected, ORANGE),
            ("missed", ~detected & ~corrected, GREY),
        ):
            share = np.histogram(height[chosen], edges)[0] / np.maximum(1, np.histogram(height, edges)[0])
            axes.bar(edges[:-1] + 0.5, share, 0.9, below, color=colour, label=label)
            below = below + share
        axes.set(xlabel="Height of the step (σ)", ylabel="Share of trials", xticks=edges)
        style.legend_above(axes)
    elif "lasting_error" in trials or "moved" in trials:
        axes = figure.subplots()
        is_dropout = "lasting_error" in trials
        x, y = (-trials["height"], trials["lasting_error"]) if is_dropout else (trials["size"], trials["moved"])
        dots(axes, x.values, y.values, BLUE, size=5, alpha=0.7)
        axes.set(xscale="log", xlabel="Height of the fall (σ)" if is_dropout else "Size of the signal (ppm)")
        axes.set_ylabel("Lasting error, over the height" if is_dropout else "Moved, over the size")
    elif "rough_error" in trials:
        kept, spoilt = figure.subplots(1, 2)
        dots(kept, trials["period"].values, trials["relative_error"].values, BLUE, size=5, alpha=0.7)
        dots(spoilt, trials["amplitude"].values, trials["rough_error"].values, BLUE, size=5, alpha=0.7)
        for axes, limit in ((kept, KEPT), (spoilt, 1)):
            axes.axhline(limit, color=BLACK, lw=0.6)
            axes.set(xscale="log", yscale="log")
        kept.set(xlabel="Period (days)", ylabel="Error, over the signal")
        spoilt.set(xlabel="Amplitude (ppm)", ylabel="Structure put in, over the noise")
    elif "n_transits" in trials:
        axes = figure.subplots()
        for name, colour, dashes in (
            ("epoch", BLACK, ":"),
            ("period", GREEN, "-."),
            ("depth", BLUE, "-"),
            ("duration", ORANGE, "--"),
        ):
            errors = abs(trials[f"recovered_{name}"] / trials[name] - 1).dropna("trial").values
            shares = np.arange(1, errors.size + 1) / max(1, errors.size)
            axes.step(np.sort(errors).clip(1e-12), shares, color=colour, ls=dashes, label=name)
        axes.set(xscale="log", xlabel="Relative error of the fitted value", ylabel="Share of trials below")
        style.legend_above(axes)
    else:
        panels = figure.subplots(1, 3 if "frequency" in trials else 2)
        panels[0].hist(trials["pearson"].dropna("trial").clip(0), np.linspace(0, 1, 21), color=BLUE)
        panels[0].set(xlabel="Pearson P, recovered against injected", ylabel="Trials")
        if "frequency" not in trials:
            panels[1].hist(trials["recovered_share"].dropna("trial"), 20, color=BLUE)
            panels[1].set(xlabel="Share of the signal recovered", ylabel="Trials")
            return figure
        for axes, label in zip(panels[1:], ("frequency (1/day)", "amplitude (ppm)"), strict=True):
            sent = trials[label.split()[0]].values
            back = trials[f"recovered_{label.split()[0]}"].values
            axes.plot([sent.min(), sent.max()], [sent.min(), sent.max()], color=BLACK, lw=0.6)
            dots(axes, sent, back, BLUE, size=5, alpha=0.7)
            axes.set(xscale="log", yscale="log", xlabel=f"Injected {label}", ylabel=f"Recovered {label}")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_minor_formatter(NullFormatter())
    return figure
