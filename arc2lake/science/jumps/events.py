"""What is known of one discontinuity, and the flux that each model gives it."""

import math
from typing import NamedTuple

import numpy as np

from arc2lake.codes import Kind, Verdict
from arc2lake.science.numerics.arrays import Floats


class NoNoise(ArithmeticError):
    """A curve's noise is so small beside its changes that the models of an event cannot be compared."""


class Shape(NamedTuple):
    """One fitted model: a rise to `height` over [start, peak], of which `fading` then goes again.

    It goes exponentially in `time` cadences or, for a transit, along a ramp that starts at `egress`, which is
    otherwise 0. `lead` is the share of the height reached before `peak`, in a step that began inside a cadence.
    """

    height: float
    start: int
    peak: int
    fading: float = 0.0
    time: float = 1.0
    egress: int = 0
    lead: float = 0.5

    def flux(self, size: int) -> Floats:
        """The model over cadences 0 … size − 1."""
        model = np.zeros(size)
        if self.egress:
            cadence = np.arange(1.0, size + 1)
            ramp = self.peak - self.start + 1
            return self.height * (
                np.clip((cadence - self.start) / ramp, 0, 1) - np.clip((cadence - self.egress) / ramp, 0, 1)
            )
        model[self.start : self.peak] = self.lead * self.height
        model[self.peak :] = self.height
        if self.fading:
            model[self.peak :] += self.fading * np.expm1(-np.arange(size - self.peak) / self.time)
        return model

    @property
    def lasting(self) -> float:
        """What is left of a dropout's height once it has recovered."""
        return self.height - self.fading

    @property
    def stop(self) -> int:
        """The cadence by which a transit or flare is over."""
        if self.egress:
            return self.egress + self.peak - self.start
        return self.peak + int(3 * self.time) + 1


class Event(NamedTuple):
    """A discontinuity. `shapes` and `delta_bic` hold every model's fit, in the order of `Kind`."""

    at: int
    kind: Kind
    verdict: Verdict
    significance: float
    shapes: tuple[Shape, ...]
    delta_bic: tuple[float, ...]
    lasting_err: float = math.nan  # of a dropout's `shape.lasting`

    @property
    def shape(self) -> Shape:
        return self.shapes[self.kind]

    @property
    def corrected(self) -> bool:
        return self.verdict == Verdict.CORRECTED

    def with_shape(self, shape: Shape) -> "Event":
        """With another fit of its own model."""
        return self._replace(shapes=(*self.shapes[: self.kind], shape, *self.shapes[self.kind + 1 :]))

    def with_step_at(self, at: int) -> "Event":
        """With both models of a dropout falling at this cadence."""
        steps = (shape._replace(start=at, peak=at) for shape in self.shapes[Kind.DROPOUT :])
        return self._replace(at=at, shapes=(*self.shapes[: Kind.DROPOUT], *steps))


def remove_dropouts(flux: Floats, events: list[Event]) -> Floats:
    """`flux` less its corrected dropouts. The level before the first one is kept."""
    for event in events:
        if event.corrected:
            flux = flux - event.shape.flux(flux.size)
    return flux
