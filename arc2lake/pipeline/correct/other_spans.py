"""Check a command's settings against the spans of its run that have already been begun."""

from collections.abc import Mapping
from types import SimpleNamespace

from arc2lake.lake.contents import Contents
from arc2lake.lake.groups import Group
from arc2lake.lake.index import lookup
from arc2lake.lake.ledger import agreement, runs
from arc2lake.lake.ledger.agreement import TABLES, Described
from arc2lake.missions import Span
from arc2lake.pipeline.correct.planning import Job
from arc2lake.settings import Settings


def refuse_second_meaning(held: Contents, job: Job, work: Mapping[Span, Job], present: list[Span]) -> None:
    """Tables of masks may differ between spans, as long as each star has the same masks in all of its own."""
    asked = {span: runs.described(own.settings) for span, own in work.items()}
    kept: dict[Span, Described] = {}
    for span, attributes in held.of(job.name).items():
        if not (recorded := attributes.get("settings")):
            continue
        if span in work:  # `Job.check` has compared its settings. With other masks, it counts as begun anew
            if not job.overwrite and all(recorded[table] == asked[span][table] for table in TABLES):
                kept[span] = recorded
            continue
        settings = job.for_span(span, present).settings
        ours = runs.described(settings)
        compared = [table for table in TABLES if any(agreement.share_table(table, span, other) for other in work)]
        differing = [table for table in compared if recorded[table] != ours[table]]
        alike = _alike_for_its_stars(held, Group(held.lake, span, job.name), settings, differing) if differing else []
        kept[span] = {name: value for name, value in recorded.items() if name not in TABLES or name in compared}
        kept[span] = {**kept[span], **{table: ours[table] for table in alike}}
    agreement.refuse_second_meaning(f"the run {job.name!r} of {held.lake.root}", kept, asked)


def _alike_for_its_stars(held: Contents, run: Group, settings: Settings, tables: list[str]) -> list[str]:
    if not (record := runs.load(run)):
        return []
    masks = [mask for one in (settings, record.settings) for table in tables for mask in getattr(one, table)]
    targets = None if any(getattr(mask, "position", ()) for mask in masks) else {mask.target for mask in masks}
    found = lookup.placed(held, [run.span], targets, with_planned=True)[run.span].stars[["target", "ra", "dec"]]
    stars = [SimpleNamespace(target=target, ra=ra, dec=dec) for target, ra, dec in found.tolist()]
    theirs = record.settings.for_stars(stars)
    ours = settings.for_stars(stars)
    return [table for table in tables if getattr(theirs, table) == getattr(ours, table)]
