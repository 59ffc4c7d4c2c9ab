"""Joined stars as FITS files, one for each star."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from arc2lake.analysis import stitching
from arc2lake.analysis.finding import Finder, Located
from arc2lake.analysis.stars import read
from arc2lake.archive import writing
from arc2lake.arguments import Target
from arc2lake.codes import Suspicion
from arc2lake.errors import number_of
from arc2lake.lake.arrays import read_array
from arc2lake.lake.groups import Group

STARS_AT_ONCE = 2000


def joined_files(
    chosen: Sequence[tuple[Group, list[int]]], finder: Finder, flux_name: str
) -> Iterator[tuple[str, bytes]]:
    """The name and content of each. A star that is `chosen` in any span is joined across all of the finder's."""
    targets = sorted(
        {
            Target(number, run.span.catalog.name)
            for run, rows in chosen
            for number in read_array(run, "target")[rows].tolist()
        }
    )
    cautioned = []
    for catalog in sorted({target.catalog for target in targets}):  # a number may be two stars, one in each
        own = [target for target in targets if target.catalog == catalog]
        for start in range(0, len(own), STARS_AT_ONCE):
            stars = finder.several(own[start : start + STARS_AT_ONCE])
            found = read([star.parts for star in stars], normalize=False, joined=True)
            for star, (dataset, cautions) in zip(stars, found, strict=True):
                cautioned += [*stitching.cautions(star, normalize=False, joined=True), *cautions][:1]
                if np.isfinite(dataset["flux"].values).any():  # or else a caution says why not
                    yield _file_name(star), _as_fits(star, dataset, flux_name)
    if cautioned:
        warnings.warn(
            f"there are warnings for {number_of(len(cautioned), 'star')}, such as: {cautioned[0]}", stacklevel=3
        )


def _file_name(star: Located) -> str:
    """It differs for each kind of light curve that a star may have."""
    runs = [part.source.run for part in star.parts]
    product = runs[0].span.product
    exptimes = sorted({run.span.exptime for run in runs}) if product.exptimes or product.is_on_request else []
    kind = "".join(f"-{seconds}s" for seconds in exptimes) + (
        f"-{product.author}" if "author" in product.provenance else ""
    )
    return product.catalog.file_stem(star.number) + kind.lower() + f"_{runs[0].name}_joined.fits"


def _as_fits(star: Located, dataset: xr.Dataset, flux_name: str) -> bytes:
    """It has no SAP flux, so that no tool takes it for the raw light curve of one span."""
    run = star.parts[0].source.run
    product = run.span.product
    word = product.span_word
    known = {product.keywords[name]: (value, "") for name, value in dataset.attrs.items() if name in product.keywords}
    if product.catalog.is_unnamed(star.number):
        del known[product.catalog.keyword]
    primary = known | {"OBJECT": (product.catalog.star_name(star.number), "")}
    table: Mapping[str, tuple[Any, str]] = {
        "ARC2RUN": (run.name, "name of the run"),
        "ARC2JOIN": ([part.source.run.span.number for part in star.parts], f"the {word}s that were joined"),
        **writing.suspect_cards(Suspicion(int(dataset["suspect_reasons"]))),
        **({"ARC2NOTE": (product.caveat, "")} if product.caveat else {}),
    }
    names = {"time": "TIME", "cadence": "CADENCENO", "flux": flux_name, "flux_err": f"{flux_name}_ERR"}
    names |= {"trend_err": "TREND_ERR", "quality": product.reader.columns.get("quality", "QUALITY"), word: word.upper()}
    if "sap_flux_err" not in product.reader.columns:
        del names["flux_err"]
    columns = {}
    for name, column in names.items():
        values = dataset[name].values
        columns[column] = (
            values if name == "time" else values.astype(np.float32 if values.dtype.kind == "f" else np.int32)
        )
    return writing.light_curve(product, primary, table, columns)
