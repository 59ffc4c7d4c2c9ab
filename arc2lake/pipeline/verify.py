"""`arc2lake verify`: check a lake against its own checksums and, if asked, against its sources."""

from collections import defaultdict
from dataclasses import dataclass, field

from distributed import Client

from arc2lake.archive import mast
from arc2lake.archive.products import LightCurve
from arc2lake.archive.reading import Rejected, read_sources
from arc2lake.archive.sources import Source
from arc2lake.errors import Arc2LakeError
from arc2lake.lake import catalog, codec, inputs, runs, schema, shards, stars, vectors
from arc2lake.lake.catalog import Row
from arc2lake.lake.inputs import file_name
from arc2lake.lake.shards import Shard
from arc2lake.lake.store import RAW, Group, Lake, is_run
from arc2lake.pipeline import staging
from arc2lake.pipeline.cluster import Cluster
from arc2lake.storage import Options, PathLike, concurrently

ADVICE = (
    "For an unfinished group, run its command again. For damaged results, use `arc2lake correct --overwrite`. "
    "For a damaged raw or cbv group, delete its folder and ingest again. "
    f"A damaged list in {inputs.FOLDER} can be deleted: the next ingest then reads its files again."
)


@dataclass(frozen=True)
class Comparison:
    sources: list[Source]
    rows: list[Row]
    options: Options = field(repr=False)


def verify(
    lake: PathLike,
    *,
    sources: bool = False,
    client: Client | None = None,
    workers: int | None = None,
    progress: bool = True,
    storage_options: Options | None = None,
    source_options: Options | None = None,
) -> list[str]:
    """Read every object of a lake, and return a sentence for each fault. A sound lake gives an empty list.

    Args:
        sources: Also read every source file again, and compare it with the raw cubes.
        lake, client, workers, progress, storage_options, source_options: As for `ingest`.
    """
    opened, faults = Lake.open(lake, storage_options), []
    with Cluster(client, workers, progress) as cluster:
        for quarter in opened.quarters():
            groups = opened.groups(quarter)
            for group in (
                opened.group(quarter, name) for name in (opened.root / f"q{quarter:02d}").names() if name != "zarr.json"
            ):
                try:
                    if group.name in groups:
                        faults += _verify_group(group, cluster)
                    elif group.name[0] != "." and group.location.names():
                        faults.append(f"{group} is unfinished: it has no zarr.json")
                    if sources and group.name == RAW:
                        faults += _compare_sources(group, cluster, source_options or {})
                except Arc2LakeError as error:
                    faults.append(str(error))
    try:
        inputs.latest(opened, sources=())
    except Arc2LakeError as error:
        faults.append(str(error))
    if opened.is_stale():
        faults.append("the root's consolidated metadata does not match the groups")
    return sorted(faults)


def _verify_group(group: Group, cluster: Cluster) -> list[str]:
    lake, attributes = group.lake, group.attributes()
    if "arc2lake_layout" not in attributes:
        return []
    faults = [] if attributes.get("complete") else [f"{group} is unfinished"]
    checksums, plan = lake.read_json(group.ledger("checksums.json")), shards.saved_plan(group)
    if checksums is None or (not plan and (group.name == RAW or "settings" in attributes)):
        return [f"{group} has lost its record of checksums or shards"]
    objects = {f"{group}/{key}": checksum for key, checksum in checksums.items()}
    faults += filter(
        None, concurrently(lambda pair: _fault(lake, *pair), objects.items(), remote=not lake.root.is_local)
    )
    listed = catalog.load(group) if group.name == RAW else None
    tasks = [(shard, listed.rows[shard.rows] if listed else []) for shard in plan]
    for _, found in cluster.map(f"{group} verify", verify_shard, tasks, [shard.stars for shard in plan], "stars"):
        faults += found
    return faults + _verify_records(group)


def _verify_records(group: Group) -> list[str]:
    """Read what the ledger keeps of a group's vectors and settings, which later commands need."""
    try:
        if not is_run(group.name):
            vectors.describe(group)
        elif group.attributes().get("complete"):
            stars.read_channels(group, runs.load_existing(group).channels)
    except Arc2LakeError as error:
        return [str(error)]
    return []


def _fault(lake: Lake, key: str, checksum: int) -> str | None:
    if (data := lake.read(key)) is None:
        return f"{key} is missing"
    return None if codec.checksum(data) == checksum else f"{key} fails its checksum"


def verify_shard(task: tuple[Shard, list[Row]]) -> list[str]:
    shard, rows = task
    table = schema.RAW if shard.group.name == RAW else schema.RESULT
    try:
        receipt = shard.receipt()
    except Arc2LakeError as error:
        return [str(error)]
    if receipt is None:
        return [f"shard {shard.index} of {shard.group} is not finished"]
    pairs = zip(schema.cubes(table), receipt["checksums"].tolist(), strict=True)
    faults = [fault for name, checksum in pairs if (fault := _fault(shard.group.lake, shard.key(name), checksum))]
    if faults or not rows:
        return faults
    cubes = shard.read(table)
    return [
        f"KIC {row.target} in {shard.group} is not as it was ingested"
        for index, row in enumerate(rows)
        if codec.checksum(b"".join(cube[index].tobytes() for cube in cubes.values())) != row.checksum
    ]


def _compare_sources(raw: Group, cluster: Cluster, options: Options) -> list[str]:
    """The cubes have been checked against each row's checksum, so it is enough that the files match that too."""
    rows = defaultdict(list)
    for row in catalog.load_complete(raw.lake, raw.quarter).rows:
        rows[row.source].append(row)
    if any(source.startswith(mast.light_curves_root({}).url) for source in rows):
        options = mast.anonymous(options)
    batches = staging.batches_of([Source(source) for source in sorted(rows)])
    tasks = [Comparison(batch, [row for source in batch for row in rows[source.url]], options) for batch in batches]
    compared = cluster.map(f"{raw} sources", compare_batch, tasks, [len(task.rows) for task in tasks], "stars")
    return [fault for _, faults in compared for fault in faults]


def compare_batch(task: Comparison) -> list[str]:
    waiting, faults = {(row.source, row.member): row for row in task.rows}, []
    for source, member, product in read_sources(task.sources, task.options):
        if not (row := waiting.pop((source.name, member), None)):
            continue
        file = file_name(row.source, row.member)
        if isinstance(product, Rejected):
            faults.append(f"the source {file} cannot be read: {product.cause}")
        elif not isinstance(product, LightCurve) or staging.row_of(product, row.source, row.member).key != row.key:
            faults.append(f"the source {file} differs from KIC {row.target} in the lake")
    return faults + [f"the source {file_name(*place)} cannot be found" for place in waiting]
