"""A joined curve as the variables of a Dataset."""

from typing import Any

import numpy as np

from arc2lake import schema
from arc2lake.missions import Product
from arc2lake.science.joining.fit import Joined

_MEANINGS = {
    "flux": "corrected flux, joined by one fit",
    "flux_err": "independent noise of the joined flux",
    "trend_err": "uncertainty of the slow changes that were removed",
}


def variables(joined: Joined, product: Product, normalize: bool) -> dict[str, Any]:
    table = schema.named(schema.EVERY_RUN, product)
    found: dict[str, Any] = {}
    for name, meaning in _MEANINGS.items():
        values = getattr(joined, name) * (1.0 if normalize else joined.level)
        attributes = {"units": "1", "long_name": f"{meaning}, over the star's median"}
        found[name] = "cadence", values, attributes if normalize else {"units": table[name].units, "long_name": meaning}
    for name, value in (("suspect", bool(joined.doubts)), ("suspect_reasons", int(joined.doubts))):
        found[name] = (), np.array(value, table[name].dtype), table[name].attributes
    return found
