"""Basis vectors on cadences that are not their own."""

from typing import NamedTuple

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats

SAME_LENGTH = 0.01
# TESS's cadence lengths begin and end a few minutes apart, so the end values are held for this many of the longer.
HELD_CADENCES = 2


class Overlay(NamedTuple):
    """How a curve's cadences lie over those of some vectors, in units of the vectors' cadences."""

    first: float  # where the middle of the curve's first cadence falls. The middle of the vectors' first is 0
    step: float  # the length of one of the curve's
    size: int  # how many the curve has

    @property
    def is_finer(self) -> bool:
        """Whether the curve has shorter cadences than the vectors, which then have to be interpolated."""
        return self.step < 1 - SAME_LENGTH

    @property
    def middles(self) -> Floats:
        return self.first + self.step * np.arange(self.size)

    def meets(self, count: int) -> bool:
        """Whether any of the curve's cadences lies over the first `count` of the vectors'."""
        return self.first < count and self.first + self.step * (self.size - 1) > -1

    def resampled(self, vectors: Floats) -> Floats:
        """(M, n) to (M, size): the mean over each of the curve's exposures, or NaN if no part of that is known.

        The mean over one of the vectors' own cadences is a linear interpolation, so that is the shortest window.
        """
        if self.step == 1 and self.first == round(self.first):
            rows = round(self.first) + np.arange(self.size)
            return np.where((rows >= 0) & (rows < vectors.shape[1]), vectors.take(rows, axis=1, mode="clip"), np.nan)
        half = max(1.0, self.step) / 2
        edges = np.arange(vectors.shape[1] + 1) - 0.5
        middles = self.middles
        if (covered := np.flatnonzero(np.isfinite(vectors).any(axis=0))).size:
            held = middles.clip(covered[0], covered[-1])
            is_just_outside = (abs(middles - held) > half) & (abs(middles - held) < HELD_CADENCES * 2 * half)
            middles = np.where(is_just_outside, held, middles)

        def summed(values: Floats) -> Floats:
            running = np.r_[0.0, np.cumsum(values, dtype=float)]
            return np.asarray(np.interp(middles + half, edges, running) - np.interp(middles - half, edges, running))

        means = np.full((len(vectors), self.size), np.nan)
        for mean, vector in zip(means, vectors, strict=True):
            known = np.isfinite(vector)
            cover = summed(known)
            np.divide(summed(np.where(known, vector, 0.0)), cover, out=mean, where=cover > 1e-3)
        return means

    def flags(self, flags: Flags) -> Flags:
        """(n,) to (size,), for a finer curve: each cadence takes the flag of the one that it lies in."""
        return np.asarray(flags[np.round(self.middles).astype(int).clip(0, flags.size - 1)])
