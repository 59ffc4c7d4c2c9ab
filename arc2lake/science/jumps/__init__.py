"""Jump correction: section 2 of the paper, with an autoregressive noise model for the classification."""

import numpy as np

from arc2lake.codes import Kind
from arc2lake.science.jumps.events import Event
from arc2lake.science.jumps.fine import find_events
from arc2lake.science.numerics.arrays import Flags, Floats, widen
from arc2lake.science.numerics.bins import Bins

__all__ = ["Event", "find_events", "remove_dropouts", "steps_in_vectors"]

# A basis vector averages hundreds of stars, so a step that they share stands far above its noise.
SHARED_SIGNIFICANCE = 7.0


def remove_dropouts(flux: Floats, events: list[Event]) -> Floats:
    """`flux` less its corrected dropouts. The level before the first one is kept."""
    for event in events:
        if event.corrected:
            flux = flux - event.shape.flux(flux.size)
    return flux


def steps_in_vectors(vectors: Floats, bins: Bins) -> Flags:
    """The cadences (N,) at which a channel's basis vectors (K, N) step: there, so do all its stars."""
    steps, nowhere = np.zeros((2, vectors.shape[1]), bool)
    for vector in vectors:
        for event in find_events(vector, np.isfinite(vector), nowhere, nowhere, bins):
            steps[event.at] |= event.kind >= Kind.DROPOUT and event.significance > SHARED_SIGNIFICANCE
    return widen(steps, 1, 1)
