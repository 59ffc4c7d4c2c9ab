"""The second half of an ingest: give a span's new stars their rows, and write the shards that they touch."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from arc2lake import schema
from arc2lake.errors import listing, number_of
from arc2lake.lake import shards
from arc2lake.lake.groups import LOST, Group
from arc2lake.lake.index import upkeep
from arc2lake.lake.ledger import row_table
from arc2lake.lake.ledger.inputs import Outcome, file_name
from arc2lake.lake.ledger.lease import writing
from arc2lake.lake.ledger.row_table import Row, RowTable, ShardTask, files_of
from arc2lake.lake.packed import Packed
from arc2lake.missions import Span
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.ingest import merging, staging
from arc2lake.summary import Summary

SMALL_JOB_CADENCES = 30_000_000  # of all the stars to be written


def commit(
    raw: Group, offered: Sequence[Row], shard_size: int | None, cluster: Cluster, summary: Summary
) -> dict[str, tuple[Outcome, str]]:
    """Take a span's light curves into the lake. Returns what became of each file that was left out, and why."""
    with writing(raw) as raw:
        raw.refuse_if_foreign()
        old = row_table.load(raw) or RowTable([], shard_size or schema.shard_stars(raw.span))
        if strays := merging.strays(raw.span, old, offered):
            offered = Packed(row for row in offered if file_name(row.source, row.member) not in strays)
        rejected = {file: (Outcome.REJECTED, why) for file, why in strays.items()}
        if not offered:
            return rejected
        rows, losers = merging.merge(raw.span, old.rows, offered, summary)
        rows = _with_lost_shards_restaged(raw, old, rows, offered, summary)
        if filled := Packed(row for row in rows[: len(old.rows)] if row.stages_only_extras):
            curves = listing(row_table.extras_among(filled))
            summary.notes.append(f"{raw}: {curves} filled in for {number_of(len(filled), 'star')}.")
        if _differ(rows, old.rows) or not raw.attributes().get("complete"):
            write(raw, old, old.with_rows(rows), cluster, summary)
        upkeep.update(raw)
    return rejected | {file: (Outcome.DUPLICATE, why) for file, why in losers.items()}


def _differ(rows: Sequence[Row], others: Sequence[Row]) -> bool:
    """They are compared as text, since a NaN is not equal to its copy."""
    return len(rows) != len(others) or any(repr(row) != repr(other) for row, other in zip(rows, others, strict=True))


def lost_shards(raw: Group) -> list[int]:
    return list(raw.read_json(LOST) or [])


def _with_lost_shards_restaged(
    raw: Group, old: RowTable, merged: Sequence[Row], offered: Sequence[Row], summary: Summary
) -> Sequence[Row]:
    """The rows by which each lost shard is written again whole, if all its stars were offered."""
    if not (lost := lost_shards(raw)):
        return merged
    rows = list(merged)
    staged = {row.full_key: row.staged for row in offered}

    def restaged(file: Row) -> Row:
        return file._replace(staged=staged[file.full_key], stages_only_extras=False)

    for shard in (shard for shard in old.shards(raw) if shard.index in lost):
        members = rows[shard.rows]
        if all(file.full_key in staged for file in files_of(members)):
            rows[shard.rows] = [row.with_each_file(restaged) for row in members]
        else:
            pairs = zip(old.rows[shard.rows], members, strict=True)
            rows[shard.rows] = [before if row.stages_only_extras else row for before, row in pairs]
            summary.notes.append(f"Shard {shard.index} of {raw} stays damaged: ingest all its stars at once.")
    return rows


def write(raw: Group, old: RowTable, planned: RowTable, cluster: Cluster, summary: Summary) -> None:
    """The plan is saved before any shard changes, so whichever command comes next can finish it.

    Until the end, the group states the digests of only the stars that it had. So its runs stay readable if stars are
    only being added, and are out of date before any of theirs is replaced.
    """
    table = _variables(raw, planned)
    published = raw.attributes().get("stars", 0)
    stated = row_table.stated_digests(raw, old, planned, published)
    raw.mark_incomplete(**stated)
    row_table.save(raw, planned)
    shards.save_plan(raw, plan := planned.shards(raw))
    if not published:
        raw.publish(table, planned.arrays(raw.span), _attributes(planned, complete=False) | stated, planned.shard_size)

    receipts = shards.receipts(raw)
    lost = lost_shards(raw)
    mended = [
        shard
        for shard in plan
        if shard.index in lost and all(file.staged for file in files_of(planned.rows[shard.rows]))
    ]
    waiting = [shard for shard in plan if shard in mended or receipts.get(shard.index) != [shard.receipt_name]]
    tasks = [ShardTask(shard, planned.rows[shard.rows], receipts.get(shard.index, [])) for shard in waiting]
    is_small_job = sum(shard.stars * shard.group.span.extent.size for shard in waiting) <= SMALL_JOB_CADENCES
    for _ in cluster.map(
        f"{raw.span} write", write_shard, tasks, "stars", lambda task: task.shard.stars, is_small_job=is_small_job
    ):
        pass
    note_lost(raw, set(lost) - {shard.index for shard in mended})
    publish_complete(raw, planned)


def note_lost(raw: Group, indices: set[int]) -> None:
    if indices:
        raw.write(LOST, json.dumps(sorted(indices)).encode())
    else:
        raw.remove([LOST])


def publish_complete(raw: Group, listed: RowTable) -> None:
    """Publish a span whose shards are all written."""
    plan = listed.shards(raw)
    shard_digests: dict[str, str] = {}
    for _, digests in raw.lake.each(lambda shard: shard.receipt_and_digests(), plan):
        shard_digests |= digests
    table = _variables(raw, listed)
    attributes = _attributes(listed, complete=True) | row_table.stated_digests(raw, listed, listed, len(listed.rows))
    raw.mark_incomplete()
    row_table.save(raw, listed, is_written=True)
    shards.save_plan(raw, plan)
    raw.publish(table, listed.arrays(raw.span), attributes, listed.shard_size, shard_digests)


def _variables(raw: Group, listed: RowTable) -> schema.Table:
    core = schema.named(schema.raw_with([]), raw.span.product)
    return raw.known(schema.RAW, [*core, *listed.extras])


def _attributes(listed: RowTable, *, complete: bool) -> dict[str, object]:
    places = sorted({row.source if row.member else row.source.rsplit("/", 1)[0] for row in files_of(listed.rows)})
    start = {"start": None if math.isnan(listed.extent.start) else listed.extent.start} if listed.extent else {}
    attributes = {"complete": complete, "stars": len(listed.rows), "inputs": listing(places, 12), **start}
    partly_read = [name for name, count in listed.extras.items() if count < len(listed.rows)]
    return attributes | ({"partly_read": partly_read} if partly_read else {})


def write_shard(task: ShardTask) -> None:
    """Write one shard. Rows that it already had are the same before and after, so a kill part-way loses none."""
    shard = task.shard
    rows = list(task.rows)
    span = task.shard.group.span
    extras = row_table.extras_among(rows)
    variables = schema.cubes(schema.raw_with(extras))
    cubes = {name: np.empty((shard.stars, span.extent.size), one.dtype) for name, one in variables.items()}
    in_shard = [any(file.has_core_in_shard for file in row.files) for row in rows]
    if kept := max((index + 1 for index, is_there in enumerate(in_shard) if is_there), default=0):
        for name, values in row_table.read_curves(replace(shard, stars=kept), rows[:kept], extras).items():
            cubes[name][:kept] = values
    staged = staging.fetch(shard.group.lake, [file.staged for file in files_of(rows) if file.staged])
    for index, row in enumerate(rows):
        if not any(file.staged for file in row.files):
            continue
        gaps = dict.fromkeys(row.curves, _uncovered(span, row))
        for name, variable in variables.items():
            for gap in gaps.get(name, [slice(None)]):
                cubes[name][index, gap] = variable.fill
        for file in row.files:
            if file.staged:
                record = staging.arrays_of(file, span, staged.pop(file.staged))
                window = span.extent.window(file.extent or span.extent)
                for name in file.curves:
                    cubes[name][index, window] = record[name]
    only_fills_extras = not shard.narrower and all(file.has_core_in_shard for file in files_of(rows))
    shard.write(variables, cubes, task.earlier_receipts, schema.CORE_CURVES if only_fills_extras else ())


def _uncovered(span: Span, row: Row) -> list[slice]:
    """The stretches of a row that lie before, between and after its files."""
    windows = [span.extent.window(file.extent or span.extent) for file in row.files]
    starts = [0, *(window.stop for window in windows)]
    stops = [*(window.start for window in windows), span.extent.size]
    return [slice(start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop]
