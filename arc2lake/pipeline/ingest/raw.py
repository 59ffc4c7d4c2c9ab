"""The second half of an ingest: give a span's new stars their rows, and write the shards that they touch."""

import json
import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from arc2lake import schema
from arc2lake.errors import listing, number_of
from arc2lake.lake import shards
from arc2lake.lake.groups import LOST, Group
from arc2lake.lake.ledger import row_table, runs
from arc2lake.lake.ledger.inputs import Input, Outcome, file_name
from arc2lake.lake.ledger.lease import writing
from arc2lake.lake.ledger.row_table import Row, RowTable, ShardTask
from arc2lake.missions import Extent, Span
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.ingest import staging
from arc2lake.pipeline.ingest.staging import StagedFile
from arc2lake.summary import Summary

SMALL_JOB_CADENCES = 30_000_000  # of all the stars to be written
MOST_DISAGREEMENT_DAYS = 0.25  # light takes 0.012 days to cross the Earth's orbit


def commit(
    raw: Group, files: list[StagedFile], shard_size: int | None, cluster: Cluster, summary: Summary
) -> list[Input]:
    """Take a span's light curves into the lake, and return what became of each."""
    with writing(raw) as raw:
        raw.refuse_if_foreign()
        old = row_table.load(raw) or RowTable([], shard_size or schema.shard_stars(raw.span))
        strays = _files_of_other_times(raw.span, old.extent, [one.row for one in files if one.row and one.row.extent])
        rejected = [
            one.input._replace(outcome=Outcome.REJECTED, detail=strays[one.input.file])
            for one in files
            if one.input.file in strays
        ]
        if not (files := [one for one in files if one.input.file not in strays]):
            return rejected
        offered = [one.row for one in files if one.row]
        rows, losers = _merge(raw.span, old.rows, offered, summary)
        _restage_lost_shards(raw, old, rows, offered, summary)
        if filled := [row for row in rows if row.stages_only_extras]:
            curves = listing(row_table.extras_among(filled))
            summary.notes.append(f"{raw}: {curves} filled in for {number_of(len(filled), 'star')}.")
        if rows != old.rows or not raw.attributes().get("complete"):
            write(raw, old, old.with_rows(rows), cluster, summary)
    logged = {one.input.file: one.input for one in files}
    logged |= {file: logged[file]._replace(outcome=Outcome.DUPLICATE, detail=why) for file, why in losers.items()}
    return [*logged.values(), *rejected]


def _files_of_other_times(span: Span, held: Extent | None, offered: list[Row]) -> dict[str, str]:
    """Why each file cannot be of its sector, going by the lake's stars or else by the middle one of those offered."""
    extents = sorted(((row.extent, _file(row)) for row in offered if row.extent), key=lambda pair: pair[0][:2])
    if not extents:
        return {}
    sector = held or extents[len(extents) // 2][0]
    causes = {}
    for extent, file in sorted(extents, key=lambda pair: abs(pair[0].first - sector.first)):
        late = extent.start - span.over(sector).time_of(extent.first)
        if not span.could_hold(sector.joined(extent).size):
            causes[file] = (
                f"its cadences, {extent.first} to {extent.last}, are far from those of {span}, "
                f"{sector.first} to {sector.last}"
            )
        elif abs(late) > MOST_DISAGREEMENT_DAYS:
            causes[file] = (
                f"its times are {late:+.1f} days from those of the other stars of {span} at the same cadences"
            )
        else:
            sector = sector.joined(extent)
    return causes


def lost_shards(raw: Group) -> list[int]:
    return list(raw.read_json(LOST) or [])


def _restage_lost_shards(raw: Group, old: RowTable, rows: list[Row], offered: list[Row], summary: Summary) -> None:
    """Change `rows` so that each lost shard is written again whole, if all its stars were offered."""
    if not (lost := lost_shards(raw)):
        return
    staged = {row.full_key: row.staged for row in offered}
    for shard in (shard for shard in old.shards(raw) if shard.index in lost):
        members = rows[shard.rows]
        if all(row.full_key in staged for row in members):
            rows[shard.rows] = [row._replace(staged=staged[row.full_key], stages_only_extras=False) for row in members]
        else:
            pairs = zip(old.rows[shard.rows], members, strict=True)
            rows[shard.rows] = [before if row.stages_only_extras else row for before, row in pairs]
            summary.notes.append(f"Shard {shard.index} of {raw} stays damaged: ingest all its stars at once.")


def _merge(span: Span, old: list[Row], offered: list[Row], summary: Summary) -> tuple[list[Row], dict[str, str]]:
    """The new rows, and why each losing file lost. Rows never move: new stars follow the old, in order of number."""
    rows = list(old)
    position = {row.target: index for index, row in enumerate(old)}
    rivals = defaultdict(list)
    losers: dict[str, str] = {}
    for row in offered:
        rivals[row.target].append(row)
    for target in sorted(rivals):
        held = rows[position[target]] if target in position else None
        # The highest release wins; then a new version of the file that the row came from; then the first by name.
        best = min(
            rivals[target], key=lambda row: (-row.data_release, held is None or _file(row) != _file(held), _file(row))
        )
        if held is None:
            rows.append(best)
            summary.added += 1
        elif held.agrees_with(best):
            rows[position[target]] = _read_again(held, best)
            summary.added += not held.has_core_in_shard
            summary.unchanged += held.has_core_in_shard
        elif (best.data_release, _file(best) == _file(held)) > (held.data_release, False):
            rows[position[target]] = best
            summary.replaced += 1
            if _file(held) != _file(best):
                summary.duplicates[_file(held)] = _why_lost(span, held, best)
        else:
            best = held
        losers |= {_file(row): _why_lost(span, row, best) for row in rivals[target] if row is not best}
    return rows, losers


def _read_again(held: Row, fresh: Row) -> Row:
    """The row of a star whose content is the same as before. It is staged only if its shard lacks something."""
    if not held.has_core_in_shard:
        return fresh
    if held.staged or set(fresh.extras) > set(held.extras):
        return fresh._replace(stages_only_extras=True)
    return fresh._replace(staged=None, extras=held.extras)


def _file(row: Row) -> str:
    return file_name(row.source, row.member)


def _why_lost(span: Span, loser: Row, winner: Row) -> str:
    star = span.catalog.star_name(loser.target)
    if loser.data_release < winner.data_release:
        return f"{star}: data release {winner.data_release} wins over its release {loser.data_release}"
    difference = "is the same" if loser.agrees_with(winner) else "has the same data release but OTHER CONTENT"
    return f"{star}: {_file(winner)} {difference}, and is the one kept"


def write(raw: Group, old: RowTable, planned: RowTable, cluster: Cluster, summary: Summary) -> None:
    """The plan is saved before any shard changes, so whichever command comes next can finish it."""
    table = _variables(raw, planned)
    published = raw.attributes().get("stars", 0)
    replaced = {new.channel for was, new in zip(old.rows[:published], planned.rows, strict=False) if was.key != new.key}
    if planned.narrower:  # every star gets more cadences
        replaced |= {row.channel for row in old.rows[:published]}
    added = {row.channel for row in planned.rows[published:]}
    if is_outdated_now := bool(replaced) or not published:
        summary.notes += runs.mark_outdated(raw, replaced | added)
    elif filled := {row.channel for row in planned.rows if row.stages_only_extras}:
        summary.notes += runs.mark_outdated(raw, filled, only="positions")
    raw.lake.raise_layout()
    raw.mark_incomplete()
    row_table.save(raw, planned)
    shards.save_plan(raw, plan := planned.shards(raw))
    if not published:
        raw.publish(table, planned.arrays(raw.span), _attributes(planned, complete=False), planned.shard_size)

    receipts = shards.receipts(raw)
    lost = lost_shards(raw)
    mended = [shard for shard in plan if shard.index in lost and all(row.staged for row in planned.rows[shard.rows])]
    waiting = [shard for shard in plan if shard in mended or receipts.get(shard.index) != [shard.receipt_name]]
    tasks = [ShardTask(shard, planned.rows[shard.rows], receipts.get(shard.index, [])) for shard in waiting]
    is_small_job = sum(shard.stars * shard.group.span.extent.size for shard in waiting) <= SMALL_JOB_CADENCES
    for _ in cluster.map(
        f"{raw.span} write", write_shard, tasks, "stars", lambda task: task.shard.stars, is_small_job=is_small_job
    ):
        pass
    note_lost(raw, set(lost) - {shard.index for shard in mended})
    publish_complete(raw, planned)
    if added and not is_outdated_now:  # only now, so that finished results stay readable if this ingest never ends
        summary.notes += runs.mark_outdated(raw, added)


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
    rows = [row._replace(staged=None, stages_only_extras=False) for row in listed.rows]
    raw.lake.raise_layout()
    raw.mark_incomplete()
    row_table.save(raw, listed._replace(rows=rows, narrower=()))
    shards.save_plan(raw, plan)
    raw.publish(table, listed.arrays(raw.span), _attributes(listed, complete=True), listed.shard_size, shard_digests)


def _variables(raw: Group, listed: RowTable) -> schema.Table:
    core = schema.named(schema.raw_with([]), raw.span.product)
    return raw.known(schema.RAW, [*core, *row_table.extras_among(listed.rows)])


def _attributes(listed: RowTable, *, complete: bool) -> dict[str, object]:
    places = sorted({row.source if row.member else row.source.rsplit("/", 1)[0] for row in listed.rows})
    start = {"start": None if math.isnan(listed.extent.start) else listed.extent.start} if listed.extent else {}
    attributes = {"complete": complete, "stars": len(listed.rows), "inputs": listing(places, 12), **start}
    extras = row_table.extras_among(listed.rows)
    partly_read = [name for name in extras if not all(name in row.curves for row in listed.rows)]
    return attributes | ({"partly_read": partly_read} if partly_read else {})


def write_shard(task: ShardTask) -> None:
    """Write one shard. Rows that it already had are the same before and after, so a kill part-way loses none."""
    shard = task.shard
    span = task.shard.group.span
    extras = row_table.extras_among(task.rows)
    variables = schema.cubes(schema.raw_with(extras))
    cubes = {name: np.empty((shard.stars, span.extent.size), one.dtype) for name, one in variables.items()}
    if kept := max((index + 1 for index, row in enumerate(task.rows) if row.has_core_in_shard), default=0):
        for name, values in row_table.read_curves(replace(shard, stars=kept), task.rows[:kept], extras).items():
            cubes[name][:kept] = values
    staged = staging.fetch(shard.group.lake, [row.staged for row in task.rows if row.staged])
    for index, row in enumerate(task.rows):
        if row.staged:
            record = staging.arrays_of(row, span, staged.pop(row.staged))
            own = row.extent or span.extent
            read = row.curves
            for name, variable in variables.items():
                if own.size < span.extent.size or name not in read:
                    cubes[name][index] = variable.fill
                if name in read:
                    cubes[name][index, span.extent.window(own)] = record[name]
    only_fills_extras = not shard.narrower and all(row.has_core_in_shard for row in task.rows)
    shard.write(variables, cubes, task.earlier_receipts, schema.CORE_CURVES if only_fills_extras else ())
