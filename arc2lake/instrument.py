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
