"""A joined curve as the variables of a Dataset."""

from typing import Any

import numpy as np

from arc2lake import schema
from arc2lake.codes import DECIDED_BY_JOIN, Suspicion
from arc2lake.missions import Product
from arc2lake.science.joining.fit import Joined

_MEANINGS = {
    "flux": "corrected flux, joined by one fit",
    "flux_err": "independent noise of the joined flux",
    "trend_err": "uncertainty of the slow changes that the join removed",
}


def variables(joined: Joined, product: Product, of_spans: Suspicion, normalize: bool) -> dict[str, Any]:
    """`of_spans` are the reasons to distrust any of the spans, each as it was corrected alone."""
    table = schema.named(schema.EVERY_RUN, product)
    found: dict[str, Any] = {}
    for name, meaning in _MEANINGS.items():
        values = np.concatenate(getattr(joined, name)) * (1.0 if normalize else joined.level)
        attributes = {"units": "1", "long_name": f"{meaning}, over the star's median"}
        found[name] = "cadence", values, attributes if normalize else {"units": table[name].units, "long_name": meaning}
    reasons = joined.doubts | of_spans & ~DECIDED_BY_JOIN
    for name, value in (("suspect", bool(reasons)), ("suspect_reasons", int(reasons))):
        found[name] = (), np.array(value, table[name].dtype), table[name].attributes
    return found
