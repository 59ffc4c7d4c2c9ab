"""Find a star's discontinuities, and remove those that are dropouts."""

from collections.abc import Iterator, Sequence

import numpy as np

from arc2lake import schema
from arc2lake.codes import Kind, Status
from arc2lake.science.correction import Method
from arc2lake.science.cotrend import outliers
from arc2lake.science.jumps import fine, rises, search
from arc2lake.science.jumps.events import Event
from arc2lake.science.linear_model import LinearModel, together
from arc2lake.science.numerics.arrays import Flags, Floats, take_where, widen
from arc2lake.science.numerics.bins import Bins
from arc2lake.science.stage import Curve, Removal, Stage
from arc2lake.science.star import Star

# A basis vector averages hundreds of stars, so a step that they share stands far above its noise.
SHARED_SIGNIFICANCE = 7.0


def remove(curves: Sequence[Curve], method: Method) -> Iterator[Removal | Status]:
    """`jump_flux` is the SAP flux less the dropouts, whatever earlier stages have removed."""
    found: list[search.Found] = [[] for _ in curves]
    if method.settings.jumps:
        shared_bits = method.settings.instrument.shared_event_bits
        found = find_events([_to_search(curve, shared_bits) for curve in curves], curves[0].star.bins)
    for curve, events in zip(curves, found, strict=True):
        if events is None:
            yield Status.NUMERICAL_FAILURE
            continue
        yield _removal(curve, events)


def _removal(curve: Curve, events: list[Event]) -> Removal:
    dropouts = [event for event in events if event.corrected]
    results = {"jump_flux": curve.star.whole_flux, "n_jumps": len(dropouts), "events": events}
    if not dropouts:
        return Removal(results=results)
    terms = together([_terms(event, curve.star) for event in dropouts])
    model = terms.weights @ terms.design
    results["jump_flux"] = curve.star.whole_flux - model
    return Removal(model, terms.variance, terms=lambda: terms, results=results)


def _terms(event: Event, star: Star) -> LinearModel:
    """A dropout's first height is measured over hours, and the one that lasts over days. So each has its own error."""
    shape = event.shape
    first = shape._replace(height=1.0, fading=1.0).flux(star.flux.size)
    lasting = shape._replace(height=1.0, fading=0.0).flux(star.flux.size) - first
    first_err = abs(shape.height) / event.significance
    errors = np.array([first_err, np.fmax(first_err, event.lasting_err)])
    names = [f"dropout_{star.first_cadence + event.at}_{part}" for part in ("first", "lasting")]
    return LinearModel(names, np.array([first, lasting]), np.array([shape.height, shape.lasting]), np.diag(errors**2))


def searched_flux(curve: Curve) -> Floats:
    return curve.flux if curve.residue is None else curve.flux - curve.residue


def _to_search(curve: Curve, shared_bits: int) -> search.Curve:
    star = curve.star
    shared = widen(star.quality & shared_bits != 0, 1, 2)
    for piece in star.pieces[1:]:
        shared[max(0, piece.start - 1) : piece.start + 2] = True
    if curve.steps is not None:
        shared |= curve.steps
    elif curve.channel:
        shared |= curve.channel.shared_steps
    flux = searched_flux(curve)
    usable = curve.usable if curve.residue is None else curve.usable & np.isfinite(flux)
    if usable.any() and (glitches := outliers.glitches(take_where(flux, usable), star.per_hour)).any():
        flux = flux.copy()
        flux[usable.nonzero()[0][glitches]] = np.nan
        usable = usable & np.isfinite(flux)
    return search.Curve(flux, usable, shared, curve.protected)


def find_events(curves: Sequence[search.Curve], bins: Bins) -> list[search.Found]:
    """The discontinuities of each of the curves, with their verdicts."""
    return [
        events and rises.left_in_variable_star(_each_once(events, bins.width), curve.flux, curve.usable, bins)
        for curve, events in zip(curves, fine.find_events(curves, bins), strict=True)
    ]


def _each_once(events: list[Event], reach: int) -> list[Event]:
    """A large step beside an eclipse can be found twice, and both are then measured at its full height."""
    kept: list[Event] = []
    for event in sorted((one for one in events if one.corrected), key=lambda one: -one.significance):
        if not any(abs(event.at - one.at) <= reach and event.shape.height * one.shape.height > 0 for one in kept):
            kept.append(event)
    return [event for event in events if not event.corrected or any(event is one for one in kept)]


def steps_in_vectors(vectors: Floats, bins: Bins) -> Flags:
    """The cadences (N,) at which a channel's basis vectors (K, N) step: there, so do all its stars."""
    steps, nowhere = np.zeros((2, vectors.shape[1]), bool)
    for events in fine.find_events([search.Curve(one, np.isfinite(one), nowhere, nowhere) for one in vectors], bins):
        for event in events or []:  # a vector that was made from a formula has no noise
            steps[event.at] |= event.kind >= Kind.DROPOUT and event.significance > SHARED_SIGNIFICANCE
    return widen(steps, 1, 1)


STAGE = Stage(remove, schema.JUMPS)
