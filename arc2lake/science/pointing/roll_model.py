"""What K2's roll does to one curve, less what the changing weights would do to a star that stayed still.

The fit cannot tell the latter from the star's own slow changes, and so must leave it in the flux.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats, Ints, take_where
from arc2lake.science.numerics.ranks import median
from arc2lake.science.pointing import fitting, terms
from arc2lake.science.pointing.track import Track
from arc2lake.science.pointing.whitening import bridge

KNOT_DAYS = 5.0


@dataclass(frozen=True)
class RollModel:
    """It serves every curve that is fitted on the same cadences. Arrays cover the track's window."""

    design: terms.Design
    knots: Ints
    fitted: Flags

    @classmethod
    def of(cls, track: Track, fitted: Flags, waves: int) -> "RollModel":
        design = terms.of_roll(track)
        count = len(design.values) - terms.ROLL_WAVES + waves
        return cls(
            design._replace(values=design.values[:count], groups=design.groups[:count]), track.knots(KNOT_DAYS), fitted
        )

    def fit(self, curve: Floats, plan: fitting.Plan) -> fitting.Fit:
        return fitting.fit(self.design, curve, self.fitted, self.knots, plan)

    @cached_property
    def _means(self) -> Floats:
        """Of each term between each two knots, (J, T)."""
        usual = self.design.usual & self.fitted
        counts = np.add.reduceat(usual.astype(int), self.knots[:-1])
        means = np.add.reduceat(self.design.values * usual, self.knots[:-1], axis=1) / np.maximum(counts, 1)
        if counts.any():
            bridge(means, counts > 0)  # or a long gap would leave a step
        return np.asarray(means)

    def _if_still(self, weights: Floats) -> Floats:
        drift = np.cumsum((self._means.T * np.diff(weights, axis=0)).sum(axis=1))
        return np.interp(np.arange(self.fitted.size), self.knots, np.r_[0.0, drift])

    def values(self, found: fitting.Fit) -> Floats:
        model = found.model - self._if_still(found.weights)
        return model - median(take_where(model, self.fitted))

    def variance(self, found: fitting.Fit) -> Floats:
        """Nearly that of `values`, and far quicker than by way of `changes`."""
        offsets = self.design.values - np.repeat(self._means, np.diff(self.knots), axis=1)
        return fitting.variance(offsets, found.covariances, self.knots)

    def changes(self) -> Floats:
        """What each weight does to `values`, (T + 1, J, n)."""
        changes = fitting.by_knot(self.design.values, self.knots)
        for place in np.ndindex(changes.shape[:2]):
            weights = np.zeros(changes.shape[:2])
            weights[place] = 1.0
            changes[place] -= self._if_still(weights)
        return np.asarray(changes - changes[..., self.fitted].mean(axis=-1, keepdims=True))
