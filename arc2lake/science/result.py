"""What the method gives for a block of stars."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from arc2lake.codes import STAGES, Pointing, PriorUsed, Status
from arc2lake.science import jumps, scores
from arc2lake.science.numerics.arrays import Flags, Floats, Ints


@dataclass
class Corrections:
    """Results under the names that the lake gives them, with a row for each star. What was not computed is NaN."""

    jump_flux: Floats
    flux: Floats
    flux_err: Floats
    pointing: Floats
    weights: Floats
    weights_err: Floats
    weights_by_k: Floats
    sigma_by_k: Floats
    range_by_k: Floats
    sigma: Floats
    range: Floats
    cdpp: Floats
    sketch: Floats
    slow_share: Floats
    added_noise: Floats
    jump_total: Floats
    pdc_disagreement: Floats
    status: Ints
    prior: Ints
    pointing_status: Ints
    n_cbv: Ints
    n_spikes: Ints
    n_jumps: Ints
    n_outliers: Ints
    sigma_rose: Flags
    noise_rose: Flags
    events: list[list[jumps.Event]]

    @classmethod
    def blank(cls, stars: int, cadences: int, vectors: int) -> "Corrections":
        def unknown(*shape: int) -> Floats:
            return np.full((stars, *shape), np.nan)

        return cls(
            **{name: unknown(cadences) for name in ("jump_flux", "flux", "flux_err", "pointing")},
            **{name: unknown(vectors) for name in ("weights", "weights_err", "sigma_by_k", "range_by_k")},
            **{name: unknown(len(STAGES)) for name in ("sigma", "range", "cdpp")},
            **{name: unknown() for name in ("slow_share", "added_noise", "jump_total", "pdc_disagreement")},
            weights_by_k=unknown(vectors, vectors),
            sketch=unknown(scores.SKETCH_BINS),
            status=np.full(stars, Status.OK),
            prior=np.full(stars, PriorUsed.NONE),
            pointing_status=np.full(stars, Pointing.NOT_TRIED),
            n_cbv=np.zeros(stars, int),
            n_spikes=np.zeros(stars, int),
            n_jumps=np.zeros(stars, int),
            n_outliers=np.zeros(stars, int),
            sigma_rose=np.zeros(stars, bool),
            noise_rose=np.zeros(stars, bool),
            events=[[] for _ in range(stars)],
        )


class Correction:
    """One star's results. Each attribute reads or writes its row of the same field of `Corrections`."""

    def __init__(self, block: Corrections, row: int) -> None:
        self.__dict__.update(_block=block, _row=row)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._block, name)[self._row]
        return value.item() if isinstance(value, np.generic) else value

    def __setattr__(self, name: str, value: Any) -> None:
        getattr(self._block, name)[self._row] = value
