"""The stars into which signals can be injected."""

import numpy as np

from arc2lake.codes import Status
from arc2lake.lake import harm
from arc2lake.lake.arrays import read_array
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.ledger import row_table
from arc2lake.lake.ledger.row_table import RowTable
from arc2lake.settings import Selection


def eligible_stars(run: Group, selection: Selection) -> tuple[RowTable, list[int]]:
    """The span's rows, and the positions of the selected stars that the run corrected."""
    status = read_array(run, "status")
    if not (listed := row_table.load(run.sibling(RAW))):
        raise run.sibling(RAW).missing(row_table.KEY)
    # A signal is a fraction of the star's flux, which means nothing if that is centred on zero.
    corrected = np.flatnonzero((status == Status.OK) & ~harm.lacks_level(status, read_array(run, "range"))).tolist()
    stars = listed.headers[["channel", "target"]][corrected].tolist()
    return listed, [at for at, star in zip(corrected, stars, strict=True) if selection.has_star(run.span, *star)]
