"""A run's results as the arrays of the schema."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from arc2lake import codes
from arc2lake.lake.codec import Arrays
from arc2lake.lake.schema import EVENTS, PER_STAR, named
from arc2lake.missions import Mission
from arc2lake.science.jumps import Event
from arc2lake.science.scores import SKETCH_BINS
from arc2lake.science.star import Star


def axes(vectors: int) -> dict[str, Any]:
    counts = np.arange(1, vectors + 1)
    return {"stage": np.array(codes.STAGES), "model": np.array(codes.names(codes.Kind)), "vector": counts, "k": counts}


def blank(mission: Mission, stars: int, vectors: int, cadences: int) -> Arrays:
    """Arrays of fill values, and room for the sketches by which stars are later compared."""
    sizes = {"target": stars, "cadence": cadences} | {name: len(values) for name, values in axes(vectors).items()}
    arrays = {
        name: np.full([sizes[dim] for dim in one.dims], one.fill, one.dtype)
        for name, one in named(PER_STAR, mission).items()
    }
    return arrays | {"sketch": np.full((stars, SKETCH_BINS), np.nan, "float32")}


def event_rows(star: Star, events: Sequence[Event]) -> list[tuple[float, ...]]:
    """A star's events as rows of plain numbers, which the garbage collector need not track."""
    rows: list[tuple[float, ...]] = []
    for event in events:
        lasting = math.nan if math.isnan(event.lasting_err) else event.shape.lasting
        measures = event.shape.height, lasting, event.lasting_err, event.significance
        outcome = event.corrected, int(event.verdict), *event.delta_bic
        rows.append((star.target, star.first_cadence + event.at, int(event.kind), *measures, *outcome))
    return rows


def event_table(rows: Sequence[tuple[float, ...]]) -> Arrays:
    scalars = [name for name, variable in EVENTS.items() if len(variable.dims) == 1]
    matrix = np.reshape(np.array(rows, float), (-1, len(scalars) + len(codes.Kind)))
    columns = dict(zip(scalars, matrix.T, strict=False)) | {"event_delta_bic": matrix[:, len(scalars) :]}
    with np.errstate(over="ignore"):
        return {name: columns[name].astype(variable.dtype) for name, variable in EVENTS.items()}


def join(tables: Sequence[Arrays]) -> Arrays:
    """Event tables as one, in order of target and cadence."""
    joined = {name: np.concatenate([table[name] for table in tables]) for name in EVENTS}
    order = np.lexsort((joined["event_cadence"], joined["event_target"]))
    return {name: values[order] for name, values in joined.items()}
