"""Jump correction: section 2 of the paper, with an autoregressive noise model for the classification."""

from collections.abc import Sequence

import numpy as np

from arc2lake.codes import Kind
from arc2lake.science.jumps import fine, rises
from arc2lake.science.jumps.events import Event, NoNoise, remove_dropouts
from arc2lake.science.jumps.search import Curve, Found
from arc2lake.science.numerics.arrays import Flags, Floats, widen
from arc2lake.science.numerics.bins import Bins

__all__ = ["Curve", "Event", "Found", "NoNoise", "find_events", "remove_dropouts", "steps_in_vectors"]

# A basis vector averages hundreds of stars, so a step that they share stands far above its noise.
SHARED_SIGNIFICANCE = 7.0


def find_events(curves: Sequence[Curve], bins: Bins) -> list[Found]:
    """The discontinuities of each of the curves, with their verdicts."""
    return [
        events and rises.left_in_variable_star(_each_once(events, bins.width), curve.flux, curve.usable, bins)
        for curve, events in zip(curves, fine.find_events(curves, bins), strict=True)
    ]


def _each_once(events: list[Event], reach: int) -> list[Event]:
    """A large step beside an eclipse can be found twice, and both are then measured at its full height."""
    kept: list[Event] = []
    for event in sorted((one for one in events if one.corrected), key=lambda one: -one.significance):
        if not any(abs(event.at - one.at) <= reach and event.shape.height * one.shape.height > 0 for one in kept):
            kept.append(event)
    return [event for event in events if not event.corrected or any(event is one for one in kept)]


def steps_in_vectors(vectors: Floats, bins: Bins) -> Flags:
    """The cadences (N,) at which a channel's basis vectors (K, N) step: there, so do all its stars."""
    steps, nowhere = np.zeros((2, vectors.shape[1]), bool)
    for events in fine.find_events([Curve(one, np.isfinite(one), nowhere, nowhere) for one in vectors], bins):
        for event in events or []:  # a vector that was made from a formula has no noise
            steps[event.at] |= event.kind >= Kind.DROPOUT and event.significance > SHARED_SIGNIFICANCE
    return widen(steps, 1, 1)
