"""A channel's vectors on one star's cadences.

The sums and products of the vectors are worked out once for the channel. Each star then takes off the part that lies
in its own gaps, which are a few cadences in a hundred.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats, Ints
from arc2lake.science.numerics.compiled import kernel

RIDGE = 1e-11  # just above the rounding error of a sum over a light curve
MOST_IN_GAPS = 0.999  # of a vector's sum of squares. With more, the rest would be lost in rounding


class Standardised(NamedTuple):
    """The vectors are `means` + `scales` × `values`. In float32, they make a model twice as fast."""

    values: Floats  # (M, N)
    means: Floats  # (M,)
    scales: Floats  # (M,)


class Basis:
    """A channel's vectors, on all the cadences that they reach."""

    def __init__(self, vectors: Floats) -> None:
        """`vectors` (M, N) are NaN where they do not reach. They are kept with zeros there."""
        self.reached: Flags = np.asarray(np.isfinite(vectors).all(axis=0))
        self.unreached = np.flatnonzero(~self.reached)
        self.vectors = np.array(vectors, float, order="C")
        self.vectors[:, self.unreached] = 0.0
        self.by_cadence = self.vectors.T.copy()  # (N, M), in which a star's gaps are quick to pick out
        self.gram = self.vectors @ self.vectors.T
        self.sums = self.vectors.sum(axis=1)

    @cached_property
    def running(self) -> Floats:
        """The sum (N + 1, M) of all that comes before each cadence."""
        return sums_before(self.by_cadence, np.arange(self.reached.size + 1))

    @cached_property
    def standardised(self) -> Standardised:
        means = self.sums / (self.reached.size - self.unreached.size)
        scales = np.sqrt(self.gram.diagonal())
        scales[scales == 0] = 1.0
        values = np.empty(self.vectors.shape, "float32")
        for out, vector, mean, scale in zip(values, self.vectors, means, scales, strict=True):
            np.multiply(vector - mean, 1 / scale, out=out)
        return Standardised(values, means, scales)

    def on(self, fitted: Flags) -> "Design":
        """The design for a star's `fitted` cadences (N,), all of which the vectors must reach."""
        gaps = (self.reached & ~fitted).nonzero()[0]
        in_gaps = self.by_cadence.take(gaps, axis=0)
        gram = in_gaps.T @ in_gaps
        if (gram.diagonal() > MOST_IN_GAPS * self.gram.diagonal()).any():
            own = Basis(np.where(fitted, self.vectors, np.nan))
            return Design(self, own, int(fitted.sum()), gaps[:0], in_gaps[:0], own.gram, own.sums)
        size = fitted.size - self.unreached.size - gaps.size
        return Design(self, self, size, gaps, in_gaps, self.gram - gram, self.sums - np.ones(gaps.size) @ in_gaps)


class Design(NamedTuple):
    """A basis on some of its cadences."""

    basis: Basis
    summed: Basis  # whose sums it starts from: the same, unless nearly all of a vector lies in the gaps
    size: int  # the number of cadences
    gaps: Ints  # (g,): the other cadences that `summed` reaches
    in_gaps: Floats  # (g, M)
    gram: Floats  # (M, M)
    sums: Floats  # (M,)

    @property
    def centred_gram(self) -> Floats:
        """Of the vectors less their means. A slight ridge keeps it invertible when one is constant, or is repeated."""
        ridge = np.diag(RIDGE * self.gram.diagonal())
        return self.gram - np.outer(self.sums, self.sums) / self.size + ridge

    @property
    def spreads(self) -> Floats:
        return np.sqrt(self.centred_gram.diagonal() / self.size)

    def sums_between(self, edges: Ints) -> Floats:
        """Each vector's sum (B, M) over the design's cadences from each of the `edges` (B + 1,) to the next."""
        before = self.summed.running.take(edges, axis=0, mode="clip")
        before -= sums_before(self.in_gaps, self.gaps.searchsorted(edges))
        return before[1:] - before[:-1]


@kernel
def sums_before(rows: Floats, stops: Ints) -> Floats:
    """rows[:stop].sum(axis=0) for each of the `stops`, which must not decrease."""
    sums = np.empty((stops.size, rows.shape[1]))
    running = np.zeros(rows.shape[1])
    start = 0
    for done in range(stops.size):
        for i in range(start, stops[done]):
            for m in range(running.size):
                running[m] += rows[i, m]
        for m in range(running.size):
            sums[done, m] = running[m]
        start = stops[done]
    return sums
