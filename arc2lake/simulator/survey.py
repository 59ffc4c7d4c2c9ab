"""What a simulation observes: the detectors of each of its spans, and the signals that run through them all."""

from collections.abc import Sequence
from typing import NamedTuple

from numpy.random import default_rng

from arc2lake.missions import Product, Span
from arc2lake.missions.products.k2_long import K2_LONG
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.kepler_short import KEPLER_SHORT
from arc2lake.missions.products.tess_qlp import TESS_QLP
from arc2lake.missions.tess import full_frame_exptime
from arc2lake.science.injection.long_signals import Walk, Wave
from arc2lake.science.numerics.arrays import Floats
from arc2lake.simulator import detectors
from arc2lake.simulator.detectors import Detector
from arc2lake.simulator.visits import turned

WAVES = 0.75  # of the slow signals


class View(NamedTuple):
    """One span."""

    span: Span
    detectors: dict[int, tuple[int, Detector]]  # by the channel that was asked for: where its stars now are
    with_vectors: dict[int, Detector]  # by that place, at the cadence of the CBVs

    @property
    def time(self) -> Floats:
        return next(iter(self.detectors.values()))[1].time


class Survey(NamedTuple):
    product: Product
    exptime: int
    jitter: float
    seed: int
    has_several_spans: bool

    def view(self, number: int, channels: Sequence[int]) -> View:
        has_seasons = self.has_several_spans and self.product == KEPLER_LONG
        places = {one: turned(one, detectors.season_of(number) - 1) if has_seasons else one for one in channels}
        made = {channel: self._detector(number, channel) for channel in places.values()}
        is_short = self.product == KEPLER_LONG and self.exptime == KEPLER_SHORT.rounded_exptime
        seen = {channel: detectors.at_short_cadence(one) for channel, one in made.items()} if is_short else made
        span = next(iter(seen.values())).span
        if self.product == TESS_QLP:
            span = TESS_QLP.span(span.number, span.exptime).over(span.extent)
        return View(span, {home: (channel, seen[channel]) for home, channel in places.items()}, made)

    def _detector(self, number: int, channel: int) -> Detector:
        rng = default_rng([self.seed, number, channel])
        of_spacecraft = default_rng([self.seed, number])
        if self.product == K2_LONG:
            return detectors.make_rolling(number, of_spacecraft, rng)
        if self.product == KEPLER_LONG:
            yearly = default_rng([self.seed, detectors.season_of(number), channel, 1])
            return detectors.make_detector(number, rng, yearly if self.has_several_spans else None)
        ccd = detectors.make_ccd(number, full_frame_exptime(number) if self.product == TESS_QLP else self.exptime, rng)
        return detectors.with_jitter(ccd, self.jitter, of_spacecraft) if self.jitter else ccd

    def slow_signal(self, target: int, chance: float, views: Sequence[View]) -> Wave | Walk | None:
        rng = default_rng([self.seed, target, 1])
        days = self.product.drifts.span_days
        if rng.random() >= chance:
            return None
        return (
            Wave.draw(days, rng) if rng.random() < WAVES else Walk.draw(days, views[0].time[0], views[-1].time[-1], rng)
        )
