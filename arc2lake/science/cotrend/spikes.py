"""Spike vectors: what the stars of a CCD share for a few cadences at a time."""

import numpy as np

from arc2lake.science.numerics.arrays import Floats, Ints

LEAST_CHI2 = 25.0


def fit(vectors: Floats, cadence: Ints, flux: Floats, scatter: float) -> tuple[Floats, Floats]:
    """The weights (S,) of `vectors` (S, N) in `flux` (N,), fitted on `cadence`, and their errors. Useless ones get 0.

    First differences leave out the star's slow changes. A vector must also lower their absolute sum, which it does
    not if only one of its spikes meets a flare or a transit's edge.
    """
    pairs = cadence[:-1][np.diff(cadence) == 1]
    changes = flux[pairs + 1] - flux[pairs]
    weights, errors = np.zeros((2, len(vectors)))
    for number, vector in enumerate(vectors):
        template = vector[pairs + 1] - vector[pairs]
        pull = (template * changes).sum()
        norm = (template**2).sum()
        if pull**2 > LEAST_CHI2 * norm * scatter**2:
            left = changes - pull / norm * template
            if np.abs(left).sum() < np.abs(changes).sum():
                weights[number] = pull / norm
                errors[number] = scatter / np.sqrt(norm)
                changes = left
    return weights, errors
