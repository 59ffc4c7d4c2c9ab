"""TESS's small and fast motion. It is fitted to what the basis vectors leave or put in, so none is removed twice."""

from arc2lake import schema
from arc2lake.science import pointing
from arc2lake.science.correction import Method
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
    model = fitting.fit(design, curve.flux[track.window], track.fitted, track.knots(JITTER_KNOT_DAYS), _PLAN).model
    if not model.any():  # gaps have left the curve too broken up
        return pointing.left_in(curve, settings)
    model = without_lines(model, track.placed, blocks)
    variance = track.on_all_cadences(pointing.fill_unplaced(model, track, 0.0), 0.0) ** 2 if track.unplaced else None
    model = track.on_all_cadences(model, 0.0)
    return Removal(model, variance, results=pointing.results(curve, model, pointing.status_of(track)))


STAGE = Stage(for_each(remove), schema.POINTING, lambda settings: schema.POSITIONS if settings.removes_pointing else ())
