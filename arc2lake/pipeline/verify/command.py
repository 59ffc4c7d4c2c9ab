"""`arc2lake verify`: check a lake against its own checksums and, if asked, against its sources."""

import logging
from collections import defaultdict
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from arc2lake.archive import mast
from arc2lake.archive.contents import LightCurve
from arc2lake.archive.pixels import PixelFile
from arc2lake.archive.reading import Content, Rejected, read_sources
from arc2lake.archive.sources import Source
from arc2lake.errors import Arc2LakeError, DamageError
from arc2lake.lake.groups import RAW, Group, groups_of
from arc2lake.lake.index import upkeep
from arc2lake.lake.ledger import row_table
from arc2lake.lake.ledger.inputs import file_name
from arc2lake.lake.ledger.row_table import Row
from arc2lake.lake.store import Lake
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.ingest import staging
from arc2lake.pipeline.verify.faults import Fault, find_faults
from arc2lake.pipeline.verify.repair import repair as repair_lake
from arc2lake.storage import Location, Options, PathLike

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("arc2lake")
ADVICE = "`arc2lake verify --repair` rebuilds what it can. A run that is out of date needs `arc2lake correct`."
ADVICE_AFTER_REPAIR = "These need the command that made them. Run it again, and then --repair."


@dataclass(frozen=True)
class Comparison:
    sources: list[Source]
    rows: list[Row]
    options: Options = field(repr=False)


def verify(
    lake: PathLike,
    *,
    sources: bool = False,
    repair: bool = False,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
    storage_options: Options | None = None,
    source_options: Options | None = None,
) -> list[str]:
    """Read every stored object of a lake, and check it against its checksum.

    Args:
        lake: The path or URL of the lake.
        sources: Whether to read every source file again too, and compare it with the lake's copy.
        repair: Whether to rebuild what can be rebuilt without the source files, and to finish what was interrupted. The
            faults that remain are returned.
        client: A Dask client whose cluster does the work. By default the current client is used. If there is none, a
            local cluster is started when the work is large enough to need one.
        workers: The largest number of worker processes for a local cluster. By default there is one for each core.
        progress: Whether to show progress bars on stderr.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.
        source_options: Options that fsspec needs to reach remote sources, such as `{"anon": True}` for a public bucket.

    Returns:
        A list with one sentence for each fault. It is empty if the lake is complete, up to date and undamaged.

    Example:
        >>> arc2lake.verify("k2.zarr")
        []
    """
    try:
        opened = Lake.open(lake, storage_options)
    except DamageError:  # the root's metadata, which is reported with the rest
        opened = Lake(Location.of(lake, storage_options))
    if repair:
        opened.refuse_if_read_only()
    with Cluster(client, workers, progress) as cluster:
        found = find_faults(opened, cluster)
        groups = (group for span in opened.spans() for group in groups_of(opened, span))
        if repair and ((before := dict(found)) or any(map(upkeep.is_behind, groups))):
            repair_lake(opened, found, cluster)
            opened = Lake(opened.root)
            found = find_faults(opened, cluster)
            for key in sorted(before.keys() - found.keys()):
                log.info("Dealt with: %s", Fault(key, before[key]))
        faults = [str(Fault(*pair)) for pair in found.items()]
        for raw in (Group(opened, span, RAW) for span in opened.spans() if sources):
            try:
                faults += _compare_sources(raw, cluster, source_options or {}) if raw.exists() else []
            except Arc2LakeError as error:
                faults.append(f"{raw} cannot be compared with its sources: {error}")
    return sorted(faults)


def _compare_sources(raw: Group, cluster: Cluster, options: Options) -> list[str]:
    """The cubes have been checked against each row's checksum, so it is enough that the files match that too."""
    rows = defaultdict(list)
    for row in row_table.files_of(row_table.load_complete(raw).rows):
        rows[row.source].append(row)
    parts = staging.split_sources([Source(source, is_public=mast.holds(source)) for source in sorted(rows)])
    tasks = [Comparison(part, [row for source in part for row in rows[source.url]], options) for part in parts]
    compared = cluster.map(f"{raw} sources", compare, tasks, "stars", lambda task: len(task.rows))
    return [fault for _, faults in compared for fault in faults]


def compare(task: Comparison) -> list[str]:
    waiting = {(row.source, row.member): row for row in task.rows}
    faults = []
    for source, member, content in read_sources(task.sources, task.options):
        place = source.name, member
        if not (row := waiting.pop(place, None)):
            continue
        file = file_name(row.source, row.member)
        if isinstance(content, Rejected):
            faults.append(f"the source {file} cannot be read: {content.cause}")
        elif not _is_source_of(row, content):
            faults.append(f"the source {file} differs from its row in the lake")
    return faults + [f"the source {file_name(*place)} cannot be found" for place in waiting]


def _is_source_of(row: Row, content: Content) -> bool:
    """Pixels are not measured again, since another machine or version could round or choose otherwise."""
    if isinstance(content, PixelFile):
        return bool(row.stamp and row.stamp.checksum == content.checksum)
    return isinstance(content, LightCurve) and staging.row_of(content, row.source, row.member).agrees_with(row)
