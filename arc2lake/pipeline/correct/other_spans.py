"""Check a command's settings against the spans of its run that have already been begun."""

from collections.abc import Mapping
from types import SimpleNamespace

from arc2lake.errors import Arc2LakeError
from arc2lake.lake.contents import Contents
from arc2lake.lake.groups import Group
from arc2lake.lake.index import lookup
from arc2lake.lake.ledger import agreement, recorded, runs
from arc2lake.lake.ledger.recorded import TABLES, Described
from arc2lake.lake.ledger.row_table import RowTable
from arc2lake.missions import Span
from arc2lake.pipeline.correct import refusals
from arc2lake.pipeline.correct.planning import Job, SpanJob
from arc2lake.settings import Resolved


def refuse_second_meaning(
    held: Contents, job: Job, work: Mapping[Span, SpanJob], chosen: Mapping[Span, RowTable], present: list[Span]
) -> None:
    """Tables of masks may differ between spans, as long as each star has the same masks in all of its own."""
    asked = {span: recorded.described(own.settings) for span, own in work.items()}
    kept: dict[Span, Described] = {}
    otherwise_masked: dict[Group, set[int]] = {}
    for span, attributes in held.of(job.name).items():
        if not (before := attributes.get("settings")):
            continue
        if span in work:  # `SpanJob.check` has compared its settings. With other masks, it counts as begun anew
            if not job.overwrite and all(before[table] == asked[span][table] for table in TABLES):
                kept[span] = before
            continue
        run = Group(held.lake, span, job.name)
        settings = job.for_span(span, present).settings
        ours = recorded.described(settings)
        compared = [table for table in TABLES if any(agreement.share_table(table, span, other) for other in work)]
        own = {name: value for name, value in before.items() if name not in TABLES or name in compared}
        for table in (table for table in compared if before[table] != ours[table]):
            if stars := _masked_otherwise(held, run, settings, table):
                otherwise_masked.setdefault(run, set()).update(stars)
            else:
                own[table] = ours[table]
        kept[span] = own
    refusals.refuse_second_meaning(f"the run {job.name!r} of {held.lake.root}", kept, asked)
    for span in work if otherwise_masked else ():
        _refuse_newcomers(Group(held.lake, span, job.name), chosen[span], otherwise_masked)


def _masked_otherwise(held: Contents, run: Group, settings: Resolved, table: str) -> set[int]:
    """The stars of a span whose masks are not those of the settings. 0 stands for every star."""
    if not (record := runs.load(run)):
        return {0}
    masks = [*getattr(settings, table), *getattr(record.settings, table)]
    targets = None if any(getattr(mask, "position", ()) for mask in masks) else {mask.target for mask in masks}
    found = lookup.placed(held, [run.span], targets, with_planned=True)[run.span].stars[["target", "ra", "dec"]]
    stars = [SimpleNamespace(target=target, ra=ra, dec=dec) for target, ra, dec in found.tolist()]
    theirs, ours = (set(getattr(one.for_stars(stars), table)) for one in (record.settings, settings))
    return {mask.target for mask in theirs ^ ours}


def _refuse_newcomers(run: Group, chosen: RowTable, otherwise_masked: Mapping[Group, set[int]]) -> None:
    """A span's own table says nothing of a star that it did not hold when the others' tables grew."""
    record = runs.load(run)
    new = set(chosen.headers["target"].tolist()).difference(record.targets if record else ())
    for other, targets in otherwise_masked.items():
        if other.span.catalog == run.span.catalog and (both := new & targets):
            raise Arc2LakeError(
                f"{run.span.catalog.star_name(min(both))} has other masks in {other} of {run.lake.root} than it would "
                f"get in {run.span}. Give the same tables, or choose another --name."
            )
