"""What the method gives for one star."""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from arc2lake.codes import STAGES, Pointing, PriorUsed, Status
from arc2lake.science import jumps, scores
from arc2lake.science.numerics.arrays import Floats


@lru_cache(maxsize=32)
def _no_curve(cadences: int) -> Floats:
    """Read-only, since all stars share it."""
    return np.broadcast_to(np.nan, cadences)


@dataclass
class Correction:
    """One star's results, under the names that the lake gives them. What could not be computed stays NaN."""

    jump_flux: Floats
    flux: Floats
    flux_err: Floats
    pointing: Floats
    weights: Floats
    weights_err: Floats
    sigma_by_k: Floats
    range_by_k: Floats
    sigma: Floats
    range: Floats
    cdpp: Floats
    weights_by_k: Floats
    sketch: Floats
    status: Status = Status.OK
    prior: PriorUsed = PriorUsed.NONE
    pointing_status: Pointing = Pointing.NOT_TRIED
    n_cbv: int = 0
    n_spikes: int = 0
    n_jumps: int = 0
    n_outliers: int = 0
    slow_share: float = math.nan
    sigma_rose: bool = False
    noise_rose: bool = False
    added_noise: float = math.nan
    jump_total: float = math.nan
    pdc_disagreement: float = math.nan
    events: list[jumps.Event] = field(default_factory=list)

    @classmethod
    def blank(cls, cadences: int, vectors: int) -> "Correction":
        shapes = (4, vectors), (3, len(STAGES)), (1, vectors, vectors), (1, scores.SKETCH_BINS)
        curve = _no_curve(cadences)
        return cls(curve, curve, curve, curve, *(row for shape in shapes for row in np.full(shape, np.nan)))
