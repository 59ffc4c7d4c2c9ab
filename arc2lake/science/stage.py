"""What a stage of the method takes and gives. Each stage is a module of `stages`, and products list them by name."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from importlib import import_module
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.codes import Status
from arc2lake.science.numerics.arrays import Flags, Floats, in_quadrature
from arc2lake.science.star import FEWEST_POINTS, Channel, Star
from arc2lake.settings import Resolved

LEAST_REACHED = 0.99  # of the usable cadences. Vectors that lack more were cut short, or are for other data
NOTHING: Mapping[str, Any] = MappingProxyType({})


class Removal(NamedTuple):
    """What a stage would do to one curve. Arrays are (N,)."""

    model: Floats | float | None = None  # what to subtract
    variance: Floats | None = None  # of the model
    gain: Floats | None = None  # by which subtracting it multiplies the noise
    results: Mapping[str, Any] = NOTHING  # its diagnostics, under the names of their variables
    handed_on: Mapping[str, Any] = NOTHING  # new values of the curve's fields, for the later stages
    throughput: float = 1.0  # the share of the star's light that is seen, by which what is left is divided


class Curve(NamedTuple):
    """A star as the earlier stages have left it. Arrays are (N,)."""

    star: Star  # as it was before any stage
    channel: Channel | None
    flux: Floats
    errors: Floats
    usable: Flags  # the cadences that a fit may use
    protected: Flags  # those that the user keeps out of the fits
    status: Status
    results: Mapping[str, Any] = NOTHING
    residue: Floats | None = None  # a known systematic that is still in the flux. NaN where it is not known
    steps: Flags | None = None  # where the instrument may step, if that is known better than from the channel's vectors
    trend: Floats | None = None  # what the basis vectors removed
    level: float = np.nan  # the median flux, which their fit keeps

    def within_reach(self) -> "Curve | None":
        """Without the cadences that its channel's vectors lack. None if that would lose many of the usable ones."""
        if not self.channel or self.channel.reached.all():
            return self
        usable = self.usable & self.channel.reached
        if np.count_nonzero(usable) < max(FEWEST_POINTS, LEAST_REACHED * np.count_nonzero(self.usable)):
            return None
        return self._replace(flux=np.where(self.channel.reached, self.flux, np.nan), usable=usable)

    def after(self, outcome: Removal | Status) -> "Curve":
        if isinstance(outcome, Status):  # the jumps are of use alone, but the rest describes a flux that is not given
            kept = {name: one for name, one in self.results.items() if name in (*schema.JUMPS, "events")}
            return self._replace(status=outcome, results=kept)
        model, variance, gain, results, handed_on, throughput = outcome
        flux = self.flux if model is None else self.flux - model
        errors = self.errors if gain is None else self.errors * gain
        errors = errors if variance is None else in_quadrature(errors, variance)
        if throughput != 1:
            flux, errors = flux / throughput, errors / throughput
        return self._replace(flux=flux, errors=errors, results={**self.results, **results}, **handed_on)


class Stage(NamedTuple):
    # From the curves of a block and the `Method`, a removal for each, or the status of one that cannot be corrected.
    remove: Callable[[Sequence[Curve], Any], Iterable[Removal | Status]]
    results: schema.Table
    columns: Callable[[Resolved], Collection[str]] = lambda _: ()  # of `raw`, besides the flux and its quality flags


def for_each(remove: Callable[[Curve, Any], Removal | Status]) -> Callable[..., Iterable[Removal | Status]]:
    """For a stage that gains nothing from having a whole block."""
    return lambda curves, method: (remove(curve, method) for curve in curves)


def stage_called(name: str) -> Stage:
    return import_module(f"arc2lake.science.stages.{name}").STAGE


def stages_before(name: str, settings: Resolved) -> tuple[str, ...]:
    return settings.stages[: settings.stages.index(name)]


def results_of(stages: Iterable[str]) -> schema.Table:
    """The variables of a run that has these stages."""
    return schema.EVERY_RUN | {name: one for stage in stages for name, one in stage_called(stage).results.items()}


def columns_for(stages: Iterable[str], settings: Resolved) -> set[str]:
    return {"sap_flux", "quality", *(name for stage in stages for name in stage_called(stage).columns(settings))}
