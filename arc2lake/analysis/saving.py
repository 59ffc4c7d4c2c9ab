"""Datasets that can be saved again."""

import json
from typing import Any

import numpy as np
import xarray as xr

from arc2lake.errors import UsageError
from arc2lake.schema import CUBE


def savable(dataset: xr.Dataset) -> xr.Dataset:
    """The same values, such that `to_zarr` takes any subset.

    Zarr needs even chunks, which a slice of Dask's are not. Any chunks of a cube fit those of one star, and the
    other arrays are small enough to be one chunk each.
    """
    dataset = dataset.drop_encoding()
    for name, variable in dataset.variables.items():
        if variable.chunks and variable.dims == CUBE:
            variable.encoding = {"chunks": (1, variable.shape[1])}
        elif variable.chunks:
            dataset.variables[name].data = variable.data.rechunk(-1)
    return dataset


def for_netcdf(dataset: xr.Dataset) -> xr.Dataset:
    """Prepare a Dataset from arc2lake for saving as netCDF, which cannot hold all its attributes.

    Args:
        dataset: A Dataset that one of the `open_` functions returned, or any subset of one.

    Returns:
        A copy on which you can call `to_netcdf`. Attributes that netCDF cannot hold, such as `settings`, have become
        JSON text.

    Example:
        >>> metrics = arc2lake.open_metrics("demo.zarr")
        >>> arc2lake.for_netcdf(metrics).to_netcdf("metrics.nc")
    """
    if not isinstance(dataset, xr.Dataset):
        raise UsageError(f"for_netcdf takes an xarray Dataset, not {type(dataset).__name__}")
    words = {name: one.astype(object) for name, one in dataset.variables.items() if one.dtype.kind == "T"}
    copy = dataset.drop_encoding().assign_coords({name: words[name] for name in words if name in dataset.coords})
    copy.attrs = {key: _as_attribute(value) for key, value in dataset.attrs.items()}
    return copy


def _as_attribute(value: Any) -> Any:
    is_numbers = isinstance(value, list) and np.asarray(value).dtype.kind == "i"
    return json.dumps(value) if isinstance(value, dict | bool | list | None) and not is_numbers else value
