"""Jump correction where cadences are much shorter than half an hour.

Steps are found and measured in bins. The cadences themselves then say where each step fell, and whether it was sudden.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arc2lake.codes import Verdict
from arc2lake.science.jumps import search
from arc2lake.science.jumps.events import Event, Shape
from arc2lake.science.jumps.models import TINY
from arc2lake.science.jumps.review import hole_around
from arc2lake.science.jumps.search import Curve, Found
from arc2lake.science.numerics.arrays import Flags, Floats
from arc2lake.science.numerics.bins import Bins

CONTEXT_BINS = 3  # on each side
BASELINE_TERMS = (2, 4, 7, 11)  # of a polynomial; the last follows a pulsation of two hours
RAMP_BINS = (0.5, 1.0, 2.0)
# By how much χ² a step may lose to a ramp, and by how much it must win to be called sudden.
RAMP_MARGIN = 8.0
SUDDEN_MARGIN = 4.0
UPSET_BINS = 0.5  # how far from its flags an upset may move the flux
# While the pointing is poor, the mission drops many single cadences: over this share of those in three hours.
RAGGED_BINS = 6
RAGGED_SHARE = 0.2
# A step that is not seen to be sudden, and that mostly fades, must be this strong: a faint transit looks the same.
FADING_SIGNIFICANCE = 10.0
LIKE_HEIGHTS = (0.6, 1.7)


class _Edge(NamedTuple):
    at: int
    height: float
    lead: float  # in χ², of a step over the best ramp


def find_events(curves: Sequence[Curve], bins: Bins) -> list[Found]:
    """As `search.find_events`, at any cadence length."""
    if bins.width == 1:
        return search.find_events(curves, bins.per_hour)
    kept = [search.without_spikes(curve.flux, curve.usable)[0] for curve in curves]
    coarse = search.find_events([_binned(*pair, bins) for pair in zip(curves, kept, strict=True)], bins.per_hour)
    return [
        found and _Cadences(curve.flux, usable, curve.shared, bins, found).events()
        for curve, usable, found in zip(curves, kept, coarse, strict=True)
    ]


def _binned(curve: Curve, kept: Flags, bins: Bins) -> Curve:
    means = bins.means(curve.flux, kept)
    dumped = bins.any(curve.shared & ~curve.usable)  # ruling these bins out spares measuring the step at each dump
    return Curve(means, np.isfinite(means), dumped, bins.any(curve.protected))


class _Cadences(NamedTuple):
    """A light curve (N,), and the events that were found in its bins."""

    flux: Floats
    usable: Flags
    shared: Flags
    bins: Bins
    found: list[Event]

    def events(self) -> list[Event]:
        return [search.placed_in_hole(self._refined(event), self.flux, self.usable) for event in self.found]

    def _refined(self, coarse: Event) -> Event:
        bins = self.bins
        event = coarse._replace(at=bins.start(coarse.at), shapes=tuple(_stretched(one, bins) for one in coarse.shapes))
        if event.verdict not in (Verdict.CORRECTED, Verdict.PAIRED, Verdict.MASKED, Verdict.BESIDE_GAP, Verdict.RECURS):
            return event
        edge = self._edge(coarse.shape.start, coarse.shape.peak, coarse.shape.height)
        event = _placed(event, edge.at, coarse.shape, bins)
        if event.verdict == Verdict.PAIRED and edge.lead > SUDDEN_MARGIN and not self._has_twin(coarse, edge):
            event = event._replace(verdict=Verdict.CORRECTED)
        if event.corrected and self._is_at_upset(edge):
            return event._replace(verdict=Verdict.SHARED)
        is_doubtful = abs(event.shape.fading) > abs(event.shape.lasting) and event.significance < FADING_SIGNIFICANCE
        if event.corrected and edge.lead < (SUDDEN_MARGIN if is_doubtful else -RAMP_MARGIN):
            return event._replace(verdict=Verdict.GRADUAL)
        return event

    def _is_at_upset(self, edge: _Edge) -> bool:
        (first, last) = hole_around(self.usable, edge.at)
        reach = round(UPSET_BINS * self.bins.width)
        far = RAGGED_BINS * self.bins.width
        before = self.usable[max(0, edge.at - far) : edge.at + 1]
        after = self.usable[max(0, edge.at - 1) : edge.at + far]
        is_ragged = min(before.mean(), after.mean()) < 1 - RAGGED_SHARE
        return bool(is_ragged or self.shared[max(0, first - reach) : last + reach + 1].any())

    def _has_twin(self, coarse: Event, edge: _Edge) -> bool:
        """An eclipse that begins at once ends at once. The rise when the pointing settles is no such end."""
        for other in self.found:
            if (other.at - coarse.at) * edge.height >= 0:
                continue
            for at in {other.at, other.shape.start, other.shape.egress or other.at}:
                twin = self._edge(at, at, -edge.height)
                is_alike = LIKE_HEIGHTS[0] < -twin.height / edge.height < LIKE_HEIGHTS[1]
                if is_alike and twin.lead > -RAMP_MARGIN and not self._is_at_upset(twin):
                    return True
        return False

    def _edge(self, first_bin: int, last_bin: int, sign: float) -> _Edge:
        """The step near some bins that fits best, over a polynomial of no more terms than the star needs."""
        start = self.bins.start
        low = start(first_bin - CONTEXT_BINS)
        high = start(last_bin + CONTEXT_BINS)
        seen = low + np.flatnonzero(self.usable[low:high])
        places = seen[1:][(seen[1:] >= start(first_bin - 1)) & (seen[1:] <= start(last_bin + 1))]
        terms = np.array([count for count in BASELINE_TERMS if 3 * count <= seen.size], int)
        if not places.size or not terms.size:
            return _Edge(start(last_bin), math.nan, -math.inf)
        widths = np.array([1.0, *(max(3.0, share * self.bins.width) for share in RAMP_BINS)])
        templates = np.clip((seen - places[:, None] + 0.5) / widths[:, None, None] + 0.5, 0, 1)  # (widths, places, n)
        powers = np.polynomial.legendre.legvander(2 * (seen - low) / (high - low) - 1, terms[-1] - 1)
        basis = np.linalg.qr(powers)[0]
        flux = self.flux[seen] - self.flux[seen[0]]
        # The last axis of these is the number of terms that the baseline has taken out.
        overlaps = templates @ basis
        weights = flux @ basis
        pulls = (templates @ flux)[..., None] - (overlaps * weights).cumsum(axis=2)[..., terms - 1]
        norms = (templates**2).sum(axis=2)[..., None] - (overlaps**2).cumsum(axis=2)[..., terms - 1]
        gains = np.where(sign * pulls > 0, pulls**2 / norms.clip(TINY), 0.0)
        left = (flux @ flux - (weights**2).cumsum()[terms - 1] - gains.max(axis=(0, 1))).clip(TINY * (flux @ flux))
        best = np.argmin(seen.size * np.log(left) + terms * math.log(seen.size))
        sudden = gains[0, :, best]
        gradual = gains[1:, :, best]
        at = sudden.argmax()
        lead = (sudden[at] - gradual.max()) * (seen.size - terms[best]) / left[best]
        return _Edge(int(places[at]), pulls[0, at, best] / max(TINY, norms[0, at, best]), lead)


def _stretched(shape: Shape, bins: Bins) -> Shape:
    height, start, peak, fading, time, egress, lead = shape
    peak = bins.start(peak + 1) - 1 if egress else bins.start(peak)
    return Shape(height, bins.start(start), peak, fading, time * bins.width, bins.start(egress), lead)


def _placed(event: Event, at: int, coarse: Shape, bins: Bins) -> Event:
    """The bins' fit starts its recovery in the middle of a bin, so the part that fades is followed back to `at`."""
    event = event.with_step_at(at)
    shape = event.shape
    earlier = bins.start(coarse.peak) + (bins.width - 1) / 2 - at
    fading = shape.fading * math.exp(earlier / shape.time)
    return event.with_shape(shape._replace(height=shape.lasting + fading, fading=fading))
