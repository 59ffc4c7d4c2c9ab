"""A star's systematics as a linear model, worked out again from what its run was given."""

import warnings

import numpy as np
import scipy
import xarray as xr

from arc2lake.analysis import stitching
from arc2lake.analysis.choosing import Numbers
from arc2lake.analysis.datasets import with_raw
from arc2lake.analysis.finding import Finder
from arc2lake.analysis.replaying import as_corrected
from arc2lake.arguments import target_of
from arc2lake.codes import Status
from arc2lake.errors import Arc2LakeError
from arc2lake.lake.contents import Contents
from arc2lake.lake.groups import Group
from arc2lake.lake.store import Lake
from arc2lake.science.correction import METHOD_VERSION
from arc2lake.science.linear_model import LinearModel, together
from arc2lake.settings import DEFAULT_NAME
from arc2lake.storage import Options, PathLike

MOST_APART = 0.1  # of the scatter. Another processor rounds otherwise, and that could tip a decision


def open_model(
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
    """Open the model of one star's systematics, so that you can fit a signal together with them.

    The model is not stored, so the star is corrected again. The run must be one of this release's method.

    Args:
        lake: The path or URL of the lake.
        target: The KIC, TIC or EPIC number of the star. If the lake has that number from two missions, name the
            catalogue too, as in "TIC 757076".
        name: The name of the run. A lake can hold several runs, each with its own settings.
        quarters: Kepler quarters to read, such as `[5, 6]`. By default all are read.
        sectors: TESS sectors to read. By default all are read.
        campaigns: K2 campaigns to read. By default all are read.
        exptime: The cadence length in seconds, as for `open_star`.
        author: The pipeline, as for `open_star`.
        normalize: Whether the model is for the flux that `open_star` divides by its median, or in electrons per second.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        An xarray Dataset on the cadences that `open_star` gives. `design` has the dimensions `term` and `cadence`, and
        `weights @ design` is what was removed, to within a constant in each quarter, sector or campaign. `covariance`
        is that of the weights. A term is 0 outside its own span, and wherever there is no flux. `flux`, `flux_err` and
        `trend_err` are those of `open_star`. `flagged` is true where there is a flux only because the run has
        `keep_flagged`. The errors do not hold there.

    Example:
        >>> model = arc2lake.open_model("demo.zarr", 900000001, quarters=[9])
        >>> model["design"].dims
        ('term', 'cadence')
        >>> before = model["flux"] + model["weights"] @ model["design"]
    """
    spans = {"quarters": quarters, "sectors": sectors, "campaigns": campaigns, "exptime": exptime, "author": author}
    star = Finder.of(Contents(Lake.open(lake, storage_options)), name, **spans).one(target_of(target))
    runs = [part.source.run.checked() for part in star.parts]
    parts, flagged = zip(*(_of_span(run, star.number, normalize) for run in runs), strict=True)
    for caution in stitching.cautions(star, normalize):
        warnings.warn(caution, stacklevel=2)
    curves = stitching.lazily(star.parts, normalize)[["flux", "flux_err", "trend_err"]].load()
    names, designs, weights, covariances = zip(*parts, strict=True)
    terms = [f"{run.span.node}/{term}" for run, own in zip(runs, names, strict=True) for term in own]
    return curves.assign(
        design=(("term", "cadence"), scipy.linalg.block_diag(*designs), {"units": curves["flux"].attrs["units"]}),
        flagged=("cadence", np.concatenate(flagged)),
        weights=("term", np.concatenate(weights)),
        covariance=(("term", "other_term"), scipy.linalg.block_diag(*covariances)),
    ).assign_coords(term=np.array(terms, str), other_term=np.array(terms, str))


def _of_span(run: Group, target: int, normalize: bool) -> tuple[LinearModel, np.ndarray]:
    """With the cadences that have a flux only because flagged ones are kept."""
    if run.attributes()["method_version"] != METHOD_VERSION:
        raise Arc2LakeError(
            f"{run.location} was made by another version of the method, so its model cannot be worked out again. "
            "Correct the stars under another --name, or with --overwrite."
        )
    row = with_raw(run, chunked=False).sel(target=target)
    stored = row["flux"].values.astype(float)
    nothing = LinearModel([], np.empty((0, stored.size)), np.empty(0), np.empty((0, 0)))
    if row["status"] != Status.OK:
        return nothing, np.zeros(stored.size, bool)
    method, prepared = as_corrected(run, row)
    [curve] = method.apply(method.settings.stages, [prepared])
    if not np.nanstd(curve.whole_flux - stored) <= MOST_APART * np.nanstd(np.diff(stored)):
        star = run.span.catalog.star_name(target)
        raise Arc2LakeError(
            f"{star} does not come out here as it did in {run.location}. Correct it again on this machine."
        )
    with np.errstate(all="ignore"):
        model = together([nothing, *curve.linear_models()])
    unit = curve.throughput * (abs(np.nanmedian(stored)) if normalize else 1.0)
    design = np.where(np.isnan(stored), 0.0, model.design / unit)
    return model._replace(design=design), np.isfinite(stored) & np.isnan(curve.flux)
