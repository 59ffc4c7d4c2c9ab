"""Rebuild what is damaged from what is sound. Nothing sound is removed, and what needs the sources is left."""

import json
import logging
import re
from collections.abc import Callable, Sequence
from functools import partial

from arc2lake import schema
from arc2lake.bridge import stars
from arc2lake.errors import Arc2LakeError, DamageError, StorageError
from arc2lake.lake import contents, freshness, shards, vectors
from arc2lake.lake.contents import Contents
from arc2lake.lake.documents import LEDGER, LEDGER_METADATA, METADATA, Root, group_document, members_of
from arc2lake.lake.groups import CBV, RAW, RECEIPTS, Group, groups_of, is_run, mend_node, run_behind
from arc2lake.lake.index import upkeep
from arc2lake.lake.ledger import inputs, manifest, row_table, runs
from arc2lake.lake.ledger.lease import writing
from arc2lake.lake.ledger.row_table import Row
from arc2lake.lake.shards import Shard
from arc2lake.lake.store import INDEX, Lake
from arc2lake.pipeline import outdated
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.correct import channels
from arc2lake.pipeline.correct.command import carry_out
from arc2lake.pipeline.correct.planning import Plan, SpanJob
from arc2lake.pipeline.ingest import cbvs, raw
from arc2lake.pipeline.ingest.command import finish_interrupted
from arc2lake.pipeline.verify import rebuilt_rows
from arc2lake.pipeline.verify.faults import Findings
from arc2lake.science.correction import METHOD_VERSION
from arc2lake.summary import Summary

log = logging.getLogger("arc2lake")


def repair(lake: Lake, found: Findings, cluster: Cluster) -> None:
    """A group that a killed command or repair left unfinished is finished too."""
    root = lake.read_root()
    # The index is made again below, and files that the log no longer names are read again by the next ingest.
    lake.remove([key for key in found if key.startswith((f"{inputs.FOLDER}/", f"{INDEX}/"))])
    lake.write(f"{LEDGER}/{METADATA}", LEDGER_METADATA)
    spans = lake.spans()
    groups = [group for span in spans for group in groups_of(lake, span)]
    for group in groups:
        mend_node(lake, group.span)
        if found.within(group):
            _try(group, partial(_mend_metadata, found=found, root=root))
    contents.raise_layout(lake)
    for cbv in (Group(lake, span, CBV) for span in spans):
        _mend_kept_vectors(cbv, found)
        groups += [cbv] if str(cbv) in found and cbv not in groups else []
    # Runs are made from the raw cubes and the vectors, and derived vectors from their run.
    for group in sorted(groups, key=lambda group: (group.name not in (RAW, CBV), group.name)):
        if str(group) in found or found.within(group):
            _try(group, partial(_mend_contents, damaged=found.within(group), cluster=cluster))
    lake.remove([key for key in found if key.startswith(vectors.KEPT)])  # so that the next ingest reads their file
    outdated.announce(lake, spans)
    for group in filter(upkeep.is_behind, groups):
        _try(group, upkeep.update)
    contents.finish(lake, thoroughly=True)


def _try(group: Group, mend: Callable[[Group], None]) -> None:
    try:
        with writing(group) as held:
            mend(held)
    except DamageError as error:
        log.warning("%s cannot be mended yet: %s is damaged: %s.", group, error.key, error.cause)
    except StorageError:
        raise
    except Arc2LakeError as error:
        log.warning("%s cannot be mended yet: %s", group, error)


def _mend_metadata(group: Group, found: Findings, root: Root) -> None:
    """A group's zarr.json has a copy in its manifest or the root's, and each array's has one in the group's."""
    if METADATA in found.within(group):
        stored = group.stored_manifest()
        listed = root.members(group.span.node)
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
        _mend_raw(group, damaged, cluster)
    elif group.name == CBV:
        _mend_vectors(group)
    elif is_run(group.name):
        _mend_run(group, damaged, cluster)
    elif group.name.endswith(".cbv"):
        run = group.sibling(run_behind(group.name))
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


def _mend_raw(group: Group, damaged: list[str], cluster: Cluster) -> None:
    lost = _shards_among(damaged, schema.RAW)
    raw.note_lost(group, lost)
    if not group.attributes().get("complete"):
        finish_interrupted(group, cluster, Summary(""))
    elif any(not _shards_among([key], schema.RAW) for key in damaged):
        is_rebuilt = row_table.KEY in damaged
        # Either the row table or the manifest may be what is damaged, so neither is read through the other.
        if not (listed := rebuilt_rows.table_of(group.checked()) if is_rebuilt else row_table.read(group)):
            raise Arc2LakeError("run its ingest again")
        receipts = shards.receipts(group)
        for shard in listed.shards(group):
            earlier = receipts.get(shard.index, [])
            if shard.index in _receipts_among(damaged) or (is_rebuilt and earlier != [shard.receipt_name]):
                _mend_receipt(shard, listed.rows[shard.rows], earlier, is_lost=shard.index in lost)
        row_table.save(group, listed)  # while there is still a manifest to rebuild it by
        raw.publish_complete(group, listed)


def _mend_receipt(shard: Shard, rows: Sequence[Row], earlier: list[str], *, is_lost: bool) -> None:
    extras = row_table.extras_among(rows)
    variables = shard.group.known(schema.RAW, [*schema.CORE_CURVES, *extras])
    if is_lost:  # an ingest will write the cubes and the receipt again
        shard.write_receipt(dict.fromkeys(variables, manifest.UNKNOWN), {})
    else:
        shard.write(variables, row_table.read_curves(shard, rows, extras), earlier, unchanged=variables)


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
    """Its results are made again from the same inputs. Whether to take up new ones is for the user to say."""
    record = None if runs.RECORD in damaged else Findings().attempt(partial(runs.load, group))
    redo = _shards_among(damaged, schema.RESULT) | _receipts_among(damaged)
    attributes = group.attributes()
    is_outdated = freshness.is_outdated(Contents.exact(group.lake), str(group), attributes)
    is_outdated = is_outdated or bool(record and attributes.get("complete") and runs.differs_from_its_stars(group))
    if record and not is_outdated:
        if record.method_version != METHOD_VERSION:
            raise Arc2LakeError("its method is not this one, so it can only be made again, with --overwrite")
        group.remove([key for key in damaged if key.startswith(stars.CHANNELS)])
        carry_out(
            Plan.make(group, SpanJob.of_record(group.name, record), row_table.load_complete(group)), cluster, redo
        )
        return
    receipts = [
        f"{RECEIPTS}/{name}" for index, names in shards.receipts(group).items() if index in redo for name in names
    ]
    group.remove([*(key for key in damaged if key.startswith(LEDGER)), *receipts, *([] if record else [runs.RECORD])])
    group.mark_incomplete(**{"outdated": True} if is_outdated else {})
    raise Arc2LakeError("run its command again")
