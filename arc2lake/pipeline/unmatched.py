"""Say what a user asked for that has no effect, and refuse what could mean two things."""

import math
import warnings
from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import replace

from arc2lake.errors import Arc2LakeError, UsageError, listing
from arc2lake.lake.ledger.row_table import Row
from arc2lake.lake.vectors import Sets
from arc2lake.missions import DEFAULT_PRODUCT, TIME_ZEROS, Catalog, Span
from arc2lake.pipeline import matches
from arc2lake.settings import CadenceRange, Ephemeris, Resolved, Selection, Settings
from arc2lake.settings.masks import from_nearest


def note_absent_targets(selection: Selection, found: Mapping[Catalog, Container[int]], where: str) -> list[str]:
    catalogs = found or {DEFAULT_PRODUCT.catalog: ()}
    absent = defaultdict(list)
    for target in sorted(selection.single_targets):
        if not any(target in catalogs[catalog] and target in selection.targets_in(catalog) for catalog in catalogs):
            searched = selection.named_catalogs.get(target) or sorted(catalog.name for catalog in catalogs)
            absent[" or ".join(searched)].append(target)
    named = "; ".join(f"{catalog} {listing(targets)}" for catalog, targets in absent.items())
    return [f"Targets that are in {where}: {sum(map(len, absent.values())):,} ({named})."] if absent else []


def note_not_observed(absent: Collection[tuple[Span, int]]) -> list[str]:
    """Name the light curves that were sought in the archive, and are not there."""
    if not absent:
        return []
    by_star = defaultdict(list)
    for span, target in sorted(absent):
        by_star[span.catalog.star_name(target)].append(span)
    named = listing(f"{star} ({listing(spans, 3)})" for star, spans in by_star.items())
    note = f"The archive has no light curve of {named}."
    if any(span.product.exptimes for span, _ in absent):
        note += " To look for another kind of light curve, use --exptimes or --authors."
    return [note, *note_only_pixels(span for span, _ in absent)]


def note_only_pixels(spans: Iterable[Span]) -> list[str]:
    lacking = sorted({span for span in spans if span.number in span.product.with_only_pixels})
    return [f"The mission made only pixel files for {listing(lacking)}. Add --pixels to use those."] if lacking else []


def refuse_unused_cbvs(named: Mapping[str, Span], spans: Collection[Span]) -> None:
    """Files for two sectors have similar names, and the lake's own vectors must not hide the mistake."""
    for mission in {span.product.mission for span in spans if span.product.exptimes}:
        theirs = {file: span for file, span in named.items() if span.product.mission == mission}
        if theirs and not {span.observation for span in theirs.values()} & {span.observation for span in spans}:
            files = listing((f"{file} is for {span}" for file, span in sorted(theirs.items())), 4)
            raise Arc2LakeError(f"none of the CBVs given is for {listing(sorted(spans), 18)}: {files}")


def note_unused_cbvs(
    named: Mapping[str, Span], given: Mapping[Span, Sets], stars: Collection[tuple[Span, int]]
) -> list[str]:
    """`given` has the vectors by channel, and `stars` the spans and channels of the stars."""
    offered = {(span.observation, channel) for span in named.values() for channel in given.get(span, ())}
    if not named or not stars or any((span.observation, channel) in offered for span, channel in stars):
        return []
    places = listing(sorted({f"{span} ({span.telescope.channel_name(channel)})" for span, channel in stars}), 4)
    files = listing((f"{file} is for {span}" for file, span in sorted(named.items())), 4)
    return [f"Warning: none of the CBVs given is for the stars of {places}: {files}."]


def check_masks(
    settings: Settings, chosen: Mapping[Span, Sequence[Row]], applied: Mapping[Span, Resolved]
) -> list[str]:
    """`chosen` are the stars to correct, and `applied` the settings as they apply, by span."""
    if not chosen:
        return []
    _refuse_ambiguous(settings, chosen, applied)
    own = {span: applied[span].for_stars(rows) for span, rows in chosen.items()}
    if settings.ephemerides and not any(one.ephemerides for one in own.values()):
        warnings.warn(f"{listing(chosen, 18)}: no ephemeris is for a star that is being corrected", stacklevel=2)
    touches: dict[str, bool] = {}
    as_given = {replace(mask, catalog="") for mask in settings.exclude}
    if not any(one.exclude for one in own.values()):
        touches = {_named(mask, mask.catalog or next(iter(chosen)).catalog.name): False for mask in settings.exclude}
    for span, one in own.items():
        masks: list[Ephemeris | CadenceRange] = [*one.ephemerides, *(mask for mask in one.exclude if mask in as_given)]
        for mask in masks:
            name = _named(mask, span.catalog.name)
            touches[name] = touches.get(name, False) or _touches(mask, span)
    notes = matches.describe(settings, chosen, applied, own) if settings.ephemerides else []
    if idle := [name for name, does in touches.items() if not does]:
        notes.append(f"Warning: masks that touch no cadence of a corrected star: {len(idle):,} ({listing(idle)}).")
    rows = (settings.skipped_rows_of(rows, span.catalog) for span, rows in chosen.items())
    if skipped := sorted({star for some in rows for star in some}):
        notes.append(f"Warning: not masked, because their row of the table was skipped: {listing(skipped, 20)}.")
    return notes


def _refuse_ambiguous(
    settings: Settings, chosen: Mapping[Span, Sequence[Row]], applied: Mapping[Span, Resolved]
) -> None:
    """Each mission has its own star numbers and its own clock, and each cadence length its own cadence numbers."""
    stars = {span: {0, *(row.target for row in rows)} for span, rows in chosen.items()}
    for one in (one for one in settings.ephemerides if not one.catalog):
        catalogs = sorted({span.catalog for span in stars if one.target in stars[span]})
        if len(catalogs) < 2:
            continue
        if one.target:
            raise UsageError(
                f"an ephemeris is for {one.target}, which could be either of two stars: "
                f"write {' or '.join(repr(catalog.star_name(one.target)) for catalog in catalogs)}"
            )
        if not one.clock and len({span.telescope.time_name for span in stars}) > 1:
            clocks = " or ".join(TIME_ZEROS)
            raise UsageError(f"the epoch {one.epoch} is for every star, and could be {clocks}: give a full BJD")
    ranges = {span: set(own.exclude) for span, own in applied.items()}
    for mask in settings.exclude:
        meant = [span for span in stars if mask.catalog in ("", span.catalog.name) and mask.target in stars[span]]
        meant = [span for span in meant if replace(mask, catalog="") in ranges[span]]  # or it has been converted
        if len(series := {span.cadence_days: span for span in meant if _touches(mask, span)}) > 1:
            raise UsageError(
                f"cadences {mask.first}-{mask.last} are in {listing(series.values())}, at other times. "
                "Correct each alone."
            )


def _touches(mask: Ephemeris | CadenceRange, span: Span) -> bool:
    if isinstance(mask, CadenceRange):
        return mask.first <= span.last and mask.last >= span.first
    start = span.time_of(span.first)
    stop = span.time_of(span.last)
    return math.isnan(start) or abs(from_nearest(mask, (start + stop) / 2)) <= (stop - start + mask.duration) / 2


def _named(mask: Ephemeris | CadenceRange, catalog: str) -> str:
    if isinstance(mask, CadenceRange):
        what = f"cadences {mask.first}-{mask.last}"
    else:
        what = f"the transit at {mask.epoch:.2f}" if math.isinf(mask.period) else f"the {mask.period:g}-day period"
    return f"{what} of {catalog} {mask.target}" if mask.target else what
