"""TESS's small and fast motion. It is fitted to what the basis vectors leave or put in, so none is removed twice."""

import numpy as np

from arc2lake import schema
from arc2lake.science import pointing
from arc2lake.science.correction import Method
from arc2lake.science.linear_model import LinearModel
from arc2lake.science.numerics.arrays import Floats
from arc2lake.science.pointing import fitting, terms
from arc2lake.science.pointing.slow_part import blocks_between_gaps, without_lines
from arc2lake.science.stage import Curve, Removal, Stage, for_each

JITTER_HOURS = 4.0  # slower changes are left to the basis vectors, or to the star
FEWEST_JITTER_CADENCES = 12  # in that time
JITTER_KNOT_DAYS = 7.0
_PLAN = fitting.Plan(orders=(4,), longest_hole=0)


def remove(curve: Curve, method: Method) -> Removal:
    settings = method.settings
    if not settings.removes_pointing or not (track := pointing.track_of(curve, settings)):
        return pointing.left_in(curve, settings)
    track = track.without_strays()
    width = max(FEWEST_JITTER_CADENCES, round(JITTER_HOURS * track.per_hour))
    blocks = blocks_between_gaps(track.placed, width)
    design = terms.of_jitter(track, None if curve.trend is None else curve.trend[track.window], blocks)
    knots = track.knots(JITTER_KNOT_DAYS)
    found = fitting.fit(design, curve.flux[track.window], track.fitted, knots, _PLAN)
    if not found.model.any():  # gaps have left the curve too broken up
        return pointing.left_in(curve, settings)

    def fast(values: Floats) -> Floats:
        return np.array([without_lines(row, track.placed, blocks) for row in values], values.dtype)

    def terms_in_full() -> LinearModel:
        changes = np.array([fast(own) for own in fitting.by_knot(design.values, knots)])
        return pointing.linear_model("jitter", model, changes, found, track)

    within = without_lines(found.model, track.placed, blocks)
    model = track.on_all_cadences(within, 0.0)
    return Removal(
        model,
        track.on_all_cadences(fitting.variance(fast(design.values), found.covariances, knots), 0.0),
        noise=pointing.noise_of_unplaced(within, track, 0.0),
        terms=terms_in_full,
        results=pointing.results(curve, model, pointing.status_of(track)),
    )


STAGE = Stage(for_each(remove), schema.POINTING, lambda settings: schema.POSITIONS if settings.removes_pointing else ())
