"""A run's results as the arrays of the schema."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from arc2lake import codes, schema
from arc2lake.lake.codec import Arrays
from arc2lake.science.jumps.events import Event
from arc2lake.science.star import Star


def event_rows(star: Star, events: Sequence[Event]) -> list[dict[str, Any]]:
    """A star's events, each under the lake's names."""
    return [
        {
            "event_target": star.target,
            "event_cadence": star.first_cadence + event.at,
            "event_class": int(event.kind),
            "event_amplitude": event.shape.height,
            "event_lasting": math.nan if math.isnan(event.lasting_err) else event.shape.lasting,
            "event_lasting_err": event.lasting_err,
            "event_significance": event.significance,
            "event_delta_bic": event.delta_bic,
            "event_corrected": event.corrected,
            "event_verdict": int(event.verdict),
        }
        for event in events
    ]


def event_table(table: schema.Table, rows: Sequence[dict[str, Any]]) -> Arrays:
    variables = schema.events(table)
    with np.errstate(over="ignore"):
        columns = {name: np.array([row[name] for row in rows], one.dtype) for name, one in variables.items()}
    return columns | {"event_delta_bic": columns["event_delta_bic"].reshape(-1, len(codes.Kind))}


def join(tables: Sequence[Arrays]) -> Arrays:
    """Event tables as one, in order of target and cadence. They are left empty, which spares the memory of a copy."""
    joined = {name: np.concatenate([table.pop(name) for table in tables]) for name in list(tables[0])}
    order = np.lexsort((joined["event_cadence"], joined["event_target"]))
    return {name: joined.pop(name)[order] for name in list(joined)}
