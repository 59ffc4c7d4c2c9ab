"""`arc2lake plot`: one star's correction, its fits for each K, and its breakpoint scan."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from arc2lake.analysis import style
from arc2lake.analysis.finding import Finder, Located
from arc2lake.analysis.joined_figure import draw_joined
from arc2lake.analysis.overview_figure import Shown, draw_overview, grouped, mark, spacing
from arc2lake.analysis.pointing_figure import draw_roll
from arc2lake.analysis.replaying import as_corrected
from arc2lake.analysis.stamp_figure import draw_stamps, height_of, with_stamps
from arc2lake.analysis.style import BLUE, GREY, KINDS, PPT, dots, time_label
from arc2lake.arguments import target_of
from arc2lake.codes import Kind, Pointing
from arc2lake.errors import Arc2LakeError, UsageError, listing
from arc2lake.lake.contents import Contents
from arc2lake.lake.groups import Group
from arc2lake.lake.store import Lake
from arc2lake.missions import Telescope
from arc2lake.science.correction import METHOD_VERSION
from arc2lake.science.jumps import gp, search
from arc2lake.science.jumps.events import Event
from arc2lake.science.jumps.models import HALF_WINDOW_HOURS
from arc2lake.science.pointing import track_of
from arc2lake.science.stage import Curve
from arc2lake.science.stages.jumps import searched_flux
from arc2lake.science.stages.vectors import flux_for_each_k
from arc2lake.science.star import Star
from arc2lake.settings import DEFAULT_NAME
from arc2lake.storage import Options, PathLike

MOST_EVENTS_SHOWN = 5


@style.styled
def plot(
    lake: PathLike,
    target: int | str,
    *,
    quarter: int | None = None,
    sector: int | None = None,
    campaign: int | None = None,
    exptime: int | None = None,
    author: str | None = None,
    joined: bool = False,
    fits: bool = False,
    scan: bool = False,
    out: PathLike | None = None,
    name: str = DEFAULT_NAME,
    storage_options: Options | None = None,
) -> Figure:
    """Draw a star's SAP flux, the correction that was removed from it, and the result beside PDC.

    Cadences that an ephemeris or an excluded range protected are drawn in black. For a single K2 campaign, it also
    draws the flux against the star's position along the roll, with the model. For a curve from pixels, it also draws
    the median image with the aperture.

    Args:
        lake: The path or URL of the lake.
        target: The KIC, TIC or EPIC number of the star. If the lake has that number from two missions, name the
            catalogue too, as in "TIC 757076".
        quarter: Draw only this Kepler quarter. By default all the star's quarters, sectors or campaigns are drawn, in
            rows of about six and with long gaps cut out.
        sector: Draw only this TESS sector.
        campaign: Draw only this K2 campaign.
        exptime: The cadence length in seconds. By default each TESS sector gives 120 s if it has that, and otherwise
            its shortest. Kepler gives its short cadence if this is 60, or if the star has no long cadence.
        author: The pipeline: "Kepler", "K2", "SPOC", which includes TESS-SPOC, "QLP", or "pixels" for the curves that
            arc2lake measured. By default it is the first of these that is there.
        joined: Whether to draw the star as one fit joins it across its quarters, sectors or campaigns, with its
            uncertainty. Below it is the flux stitched by medians, which loses slow changes and can make false periods.
        fits: Whether to add the fit for each number of basis vectors. This needs a single quarter, sector or campaign.
        scan: Whether to add the scan for jumps, and the competing models of the strongest events. This too needs a
            single quarter, sector or campaign.
        out: A .png, .pdf or .svg file in which to save the figure.
        name: The name of the run. A lake can hold several runs, each with its own settings.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        The matplotlib Figure, which shows itself in a notebook.

    Example:
        >>> figure = arc2lake.plot("demo.zarr", 900000001, scan=True, out="star.png")
    """
    if joined and (fits or scan):
        raise UsageError("fits and scan show how one span was corrected, so they cannot go with joined")
    spans = {"quarter": quarter, "sector": sector, "campaign": campaign, "exptime": exptime, "author": author}
    located = Finder.of(Contents(Lake.open(lake, storage_options)), name, **spans).one(target_of(target))
    figure = draw_joined(located) if joined else _draw_spans(located, name, fits=fits, scan=scan)
    stem = located.parts[0].source.run.span.catalog.file_stem(located.number)
    figure.set_label("_".join([stem, *[name] * (name != DEFAULT_NAME), *["joined"] * joined]))
    if out is not None:
        style.write(figure, out)
    return figure


def _draw_spans(located: Located, name: str, *, fits: bool, scan: bool) -> Figure:
    for note in located.notes:
        warnings.warn(note, stacklevel=4)
    overview = Shown.of(located)
    found = overview.found
    span = found[0][0].span
    telescope = span.telescope
    called = span.catalog.star_name(int(found[0][1]["target"]))
    if (fits or scan) and len(found) > 1:
        raise Arc2LakeError(
            f"{called} is in several {span.product.span_word}s, so name one: "
            + listing((run.span.number for run, _ in found), 18)
        )
    heights = {"overview": overview.height}
    if stamps := with_stamps(found):
        heights["stamps"] = height_of(stamps)
    run, row = found[0]
    has_roll = len(found) == 1 and _has_lost_roll(run, row)
    if has_roll or fits or scan:
        method, curve = as_corrected(run, row)
        star = curve.star
        heights |= {"roll": 2.6} if has_roll else {}
    if fits or scan:
        to_fit = method.before("vectors", curve)
        events = to_fit.results.get("events", [])
        shown = sorted(events, key=lambda event: (not event.corrected, -event.significance))[:MOST_EVENTS_SHOWN]
        if fits and (curve.channel is None or row["weights_by_k"].isnull().all()):
            raise Arc2LakeError(f"the run {name!r} fitted no CBVs to {called}")
        heights |= ({"fits": 6.0} if fits else {}) | ({"scan": 2.0 + 1.45 * len(shown)} if scan else {})
    figure = style.new_figure(sum(heights.values()))
    subfigures = figure.subfigures(len(heights), squeeze=False, height_ratios=list(heights.values()))
    parts = dict(zip(heights, subfigures.flat, strict=True))
    draw_overview(parts["overview"], overview)
    if stamps:
        draw_stamps(parts["stamps"], stamps)
    if has_roll and (track := track_of(curve, method.settings)):
        draw_roll(parts["roll"], track, star.time, row["flux"].values, row["pointing"].values)
    if fits:
        if has_roll:  # the vectors were fitted to what it left
            row = row.assign(jump_flux=row["jump_flux"] - star.flfrcsap * row["pointing"])
        as_stored = to_fit._replace(flux=row["jump_flux"].values.astype(float))  # an earlier method may have made it
        curves = flux_for_each_k(method, as_stored, row["weights_by_k"].values)
        _draw_fits(parts["fits"], row, star, curves, telescope)
    if scan:
        searched = method.before("jumps", curve)
        _draw_scan(parts["scan"], searched, events, sorted(shown, key=lambda event: event.at), telescope)
        if (made := row.attrs["method_version"]) != METHOD_VERSION:
            caveat = f"This scan is by method {METHOD_VERSION}; the run was made by method {made}"
            parts["scan"].supxlabel(caveat, color=style.RED)
    return figure


def _has_lost_roll(run: Group, row: xr.Dataset) -> bool:
    removed = (Pointing.REMOVED, Pointing.PARTLY_REMOVED)
    return "roll" in run.span.product.stages and int(row["pointing_status"]) in removed


def _ppt(flux: np.ndarray, level: float | None = None) -> np.ndarray:
    centre = np.nanmedian(flux) if np.isfinite(flux).any() else np.nan
    return np.asarray(PPT * (flux - centre) / abs(level or centre))


def _draw_fits(part: Any, row: xr.Dataset, star: Star, curves: np.ndarray, telescope: Telescope) -> None:
    panels = part.subplot_mosaic("mmcc;mmcc;mmcc;rrss")
    counts = np.arange(1, len(curves) + 1)
    chosen = int(row["n_cbv"])
    results = [_ppt(curve) for curve in curves]
    models = [_ppt(row["jump_flux"].values) / star.crowdsap - result for result in results]
    for panel, stack, label in ((panels["m"], models, "Fitted trend"), (panels["c"], results, "Corrected flux")):
        step = spacing(stack) * (0.5 if stack is models else 1)
        for count, curve, colour in zip(
            counts, stack, colormaps["viridis"](np.linspace(0, 0.85, len(stack))), strict=True
        ):
            dots(panel, star.time, curve - (count - 1) * step, colour, size=1)
            height = np.nanmedian(curve[np.isfinite(curve)][-100:]) - (count - 1) * step
            weight = "bold" if count == chosen else "normal"
            at_edge = panel.get_yaxis_transform()
            panel.text(1, height, f"K = {count}", transform=at_edge, va="center", fontsize=8, fontweight=weight)
        panel.set(xlabel=time_label(telescope), ylabel=f"{label} (ppt), in steps of {step:g}")
    for panel, name, label in ((panels["r"], "range", "R (ppm)"), (panels["s"], "sigma", "σ (ppm)")):
        values = row[f"{name}_by_k"].values[: len(curves)]
        panel.plot(counts, values, "o-", color=GREY, ms=3, lw=1)
        if chosen:
            panel.plot(chosen, values[chosen - 1], "o", color=BLUE, ms=7, label="chosen")
        panel.set(xlabel="Number of basis vectors, K", ylabel=label, xticks=counts)
        panel.margins(y=0.15)
    panels["s"].axhline(
        1.1 * float(row["sigma"].sel(stage="jump")), color=style.RED, ls="--", lw=1, label="10% above the input"
    )
    style.legend_above(panels["s"])
    part.suptitle("The fit for each K", x=0.01, ha="left", fontweight="bold")


def _draw_scan(part: Any, curve: Curve, events: list[Event], shown: list[Event], telescope: Telescope) -> None:
    grid = part.add_gridspec(1 + len(shown), len(Kind), height_ratios=[1.3] + [1] * len(shown))
    top = part.add_subplot(grid[0, :])
    star = curve.star._replace(flux=searched_flux(curve))
    usable = search.without_spikes(star.flux, curve.usable & np.isfinite(star.flux))[0]
    time, flux, cadence = (
        star.bins.means(values, usable) for values in (star.time, star.flux, np.arange(usable.size * 1.0))
    )
    scanned, ratio = search.scan(flux, np.isfinite(flux))
    on_grid = np.full(flux.size, np.nan)
    on_grid[scanned] = ratio
    top.plot(time, on_grid, color=GREY, lw=0.6)
    threshold = np.median(ratio) + gp.THRESHOLD * ratio.std()
    top.axhline(threshold, color=style.BLACK, ls="--", lw=0.8, label=f"{gp.THRESHOLD:g} s.d.")
    for (kind, _), places in grouped([(event.kind, False, event.at) for event in events]).items():
        mark(top, np.interp(places, cadence[scanned], time[scanned]), kind, KINDS[kind][0], filled=False)
    top.set(xlabel=time_label(telescope), ylabel="ln(L₁ / L₀)")
    top.margins(y=0.3)
    style.legend_above(top)
    for number, event in enumerate(shown, start=1):
        _draw_models([part.add_subplot(grid[number, kind]) for kind in Kind], star, event, is_last=number == len(shown))
    part.suptitle(
        f"Breakpoint scan, and the models of {len(shown)} of {len(events)} events", x=0.01, ha="left", fontweight="bold"
    )


def _draw_models(panels: list[Axes], star: Star, event: Event, is_last: bool) -> None:
    """Each model over a cubic, which stands in here for the noise model's baseline."""
    reach = round(HALF_WINDOW_HOURS * star.per_hour)
    index = np.arange(max(0, event.at - reach), min(star.flux.size, event.at + reach + 1))
    index = index[np.isfinite(star.flux[index])]
    level = float(abs(np.nanmedian(star.flux)))
    x = index - event.at
    flux = _ppt(star.flux[index], level)
    for kind, panel in zip(Kind, panels, strict=True):
        label, colour, _ = KINDS[kind]
        dots(panel, x, flux, GREY, size=4 / star.bins.width**0.4)
        if np.isfinite(event.delta_bic[kind]):
            model = PPT * event.shapes[kind].flux(star.flux.size)[index] / level
            baseline = np.polynomial.Polynomial.fit(x, flux - model, 3)(x)
            panel.plot(x, model + baseline, color=colour, lw=2 if kind == event.kind else 1)
        score = f"ΔBIC = {event.delta_bic[kind]:.0f}" if np.isfinite(event.delta_bic[kind]) else "ruled out"
        if kind == event.kind:
            fate = "removed" if event.corrected else f"kept: {event.verdict.name.lower().replace('_', ' ')}"
            score = "chosen" if kind < Kind.DROPOUT else fate
        panel.set_title(f"{label}\n{score}", fontsize=8, fontweight="bold" if kind == event.kind else "normal")
        panel.set_ylim(flux.min() - 0.1 * np.ptp(flux), flux.max() + 0.1 * np.ptp(flux))
        panel.tick_params(labelleft=kind == 0, labelbottom=is_last)
        panel.set_xlabel("Cadences from event" if is_last else "")
    panels[0].set_ylabel(f"Cadence {star.first_cadence + event.at}\nFlux (ppt)")
