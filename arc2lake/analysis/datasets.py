"""A run's results as plain, lazy xarray Datasets."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from arc2lake import codes, run_spans, schema
from arc2lake.analysis.choosing import (
    LONG_EXPTIME,
    Numbers,
    begun,
    narrowed,
    of_mission,
)
from arc2lake.analysis.saving import savable
from arc2lake.arguments import whole
from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake import injections
from arc2lake.lake.arrays import open_dataset, open_raw
from arc2lake.lake.contents import Contents
from arc2lake.lake.groups import Group
from arc2lake.lake.index import lookup
from arc2lake.lake.store import Lake
from arc2lake.missions import labels_of, product_called, rank
from arc2lake.settings import DEFAULT_NAME
from arc2lake.settings.selection import HALF_AN_HOUR
from arc2lake.storage import Options, PathLike

METRICS = ("sigma", "range", "cdpp")
# Any other score comes after these, so that no column of a user's table moves.
FIRST_SCORES = (
    *("status", "prior", "n_cbv", "n_jumps", "sigma_rose", "added_noise", "residual_correlation", *METRICS),
    *("jump_total", "pdc_disagreement", "noise_rose", "n_outliers", "slow_share", "pointing_status"),
)


def open_quarter(
    lake: PathLike,
    quarter: int | None = None,
    *,
    exptime: int | None = None,
    author: str | None = None,
    name: str = DEFAULT_NAME,
    allow_unfinished: bool = False,
    storage_options: Options | None = None,
) -> xr.Dataset:
    """Open the light curves and results of every star in one Kepler quarter.

    Args:
        lake: The path or URL of the lake.
        quarter: The number of the quarter. You may leave it out if the run has only one.
        exptime: 60 for the short cadence. By default it is the long cadence, unless the run has only the short.
        author: "pixels" for the curves that arc2lake measured. By default they are the mission's, if the run has any.
        name: The name of the run. A lake can hold several runs, each with its own settings.
        allow_unfinished: Open results that are incomplete or out of date, which are otherwise refused. Stars that are
            not yet corrected have the status `pending`.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        An xarray Dataset with the dimensions `target` and `cadence`. `flux` is the corrected flux, `sap_flux` and
        `pdcsap_flux` are the mission's, and the other variables are those of the lake's raw group and run. Values are
        read only when you use them.

    Example:
        >>> quarter = arc2lake.open_quarter("demo.zarr", 9)
        >>> quarter["flux"].dims
        ('target', 'cadence')
        >>> flux = quarter["flux"].sel(target=900000001).values
    """
    if exptime is not None and (exptime := whole(exptime, "exptime", (60, LONG_EXPTIME, HALF_AN_HOUR))) == HALF_AN_HOUR:
        exptime = LONG_EXPTIME
    groups = begun(Lake.open(lake, storage_options), name, "Kepler", quarter=quarter, exptime=exptime, author=author)
    return _open_only(of_mission(groups, product_called("Kepler")), allow_unfinished)


def open_sector(
    lake: PathLike,
    sector: int | None = None,
    *,
    exptime: int | None = None,
    author: str | None = None,
    name: str = DEFAULT_NAME,
    allow_unfinished: bool = False,
    storage_options: Options | None = None,
) -> xr.Dataset:
    """Open the light curves and results of every star in one TESS sector.

    Args:
        lake: The path or URL of the lake.
        sector: The number of the sector. You may leave it out if the run has only one.
        exptime: The cadence length in seconds. You may leave it out if the run has the sector at only one.
        author: The pipeline: "SPOC", which includes TESS-SPOC, "QLP", or "pixels" for the curves that arc2lake
            measured. By default it is the first of these that the run has.
        name: The name of the run. A lake can hold several runs, each with its own settings.
        allow_unfinished: Open results that are incomplete or out of date, which are otherwise refused. Stars that are
            not yet corrected have the status `pending`.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        An xarray Dataset with the dimensions `target` and `cadence`. `flux` is the corrected flux, `sap_flux` and
        `pdcsap_flux` are the mission's, and the other variables are those of the lake's raw group and run. Values are
        read only when you use them.

    Example:
        >>> sector = arc2lake.open_sector("tess.zarr", 1, exptime=120)
        >>> sector.sizes["target"]
        96
    """
    groups = begun(Lake.open(lake, storage_options), name, "TESS", sector=sector, exptime=exptime, author=author)
    return _open_only(of_mission(groups, product_called("TESS")), allow_unfinished)


def open_campaign(
    lake: PathLike,
    campaign: int | None = None,
    *,
    author: str | None = None,
    name: str = DEFAULT_NAME,
    allow_unfinished: bool = False,
    storage_options: Options | None = None,
) -> xr.Dataset:
    """Open the light curves and results of every star in one K2 campaign.

    Args:
        lake: The path or URL of the lake.
        campaign: The number of the campaign. You may leave it out if the run has only one. Each half of a split
            campaign has its own number, such as 111 and 112.
        author: "pixels" for the curves that arc2lake measured. By default they are the mission's, if the run has any.
        name: The name of the run. A lake can hold several runs, each with its own settings.
        allow_unfinished: Open results that are incomplete or out of date, which are otherwise refused. Stars that are
            not yet corrected have the status `pending`.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        An xarray Dataset with the dimensions `target` and `cadence`. `flux` is the corrected flux, `sap_flux` and
        `pdcsap_flux` are the mission's, and the other variables are those of the lake's raw group and run. Values are
        read only when you use them.

    Example:
        >>> campaign = arc2lake.open_campaign("k2.zarr", 5)
        >>> with_the_roll = campaign["flux"] + campaign["pointing"]
    """
    groups = begun(Lake.open(lake, storage_options), name, "K2", campaign=campaign, author=author)
    return _open_only(of_mission(groups, product_called("K2")), allow_unfinished)


def _open_only(groups: list[Group], allow_unfinished: bool) -> xr.Dataset:
    span = groups[0].span
    numbers = sorted({group.span.number for group in groups})
    if len(numbers) > 1:
        several = f"several {span.product.span_word}s, so name one: {listing(numbers, 18)}"
        raise Arc2LakeError(f"the run {groups[0].name!r} has {several}")
    groups = narrowed(groups, run_spans.of_one_pipeline)
    if len(exptimes := sorted({group.span.exptime for group in groups})) > 1:
        place = f"{span.product.span_word} {span.number}"
        raise Arc2LakeError(f"{place} is there at several cadence lengths, so give exptime: {listing(exptimes)}")
    return savable(with_raw(run_spans.finished(groups, allow_unfinished=allow_unfinished)[0]))


def with_raw(run: Group, *, chunked: bool = True) -> xr.Dataset:
    raw = open_raw(run, chunked=chunked)
    result = open_dataset(run, chunked=chunked)
    result = result.drop_vars(shared := ["channel", run.span.telescope.magnitude])
    for dim in ("target", "cadence"):
        if not raw.indexes[dim].equals(result.indexes[dim]):  # more was ingested after the run
            fills = {name: schema.RESULT[str(name)].fill for name in result.data_vars if name in schema.RESULT}
            result = result.reindex({dim: raw[dim]}, fill_value=fills)
    labels = {name: raw[name].variable.compute() for name in shared}  # grouping needs them in memory
    merged = xr.merge([raw.drop_vars(labels), result], join="exact", compat="override", combine_attrs="override")
    return merged.assign_coords(labels).drop_attrs(deep=False).assign_attrs(result.attrs)


def open_metrics(
    lake: PathLike,
    *,
    name: str = DEFAULT_NAME,
    quarters: Numbers = None,
    sectors: Numbers = None,
    campaigns: Numbers = None,
    exptime: int | None = None,
    author: str | None = None,
    mission: str | None = None,
    storage_options: Options | None = None,
) -> xr.Dataset:
    """Open the noise metrics and scores of every star in a run.

    Args:
        lake: The path or URL of the lake.
        name: The name of the run. A lake can hold several runs, each with its own settings.
        quarters: Kepler quarters to read, such as `[5, 6]`. By default all are read.
        sectors: TESS sectors to read. By default all are read.
        campaigns: K2 campaigns to read. By default all are read.
        exptime: The cadence length in seconds. By default each TESS sector gives 120 s if it has that, and otherwise
            its shortest. Kepler gives its long cadence if the run has it.
        author: The pipeline: "Kepler", "K2", "SPOC", which includes TESS-SPOC, "QLP", or "pixels" for the curves that
            arc2lake measured. By default it is the first of these that is there.
        mission: "Kepler", "TESS" or "K2". One Dataset holds one mission, because their star numbers overlap. If the run
            has several and you name none, you get the first in that order, with a warning.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        An xarray Dataset. `sigma`, `range` and `cdpp` are in ppm, and have the dimensions `quarter` (or `sector` or
        `campaign`), `target` and `stage`. The stages are "sap", "pdc", "jump" and "arc2", which is our result.
        `status`, `n_cbv`, `suspect` and the other scores have no `stage`. Each star's magnitude, `ra` and `dec` are
        coordinates, as is each sector's `exptime`. Where a star was not observed, its numbers are NaN and its flags are
        false.

    Example:
        >>> metrics = arc2lake.open_metrics("demo.zarr")
        >>> noisiest = metrics["cdpp"].sel(stage="arc2").to_series().nlargest(5)
        >>> list(noisiest.index.names)
        ['quarter', 'target']
    """
    spans: dict[str, Any] = {"quarters": quarters, "sectors": sectors, "campaigns": campaigns}
    groups = begun(Lake.open(lake, storage_options), name, mission, exptime=exptime, author=author, **spans)
    first, *others = dict.fromkeys(span.product.mission for span in sorted((one.span for one in groups), key=rank))
    whose = product_called(first if mission is None else mission)
    for other in others if mission is None else ():
        warnings.warn(
            f"these are {first}'s metrics; for those of {other} in the run {name!r}, pass mission={other!r}",
            stacklevel=2,
        )
    groups = run_spans.finished(narrowed(of_mission(groups, whose), run_spans.without_repeats))
    tables = (star_table(group).drop_encoding() for group in groups)
    parts = [table[[*METRICS, *(name for name in table if name not in METRICS)]] for table in tables]
    magnitude = whose.telescope.magnitude
    magnitudes = xr.concat([part[magnitude].reset_coords(drop=True).compute() for part in parts], "target")
    parts = [part.drop_vars(magnitude).assign_coords(channel=part["channel"].variable.compute()) for part in parts]
    options: dict[str, Any] = {"join": "outer", "coords": "all", "combine_attrs": "drop_conflicts"}
    options["fill_value"] = {name: False for part in parts for name, one in part.items() if one.dtype == bool}
    options["fill_value"]["suspect_reasons"] = 0  # or the bits would become floats
    numbers = xr.Variable(whose.span_word, [group.span.number for group in groups])
    metrics = xr.concat(parts, numbers, **options).sortby("target")
    labels = {label: (whose.span_word, [one.span.labels[label] for one in groups]) for label in groups[0].span.labels}
    of_stars = {magnitude: magnitudes.drop_duplicates("target"), **_positions(groups)}
    in_order = {name: values.reindex(target=metrics["target"]) for name, values in of_stars.items()}
    metrics = metrics.assign_coords(labels | in_order)
    return savable(metrics.drop_attrs(deep=False).assign_attrs(run=name, **groups[0].span.product.provenance))


def _positions(groups: list[Group]) -> dict[str, xr.DataArray]:
    """Each star's, in the first span that has it."""
    spans = [group.span for group in groups]
    found = lookup.placed(Contents(groups[0].lake), spans, None, with_planned=True).values()
    targets, first = np.unique(np.concatenate([one.stars["target"] for one in found]), return_index=True)
    values = {name: np.concatenate([one.stars[name] for one in found])[first] for name in ("ra", "dec")}
    return {
        name: xr.DataArray(own, {"target": targets}, attrs=schema.RAW[name].attributes) for name, own in values.items()
    }


def star_table(run: Group, *, chunked: bool = True) -> xr.Dataset:
    """Whatever the run holds one value of for each star, or for each star and stage."""
    result = open_dataset(run, chunked=chunked)
    own = {str(name) for name, one in result.data_vars.items() if one.dims in (schema.STAR, ("target", "stage"))}
    return result[[*(name for name in FIRST_SCORES if name in own), *sorted(own.difference(FIRST_SCORES))]]


def open_events(
    lake: PathLike,
    *,
    name: str = DEFAULT_NAME,
    quarters: Numbers = None,
    sectors: Numbers = None,
    campaigns: Numbers = None,
    exptime: int | None = None,
    author: str | None = None,
    storage_options: Options | None = None,
) -> xr.Dataset:
    """Open the list of every discontinuity that a run found, whether or not it was removed.

    Args:
        lake: The path or URL of the lake.
        name: The name of the run. A lake can hold several runs, each with its own settings.
        quarters: Kepler quarters to read, such as `[5, 6]`. By default all are read.
        sectors: TESS sectors to read. By default all are read.
        campaigns: K2 campaigns to read. By default all are read.
        exptime: Read only light curves with this cadence length, in seconds.
        author: Read only the light curves of this pipeline, which is named as for `open_star`.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        An xarray Dataset along `event`, ready for `.to_dataframe()`. `target` and `cadence` say where each event is,
        `kind` says what it was taken for, `corrected` whether it was removed, and `verdict` why.

    Example:
        >>> events = arc2lake.open_events("demo.zarr").to_dataframe()
        >>> removed = events[events["corrected"]]
        >>> set(removed["verdict"])
        {'corrected'}
    """
    spans: dict[str, Any] = {"quarters": quarters, "sectors": sectors, "campaigns": campaigns}
    groups = run_spans.finished(begun(Lake.open(lake, storage_options), name, exptime=exptime, author=author, **spans))
    tables = []
    labels = labels_of([group.span for group in groups])
    for group in groups:
        table = flat_events(open_dataset(group))
        tables.append(
            table.assign(
                {key: ("event", np.full(table.sizes["event"], one)) for key, one in labels[group.span].items()}
            )
        )
    return savable(xr.concat(tables, "event"))


def flat_events(result: xr.Dataset) -> xr.Dataset:
    columns = {}
    for name, variable in schema.events(schema.RESULT).items():
        if name not in result:  # the run is older than the variable
            continue
        values = result[name].variable
        short = name.removeprefix("event_").replace("class", "kind")
        if variable.flags:
            words = np.array(codes.names(variable.flags))
            decoded = xr.apply_ufunc(
                words.take, values, dask="parallelized", output_dtypes=[words.dtype], keep_attrs=False
            )
            columns[short] = xr.Variable("event", decoded.data, {"long_name": variable.long_name})
        elif "model" in values.dims:
            columns |= {
                f"{short}_{model}": values.isel(model=index) for index, model in enumerate(codes.names(codes.Kind))
            }
        else:
            columns[short] = values
    return xr.Dataset(columns).drop_encoding()


def open_injections(
    lake: PathLike,
    signal: str,
    *,
    name: str = DEFAULT_NAME,
    exptime: int | None = None,
    author: str | None = None,
    storage_options: Options | None = None,
) -> xr.Dataset:
    """Open all the trials of one signal that `inject` has stored for a run.

    Args:
        lake: The path or URL of the lake.
        signal: The name of the signal, such as "transits", or the label of your own function.
        name: The name of the run. A lake can hold several runs, each with its own settings.
        exptime: Read only light curves with this cadence length, in seconds.
        author: Read only the light curves of this pipeline, which is named as for `open_star`.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.

    Returns:
        An xarray Dataset along `trial`, with the variables that `inject` returns. A trial that was made twice appears
        once.

    Example:
        >>> made = arc2lake.inject("demo.zarr", "flares", trials=10)
        >>> arc2lake.open_injections("demo.zarr", "flares").sizes["trial"]
        10
    """
    stored = stored_injections(
        run_spans.finished(begun(Lake.open(lake, storage_options), name, exptime=exptime, author=author))
    )
    if signal not in stored:
        raise Arc2LakeError(f"the run {name!r} has no trials of {signal!r}. It has: {listing(stored)}.")
    return savable(injections.open_together(stored[signal]))


def stored_injections(groups: list[Group]) -> dict[str, list[Group]]:
    stored: dict[str, list[Group]] = {}
    for run in groups:
        for test, found in injections.stored(run).items():
            stored.setdefault(test, []).extend(found)
    return stored
