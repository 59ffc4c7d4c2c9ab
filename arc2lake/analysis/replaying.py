"""One star of a lake as its run saw it, for figures that show more than the lake stores."""

import numpy as np
import xarray as xr

from arc2lake.bridge import stars
from arc2lake.codes import Status
from arc2lake.errors import Arc2LakeError
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import runs
from arc2lake.lake.ledger.recorded import TABLES
from arc2lake.missions import Extent
from arc2lake.science.correction import Method
from arc2lake.science.stage import Curve
from arc2lake.science.star import Masks, Piece, Star


def as_corrected(run: Group, row: xr.Dataset) -> tuple[Method, Curve]:
    record = runs.load_existing(run)
    number = int(row["channel"])
    if (status := Status(int(row["status"]))) != Status.OK:
        raise Arc2LakeError(
            f"{run.span.catalog.star_name(int(row['target']))} was not corrected in {run.span}: {status.name.lower()}"
        )
    star = _star_of(run, row)
    channel = stars.read_channels(run, {number: record.channels[number]})[number] if record.channels else None
    method = Method(record.settings.for_stars([star]))
    return method, method.prepared(star, channel)


def protected_cadences(run: Group, row: xr.Dataset) -> np.ndarray:
    """True where an ephemeris or an excluded range kept the star's flux out of the fits."""
    if all(run.attributes()["settings"][table] == "none" for table in TABLES):
        return np.zeros(row.sizes["cadence"], bool)
    star = _star_of(run, row)
    _, protected = Masks(runs.load_existing(run).settings.for_stars([star])).apply(star)
    return protected


def _star_of(run: Group, row: xr.Dataset) -> Star:
    span = run.span.over(run.span.known_extent or Extent(int(row["cadence"][0]), int(row["cadence"][-1]), np.nan))
    star = stars.star_of(span, row.rename({span.telescope.magnitude: "mag"}), row)
    if not span.product.has_months:
        return star
    months = zip(
        *(row[f"month_{name}"].values.tolist() for name in ("first_cadence", "crowdsap", "flfrcsap")), strict=True
    )
    return star._replace(pieces=tuple(Piece(first - span.first, *shares) for first, *shares in months if first))
