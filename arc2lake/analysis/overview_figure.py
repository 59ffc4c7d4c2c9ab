"""The main panels of a star's figure: its SAP flux with its events, the correction, and the result beside PDC."""

import math
import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from arc2lake import run_spans
from arc2lake.analysis import batches, stitching, style
from arc2lake.analysis.datasets import with_raw
from arc2lake.analysis.finding import Located
from arc2lake.analysis.replaying import protected_cadences
from arc2lake.analysis.style import BLACK, BLUE, GREY, KINDS, ORANGE, PPT, dots, time_label
from arc2lake.codes import NO_LEVEL, REASONS, Kind, Status
from arc2lake.errors import listing, number_of
from arc2lake.lake import harm
from arc2lake.lake.groups import Group
from arc2lake.missions import Span

StarInSpan = tuple[Group, xr.Dataset]  # a run's group, and one star's row of it
SPANS_IN_A_ROW = 6
MOST_ROWS = 10
LONG_GAP = 0.5  # of a span's length. A longer gap between two spans is cut out
KEPT_LABELS = {
    Kind.DROPOUT: "other step",
    Kind.DROPOUT_RECOVERY: "other step with recovery",
}


class Shown(NamedTuple):
    """A star as it is drawn."""

    found: list[StarInSpan]
    curves: xr.Dataset  # stitched

    @classmethod
    def of(cls, star: Located) -> "Shown":
        groups = run_spans.finished([part.source.run for part in star.parts], quietly=True)
        found = [(run, with_raw(run, chunked=False).sel(target=star.number)) for run in groups]
        for run, row in found:
            if (status := int(row["status"])) != Status.OK:
                warnings.warn(stitching.lack_of_flux(run.span, star.number, status), stacklevel=3)
        return cls(found, next(batches.read([star.parts], normalize=True)))

    @property
    def rows(self) -> int:
        """Of panels, which are continued below as lines of text are."""
        return min(MOST_ROWS, math.ceil(len(self.found) / SPANS_IN_A_ROW))

    @property
    def height(self) -> float:
        return 5.5 if self.rows == 1 else 0.8 + 4.0 * self.rows


class _Extent(NamedTuple):
    """Where one span lies in the stitched curves, and in time."""

    span: Span
    cadences: slice
    start: float
    stop: float


def _extents(found: list[StarInSpan], time: np.ndarray) -> list[_Extent]:
    bounds = pairwise(np.cumsum([0, *(row.sizes["cadence"] for _, row in found)]).tolist())
    extents = []
    for (run, _), cadences in zip(found, (slice(*pair) for pair in bounds), strict=True):
        if (known := time[cadences][np.isfinite(time[cadences])]).size > 1:
            extents.append(_Extent(run.span, cadences, known.min(), known.max()))
    return sorted(extents, key=lambda extent: extent.start) or [_Extent(found[0][0].span, slice(None), 0.0, 1.0)]


def _stretches(extents: list[_Extent]) -> list[list[_Extent]]:
    """The spans, split at each long gap."""
    longest = max(one.stop - one.start for one in extents)
    stretches = [[extents[0]]]
    for before, after in pairwise(extents):
        if after.start - before.stop > LONG_GAP * longest:
            stretches.append([])
        stretches[-1].append(after)
    return stretches


class _Series(NamedTuple):
    """One set of points, in ppt."""

    panel: int
    values: np.ndarray
    colour: str
    label: str
    is_line: bool = False


def _series(shown: Shown, has_dropouts: bool, compact: bool) -> list[_Series]:
    found, curves = shown
    product = found[0][0].span.product
    sap, jump, ours, pdc = (
        PPT * (curves[name].values - 1) for name in ("sap_flux", "jump_flux", "flux", "pdcsap_flux")
    )
    masks = [
        run.attributes()["settings"]["quality_mask"] & run.span.product.instrument.no_flux_bits for run, _ in found
    ]
    is_flagged = curves["quality"].values & np.repeat(masks, [row.sizes["cadence"] for _, row in found]) != 0
    if np.isfinite(jump).any():  # the flux of cadences that are not the star's would flatten the rest
        sap[np.isnan(jump) | is_flagged] = jump[is_flagged] = ours[is_flagged] = np.nan
    series = [_Series(0, sap, GREY, "SAP")]
    if not compact:
        # Relative to the star's own light, so that SAP less the correction is the result.
        shares = [share if (share := float(row["crowdsap"])) > 0 else 1 for _, row in found]
        crowding = np.repeat(shares, [row.sizes["cadence"] for _, row in found])
        series += [_Series(1, sap / crowding - pdc, ORANGE, "PDC")] if product.has_pdc else []
        series.append(_Series(1, sap / crowding - ours, BLUE, "ARC2"))
        has_joins = "pieces" in product.stages and np.nanmax(abs(sap - jump), initial=0) > 0
        if has_joins or has_dropouts:
            label = "dropouts and steps at gaps" if has_joins else "dropouts alone"
            series.append(_Series(1, (sap - jump) / crowding, style.RED, label, is_line=True))
    offset = spacing([ours, pdc])
    series.append(_Series(-1, ours, BLUE, "ARC2"))
    if (protected := np.concatenate([protected_cadences(run, row) for run, row in found])).any():
        series.append(_Series(-1, np.where(protected, ours, np.nan), BLACK, "ARC2, protected by a mask"))
    return series + ([_Series(-1, pdc - offset, ORANGE, f"PDC, lowered by {offset:g} ppt")] if product.has_pdc else [])


def draw_overview(part: Any, shown: Shown, *, compact: bool = False) -> None:
    """Each stretch of data has its own column of panels, and all the panels of one kind share their scale of flux."""
    found = shown.found
    time = shown.curves["time"].where(shown.curves["time"] != 0).values
    marks = [one for _, row in found for one in _events_of(row)]
    series = _series(shown, any(corrected for _, corrected, _ in marks), compact)
    labels = ["SAP flux (ppt)", *([] if compact else ["Correction (ppt)"]), "Corrected flux (ppt)"]
    if shown.rows > 1:
        labels = [label.replace(" (", "\n(").replace("Corrected flux", "Result") for label in labels]
    extents = _extents(found, time)
    in_a_row = math.ceil(len(extents) / shown.rows)
    rows = [_stretches(extents[start : start + in_a_row]) for start in range(0, len(extents), in_a_row)]
    homes = part.subfigures(len(rows)) if len(rows) > 1 else [part]
    columns: list[np.ndarray] = []
    for home, stretches in zip(homes, rows, strict=True):
        widths = [stretch[-1].stop - stretch[0].start for stretch in stretches]
        widths = [max(width, max(widths) / 6) for width in widths]  # with room for a number on the axis
        grid = home.subplots(len(labels), len(stretches), sharex="col", squeeze=False, width_ratios=widths)
        for panels, stretch, width in zip(grid.T, stretches, widths, strict=True):
            for panel, first in zip(panels, columns[0] if columns else (), strict=False):
                panel.sharey(first)
            columns.append(panels)
            _draw_stretch(panels, stretch, time, series, marks)
            if len(found) > 1:
                _name_spans(panels[0], stretch)
            if len(stretches) > 1:
                panels[-1].xaxis.set_major_locator(MaxNLocator(max(2, round(12 * width / sum(widths)))))
        for panel in grid[:, 1:].flat:
            panel.spines["left"].set(linestyle=":", color=GREY)
            panel.tick_params(left=False, labelleft=False)
        for panel, label in zip(grid[:, 0], labels, strict=True):
            panel.set_ylabel(label)
        if len(stretches) > 1:
            home.supxlabel(f"{time_label(extents[0].span.telescope)}, with long gaps cut out", fontsize="medium")
        else:
            grid[-1, 0].set_xlabel(time_label(extents[0].span.telescope))
    for same_kind in zip(*columns, strict=True):
        style.legend_above(same_kind[len(rows[0]) - 1], same_kind)
    part.suptitle("\n".join([_title(found), *_cautions(found)]), x=0.01, ha="left", fontweight="bold")


def _draw_stretch(
    panels: np.ndarray,
    stretch: list[_Extent],
    time: np.ndarray,
    series: list[_Series],
    marks: list[tuple[Kind, bool, float]],
) -> None:
    own = np.r_[tuple(np.arange(time.size)[extent.cadences] for extent in stretch)]
    for panel, values, colour, label, is_line in series:
        if is_line:
            panels[panel].plot(time[own], values[own], color=colour, lw=1, label=label)
        else:
            dots(panels[panel], time[own], values[own], colour, label)
    inside = [one for one in marks if stretch[0].start <= one[2] <= stretch[-1].stop]
    for (kind, corrected), times in grouped(inside).items():
        mark(
            panels[0],
            times,
            kind,
            f"{KINDS[kind][0]}, removed" if corrected else KEPT_LABELS.get(kind, KINDS[kind][0]),
            corrected,
        )
    panels[0].margins(y=0.25)


def _name_spans(panel: Axes, stretch: list[_Extent]) -> None:
    for span, _, start, stop in stretch:
        name = f"{span.product.span_word[0].upper()}{span.number}"
        panel.text((start + stop) / 2, 0.02, name, transform=panel.get_xaxis_transform(), ha="center", fontsize=8)


def _cautions(found: list[StarInSpan]) -> Iterator[str]:
    doubts = [(run.span, harm.reasons_of(run.span.product, row)) for run, row in found]
    for reason, words in REASONS.items():
        if spans := [span for span, reasons in doubts if reason in reasons]:
            yield f"Suspect in {listing(spans)}: {words}"
    centred = [run.span for run, row in found if harm.lacks_level(row["status"], row["range"])]
    if centred:
        yield f"In {listing(centred)} {NO_LEVEL}, so the scale in ppt means nothing"
    if caveat := found[0][0].span.product.caveat:
        yield caveat


def _title(found: list[StarInSpan]) -> str:
    run, row = found[0]
    last = found[-1][0].span
    telescope = run.span.telescope
    facts = [run.span.catalog.star_name(int(row["target"]))]
    if math.isfinite(magnitude := float(row[telescope.magnitude])):
        facts.append(f"{telescope.magnitude_symbol} = {magnitude:.1f}")
    if len(found) > 1:
        return ", ".join([*facts, f"{len(found)} {run.span.product.span_word}s from {run.span} to {last}"])
    status = Status(int(row["status"]))
    fit = number_of(int(row["n_cbv"]), "CBV") if row["n_cbv"] else "no CBVs"
    outcome = fit if status == Status.OK else f"not corrected: {status.name.lower()}"
    return ", ".join([*facts, str(run.span), telescope.channel_name(int(row["channel"])), outcome])


def _events_of(row: xr.Dataset) -> list[tuple[Kind, bool, float]]:
    own = row[["event_class", "event_corrected", "event_cadence"]].isel(
        event=np.flatnonzero(row["event_target"].values == int(row["target"]))
    )
    columns = zip(*(own[name].values.tolist() for name in own.data_vars), strict=True) if own.sizes["event"] else ()
    timed = row["time"].where(row["time"] != 0).dropna("cadence")
    return [
        (Kind(kind), corrected, float(np.interp(cadence, timed["cadence"], timed)))
        for kind, corrected, cadence in columns
        if kind != Kind.FALSE_ALARM and timed.size
    ]


def grouped(marks: list[tuple[Kind, bool, Any]]) -> dict[tuple[Kind, bool], list[Any]]:
    return {key: [mark[2] for mark in marks if mark[:2] == key] for key in sorted({mark[:2] for mark in marks})}


def mark(axes: Axes, times: Any, kind: Kind, label: str, filled: bool) -> None:
    """Symbols along the top of a panel, clear of the data. Dropouts have a row of their own."""
    _, colour, marker = KINDS[kind]
    heights = np.full(len(times), 0.96 if kind >= Kind.DROPOUT else 0.89)
    face = colour if filled else "none"
    place = axes.get_xaxis_transform()
    axes.plot(times, heights, marker, transform=place, color=colour, mfc=face, ms=5, label=label)


def spacing(curves: Any) -> float:
    """A round offset that keeps stacked curves apart."""
    spans = [np.ptp(np.nanquantile(curve, [0.002, 0.998])) for curve in curves if np.isfinite(curve).any()]
    return float(f"{1.15 * max(spans, default=1.0):.2g}")
