"""The truth about simulated stars, as a Dataset."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from arc2lake.simulator.sky import SimulatedStar
from arc2lake.simulator.survey import View

_EVENT_COLUMNS = {"event_target": int, "event_kind": str, "event_cadence": int, "event_amplitude": float}


class Truth:
    """Of one span, gathered a star at a time."""

    def __init__(self, view: View, homes: Mapping[int, int], is_one_of_several: bool, *, has_pixels: bool) -> None:
        """`homes` are the stars' channels, by target."""
        self._view = view
        self._homes = homes
        self._is_one_of_several = is_one_of_several
        self._has_pixels = has_pixels
        self._targets = iter(homes)
        self._values: dict[str, list[Any]] = defaultdict(list)
        self._events: list[tuple[int, str, int, float]] = []

    def add(self, star: SimulatedStar) -> None:
        span = self._view.span
        curves = {name: getattr(star, name) for name in ("signal", "systematics", "dropouts", "pointing")}
        numbers = {"level": star.level, span.telescope.magnitude: star.mag, "rotation_period": star.rotation_period}
        if self._is_one_of_several:
            curves["level"] = np.full(star.signal.size, numbers.pop("level"))
        if self._is_one_of_several or self._has_pixels:
            curves["brightness"] = 1 + star.signal / star.crowdsap
        target = next(self._targets)
        if self._has_pixels:
            numbers |= dict(zip(("ra", "dec"), star.on_sky(self._view.detectors[self._homes[target]][0]), strict=True))
        for name, value in ({name: curve.astype("float32") for name, curve in curves.items()} | numbers).items():
            self._values[name].append(value)
        self._events += [(target, one.kind, span.first + one.at, one.amplitude) for one in star.features]

    def as_dataset(self) -> xr.Dataset:
        span = self._view.span
        arrays = {name: np.array(values) for name, values in self._values.items()}
        variables: dict[str, Any] = {name: (("target", "cadence")[: one.ndim], one) for name, one in arrays.items()}
        for column, (name, kind) in enumerate(_EVENT_COLUMNS.items()):
            variables[name] = "event", np.array([row[column] for row in self._events], kind)
        coordinates: dict[str, Any] = {"target": list(self._homes), "cadence": np.array(span.cadences, "int32")}
        coordinates["channel"] = "target", list(self._homes.values())
        if self._is_one_of_several:
            coordinates["time"] = "cadence", self._view.time
            coordinates[span.product.span_word] = "cadence", np.full(span.extent.size, span.number)
        return xr.Dataset(variables, coordinates, span.attributes)


def together(spans: Sequence[xr.Dataset]) -> xr.Dataset:
    """The curves end to end, and all the events."""
    options: dict[str, Any] = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
    curves = xr.concat([one.drop_dims("event") for one in spans], "cadence", combine_attrs="drop_conflicts", **options)
    return curves.assign(xr.concat([one[list(_EVENT_COLUMNS)] for one in spans], "event").data_vars)
