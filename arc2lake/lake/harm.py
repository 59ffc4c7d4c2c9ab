"""Which stars of a run need a warning, from the arrays that runs of every method have."""

from typing import Any

import numpy as np

from arc2lake.codes import STAGES, Pointing, Status
from arc2lake.missions import Product

_SAP = STAGES.index("sap")


def lacks_level(status: Any, ranges: Any) -> Any:
    """Whether a star was corrected but has no metrics in ppm, because its flux is centred on zero.

    `status` is (...) and `ranges` is (..., stage), as NumPy or xarray arrays.
    """
    return (status == Status.OK) & np.isnan(ranges[..., _SAP])


def has_roll_left(product: Product, star: Any) -> bool:
    """Whether some or all of one star's roll is still in its flux. `star` gives its results by name."""
    return "roll" in product.stages and int(star["pointing_status"]) > Pointing.REMOVED
