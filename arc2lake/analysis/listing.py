"""Which stars a lake has."""

import math
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from arc2lake import run_spans, star_numbers
from arc2lake.analysis import choosing
from arc2lake.analysis.choosing import Numbers
from arc2lake.analysis.finding import MOST_NAMED
from arc2lake.arguments import Target, in_degrees, position_of
from arc2lake.errors import UsageError, listing, number_of
from arc2lake.lake.contents import Contents
from arc2lake.lake.groups import RAW
from arc2lake.lake.index import lookup
from arc2lake.lake.index.entries import PLACED
from arc2lake.lake.store import Lake
from arc2lake.missions import DEFAULT_PRODUCT, PRODUCTS, Span, labels_of, product_called
from arc2lake.science.numerics.sphere import separation
from arc2lake.storage import Options, PathLike

ARCSECONDS = 3600  # in a degree
DEFAULT_RADIUS = 60.0
MOST_SHOWN = 1000


def list_stars(
    lake: PathLike,
    targets: Collection[int | str] | int | str | None = None,
    *,
    near: Any = None,
    radius: Any = None,
    quarters: Numbers = None,
    sectors: Numbers = None,
    campaigns: Numbers = None,
    exptime: int | None = None,
    author: str | None = None,
    storage_options: Options | None = None,
) -> pd.DataFrame:
    """List the light curves that a lake holds, whether or not they have been corrected.

    Args:
        lake: The path or URL of the lake.
        targets: List only these stars, given as numbers or as text such as "TIC 38846515".
        near: List only the stars around this position, given as (ra, dec) in degrees or as a SkyCoord.
        radius: How far to look around `near`, in arcseconds or as a Quantity. The default is 60 arcseconds.
        quarters: Kepler quarters to read, such as `[5, 6]`. By default all are read.
        sectors: TESS sectors to read. By default all are read.
        campaigns: K2 campaigns to read. By default all are read.
        exptime: Read only light curves with this cadence length, in seconds.
        author: Read only the light curves of this pipeline, which is named as for `open_star`.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        A pandas DataFrame with one row for each star and quarter, sector or campaign. Its columns give the star's
        number (`target`), the quarter, sector or campaign, `ra`, `dec`, the magnitude, the `channel`, and the star's
        `row` in the lake's arrays. It is in order of number or, with `near`, in order of `separation` in arcseconds. It
        may be empty.

    Example:
        >>> stars = arc2lake.list_stars("demo.zarr")
        >>> list(stars.columns)
        ['target', 'quarter', 'ra', 'dec', 'kepmag', 'channel', 'row']
    """
    if near is None and radius is not None:
        raise UsageError("a radius needs a position, given as near=(ra, dec) or --near RA DEC")
    centre = None if near is None else position_of(near)
    reach = in_degrees(DEFAULT_RADIUS if radius is None else radius, "radius", per_degree=ARCSECONDS)
    if not 0 < reach < math.inf:
        raise UsageError(f"the radius must be positive, not {radius}")
    wanted, ranges = (None, ()) if targets is None else star_numbers.split(targets)
    held = Contents(Lake.open(lake, storage_options))
    filters = {"quarters": quarters, "sectors": sectors, "campaigns": campaigns, "exptime": exptime, "author": author}
    selection = choosing.selection(held, **filters)
    begun = held.of(RAW, filter(selection.has_quarter, held.spans))
    if centre and wanted is None:
        found = lookup.in_band(held, list(begun), centre[1] - reach, centre[1] + reach)
    else:
        numbers = None if wanted is None else star_numbers.numbers_of((one.number for one in wanted), ranges)
        found = lookup.placed(held, list(begun), numbers)
    listed = {span: _among(one.stars, span, wanted, ranges) for span, one in found.items()}
    for product in dict.fromkeys(product_called(one.mission) for one in PRODUCTS):
        if lacking := run_spans.lacking(begun, selection, product):
            place = f"{product.span_word} {listing(lacking, 18)}"
            warnings.warn(f"{held.lake.root} has no light curves in {place}", stacklevel=2)
    if absent := _absent(wanted or (), listed):
        named = listing(absent, MOST_NAMED)
        warnings.warn(f"these stars are not in the part of {held.lake.root} that was searched: {named}", stacklevel=2)
    if unfinished := [span for span, attributes in begun.items() if not attributes.get("complete")]:
        warnings.warn(f"the ingest of {listing(unfinished, 18)} is unfinished, so stars may be lacking", stacklevel=2)
    table = _as_table(listed or dict.fromkeys(held.spans or DEFAULT_PRODUCT.fixed_spans, np.empty(0, PLACED)))
    if not centre:
        return table
    table["separation"] = ARCSECONDS * separation(table["ra"].to_numpy(), table["dec"].to_numpy(), *centre)
    table = table[table["separation"] <= ARCSECONDS * reach]
    return table.sort_values("separation", kind="stable", ignore_index=True)


def as_text(table: pd.DataFrame) -> str:
    """For a terminal."""
    if table.empty:
        return "No star matches."
    shown = (
        table.head(MOST_SHOWN).astype(dict.fromkeys(table.select_dtypes("Int64"), "string")).round({"separation": 1})
    )
    shown = shown.round({one.telescope.magnitude: 2 for one in PRODUCTS}).astype(object)
    shown = shown.mask(shown.isna(), "")
    stars = len(table.drop_duplicates(table.columns.intersection(["target", "catalog"])))
    more = f" These are the first {MOST_SHOWN:,}; --csv prints all." if len(table) > MOST_SHOWN else ""
    totals = f"{number_of(len(table), 'light curve')} of {number_of(stars, 'star')}.{more}"
    return f"{shown.to_string(index=False)}\n{totals}"


def _absent(wanted: Collection[Target], found: dict[Span, np.ndarray]) -> list[Target]:
    absent = set(wanted)
    for span, stars in found.items() if absent else ():
        absent -= {Target(number, name) for number in stars["target"].tolist() for name in ("", span.catalog.name)}
    return sorted(absent)


def _among(stars: np.ndarray, span: Span, wanted: Collection[Target] | None, ranges: Collection[range]) -> np.ndarray:
    if wanted is None:
        return stars
    numbers = stars["target"]
    is_wanted = np.isin(numbers, [one.number for one in wanted if one.may_be_in(span.catalog)])
    for one in ranges:
        is_wanted |= (one.start <= numbers) & (numbers < one.stop)
    return np.asarray(stars[is_wanted])


def _as_table(found: dict[Span, np.ndarray]) -> pd.DataFrame:
    """The columns depend on the spans that were searched, and not on what was found in them."""
    order = np.argsort(np.concatenate([stars["target"] for stars in found.values()]), kind="stable")
    nth_span = np.repeat(np.arange(len(found)), [stars.size for stars in found.values()])[order]

    def field(name: str) -> np.ndarray:
        return np.asarray(np.concatenate([stars[name] for stars in found.values()])[order])

    labels = pd.DataFrame(list(labels_of(found).values())).convert_dtypes()
    columns: dict[str, Any] = {"target": field("target")}
    for name, values in labels.items():
        plain = "category" if name in ("catalog", "author") else "Int64" if values.hasnans else "int64"
        columns[str(name)] = values.astype(plain).array.take(nth_span)
    columns |= {"ra": field("ra"), "dec": field("dec")}
    magnitudes = np.array([span.telescope.magnitude for span in found])
    for name in dict.fromkeys(magnitudes.tolist()):
        columns[name] = np.where((magnitudes == name)[nth_span], field("mag"), np.nan)
    return pd.DataFrame(columns | {"channel": field("channel"), "row": field("row")}, copy=False)
