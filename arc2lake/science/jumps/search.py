"""Find the discontinuities of a block of light curves: scan, classify, and review."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arc2lake.codes import Kind
from arc2lake.science.jumps import gp, noise
from arc2lake.science.jumps.classify import classify
from arc2lake.science.jumps.eclipses import find_eclipses
from arc2lake.science.jumps.events import Event, NoNoise
from arc2lake.science.jumps.models import CLEARLY, HALF_WINDOW_HOURS, cut_window, rise_and_decay
from arc2lake.science.jumps.noise import Whitened
from arc2lake.science.jumps.review import Review, hole_around
from arc2lake.science.numerics.arrays import Flags, Floats, Ints, take, take_where
from arc2lake.science.numerics.compiled import kernel
from arc2lake.science.numerics.ranks import robust_scale

CLIP_SIGMA = 4.0
MOST_CANDIDATES = 60
FEWEST_ECLIPSES = 3
NEAR_HOURS = 3
# A peak of the breakpoint scan is a candidate on this much less evidence from the matched filter.
BREAKPOINT_FAVOUR = 1.25


class Curve(NamedTuple):
    """A light curve to search. Arrays are (N,)."""

    flux: Floats
    usable: Flags  # only these cadences are fitted
    shared: Flags  # no step is corrected at one of these
    protected: Flags  # nor beside one of these


# A curve's discontinuities, in time order and in its units. None if it has too little noise to classify them by.
Found = list[Event] | None


def find_events(curves: Sequence[Curve], per_hour: float) -> list[Found]:
    """For curves with `per_hour` cadences an hour."""
    clipped = [without_spikes(curve.flux, curve.usable) for curve in curves]
    curves = [curve._replace(usable=kept) for curve, (kept, _) in zip(curves, clipped, strict=True)]
    return [
        _with_steps_between_eclipses(events, curve, scatter, per_hour)
        for events, curve, (_, scatter) in zip(_search(curves, per_hour), curves, clipped, strict=True)
    ]


def _with_steps_between_eclipses(events: Found, curve: Curve, scatter: float, per_hour: float) -> Found:
    if events is None:
        return None
    eclipsed, count = find_eclipses(curve.flux, curve.usable, scatter, per_hour)
    if count >= FEWEST_ECLIPSES:
        known = [event.at for event in events if event.corrected]
        between = curve._replace(usable=curve.usable & ~eclipsed, protected=curve.protected | eclipsed)
        if (again := _search([between], per_hour)[0]) is None:
            return None
        for found in again:
            # Filling so many holes makes the noise look smaller than it is, so only plain steps are taken.
            is_plain = found.corrected and abs(found.shape.height) > 2 * scatter
            if is_plain and all(abs(found.at - at) > NEAR_HOURS * per_hour for at in known):
                events = [event for event in events if abs(event.at - found.at) > 2] + [found]
    return sorted(events, key=lambda event: event.at)


def _search(curves: Sequence[Curve], per_hour: float) -> list[Found]:
    """Each step goes through all the curves before the next begins, so that its code stays in the processor's cache."""
    models = [noise.whiten(curve.flux, curve.usable, per_hour) for curve in curves]
    searchable = [(row, curves[row], model) for row, model in enumerate(models) if model]
    eligible = {row: _eligible(curve, model) for row, curve, model in searchable}
    named = {row: _classified(curve, model, eligible[row]) for row, curve, model in searchable}
    judged = {row: _judged(curve, model, named[row]) for row, curve, model in searchable}
    return [judged.get(row, []) for row in range(len(curves))]


def _eligible(curve: Curve, model: Whitened) -> Floats:
    """The factor (N,) by which each cadence's evidence counts in the choice of candidates."""
    cadence, ratio = scan(curve.flux, curve.usable)
    eligible = model.searched.astype(float)
    eligible[cadence[gp.outliers(ratio, model.per_hour)]] *= BREAKPOINT_FAVOUR
    return eligible


def _classified(curve: Curve, model: Whitened, eligible: Floats) -> Found:
    """The candidates, strongest first. Each is taken out before the next is looked for."""
    rest = model._replace(steps=model.steps.copy(), score=model.score.copy())
    remaining = curve.usable.copy()
    events: list[Event] = []
    while len(events) < MOST_CANDIDATES:
        at, strength = _next_candidate(rest.score, eligible, noise.PEAK_SIGNIFICANCE * rest.spread)
        if not strength:
            break
        try:
            event = _classify_at(at, rest, remaining)
        except NoNoise:
            return None
        events.append(event)
        eligible[max(0, min(at, event.at) - 2) : max(at, event.at) + 3] = 0
        if event.kind in (Kind.TRANSIT, Kind.FLARE):
            eligible[max(0, event.shape.start - 2) : event.shape.stop + 3] = 0
        if event.significance > 4.0:
            _take_out(event, rest, remaining)
    return events


def _judged(curve: Curve, model: Whitened, events: Found) -> Found:
    if not events:
        return events
    review = Review(curve.flux, model, events, curve.usable, curve.shared, curve.protected)
    return [placed_in_hole(review.judged(event), curve.flux, curve.usable) for event in events]


def _classify_at(at: int, curve: Whitened, usable: Flags) -> Event:
    (start, stop) = curve.segment_of(at)
    reach = round(HALF_WINDOW_HOURS * curve.per_hour)
    low = max(start, at - reach)
    high = min(stop, at + reach + 1)
    matrix, score = cut_window(curve.score, usable, curve.precision, start, stop, low, high, curve.per_hour)
    return classify(matrix, score, at - low, low, curve.unit, curve.per_hour)


def _subtract(event: Event, curve: Whitened) -> None:
    (start, stop) = curve.segment_of(event.at)
    shape = event.shape
    scale = -1 / curve.unit
    rise = shape.peak - shape.start
    change = rise_and_decay(
        stop - shape.start, shape.lead, rise, scale * shape.height, scale * shape.fading, shape.time
    )
    noise.add_steps(curve.steps, curve.score, curve.precision, change, shape.start, start, stop)


def scan(flux: Floats, usable: Flags) -> tuple[Ints, Floats]:
    """The usable cadences, and the breakpoint ratio at each."""
    cadence = usable.nonzero()[0]
    return cadence, gp.scan(cadence, take(flux, cadence))


def without_spikes(flux: Floats, usable: Flags) -> tuple[Flags, float]:
    """`usable`, less single points far from a three-point running median; and the scatter that says what is far."""
    values = take_where(flux, usable)
    scatter = robust_scale(values[1:] - values[:-1])
    return _clip(flux, usable, CLIP_SIGMA * scatter), scatter


@kernel
def _clip(flux: Floats, usable: Flags, limit: float) -> Flags:
    kept = usable.copy()
    for i in range(1, flux.size - 1):
        rise = flux[i] - flux[i - 1]
        fall = flux[i] - flux[i + 1]
        # The neighbours must agree, or this is the peak of a flare or the bottom of an eclipse.
        least = max(limit, 2.0 * abs(rise - fall))
        is_spike = (abs(rise) > least) & (abs(fall) > least) & usable[i - 1] & usable[i + 1]
        is_strike = (rise > 0) & (fall - rise > 0.5 * limit)  # a cosmic ray that left the flux lower is evidence
        kept[i] &= is_strike | (not is_spike)
    return kept


@kernel
def _next_candidate(score: Floats, eligible: Floats, least: float) -> tuple[int, float]:
    """The strongest eligible cadence, and its strength; or a strength of 0, if none reaches `least`."""
    where = 0
    best = 0.0
    for start in range(0, score.size, 64):
        block = score[start : start + 64]
        weights = eligible[start : start + 64]
        hits = False
        for i in range(block.size):  # vector instructions pass over most blocks at once: 3 times as fast
            hits |= abs(block[i]) * weights[i] > max(best, least)
        for i in range(block.size if hits else 0):
            if abs(block[i]) * weights[i] > max(best, least):
                where = start + i
                best = CLEARLY * abs(block[i]) * weights[i]
    return where, best


def _take_out(event: Event, curve: Whitened, usable: Flags) -> None:
    """Subtract or mask an event, so that it neither hides its neighbours nor passes for one."""
    start, stop = curve.segment_of(event.at)
    shape = event.shape
    if event.kind >= Kind.FLARE:
        _subtract(event, curve)
    if event.kind >= Kind.DROPOUT:
        usable[shape.start : shape.peak] = False
    elif event.kind == Kind.FALSE_ALARM:
        usable[shape.start] = False
    else:
        usable[max(start, shape.start - 1) : min(stop - 1, shape.stop + 1)] = False
    reach = 2 * round(HALF_WINDOW_HOURS * curve.per_hour)
    noise.fill_holes(curve.steps, curve.score, usable, curve.precision, start, stop, event.at - reach, event.at + reach)


def placed_in_hole(event: Event, flux: Floats, usable: Flags) -> Event:
    """The fit cannot tell where in a hole a step fell. The flux that it left out, if there is any, can."""
    if not event.corrected or event.shape.start != event.shape.peak:
        return event
    first, last = hole_around(usable, event.shape.peak)
    if first == last:
        return event
    seen = first - 1 + np.flatnonzero(np.isfinite(flux[first - 1 : last + 1]))
    return event.with_step_at(int(seen[1 + np.argmax(event.shape.height * np.diff(flux[seen]))]))
