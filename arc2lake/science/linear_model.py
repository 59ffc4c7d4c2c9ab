"""What a stage removed, as a sum of terms with uncertain weights. Users can fit those with a signal of theirs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from arc2lake.science.numerics.arrays import Floats

HELD = 1e-12  # the variance of a weight that is not fitted. It is not 0, so that the covariance has an inverse


class LinearModel(NamedTuple):
    """The model is `weights @ design`, to within a constant."""

    names: list[str]  # (J,)
    design: Floats  # (J, N)
    weights: Floats  # (J,)
    covariance: Floats  # (J, J)

    @classmethod
    def about(cls, name: str, removed: Floats, changes: Floats, covariance: Floats) -> "LinearModel":
        """For a fit that is not linear in the flux: what it `removed` (N,), and the `changes` (J, N) that it allows."""
        names = [f"{name}_change_{number + 1}" for number in range(len(changes))]
        whole = cls([name], np.nan_to_num(removed)[None], np.ones(1), np.full((1, 1), HELD))
        return together([whole, cls(names, changes, np.zeros(len(changes)), covariance)])

    @property
    def variance(self) -> Floats:
        """Of the model, (N,)."""
        return np.asarray((self.covariance @ self.design * self.design).sum(axis=0))


def together(parts: Sequence[LinearModel]) -> LinearModel:
    """The parts are taken to be independent."""
    names, designs, weights, covariances = zip(*parts, strict=True)
    every_name = [name for own in names for name in own]
    return LinearModel(every_name, np.vstack(designs), np.concatenate(weights), scipy.linalg.block_diag(*covariances))
