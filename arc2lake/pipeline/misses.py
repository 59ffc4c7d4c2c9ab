"""Say what a user asked for that has no effect."""

import math
import warnings
from collections.abc import Collection, Mapping

from arc2lake.errors import listing
from arc2lake.lake.ledger.catalog import Row
from arc2lake.missions import KEPLER, Span
from arc2lake.settings import CadenceRange, Ephemeris, Selection, Settings


def of_targets(selection: Selection, found: Collection[int], where: str) -> list[str]:
    absent = sorted(set(selection.targets or ()).difference(found))
    return [f"Targets that are in {where}: {len(absent):,} ({KEPLER.catalog} {listing(absent)})."] if absent else []


def of_masks(settings: Settings, chosen: Mapping[Span, list[Row]]) -> list[str]:
    """`chosen` are the stars to correct, by quarter."""
    if not settings.ephemerides and not settings.exclude:
        return []
    own = {span: settings.for_stars(rows) for span, rows in chosen.items()}
    if settings.ephemerides and not any(one.ephemerides for one in own.values()):
        warnings.warn(f"{listing(chosen, 18)}: no ephemeris is for a star that is being corrected", stacklevel=2)
    touches: dict[Ephemeris | CadenceRange, bool] = (
        dict.fromkeys(settings.exclude, False) if not any(one.exclude for one in own.values()) else {}
    )
    for span, one in own.items():
        masks: list[Ephemeris | CadenceRange] = [*one.ephemerides, *one.exclude]
        for mask in masks:
            touches[mask] = touches.get(mask, False) or _touches(mask, span)
    notes = []
    if idle := [_named(mask) for mask, does in touches.items() if not does]:
        notes.append(f"Warning: masks that touch no cadence of a corrected star: {len(idle):,} ({listing(idle)}).")
    if skipped := sorted({star for rows in chosen.values() for star in settings.skipped_rows_of(rows)}):
        notes.append(f"Warning: not masked, because their row of the table was skipped: {listing(skipped, 20)}.")
    return notes


def _touches(mask: Ephemeris | CadenceRange, span: Span) -> bool:
    if isinstance(mask, CadenceRange):
        return mask.first <= span.last and mask.last >= span.first
    start, stop = span.time_of(span.first) - mask.duration / 2, span.time_of(span.last) + mask.duration / 2
    return bool(mask.epoch + math.ceil((start - mask.epoch) / mask.period) * mask.period <= stop)


def _named(mask: Ephemeris | CadenceRange) -> str:
    what = f"cadences {mask.first}-{mask.last}" if isinstance(mask, CadenceRange) else f"the {mask.period:g}-day period"
    return f"{what} of {KEPLER.star_name(mask.target)}" if mask.target else what
