"""Rebuild what is damaged from what is sound. Nothing sound is removed, and what needs the sources is left."""

import json
import logging
import math
import re
from collections.abc import Callable
from functools import partial

import numpy as np

from arc2lake import schema
from arc2lake.bridge import stars
from arc2lake.errors import Arc2LakeError, DamageError
from arc2lake.lake import contents, legacy, shards, vectors
from arc2lake.lake.arrays import read_array
from arc2lake.lake.codec import Arrays
from arc2lake.lake.documents import LEDGER, LEDGER_METADATA, METADATA, group_document, members_of
from arc2lake.lake.groups import CBV, RAW, RECEIPTS, Group, cubes_of, groups_of, mend_node
from arc2lake.lake.ledger import inputs, manifest, row_table, runs
from arc2lake.lake.ledger.inputs import Input, Outcome
from arc2lake.lake.ledger.lease import writing
from arc2lake.lake.ledger.row_table import Row, RowTable
from arc2lake.lake.shards import Shard
from arc2lake.lake.store import Lake
from arc2lake.missions import Extent
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.correct import channels
from arc2lake.pipeline.correct.command import compute
from arc2lake.pipeline.correct.planning import Plan, SpanJob
from arc2lake.pipeline.ingest import cbvs, raw
from arc2lake.pipeline.verify.faults import Findings
from arc2lake.science.correction import METHOD_VERSION
from arc2lake.summary import Summary

log = logging.getLogger("arc2lake")


def repair(lake: Lake, found: Findings, cluster: Cluster) -> None:
    lake.remove([key for key in found if key.startswith(f"{inputs.FOLDER}/")])
    lake.write(f"{LEDGER}/{METADATA}", LEDGER_METADATA)
    for span in lake.spans():
        # Runs are made from the raw cubes and the vectors, and derived vectors from their run.
        groups = sorted(groups_of(lake, span), key=lambda group: (group.name not in (RAW, CBV), group.name))
        if groups:
            mend_node(lake, span)
        for group in (group for group in groups if found.within(group)):
            _try(group, _mend_metadata, found)
        _mend_kept_vectors(Group(lake, span, CBV), found)
        if f"{span.node}/{CBV}" in found:
            _try(Group(lake, span, CBV), lambda group, _: _mend_vectors(group), found)
        for group in (group for group in groups if found.within(group)):
            _try(group, lambda group, found: _mend_contents(group, found.within(group), cluster), found)
    lake.remove([key for key in found if key.startswith(vectors.KEPT)])  # so that the next ingest reads their file
    if any(key.startswith(inputs.FOLDER) for key in found):
        _mend_log(lake)
    contents.finish(lake, thoroughly=True)


def _try(group: Group, mend: Callable[[Group, Findings], None], found: Findings) -> None:
    with writing(group) as held:
        try:
            mend(held, found)
        except DamageError as error:
            log.warning("%s cannot be mended yet: %s is damaged: %s.", group, error.key, error.cause)
        except Arc2LakeError as error:
            log.warning("%s cannot be mended yet: %s", group, error)


def _mend_metadata(group: Group, found: Findings) -> None:
    """A group's zarr.json has a copy in its manifest or the root's, and each array's has one in the group's."""
    if METADATA in found.within(group):
        stored = group.stored_manifest()
        listed = group.lake.read_root().members(group.span.node)
        arrays = {path.rsplit("/", 1)[1]: one for path, one in listed.items() if path.startswith(f"{group}/")}
        if not stored and str(group) not in listed:
            return
        group.write_document(stored.document if stored else group_document(listed[str(group)]["attributes"], arrays))
        del found[f"{group}/{METADATA}"]
    copies = {
        f"{name}/{METADATA}": json.dumps(one, indent=2).encode() for name, one in members_of(group.document()).items()
    }
    expected = (Findings().attempt(group.checked) or group).manifest
    for key, data in (copies | {f"{LEDGER}/{METADATA}": LEDGER_METADATA}).items():
        if key in found.within(group) and expected and manifest.matches(data, expected.digests[key], 1):
            group.write(key, data)
            del found[f"{group}/{key}"]


def _mend_contents(group: Group, damaged: list[str], cluster: Cluster) -> None:
    if group.name == RAW:
        _mend_raw(group, damaged)
    elif group.name == CBV:
        _mend_vectors(group)
    elif runs.is_run(group.name):
        _mend_run(group, damaged, cluster)
    elif group.name.endswith(".cbv"):
        run = group.sibling(group.name.removesuffix(".cbv"))
        channels.publish_derived(
            run.over(row_table.load_complete(run).extent), runs.load_existing(run.checked()).channels
        )
    else:
        group.mark_incomplete()
        raise Arc2LakeError("run its `arc2lake inject` again")


def _shards_among(damaged: list[str], table: schema.Table) -> set[int]:
    places = (re.fullmatch(r"([\w*]+)/c/(\d+)/0", key) for key in damaged)
    return {int(place[2]) for place in places if place and place[1] in ("*", *schema.cubes(table))}


def _receipts_among(damaged: list[str]) -> set[int]:
    return {int(key.removeprefix(f"{RECEIPTS}/")[:6]) for key in damaged if key.startswith(RECEIPTS)}


def _mend_raw(group: Group, damaged: list[str]) -> None:
    lost = _shards_among(damaged, schema.RAW)
    raw.note_lost(group, lost)
    if len(damaged) > sum(bool(_shards_among([key], schema.RAW)) for key in damaged):
        is_rebuilt = row_table.KEY in damaged
        listed = _rows_from_arrays(group.checked()) if is_rebuilt else row_table.read(group)
        if not listed or not group.attributes().get("complete"):
            raise Arc2LakeError("run its ingest again")
        receipts = shards.receipts(group)
        for shard in listed.shards(group):
            earlier = receipts.get(shard.index, [])
            if shard.index in _receipts_among(damaged) or (is_rebuilt and earlier != [shard.receipt_name]):
                _mend_receipt(shard, listed.rows[shard.rows], earlier, is_lost=shard.index in lost)
        raw.publish_complete(group, listed)


def _mend_receipt(shard: Shard, rows: list[Row], earlier: list[str], *, is_lost: bool) -> None:
    extras = row_table.extras_among(rows)
    variables = shard.group.known(schema.RAW, [*schema.CORE_CURVES, *extras])
    if is_lost:  # an ingest will write the cubes and the receipt again
        shard.write_receipt(dict.fromkeys(variables, manifest.UNKNOWN), {})
    else:
        shard.write(variables, row_table.read_curves(shard, rows, extras), earlier, unchanged=variables)


def _rows_from_arrays(group: Group) -> RowTable:
    assert group.manifest
    size = group.manifest.shard_size
    headers = {field: read_array(group, name).tolist() for field, name in row_table.header_names(group.span).items()}
    count = len(headers["target"])
    extents: list[Extent | None] = [None] * count
    if not group.span.known_extent:
        cadence = read_array(group, "cadence")
        group = group.over(Extent(int(cadence[0]), int(cadence[-1]), group.attributes()["start"] or math.nan))
        bounds = zip(*(read_array(group, name).tolist() for name in ("first_cadence", "last_cadence")), strict=True)
        extents = [Extent(first, last, group.span.time_of(first)) for first, last in bounds]
    logged = (one for found in inputs.latest(group.lake, outcomes=[Outcome.STAR]).values() for one in found)
    files = {(one.target, one.detail): one for one in logged if one.span == group.span}
    months = {name: read_array(group, name) for name in schema.MONTHS if group.span.product.has_months}

    def completed(row: Row, cubes: Arrays, index: int) -> Row:
        curves = row_table.curves_at(group.span, cubes, index, row.extent)
        file = files.get((row.target, row.logged_detail(group.span)))
        return row._replace(
            checksum=row_table.core_checksum(curves),
            extras=row_table.extra_checksums(curves, _extras_read(group, curves)),
            source=file.source if file else "unknown",
            member=file.member if file else "",
        )

    rows = []
    for index, start in enumerate(range(0, count, size)):
        shard = Shard(group, index, size, min(size, count - start), "")
        cubes = _stored_cubes(shard)
        for position in range(start, start + shard.stars):
            header = {field: values[position] for field, values in headers.items()}
            row = Row(**header, checksum=0, source="", member="", extent=extents[position])
            if months:
                own = {name: values[position] for name, values in months.items()}
                row = Row.of_months(row_table.months_from(row, group.span, own))
            rows.append(row.with_each_file(partial(completed, cubes=cubes, index=position - start)))
    return RowTable(rows, size, group.span.recorded_extent)


def _stored_cubes(shard: Shard) -> Arrays:
    described = shard.group.manifest
    assert described
    names = [name for name in cubes_of(described.document) if shard.key(name) in described.digests]
    return shard.read(shard.group.known(schema.RAW, names))


def _extras_read(group: Group, curves: Arrays) -> list[str]:
    """A blank curve that may never have been read counts as unread, so that the next ingest reads it."""
    in_doubt = group.attributes().get("partly_read", ())
    extras = (name for name in curves if name not in schema.CORE_CURVES)
    return [name for name in extras if name not in in_doubt or np.nan_to_num(curves[name]).any()]


def _mend_log(lake: Lake) -> None:
    """List the stars that no list names, with a stamp that has the next ingest read their files again."""
    known = inputs.latest(lake)
    entries = []
    for span in lake.spans():
        listed = Findings().attempt(partial(row_table.load, Group(lake, span, RAW)))
        for row in row_table.files_of(listed.rows if listed else ()):
            if row.source not in known:
                facts = row.logged_detail(span), span, row.channel, row.target
                entries.append(Input(row.source, row.member, "unknown", Outcome.STAR, *facts))
    if entries:
        inputs.append(lake, entries)


def _mend_kept_vectors(group: Group, found: Findings) -> None:
    for channel, one in (Findings().attempt(lambda: vectors.describe(group)) or {}).items():
        key = vectors.kept_key(one.digest)
        values = Findings().attempt(partial(vectors.read, group, channel, one.digest)) if key in found else None
        if values:
            vectors.keep(group.lake, values)
            del found[key]


def _mend_vectors(group: Group) -> None:
    sets = cbvs.recovered(group) if group.exists() else cbvs.choose(cbvs.logged_files(group), (), Summary(""))
    if not sets:
        raise Arc2LakeError("ingest its CBV file again")
    cbvs.publish(group, sets)


def _mend_run(group: Group, damaged: list[str], cluster: Cluster) -> None:
    if legacy.method_of(group.attributes()) != METHOD_VERSION:
        raise Arc2LakeError("its method is not this one, so it can only be made again, with --overwrite")
    channel_records = [key for key in damaged if key.startswith(stars.CHANNELS)]
    redo = _shards_among(damaged, schema.RESULT) | _receipts_among(damaged)
    record = None if runs.RECORD in damaged else runs.load(group)
    plan = record and Plan.make(group, SpanJob.of_record(group.name, record))
    is_current = plan and plan.attributes["fingerprint"] == group.attributes().get("fingerprint")
    if not plan or not is_current or not group.attributes().get("complete"):
        group.mark_incomplete()
        receipts = [name for index, names in shards.receipts(group).items() if index in redo for name in names]
        group.remove([key for key in damaged if key.startswith(LEDGER)] + [f"{RECEIPTS}/{name}" for name in receipts])
        raise Arc2LakeError("run its command again")
    group.remove(channel_records)
    shards.save_plan(group, plan.shards)
    compute(plan, cluster, Summary(""), redo)
