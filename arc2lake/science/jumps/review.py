"""Decide which steps to remove. The search only names events: here each is judged in the curve as it was observed."""

import math
from dataclasses import dataclass

from arc2lake.codes import Kind, Verdict
from arc2lake.science.jumps import dropout, lookalikes
from arc2lake.science.jumps.events import Event, Shape
from arc2lake.science.jumps.models import SETTLING_HOURS, cut_window, marginalise, rise_and_decay
from arc2lake.science.jumps.noise import Whitened
from arc2lake.science.numerics.arrays import Flags, Floats

# The signal-to-noise ratios that a step needs. Real dropouts are falls, and a thermal recovery is not the star's noise.
FALL = 5.4
FALL_WHILE_SETTLING = 7.0
RISE = 8.5
WORTH_MEASURING = 4.0
FIRM = 8.0
MOST_STRIKE_CHI2 = 12.0  # what a cosmic ray's spike, just before a fall, may add to its evidence
RISE_OVER_FLARE = 6.0  # in BIC

EDGE_HOURS = 2.5
LONGEST_BRIDGED_HOURS = 4
LONG_TRANSIT_HOURS = 13  # a planet with a period of a year
MEASURED_HOURS = (30, 100)  # before and after
LONG_ECLIPSE_HOURS = 200
APART_HOURS = 2
MOST_NEIGHBOURS = 2  # within a day


@dataclass(frozen=True)
class Review:
    """All that was found in one star, and its curve with every event still in. Arrays are (N,)."""

    flux: Floats
    curve: Whitened
    events: list[Event]
    usable: Flags
    shared: Flags
    protected: Flags

    @property
    def per_hour(self) -> float:
        return self.curve.per_hour

    def judged(self, event: Event) -> Event:
        """The event with its verdict and, if it got that far, its measurement."""
        if event.kind < Kind.DROPOUT:
            return event
        if event.significance < WORTH_MEASURING:
            return event._replace(verdict=Verdict.TOO_WEAK)
        if verdict := self._out_of_bounds(event):
            return event._replace(verdict=verdict)
        others = [other for other in self.events if other is not event]
        matrix, score, low = self._window(event, others, *MEASURED_HOURS)
        at = event.shape.peak - low
        fit = dropout.measure(matrix, score, at, math.copysign(1, event.shape.height), self.per_hour)
        noise = max(
            lookalikes.noise_around(fit.leftover, at, self.per_hour),
            lookalikes.noise_at_like_phases(self.curve, self.usable, low + fit.shape.peak, self.per_hour),
        )
        event = self._measured(event, fit, low, noise)

        if not self._stands_out(event, fit.strike_gain / noise**2):
            verdict = Verdict.TOO_WEAK
        elif lookalikes.is_gradual(matrix, score, at, fit, noise, self.per_hour):
            verdict = Verdict.GRADUAL
        elif not self._is_in_the_data(event.shape):
            verdict = Verdict.POOR_FIT
        elif self._is_eclipse_edge(event, others):
            verdict = Verdict.PAIRED
        elif sum(_is_step_of(other, event.shape.height, 0.75) for other in others) >= 3:
            verdict = Verdict.RECURS  # dropouts are rare, and of any size
        else:
            verdict = Verdict.CORRECTED
        return event._replace(verdict=verdict)

    def _cadences(self, hours: float) -> int:
        return round(hours * self.per_hour)

    def _out_of_bounds(self, event: Event) -> Verdict | None:
        first, last = hole_around(self.usable, event.at)
        if self.protected[first - 1 : last + 1].any():
            return Verdict.MASKED
        if self.shared[first : last + 1].any():
            return Verdict.SHARED
        start, stop = self.curve.segment_of(event.at)
        lead = event.at - start
        trail = stop - event.at
        # A fall before a gap, or a rise after one, may be a transit whose other edge was not observed.
        is_half_a_transit = (lead if event.shape.height > 0 else trail) < self._cadences(LONG_TRANSIT_HOURS)
        is_at_edge = min(lead, trail) < self._cadences(EDGE_HOURS)
        if is_half_a_transit or is_at_edge or last - first > self._cadences(LONGEST_BRIDGED_HOURS):
            return Verdict.BESIDE_GAP
        return None

    def _window(self, event: Event, others: list[Event], before: float, after: float) -> tuple[Floats, Floats, int]:
        """Q and Q d over some hours about an event, with its neighbours marginalised; and the first cadence."""
        start, stop = self.curve.segment_of(event.at)
        low = max(start, event.at - self._cadences(before))
        high = min(stop, event.at + self._cadences(after))
        neighbours = self._neighbours(event, others)
        usable = self.usable.copy()
        for other in neighbours:
            if other.kind < Kind.DROPOUT:
                usable[max(0, other.shape.start - 1) : other.shape.stop + 1] = False
        matrix, score = cut_window(
            self.curve.score, usable, self.curve.precision, start, stop, low, high, self.per_hour
        )
        for shape in (other.shape for other in neighbours if other.kind >= Kind.DROPOUT):
            # A step of the other sign stays: it may be the other edge of an eclipse.
            if shape.height * event.shape.height > 0 and low <= shape.start and shape.peak < high:
                rise = shape.peak - shape.start
                share = shape.fading / shape.height
                template = rise_and_decay(high - shape.start, shape.lead, rise, 1.0, share, shape.time)
                marginalise(matrix, score, template, shape.start - low)
        return matrix, score, low

    def _neighbours(self, event: Event, others: list[Event]) -> list[Event]:
        """The events that are things of their own. Where many crowd together, they are the noise."""
        if sum(abs(other.at - event.at) < self._cadences(24) for other in others) > MOST_NEIGHBOURS:
            return []

        def is_apart(other: Event) -> bool:
            start = other.shape.start
            stop = other.shape.stop if other.kind < Kind.DROPOUT else other.at
            # A long dip that starts just after a step may be the rest of the same eclipse.
            margin = (stop - start) / 2 if other.kind == Kind.TRANSIT else 0
            return max(start - event.at, event.at - stop) >= max(margin, self._cadences(APART_HOURS))

        return [other for other in others if other.significance >= FIRM and is_apart(other)]

    def _measured(self, event: Event, fit: dropout.Dropout, low: int, noise: float) -> Event:
        unit = self.curve.unit
        (height, start, peak, fading, time, _, lead) = fit.shape
        event = event.with_shape(Shape(height * unit, low + start, low + peak, fading * unit, time, lead=lead))
        significance = math.sqrt(fit.gain) / noise
        lasting_err = fit.lasting_err * unit * noise
        at = low + (start if lead > 0.5 else peak)
        return event._replace(at=at, significance=significance, lasting_err=lasting_err)

    def _stands_out(self, event: Event, strike_chi2: float) -> bool:
        if event.shape.height > 0:
            return event.significance >= RISE and event.delta_bic[Kind.FLARE] >= RISE_OVER_FLARE
        is_settling = event.at - self.curve.segment_of(event.at)[0] < self._cadences(SETTLING_HOURS)
        spike = min(MOST_STRIKE_CHI2, strike_chi2) if event.shape.lead == 0 else 0.0
        return event.significance**2 + spike >= (FALL_WHILE_SETTLING if is_settling else FALL) ** 2

    def _is_in_the_data(self, shape: Shape) -> bool:
        if lookalikes.is_taller_than_data(self.flux, self.usable, shape, self.per_hour):
            return False
        # Among eclipses, the noise model cannot tell a flare from a rise.
        return shape.height < 0 or not lookalikes.leaves_the_level(self.flux, self.usable, shape, self.per_hour)

    def _is_eclipse_edge(self, event: Event, others: list[Event]) -> bool:
        shape = event.shape
        reach = self._cadences(LONG_ECLIPSE_HOURS)
        for other in others:  # these may lie beyond a gap
            distance = other.at - event.at if shape.height < 0 else event.at - other.at
            if 0 < distance < reach and all(_is_step_of(other, -size, 0.6) for size in (shape.height, shape.lasting)):
                return True
        hours = MEASURED_HOURS[0], LONG_ECLIPSE_HOURS
        matrix, score, low = self._window(event, others, *(hours if shape.height < 0 else reversed(hours)))
        height = shape.height / self.curve.unit
        lasting = shape.lasting / self.curve.unit
        return any(
            margin > lookalikes.noise_at_like_phases(self.curve, self.usable, low + at, self.per_hour)
            for at, margin in lookalikes.other_edges(matrix, score, event.at - low, height, lasting, self.per_hour)
        )


def hole_around(usable: Flags, at: int) -> tuple[int, int]:
    """The first and last cadence at which a step would fit the usable data just as it does at `at`."""
    first = last = at
    while first > 1 and not usable[first - 1]:
        first -= 1
    while last < usable.size - 1 and not usable[last]:
        last += 1
    return first, last


def _is_step_of(event: Event, height: float, least_ratio: float) -> bool:
    """Whether a step of about this height would describe the event, whatever it was named."""
    deficit = min(event.delta_bic[Kind.DROPOUT :])
    own = event.shapes[Kind.DROPOUT].height
    is_step_like = event.significance > 4.8 and deficit < max(6.0, 0.15 * event.significance**2)
    return is_step_like and own * height > 0 and least_ratio < own / height < 1 / least_ratio
