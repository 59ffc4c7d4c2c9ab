"""A collection of one star's light curves, each corrected in memory, joined by one fit."""

import warnings
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import xarray as xr

from arc2lake import schema
from arc2lake.bridge import joined as results
from arc2lake.codes import NOT_JOINED
from arc2lake.errors import UsageError, listing
from arc2lake.lake import harm
from arc2lake.science.joining.binning import Corrected
from arc2lake.science.joining.fit import Joined, join
from arc2lake.standalone import conversion
from arc2lake.standalone.curve import Curve


def in_order(curves: Sequence[Curve]) -> list[int]:
    """The places of the curves, in order of time. They must be one star's, from one product, and must not overlap."""
    if len(products := dict.fromkeys(curve.product.title for curve in curves)) > 1:
        raise UsageError(f"light curves of {' and '.join(products)} cannot be joined, so pass one kind at a time")
    if len(targets := {curve.known["target"] for curve in curves if curve.known.get("target")}) > 1:
        raise UsageError(f"only one star's light curves can be joined, but these are of {listing(sorted(targets))}")
    ends = []
    for curve in curves:
        time = curve.columns["time"]
        if not (time := time[conversion.is_on_clock(time, curve.product.telescope)]).size:
            raise UsageError(f"a join needs times in {curve.product.telescope.time_name} or BJD, and {curve} has none")
        ends.append((time.min(), time.max()))
    order = sorted(range(len(curves)), key=ends.__getitem__)
    for before, after in pairwise(order):
        if ends[after][0] <= ends[before][1]:
            raise UsageError(
                f"{curves[before]} and {curves[after]} overlap in time, so they cannot be joined. "
                f"Keep one light curve of each {curves[0].product.span_word}"
            )
    return order


def fit(curves: Sequence[Curve], spans: Sequence[Corrected]) -> Joined:
    product = curves[0].product
    joined = join(spans, product.instrument, product.drifts)
    cautions = [f"the joined light curve is suspect: {doubt}" for doubt in harm.of_join(joined.doubts)]
    for caution in (*cautions, *(f"{curves[at]} is NaN: {NOT_JOINED}" for at in joined.left_out)):
        warnings.warn(caution, stacklevel=4)
    return joined


def as_dataset(curves: Sequence[Curve], spans: Sequence[Corrected], joined: Joined) -> xr.Dataset:
    """On the rows of the curves."""
    product = curves[0].product
    starts = np.cumsum([0, *(span.flux.size for span in spans[:-1])])
    rows = np.concatenate([start + curve.places[curve.shown] for start, curve in zip(starts, curves, strict=True)])
    dataset = xr.Dataset(results.variables(joined, product, normalize=True)).isel(cadence=rows)
    described = schema.named(schema.RAW, product)
    quality = np.concatenate([span.curve.star.quality for span in spans])[rows]
    coordinates = {
        "cadence": np.concatenate([curve.numbering.numbers[curve.shown] for curve in curves]),
        "time": (
            "cadence",
            np.concatenate([curve.columns["time"][curve.shown] for curve in curves]),
            described["time"].attributes,
        ),
    }
    numbers = [curve.known.get("detector", {}).get(product.span_word.upper()) for curve in curves]
    if None not in numbers:
        coordinates[product.span_word] = "cadence", np.repeat(numbers, [curve.shown.size for curve in curves])
    dataset = dataset.assign(quality=("cadence", quality, described["quality"].attributes)).assign_coords(coordinates)
    if not all(curve.numbering.is_stated for curve in curves):
        dataset["cadence"].attrs["long_name"] = "cadences since the first row of each light curve; not CADENCENO"
    return dataset
