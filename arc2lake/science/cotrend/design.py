"""A channel's vectors on one star's cadences.

The sums and products of the vectors are worked out once for the channel. Each star then takes off the part that lies
in its own gaps, which are a few cadences in a hundred.
"""

from typing import NamedTuple

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats, Ints, dot, total
from arc2lake.science.numerics.compiled import kernel

RIDGE = 1e-11  # just above the rounding error of a sum over a light curve
MOST_IN_GAPS = 0.999  # of a vector's sum of squares. With more, the rest would be lost in rounding


@kernel
def columns(vectors: Floats, cadence: Ints) -> Floats:
    """vectors[:, cadence], with each vector's values side by side in memory."""
    taken = np.empty((vectors.shape[0], cadence.size))
    for m in range(vectors.shape[0]):
        for i in range(cadence.size):
            taken[m, i] = vectors[m, np.uint64(cadence[i])]
    return taken


@kernel
def gram_and_sums(vectors: Floats) -> tuple[Floats, Floats]:
    count = vectors.shape[0]
    gram = np.empty((count, count))
    sums = np.empty(count)
    for i in range(count):
        sums[i] = total(vectors[i])
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = dot(vectors[i], vectors[j])
    return gram, sums


@kernel
def _running(vectors: Floats) -> Floats:
    """Cumulative sums (M, n + 1), from 0."""
    sums = np.empty((vectors.shape[0], vectors.shape[1] + 1))
    for m in range(vectors.shape[0]):
        sums[m, 0] = running = 0.0
        for i in range(vectors.shape[1]):
            running += vectors[m, i]
            sums[m, i + 1] = running
    return sums


class Basis(NamedTuple):
    """A channel's vectors, on all the cadences that they reach."""

    vectors: Floats  # (M, N), and 0 where they do not reach
    reached: Flags  # (N,)
    gram: Floats  # (M, M)
    running: Floats  # (M, N + 1): the sum of all that comes before each cadence

    @classmethod
    def of(cls, vectors: Floats) -> "Basis":
        """`vectors` are NaN where they do not reach."""
        reached = np.asarray(np.isfinite(vectors).all(axis=0))
        vectors = np.ascontiguousarray(np.where(reached, vectors, 0.0))
        return cls(vectors, reached, gram_and_sums(vectors)[0], _running(vectors))

    def on(self, cadence: Ints) -> "Design":
        """The design for a star's fitted cadences, all of which the vectors must reach."""
        gaps = _left_out(self.reached, cadence)
        in_gaps = columns(self.vectors, gaps)
        gram, sums = gram_and_sums(in_gaps)
        if (gram.diagonal() > MOST_IN_GAPS * self.gram.diagonal()).any():
            own = np.full(self.vectors.shape, np.nan)
            own[:, cadence] = self.vectors[:, cadence]
            return Basis.of(own).on(cadence)
        return Design(self, cadence, gaps, in_gaps, self.gram - gram, self.running[:, -1] - sums)


@kernel
def _left_out(reached: Flags, cadence: Ints) -> Ints:
    """The cadences that are reached, but are not among the increasing `cadence`."""
    found = np.empty(reached.size, np.int64)
    count = 0
    last = -1
    for i in range(cadence.size + 1):
        following = cadence[i] if i < cadence.size else reached.size
        for missing in range(last + 1, following):
            found[count] = missing
            count += reached[missing]
        last = following
    return found[:count]


class Design(NamedTuple):
    """A basis on n of its cadences."""

    basis: Basis
    cadence: Ints  # (n,)
    gaps: Ints  # (g,): the other cadences that it reaches
    in_gaps: Floats  # (M, g)
    gram: Floats  # (M, M)
    sums: Floats  # (M,)

    @property
    def centred_gram(self) -> Floats:
        """Of the vectors less their means. A slight ridge keeps it invertible when one is constant, or is repeated."""
        ridge = np.diag(RIDGE * self.gram.diagonal())
        return self.gram - np.outer(self.sums, self.sums) / self.cadence.size + ridge

    @property
    def spreads(self) -> Floats:
        return np.sqrt(self.centred_gram.diagonal() / self.cadence.size)

    def sums_between(self, edges: Ints) -> Floats:
        """Each vector's sum (M, B) over the design's cadences from each of the `edges` (B + 1,) to the next."""
        edges = edges.clip(max=self.basis.reached.size)
        before = columns(self.basis.running, edges) - columns(_running(self.in_gaps), np.searchsorted(self.gaps, edges))
        return before[:, 1:] - before[:, :-1]
