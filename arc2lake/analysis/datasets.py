"""A run's results as plain, lazy xarray Datasets."""

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from arc2lake import codes
from arc2lake.analysis.saving import savable
from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake import injections, schema
from arc2lake.lake.arrays import open_dataset, open_raw
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import runs
from arc2lake.lake.store import Lake
from arc2lake.settings import DEFAULT_NAME
from arc2lake.storage import Options, PathLike

METRICS = ("sigma", "range", "cdpp")
SCORES = ("status", "prior", "n_cbv", "n_jumps", "sigma_rose", "added_noise", "residual_correlation")
SCORES_SINCE_METHOD_2 = ("jump_total", "pdc_disagreement")


def open_quarter(
    lake: PathLike,
    quarter: int | None = None,
    *,
    name: str = DEFAULT_NAME,
    allow_unfinished: bool = False,
    storage_options: Options | None = None,
) -> xr.Dataset:
    """One quarter's raw cubes and results together.

    Args:
        quarter: May be left out if the run has only one.
        name: The run.
        allow_unfinished: Open results that are not complete. Stars not yet done have the status `pending`.
        storage_options: fsspec options for the lake.
    """
    quarters = None if quarter is None else [quarter]
    groups = runs.finished(Lake.open(lake, storage_options), name, quarters, allow_unfinished=allow_unfinished)
    if len(groups) > 1:
        raise Arc2LakeError(
            f"the run {name!r} has several quarters, so name one: {listing((g.span.number for g in groups), 18)}"
        )
    return savable(with_raw(groups[0]))


def with_raw(run: Group, *, chunked: bool = True) -> xr.Dataset:
    raw, result = open_raw(run, chunked=chunked), open_dataset(run, chunked=chunked)
    result = result.drop_vars(["channel", "kepmag"])
    if not raw.indexes["target"].equals(result.indexes["target"]):  # stars were ingested after the run
        fills = {name: schema.RESULT[str(name)].fill for name in result.data_vars if name in schema.RESULT}
        result = result.reindex(target=raw["target"], fill_value=fills)
    labels = {name: raw[name].variable.compute() for name in ("channel", "kepmag")}  # grouping needs them in memory
    merged = xr.merge([raw.drop_vars(labels), result], join="exact", compat="override", combine_attrs="override")
    return merged.assign_coords(labels).drop_attrs(deep=False).assign_attrs(result.attrs)


def open_metrics(
    lake: PathLike,
    *,
    name: str = DEFAULT_NAME,
    quarters: Collection[int] | None = None,
    storage_options: Options | None = None,
) -> xr.Dataset:
    """σ, R and CDPP (quarter, target, stage), and each star's K, status and scores (quarter, target).

    Where a star was not observed in a quarter, all of its values are NaN there, `channel` among them.
    """
    groups = runs.finished(Lake.open(lake, storage_options), name, quarters)
    parts = [star_table(group).drop_encoding() for group in groups]
    magnitudes = xr.concat([part["kepmag"].reset_coords(drop=True).compute() for part in parts], "target")
    parts = [part.drop_vars("kepmag").assign_coords(channel=part["channel"].variable.compute()) for part in parts]
    options: dict[str, Any] = {"join": "outer", "coords": "all", "combine_attrs": "drop_conflicts"}
    options["fill_value"] = {"sigma_rose": False}
    metrics = xr.concat(parts, xr.Variable("quarter", [group.span.number for group in groups]), **options).sortby(
        "target"
    )
    return savable(
        metrics.assign_coords(kepmag=magnitudes.drop_duplicates("target")).drop_attrs(deep=False).assign_attrs(run=name)
    )


def star_table(run: Group, *, chunked: bool = True) -> xr.Dataset:
    result = open_dataset(run, chunked=chunked)
    return result[[*METRICS, *SCORES, *(name for name in SCORES_SINCE_METHOD_2 if name in result)]]


def open_events(
    lake: PathLike,
    *,
    name: str = DEFAULT_NAME,
    quarters: Collection[int] | None = None,
    storage_options: Options | None = None,
) -> xr.Dataset:
    """Every discontinuity found, along `event`, with its `kind` and `verdict` as words. Try `.to_dataframe()`."""
    tables = []
    for group in runs.finished(Lake.open(lake, storage_options), name, quarters):
        table = flat_events(open_dataset(group))
        tables.append(table.assign(quarter=("event", np.full(table.sizes["event"], group.span.number))))
    return savable(xr.concat(tables, "event"))


def flat_events(result: xr.Dataset) -> xr.Dataset:
    columns = {}
    for name, variable in schema.EVENTS.items():
        if name not in result:  # the run is older than the variable
            continue
        values, short = result[name].variable, name.removeprefix("event_").replace("class", "kind")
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
    lake: PathLike, signal: str, *, name: str = DEFAULT_NAME, storage_options: Options | None = None
) -> xr.Dataset:
    """All of a run's stored trials of one signal, by its name or by the label of its function."""
    stored = stored_injections(runs.finished(Lake.open(lake, storage_options), name))
    if signal not in stored:
        raise Arc2LakeError(f"the run {name!r} has no trials of {signal!r}. It has: {listing(stored)}.")
    return savable(injections.open_together(stored[signal]))


def stored_injections(groups: list[Group]) -> dict[str, list[Group]]:
    stored: dict[str, list[Group]] = {}
    for run in groups:
        for test, found in injections.stored(run).items():
            stored.setdefault(test, []).extend(found)
    return stored
