"""Say how many ephemerides matched a star, and which may have been matched or read wrongly."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from arc2lake.errors import listing
from arc2lake.lake.ledger.row_table import Row
from arc2lake.missions import Span
from arc2lake.settings import Ephemeris, Resolved, Settings
from arc2lake.settings.masks import MATCH_DEGREES, bare_epochs, degrees_from, doubts_of, stars_near

NEAR_DEGREES = 3 * MATCH_DEGREES  # as far as 0.8 arcseconds a year takes a star between 2000.0 and 2015.5


def describe(
    settings: Settings,
    chosen: Mapping[Span, Sequence[Row]],
    applied: Mapping[Span, Resolved],
    own: Mapping[Span, Resolved],
) -> list[str]:
    """By span, `applied` are the settings as they apply to its product, and `own` those for its `chosen` stars."""
    in_use = {(span.catalog, one) for span in own for one in own[span].ephemerides if not one.position}
    stars = {(span.catalog, row.target) for span, rows in chosen.items() for row in rows}
    used = {(one.target, one.period, one.duration, name) for catalog, one in in_use for name in ("", catalog.name)}
    signals = {(one.period, one.duration) for _, one in in_use}
    matched = [
        one
        for one in settings.ephemerides
        if (one.target, one.period, one.duration, one.catalog) in used
        or (one.position and (one.period, one.duration) in signals)
    ]
    named = {(catalog, one.target) for catalog, one in in_use}
    masked = {(catalog, target) for catalog, target in stars if named & {(catalog, target), (catalog, 0)}}
    notes = [
        f"Ephemerides: {_count(matched):,} of {_count(settings.ephemerides):,} matched a star. "
        f"Stars with an ephemeris: {len(masked):,} of {len(stars):,}."
    ]
    if single := _count(one for one in matched if math.isinf(one.period)):
        notes[0] += f" Ephemerides with no period, which mask one transit: {single:,}."
    bare = bare_epochs(settings.ephemerides)
    doubted = defaultdict(set)
    for span, resolved in own.items():
        for one in (one for one in resolved.ephemerides if not one.position):
            for doubt in doubts_of(one, span.product, has_zero=one.epoch not in bare):
                doubted[doubt].add(span.catalog.star_name(one.target) if one.target else "every star")
    notes += [f"Warning: {doubt}: {listing(sorted(names), 20)}." for doubt, names in doubted.items()]
    missed = {star for span in chosen for star in _near_misses(span, applied[span], chosen[span], signals)}
    if missed:
        notes.append(
            "Warning: not masked, though an ephemeris is for a position close by. If the star has moved, add its "
            f"number or the columns sy_pmra and sy_pmdec to the table: {listing(sorted(missed), 20)}."
        )
    return notes


def _count(ephemerides: Iterable[Ephemeris]) -> int:
    """A row with a star's numbers in two catalogues gives two ephemerides, and counts once."""
    by_signal: dict[tuple[float, ...], Counter[str]] = defaultdict(Counter)
    for one in ephemerides:
        by_signal[one.epoch, one.period, one.duration][one.catalog] += 1
    return sum(max(catalogs.values()) for catalogs in by_signal.values())


def _near_misses(
    span: Span, settings: Resolved, rows: Sequence[Row], signals: set[tuple[float, float]]
) -> Iterator[str]:
    """The stars near an ephemeris whose position matched none, and so whose signal is not among `signals`."""
    idle = [one.position for one in settings.ephemerides if one.position and (one.period, one.duration) not in signals]
    for index, star in stars_near(idle, rows, NEAR_DEGREES):
        yield f"{span.catalog.star_name(star.target)} ({3600 * degrees_from(star, idle[index]):.1f} arcseconds)"
