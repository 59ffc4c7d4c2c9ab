"""What the method assumes of a telescope and its pipeline. Each product has its own values."""

from typing import NamedTuple


class Instrument(NamedTuple):
    shared_event_bits: int = 0  # the quality bits of events that move every star at once
    no_flux_bits: int = 0  # the quality bits of cadences whose flux is not the star's. If masked, they count as missing
    unsteady_bits: int = 0  # the quality bits of cadences during which the telescope moved
    needs_cbvs: bool = True  # or else they are used where there are some, and where they help
    fewest_to_derive: int = 20  # usable stars in a channel
    usual_trend: float = 5e-3  # by how much the first vector moves a star, relative to its flux
    trend_falloff: float = 2.0  # vector k moves it k to this power times less
    broad_prior_stars: int = 0  # a learned prior counts the broad one as this many more stars
    join_gap_hours: float = 0  # if the flux comes in pieces with scales of their own: the shortest gap between two


class Year(NamedTuple):
    """For a telescope that puts each star back on the same pixels in the same quarter of every year."""

    days: float
    first_roll: float  # the time at which a season begins
    decline: float  # the share of its sensitivity that it loses in a year


class Drifts(NamedTuple):
    """What a join across spans assumes. Each star's own sizes are fitted, and so these need only be roughly right.

    A size is a standard deviation, relative to the flux, for an aperture that misses a fifth of the star's light.
    """

    span_days: float = 90.0
    bin_days: float = 1.0
    ramp_days: float = 1.5  # in which the telescope recovers from a gap
    wander_days: float = 12.0  # over which the changes that no other term explains are correlated
    cycle_days: float = 372.5  # after which the instrument does much the same again
    step_bits: int = 0  # the quality bits of cadences at which the pointing steps
    least_missed: float = 0.03  # is added to the share that an aperture misses, for drifts that have other causes
    level: float = 0.05  # the error of a span's level, once CROWDSAP and FLFRCSAP are allowed for
    slope: float = 0.08  # for each pixel that the star moves
    trend: float = 0.02  # from the middle of a span to its end
    ramp: float = 1e-3
    step: float = 1e-3  # at a gap within a span
    wander: float = 5e-4
    year: Year | None = None
