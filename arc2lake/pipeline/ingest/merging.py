"""Which of the files offered for a span its rows take, and why the others are left out."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from arc2lake.lake.ledger.inputs import file_name
from arc2lake.lake.ledger.row_table import Row, RowTable
from arc2lake.lake.packed import Packed
from arc2lake.missions import Extent, Span
from arc2lake.summary import Summary

MOST_DISAGREEMENT_DAYS = 0.25  # light takes 0.012 days to cross the Earth's orbit


def strays(span: Span, old: RowTable, offered: Sequence[Row]) -> dict[str, str]:
    """The files that cannot be what their headers say, each with the cause."""
    if span.product.has_months:
        return _months_of_other_channels(span, old.rows, offered)
    return _files_of_other_times(span, old.extent, offered)


def _months_of_other_channels(span: Span, held: Sequence[Row], offered: Sequence[Row]) -> dict[str, str]:
    channels = {row.target: row.channel for row in (*sorted(offered, key=_file, reverse=True), *held)}
    return {
        _file(
            row
        ): f"it is of channel {row.channel}, but the star's other months of {span} are of {channels[row.target]}"
        for row in offered
        if row.channel != channels[row.target]
    }


def _files_of_other_times(span: Span, held: Extent | None, offered: Sequence[Row]) -> dict[str, str]:
    """Why each file cannot be of its sector, going by the lake's stars or else by the middle one of those offered."""
    if span.product.fixed_spans:
        return {}
    extents = np.fromiter((row.extent for row in offered), list(Extent.__annotations__.items()))
    order = np.lexsort((extents["last"], extents["first"]))
    sector = held or Extent(*extents.item(order[order.size // 2]))
    causes = {}
    for at in order[abs(extents["first"][order] - sector.first).argsort(kind="stable")]:
        extent = Extent(*extents.item(at))
        late = extent.start - sector.start - (extent.first - sector.first) * span.cadence_days
        joined = sector.joined(extent)
        if not span.could_hold(joined.size):
            causes[_file(offered[at])] = (
                f"its cadences, {extent.first} to {extent.last}, are far from those of {span}, "
                f"{sector.first} to {sector.last}"
            )
        elif abs(late) > MOST_DISAGREEMENT_DAYS:
            causes[_file(offered[at])] = (
                f"its times are {late:+.1f} days from those of the other stars of {span} at the same cadences"
            )
        else:
            sector = joined
    return causes


class _Rivals(NamedTuple):
    """Files of one star that cover the same time, of which only one can be kept."""

    held: Row | None
    offered: list[Row]

    def overlap(self, extent: Extent) -> bool:
        return any(row and row.extent and row.extent.overlaps(extent) for row in (self.held, *self.offered))


def merge(
    span: Span, old: Sequence[Row], offered: Sequence[Row], summary: Summary
) -> tuple[Sequence[Row], dict[str, str]]:
    """The new rows, and why each losing file lost. Rows never move: new stars follow the old, in order of number."""
    places = defaultdict(list)
    losers: dict[str, str] = {}
    for at, row in enumerate(offered):
        places[row.target].append(at)

    def merged(held: Row | None, target: int) -> Row:
        files = [offered[at] for at in places.pop(target)]
        if not span.product.has_months:
            return _winner(span, _Rivals(held, files), losers, summary)
        months = _by_month(span, held.months if held else (), files, losers)
        return Row.of_months([_winner(span, rivals, losers, summary) for rivals in months])

    rows = Packed(merged(row, row.target) if row.target in places else row for row in old)
    for target in sorted(places):
        rows.append(merged(None, target))
    return rows, losers


def _by_month(span: Span, held: Sequence[Row], offered: list[Row], losers: dict[str, str]) -> list[_Rivals]:
    """The shortest files come first, so that one into which several months were stitched loses to those months."""
    months = [_Rivals(month, []) for month in held]
    for row in sorted(offered, key=lambda row: (row.extent and row.extent.size, _file(row))):
        same_time = [rivals for rivals in months if row.extent and rivals.overlap(row.extent)]
        if len(same_time) > 1:
            losers[_file(row)] = f"{span.catalog.star_name(row.target)}: it overlaps several months that are kept"
        elif same_time:
            same_time[0].offered.append(row)
        else:
            months.append(_Rivals(None, [row]))
    return months


def _winner(span: Span, rivals: _Rivals, losers: dict[str, str], summary: Summary) -> Row:
    """The highest release wins; then the latest issue; then a change to the held file; then the first by name."""
    held, offered = rivals
    if held and not offered:
        return held

    def standing(row: Row) -> tuple[int, int, bool]:
        return row.data_release, _version(span, row), bool(held and _file(row) == _file(held))

    kept = best = max(sorted(offered, key=_file), key=standing) if offered[1:] else offered[0]
    if held is None:
        summary.added += 1
    elif held.agrees_with(best) and _version(span, best) >= _version(span, held):
        kept = _read_again(held, best)
        summary.added += not held.has_core_in_shard
        summary.unchanged += held.has_core_in_shard
    elif standing(best) > (*standing(held)[:2], False):
        summary.replaced += 1
        if _file(held) != _file(best):
            summary.duplicates[_file(held)] = _why_lost(span, held, best)
    else:
        kept = best = held
    losers |= {_file(row): _why_lost(span, row, best) for row in offered if row is not best}
    return kept


def _read_again(held: Row, fresh: Row) -> Row:
    """The row of a star whose content is the same as before. It is staged only if its shard lacks something."""
    if not held.has_core_in_shard:
        return fresh
    if held.staged or set(fresh.extras) > set(held.extras):
        return fresh._replace(stages_only_extras=True)
    return fresh._replace(staged=None, extras=held.extras)


def _file(row: Row) -> str:
    return file_name(row.source, row.member)


def _version(span: Span, row: Row) -> int:
    return span.product.archive.version_of(_file(row))


def _why_lost(span: Span, loser: Row, winner: Row) -> str:
    star = span.catalog.star_name(loser.target)
    if loser.data_release < winner.data_release:
        return f"{star}: data release {winner.data_release} wins over its release {loser.data_release}"
    if _version(span, loser) < _version(span, winner):
        return f"{star}: version {_version(span, winner)} wins over its version {_version(span, loser)}"
    difference = "is the same" if loser.agrees_with(winner) else "has the same data release but OTHER CONTENT"
    return f"{star}: {_file(winner)} {difference}, and is the one kept"
