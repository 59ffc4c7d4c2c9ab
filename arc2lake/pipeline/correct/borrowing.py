"""Give a span the vectors of another cadence length or pipeline, of the same quarter or sector."""

import math
from collections.abc import Iterable, Iterator, Mapping, Set

import numpy as np

from arc2lake.lake import vectors
from arc2lake.lake.groups import CBV, Group
from arc2lake.lake.ledger.row_table import Row, RowTable
from arc2lake.lake.vectors import Sets, VectorSet
from arc2lake.missions import Span
from arc2lake.missions.span import SECONDS_IN_A_DAY
from arc2lake.science.cotrend.resampling import Overlay
from arc2lake.science.numerics.sphere import LONGEST_LIGHT_TIME, light_time

MOST_TIMED = 500  # stars of a channel
# TESS's exposures all begin on multiples of this. Rounding to it keeps the result from depending on the stars.
TICK_DAYS = 10 / SECONDS_IN_A_DAY


def in_lake(beside: Group) -> dict[Span, Sets]:
    """What the `cbv` groups of the span's other cadence lengths and pipelines show."""
    others = (span for span in beside.lake.spans() if span.observation == beside.span.observation)
    return {span: vectors.describe(Group(beside.lake, span, CBV)) for span in others if span != beside.span}


def borrow(span: Span, listed: RowTable, channels: Set[int], offered: Mapping[Span, Sets]) -> Sets:
    """The best of the offered sets for each of the channels: of the same length; or else finer; or else coarser."""
    lenders = [lender for lender in offered if lender != span and lender.observation == span.observation]
    borrowed: Sets = {}
    for lender in sorted(lenders, key=lambda one: (one.exptime > span.exptime, abs(one.exptime - span.exptime), one)):
        for channel in offered[lender].keys() & channels - borrowed.keys():
            one = offered[lender][channel]
            if math.isfinite(lag := _lag(span, _sample(listed, channel), lender, one)):
                borrowed[channel] = one._replace(lender=lender.node, lag=lag)
    return borrowed


def _sample(listed: RowTable, channel: int) -> Iterator[Row]:
    members = listed.by_channel[channel]
    return (listed.rows[at] for at in members[:: 1 + members.size // MOST_TIMED].tolist())


def _lag(span: Span, rows: Iterable[Row], lender: Span, one: VectorSet) -> float:
    """Where the span's cadence number 0 falls among the lender's. NaN if the times do not tell."""
    if span.product.fixed_spans:
        return span.lag_behind(lender)
    apart = _spacecraft_zero(span, rows) - (math.nan if one.zero is None else one.zero)
    if span.exptime != lender.exptime:
        return float(np.round(apart / TICK_DAYS)) * TICK_DAYS / lender.cadence_days
    has_own_numbers = abs(apart) > LONGEST_LIGHT_TIME
    return round(apart / lender.cadence_days) if has_own_numbers else 0.0


def _spacecraft_zero(span: Span, rows: Iterable[Row]) -> float:
    """The spacecraft's time at the span's cadence number 0. A star's own times are those at the barycentre."""
    first, start, ra, dec = np.array(
        [(row.extent.first, row.extent.start, row.ra, row.dec) for row in rows if row.extent]
    ).T
    stated = start - first * span.cadence_days
    for zeros in (stated - light_time(span.telescope.time_zero + start, ra, dec), stated):
        if np.isfinite(zeros).any():
            return float(np.nanmedian(zeros))
    return math.nan


def overlay(span: Span, one: VectorSet) -> Overlay:
    """How a span's cadences lie over those of a set, whether that is borrowed or its own."""
    lender = one.span_for(span)
    step = span.cadence_days / lender.cadence_days
    return Overlay(one.lag + step * span.first - one.extent(lender).first, step, span.extent.size)


def by_lender(sets: Mapping[int, VectorSet]) -> dict[str, list[int]]:
    """The channels that have borrowed from each node."""
    nodes = sorted({one.lender for one in sets.values() if one.lender})
    return {node: sorted(channel for channel, one in sets.items() if one.lender == node) for node in nodes}


def described(span: Span, lender: Span) -> str:
    how = "averaged" if lender.exptime < span.exptime else "interpolated" if lender.exptime > span.exptime else "used"
    return f"the CBVs of {lender} are {how} for {span}"
