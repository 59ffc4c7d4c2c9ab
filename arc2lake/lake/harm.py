"""Which stars of a run need a warning, from the arrays that runs of every method have."""

from typing import Any

import numpy as np

from arc2lake.codes import NOISE_TOLERANCE, STAGES, Status

_SAP, _JUMP, _FINAL = (STAGES.index(stage) for stage in ("sap", "jump", "arc2"))


def lacks_level(status: Any, ranges: Any) -> Any:
    """Whether a star was corrected but has no metrics in ppm, because its flux is centred on zero.

    `status` is (...) and `ranges` is (..., stage), as NumPy or xarray arrays.
    """
    return (status == Status.OK) & np.isnan(ranges[..., _SAP])


def noise_rose(cdpp: Any) -> Any:
    """`noise_rose` from `cdpp` (..., stage), for the runs of methods 1 and 2, which did not store it."""
    return cdpp[..., _FINAL] > NOISE_TOLERANCE * cdpp[..., _JUMP]
