"""What a stage of the method takes and gives. Each stage is a module of `stages`, and products list them by name."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from importlib import import_module
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.codes import NO_SUSPICION, Status, Suspicion
from arc2lake.science.linear_model import LinearModel
from arc2lake.science.numerics.arrays import Flags, Floats, in_quadrature
from arc2lake.science.star import FEWEST_POINTS, Channel, Star
from arc2lake.settings import Resolved

LEAST_REACHED = 0.99  # of the usable cadences. Vectors that lack more were cut short, or are for other data
NOTHING: Mapping[str, Any] = MappingProxyType({})


class Removal(NamedTuple):
    """What a stage would do to one curve, which becomes (flux × gain − model) / throughput. Arrays are (N,).

    They have values at flagged cadences too, wherever the stage can tell what happened there.
    """

    model: Floats | float | None = None
    variance: Floats | None = None  # of what is removed
    gain: Floats | None = None
    noise: Floats | None = None  # the variance of what is left behind, and is independent from cadence to cadence
    terms: Callable[[], LinearModel] | None = None  # what is removed, in full. Only `open_model` asks for it
    results: Mapping[str, Any] = NOTHING  # its diagnostics, under the names of their variables
    handed_on: Mapping[str, Any] = NOTHING  # new values of the curve's fields, for the later stages
    doubts: Suspicion = NO_SUSPICION  # beyond the noise and trends that it adds, which are measured for every stage
    throughput: float = 1.0  # the share of the star's light that is seen

    @property
    def changes_shape(self) -> bool:
        return self.gain is not None or isinstance(self.model, np.ndarray)

    def applied_to(self, flux: Floats) -> Floats:
        flux = flux if self.gain is None else flux * self.gain
        flux = flux if self.model is None else flux - self.model
        return flux if self.throughput == 1 else flux / self.throughput


class Step(NamedTuple):
    """A removal that has been applied, and the flux that it left."""

    removal: Removal
    flux: Floats


class Curve(NamedTuple):
    """A star as the earlier stages have left it. Arrays are (N,)."""

    star: Star  # as it was before any stage
    channel: Channel | None
    flux: Floats
    usable: Flags  # the cadences that a fit may use
    protected: Flags  # those that the user keeps out of the fits
    status: Status
    results: Mapping[str, Any] = NOTHING
    history: tuple[Step, ...] = ()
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
        step = Step(outcome, outcome.applied_to(self.flux))
        results = {**self.results, **outcome.results}
        return self._replace(flux=step.flux, history=(*self.history, step), results=results, **outcome.handed_on)

    def corrected(self, flux: Floats) -> Floats:
        """Another flux of the star, taken through the same removals."""
        for removal, _ in self.history:
            flux = removal.applied_to(flux)
        return flux

    @property
    def whole_flux(self) -> Floats:
        """With the flagged cadences that are to be kept, of which the fits know nothing."""
        return self.flux if self.star.unmasked is None else self.corrected(self.star.unmasked)

    def linear_models(self) -> Iterator[LinearModel]:
        """Of all that was removed, on the scale of the SAP flux."""
        before = self.star.whole_flux
        for removal, _ in self.history:
            after = removal.applied_to(before)
            if removal.terms:
                yield removal.terms()
            elif removal.changes_shape:
                yield LinearModel.about("other", before - after, np.empty((0, after.size)), np.empty((0, 0)))
            before = after

    @property
    def throughput(self) -> float:
        return math.prod(removal.throughput for removal, _ in self.history)

    def errors(self) -> tuple[Floats, Floats]:
        """The independent noise of the flux, and the uncertainty of all that was removed."""
        noise = self.star.flux_err
        variance = np.zeros(noise.size)
        for removal, _ in self.history:
            noise = noise if removal.gain is None else noise * removal.gain
            noise = noise if removal.noise is None else in_quadrature(noise, removal.noise)
            if removal.variance is not None:
                variance += removal.variance
        return noise / self.throughput, np.sqrt(variance) / self.throughput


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
