"""Reasons, from beyond its own window, to leave a step that looks like a dropout."""

from dataclasses import dataclass

import numpy as np

from arc2lake.codes import Kind, Verdict
from arc2lake.science.arrays import Flags, Floats
from arc2lake.science.compiled import kernel
from arc2lake.science.jumps.classify import LEAST_SIGNIFICANCE, NEAR_CADENCES
from arc2lake.science.jumps.events import Event
from arc2lake.science.jumps.models import HALF_WINDOW
from arc2lake.science.jumps.noise import Whitened
from arc2lake.science.ranks import order_statistics, robust_scale

EDGE_CADENCES = 5
LONGEST_BRIDGED_HOLE = 8
LONG_TRANSIT = 26  # 13 hours: a planet with a period of a year
LONG_ECLIPSE = 245  # 5 days
CONTEXT_CADENCES = 6
ANALOGUES = 9


@dataclass(frozen=True)
class Review:
    """All that was found in one star. `before` and `after` are the curve with its events in, and taken out."""

    events: list[Event]
    before: Whitened
    after: Whitened
    usable: Flags
    shared: Flags
    protected: Flags

    def verdict(self, event: Event) -> Verdict:
        if not event.corrected:
            return event.verdict
        first, last = hole_around(self.usable, event.at)
        if self.protected[first - 1 : last + 1].any():
            return Verdict.MASKED
        if self.shared[first : last + 1].any():
            return Verdict.SHARED
        if last - first > LONGEST_BRIDGED_HOLE or self._beside_gap(event):
            return Verdict.BESIDE_GAP
        others = [other for other in self.events if other is not event]
        if any(_overshadows(other, event) for other in others):
            return Verdict.POOR_FIT
        if self._is_eclipse_edge(event, others):
            return Verdict.PAIRED
        if _recurs(event, others) or self._is_usual_at_this_phase(event):
            return Verdict.RECURS
        return Verdict.CORRECTED

    def _beside_gap(self, event: Event) -> bool:
        """A drop before a gap, or a rise after one, may be a transit whose other edge was not observed."""
        start, stop = self.before.segment_of(event.at)
        lead, trail = event.at - start, stop - event.at
        return min(lead, trail) < EDGE_CADENCES or (lead if event.shape.height > 0 else trail) < LONG_TRANSIT

    def _is_eclipse_edge(self, event: Event, others: list[Event]) -> bool:
        """A drop and a later rise of about its size are an eclipse longer than the window."""
        sign = 1 if event.shape.height > 0 else -1
        for other in filter(_is_step_like, others):
            if 0 < sign * (event.at - other.at) < LONG_ECLIPSE and _alike(-_step(other), _step(event), 0.6):
                return True
        # The other edge may have been too weak to be a candidate.
        reach = 2 * HALF_WINDOW
        side = slice(event.at + 2, event.at + reach) if sign < 0 else slice(max(0, event.at - reach), event.at - 1)
        opposite = float((-sign * self.after.score[side]).max(initial=0.0)) / self.after.spread
        return opposite > 4.2 and _alike(opposite, event.significance, 0.7)

    def _is_usual_at_this_phase(self, event: Event) -> bool:
        """The noise model errs most at eclipses and pulsation peaks: see how it does at similar places."""
        distance = _context_distance(self.before.steps, event.at)
        distance[max(0, event.at - HALF_WINDOW) : event.at + HALF_WINDOW] = np.inf
        elsewhere = np.flatnonzero(self.before.searched & self.usable & (distance < np.inf))
        if elsewhere.size < ANALOGUES:
            return False
        analogues = elsewhere[distance[elsewhere] <= order_statistics(distance[elsewhere], np.array([ANALOGUES - 1]))]
        usual = robust_scale(self.before.score[analogues])
        return bool(usual > 1.5 * self.before.spread and abs(self.before.score[event.at]) < 3.5 * usual)


def hole_around(usable: Flags, at: int) -> tuple[int, int]:
    """The first and last cadence at which a step would fit the usable data just as it does at `at`."""
    first = last = at
    while first > 1 and not usable[first - 1]:
        first -= 1
    while last < usable.size - 1 and not usable[last]:
        last += 1
    return first, last


def _step(event: Event) -> float:
    return event.shapes[Kind.DROPOUT].height


def _alike(one: float, other: float, least_ratio: float) -> bool:
    return one * other > 0 and least_ratio < one / other < 1 / least_ratio


def _is_step_like(event: Event) -> bool:
    deficit = min(event.delta_bic[Kind.DROPOUT :])
    return event.significance > 4.0 and deficit < max(6.0, 0.15 * event.significance**2)


def _overshadows(other: Event, event: Event) -> bool:
    """What the model of a far larger event leaves behind can look like a small step."""
    shape = other.shape
    distance = max(shape.start - event.at, event.at - max(shape.stop, other.at))
    if distance < NEAR_CADENCES and other.significance > 10 * event.significance:
        return True
    is_firmer = other.significance > 3 * event.significance or other.kind >= Kind.DROPOUT
    return distance < HALF_WINDOW and is_firmer and abs(shape.height) > 6 * abs(event.shape.height)


def _recurs(event: Event, others: list[Event]) -> bool:
    """Dropouts are rare and of any size. Many steps of one height, or a near miss among transits, are the star's."""
    firm = [other for other in others if other.significance > LEAST_SIGNIFICANCE]
    if sum(_is_step_like(other) and _alike(_step(other), _step(event), 0.75) for other in firm) >= 3:
        return True
    depth = event.shapes[Kind.TRANSIT].height
    transits = sum(other.kind == Kind.TRANSIT and _alike(other.shape.height, depth, 0.5) for other in firm)
    return transits >= 2 and event.delta_bic[Kind.TRANSIT] < 4.0


@kernel
def _context_distance(steps: Floats, at: int) -> Floats:
    """How unlike the surroundings of each cadence are to those of `at`, leaving out the cadence itself."""
    distance = np.full(steps.size, np.inf)
    inner = distance[CONTEXT_CADENCES : steps.size - CONTEXT_CADENCES]
    for i in range(inner.size):
        inner[i] = 0.0
    for lag in range(-CONTEXT_CADENCES, CONTEXT_CADENCES + 1):
        if lag and 0 <= at + lag < steps.size:
            value, shifted = steps[at + lag], steps[CONTEXT_CADENCES + lag :]
            for i in range(inner.size):
                inner[i] += (shifted[i] - value) ** 2
    return distance
