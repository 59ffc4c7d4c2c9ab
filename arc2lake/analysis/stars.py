"""Stars across quarters, sectors or campaigns."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from arc2lake.analysis import batches, stitching
from arc2lake.analysis.choosing import Numbers
from arc2lake.analysis.finding import Finder
from arc2lake.arguments import target_of, targets_of
from arc2lake.errors import Arc2LakeError
from arc2lake.lake.contents import Contents
from arc2lake.lake.store import Lake
from arc2lake.missions import DEFAULT_PRODUCT, product_called
from arc2lake.schema import POSITIONS
from arc2lake.settings import DEFAULT_NAME
from arc2lake.storage import Options, PathLike


def open_star(
    lake: PathLike,
    target: int | str,
    *,
    name: str = DEFAULT_NAME,
    quarters: Numbers = None,
    sectors: Numbers = None,
    campaigns: Numbers = None,
    exptime: int | None = None,
    author: str | None = None,
    normalize: bool = True,
    storage_options: Options | None = None,
) -> xr.Dataset:
    """One star's light curves along `cadence`, over all its quarters, sectors or campaigns. Only its chunks are read.

    Args:
        target: Its number. Where the lake has that number from two missions, write "TIC 757076" or "KIC 757076".
        exptime: The cadence length in seconds. By default each sector gives 120 s, or else its shortest. Kepler gives
            its short cadence if this is 60, or if the star has no long cadence.
        author: TESS's pipeline: "SPOC", which includes TESS-SPOC, or "QLP". By default it is SPOC if the star has it.
        normalize: Stitch the curves, by dividing each one by its own median. Otherwise, keep e-/s.
    """
    spans = {"quarters": quarters, "sectors": sectors, "campaigns": campaigns, "exptime": exptime, "author": author}
    star = Finder.of(Contents(Lake.open(lake, storage_options)), name, **spans).one(target_of(target))
    for caution in stitching.cautions(star, normalize):
        warnings.warn(caution, stacklevel=2)
    return stitching.lazily(star.parts, normalize)


def open_stars(
    lake: PathLike,
    targets: Collection[int | str],
    *,
    name: str = DEFAULT_NAME,
    quarters: Numbers = None,
    sectors: Numbers = None,
    campaigns: Numbers = None,
    exptime: int | None = None,
    author: str | None = None,
    normalize: bool = True,
    storage_options: Options | None = None,
) -> dict[int, xr.Dataset]:
    """What `open_star` gives for each of several stars, by number. They are read at once, so that they share requests.

    A star that is absent, or that is in an unfinished span, is left out with a warning. If that leaves none, it is an
    error. For more stars than fit in memory, use `map_stars`.
    """
    spans = {"quarters": quarters, "sectors": sectors, "campaigns": campaigns, "exptime": exptime, "author": author}
    finder = Finder.of(Contents(Lake.open(lake, storage_options)), name, **spans)
    stars = finder.several(targets_of(targets))
    for caution in dict.fromkeys(text for star in stars for text in stitching.cautions(star, normalize)):
        warnings.warn(caution, stacklevel=2)
    opened = batches.read([star.parts for star in stars], normalize)
    return dict(zip((star.number for star in stars), opened, strict=True))


def to_lightkurve(
    lake: PathLike,
    target: int | str,
    *,
    name: str = DEFAULT_NAME,
    quarters: Numbers = None,
    sectors: Numbers = None,
    campaigns: Numbers = None,
    exptime: int | None = None,
    author: str | None = None,
    normalize: bool = True,
    storage_options: Options | None = None,
) -> Any:
    """`open_star` as lightkurve's `KeplerLightCurve` or `TessLightCurve`, whose flux is ours. It needs lightkurve."""
    try:
        import lightkurve
    except ImportError:
        raise Arc2LakeError("this needs lightkurve: pip install lightkurve") from None
    from astropy import units
    from astropy.time import Time

    spans: dict[str, Any] = {"quarters": quarters, "sectors": sectors, "campaigns": campaigns, "exptime": exptime}
    spans["author"] = author
    star = open_star(lake, target, name=name, normalize=normalize, storage_options=storage_options, **spans).load()
    star = star.isel(cadence=np.isfinite(star["time"].values) & (star["time"].values != 0))
    product = product_called(star.attrs.get("mission", DEFAULT_PRODUCT.mission))
    telescope = product.telescope
    number = star.attrs["target"]
    channels = star.attrs["channels"]
    word = product.span_word
    meta = {"TARGETID": number, product.catalog.keyword: number, "LABEL": product.catalog.star_name(number)}
    is_relative = star["flux"].attrs["units"] == "1"
    meta |= {"MISSION": product.mission, "NORMALIZED": is_relative}
    meta |= {key.upper(): star.attrs[key] for key in ("author", "note") if key in star.attrs}
    meta |= {name.upper(): star.attrs[name] if np.isfinite(star.attrs[name]) else None for name in ("ra", "dec")}
    seen = {"channel": channels, word: np.unique(star[word]).tolist()}
    seen |= {name: list({telescope.detector(one)[name] for one in channels}) for name in telescope.detector(1)}
    meta |= {name.upper(): values[0] if len(values) == 1 else None for name, values in seen.items()}
    unit = units.dimensionless_unscaled if is_relative else units.electron / units.s
    curve = getattr(lightkurve, telescope.lightkurve_class)(
        time=Time(star["time"].values, format=telescope.time_name.lower(), scale="tdb"),
        flux=star["flux"].values * unit,
        flux_err=star["flux_err"].values * unit,
        meta=meta,
    )
    for column in (one for one in ("sap_flux", "sap_flux_err", "jump_flux", "pdcsap_flux", "pointing") if one in star):
        curve[column] = star[column].values * unit
    for column in (column for column in POSITIONS if column in star):
        curve[column] = star[column].values * units.pix
    curve["cadenceno"] = star["cadence"].values
    for column in (column for column in ("quality", word, "exptime") if column in star.variables):
        curve[column] = star[column].values
    for column in ("centroid_col", "centroid_row"):  # the lake has none, but `to_fits` needs them
        curve[column] = np.full(len(curve), np.nan) * units.pix
    return curve
