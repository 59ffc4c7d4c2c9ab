"""Find everything that is wrong with a lake, in one pass."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

from arc2lake.bridge import stars
from arc2lake.errors import Arc2LakeError, DamageError, listing
from arc2lake.lake import contents, freshness, shards, vectors
from arc2lake.lake.contents import Contents
from arc2lake.lake.documents import LEDGER, LEDGER_METADATA, METADATA, cubes_of
from arc2lake.lake.groups import CBV, MANIFEST, RAW, RECEIPTS, Group, groups_of, is_node_sound, is_run, run_behind
from arc2lake.lake.index import segments, upkeep
from arc2lake.lake.ledger import inputs, manifest, row_table, runs
from arc2lake.lake.ledger.inputs import Input, Outcome
from arc2lake.lake.ledger.manifest import Manifest
from arc2lake.lake.ledger.row_table import Row, RowTable
from arc2lake.lake.shards import Shard
from arc2lake.lake.store import INDEX, LISTING, NO_LEDGERS, Lake
from arc2lake.pipeline.cluster import Cluster

T = TypeVar("T")
MISSING = DamageError.MISSING
WRONG = DamageError.WRONG
UNFINISHED = "it is unfinished"
OUT_OF_DATE = "it is out of date"


class Fault(NamedTuple):
    key: str  # from the lake's root
    cause: str

    def __str__(self) -> str:
        is_plain = self.cause in (MISSING, WRONG, UNFINISHED, OUT_OF_DATE) and LEDGER not in self.key
        return f"{self.key} {self.cause.removeprefix('it ')}" if is_plain else f"{self.key} is damaged: {self.cause}"


class Check(NamedTuple):
    shard: Shard
    rows: Sequence[Row]  # if it is raw
    digests: dict[str, str]  # what the manifest says of it


class Findings(dict[str, str]):
    """The cause of each damaged key."""

    def attempt(self, read: Callable[[], T]) -> T | None:
        try:
            return read()
        except DamageError as error:
            self.setdefault(error.key, error.cause)
            return None

    def check(self, group: Group, digests: dict[str, str], shard_size: int) -> None:
        def check_one(key: str) -> None:
            self.attempt(partial(group.lake.read_checked, f"{group}/{key}", digests[key], shard_size))

        list(group.lake.each(check_one, digests))

    def within(self, group: Group) -> list[str]:
        """The damaged keys of a group, relative to it."""
        return [key.removeprefix(f"{group}/") for key in self if key.startswith(f"{group}/")]


def find_faults(lake: Lake, cluster: Cluster) -> Findings:
    found = Findings()
    logged = [one for name in inputs.lists(lake) for one in _used(lake, name, found)]
    if lake.read(f"{LEDGER}/{METADATA}") != LEDGER_METADATA:
        found[f"{LEDGER}/{METADATA}"] = f"{MISSING}. {NO_LEDGERS}" if lake.lacks_ledgers else WRONG
    for span in lake.spans():
        groups = list(groups_of(lake, span))
        theirs = [one for one in logged if one.span == span]
        if groups and not is_node_sound(lake, span):
            found[f"{span.node}/{METADATA}"] = "it is missing or wrong"
        expected = {CBV if one.outcome == Outcome.CBV else RAW for one in theirs}
        expected |= {RAW for group in groups if group.name != CBV}
        for name in expected - {group.name for group in groups}:
            found[f"{span.node}/{name}"] = MISSING
        sets = {digest for one in theirs for digest in _digests_in(one)}
        for group in groups:
            sets |= _check_group(group, cluster, found)
        for digest in sets:
            if not vectors.read_kept(lake, digest):
                found[vectors.kept_key(digest)] = "it is missing or fails its checksum"
    is_explained = any(key.endswith(METADATA) and key.count("/") == 2 for key in found)
    if not is_explained and contents.corrected_root(lake, thoroughly=True):
        found[METADATA] = "the root's consolidated metadata does not match the groups"
    _check_index(lake, found)
    return found


def _check_index(lake: Lake, found: Findings) -> None:
    """A part that is out of date is never used, and so is no fault. Nor is a gap that follows from other damage."""
    for segment in segments.listed(lake):
        found.attempt(partial(segment.find, (), None))
    groups = (group for span in lake.spans() for group in groups_of(lake, span))
    if not found and (lacking := [group for group in groups if upkeep.is_owed(group) and upkeep.is_behind(group)]):
        found[INDEX] = f"it lacks {listing(lacking, 3)}"
    if not found and lake.can_list and contents.corrected_listing(lake):
        found[LISTING] = f"it does not agree with {INDEX} and {inputs.FOLDER}"


def _used(lake: Lake, name: str, found: Findings) -> Iterator[Input]:
    listed = found.attempt(lambda: inputs.read_list(lake, name)) or ()
    return (one for one in listed if one.outcome in (Outcome.STAR, Outcome.CBV))


def _digests_in(one: Input) -> list[str]:
    return [each.digest for _, each in vectors.in_file(one.detail, "").values()] if one.outcome == Outcome.CBV else []


def _as_published(group: Group, found: Findings) -> Group:
    """The group with its manifest, if that can be believed. Where it and zarr.json disagree, find which is wrong."""
    if checked := found.attempt(group.checked):
        return checked
    if not (stored := group.stored_manifest()):
        return group
    listed = group.lake.read_root().members(group.span.node).get(str(group), {})
    trial = Findings()
    if group.document() and listed.get("attributes") == group.document()["attributes"]:
        trial.check(group, _small_objects(stored), 1)
    if not trial:
        return replace(group, manifest=stored)
    del found[f"{group}/{METADATA}"]
    found[f"{group}/{MANIFEST}"] = "it belongs elsewhere"
    return group


def _check_group(group: Group, cluster: Cluster, found: Findings) -> set[str]:
    """Returns the digests of the kept vectors that the group relies on."""
    group = _as_published(group, found)
    attributes = group.attributes()
    is_outdated = freshness.is_outdated(Contents.exact(group.lake), str(group), attributes)
    if run_behind(group.name) != group.name and (is_outdated or attributes.get("outdated")):
        return set()  # no reader takes it, and its run is what needs work
    if (is_outdated or not attributes.get("complete")) and not found.within(group):
        found[str(group)] = OUT_OF_DATE if is_outdated or attributes.get("outdated") else UNFINISHED
    if group.manifest:
        small = {key: one for key, one in _small_objects(group.manifest).items() if not key.startswith(RECEIPTS)}
        found.check(group, small, 1)
    if group.name == RAW:
        _check_shards(group, found.attempt(lambda: row_table.read(group)), cluster, found)
    elif is_run(group.name):
        _check_shards(group, None, cluster, found)
        return _check_run(group, found) if attributes.get("complete") else set()
    elif group.name == CBV and group.manifest and group.manifest.is_exact and not found.within(group):
        return {one.digest for one in vectors.describe(group).values()}
    return set()


def _small_objects(described: Manifest) -> dict[str, str]:
    """The digests of all but the shards of cubes."""
    folders = tuple(f"{name}/c/" for name in cubes_of(described.document))
    return {key: digest for key, digest in described.digests.items() if not key.startswith(folders)}


def _check_run(run: Group, found: Findings) -> set[str]:
    if not (record := found.attempt(lambda: runs.load_existing(run))):
        return set()
    with suppress(Arc2LakeError):  # the faults of the raw group are reported with it
        if runs.differs_from_its_stars(run):
            found[str(run)] = OUT_OF_DATE
    for key in (stars.channel_key(*pair) for pair in record.channels.items()):
        found.attempt(partial(stars.read_channel, run, key))
    shown: set[str] = set()
    for span in {one.span_for(run.span) for one in record.vectors.values()}:
        described = Findings().attempt(partial(vectors.describe, Group(run.lake, span, CBV)))
        shown.update(one.digest for one in (described or {}).values())
    return {one.digest for one in record.vectors.values()} - shown


def _check_shards(group: Group, listed: RowTable | None, cluster: Cluster, found: Findings) -> None:
    digests, size = (group.manifest.digests, group.manifest.shard_size) if group.manifest else ({}, 0)
    if names := [key.removeprefix(f"{RECEIPTS}/").removesuffix(".npz") for key in digests if key.startswith(RECEIPTS)]:
        plan = [Shard(group, int(name[:6]), size, size, name[7:]) for name in names]
    elif not (plan := found.attempt(lambda: shards.saved_plan(group)) or []) and group.document():
        found.setdefault(f"{group}/{shards.PLAN}", MISSING)
    if not group.attributes().get("complete"):
        unfinished = {shard.index for shard, _ in shards.unfinished(group, plan)}
        plan = [shard for shard in plan if shard.index not in unfinished]
    listed = listed or RowTable([], 0)
    unchecked = group.sibling(group.name).over(listed.extent)
    cubes = cubes_of(group.document())
    tasks = []
    for shard in plan:
        keys = [f"{RECEIPTS}/{shard.receipt_name}", *map(shard.key, cubes)]
        expected = {key: digests[key] for key in keys if key in digests}
        as_written = replace(shard, group=unchecked, narrower=listed.narrower)
        tasks.append(Check(as_written, listed.rows[shard.rows], expected))
    for _, theirs in cluster.map(f"{group} verify", check_shard, tasks, "stars", lambda task: task.shard.stars):
        found |= theirs


def check_shard(task: Check) -> Findings:
    shard, rows, digests = task
    found = Findings()
    if (receipt := found.attempt(shard.receipt)) is not None:
        shard_digests = shard.digests(receipt)
        digests = shard_digests | {key: one for key, one in digests.items() if one != manifest.SOUND}
    found.check(shard.group, digests, shard.size)
    if rows and all(RECEIPTS in key for key in found):
        extras = row_table.extras_among(rows)
        found.attempt(lambda: row_table.read_curves(replace(shard, stars=len(rows)), rows, extras))
    return found
