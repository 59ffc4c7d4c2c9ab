"""`arc2lake ingest`: from files to raw cubes."""

import os
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache

from distributed import Client

from arc2lake.archive import mast
from arc2lake.archive.sources import Source, discover
from arc2lake.errors import Arc2LakeError, UsageError, listing
from arc2lake.lake import catalog, inputs, schema
from arc2lake.lake.inputs import Input, Outcome
from arc2lake.lake.store import CBV, RAW, Lake
from arc2lake.pipeline import raw, staging
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.summary import Summary, counted, named
from arc2lake.settings import Selection
from arc2lake.storage import Location, Options, PathLike

Paths = PathLike | Iterable[PathLike]
_USABLE = (Outcome.STAR, Outcome.DUPLICATE, Outcome.CBV)


@dataclass(frozen=True)
class Request:
    """What to ingest."""

    sources: Paths
    cbv: Paths | None
    selection: Selection
    options: Options = field(repr=False)
    shard_size: int
    fetch_cbvs: bool = True

    def __post_init__(self) -> None:
        if not 1 <= self.shard_size <= 4096:
            raise UsageError(f"a shard holds 1 to 4096 stars, not {self.shard_size}")


def ingest(
    sources: Paths,
    lake: PathLike,
    *,
    cbv: Paths | None = None,
    select: Selection | None = None,
    client: Client | None = None,
    workers: int | None = None,
    progress: bool = True,
    storage_options: Options | None = None,
    source_options: Options | None = None,
    shard_size: int = schema.SHARD_STARS,
) -> Summary:
    """Read light curves and CBV files into a lake, which is created if need be. Calling it again adds what is new.

    Args:
        sources: Files, folders, globs, tarballs, lists of URLs or fsspec URLs; or "mast" for the public archive.
        lake: The lake's path or URL.
        cbv: CBV files, or folders of them.
        select: Which stars to take.
        client: A Dask client. By default Dask's current one, or else a local cluster.
        workers: The most workers for a local cluster.
        progress: Show progress bars on stderr.
        storage_options: fsspec options for the lake.
        source_options: fsspec options for the sources.
        shard_size: Stars in a shard, for quarters that the lake does not have yet.
    """
    request = Request(sources, cbv, select or Selection(), source_options or {}, shard_size)
    with Cluster(client, workers, progress) as cluster:
        return ingest_on(cluster, request, lake, storage_options)[1]


def ingest_on(
    cluster: Cluster, request: Request, path: PathLike, storage_options: Options | None
) -> tuple[Lake, Summary, set[int]]:
    """Returns the lake, the summary, and the quarters that the sources are about."""
    started, selection = time.time(), request.selection
    asked, cbv_files, options = _find(request, cluster)
    if not asked:
        raise Arc2LakeError(f"found no files in {listing(Location.of(path) for path in _as_list(request.sources))}")
    sources = sorted({source.name: source for source in cbv_files + asked}.values())
    lake = Lake.open(path, storage_options, create=True)
    summary = Summary(str(lake.root))

    logged = inputs.latest(lake, {source.name for source in sources})
    settled = _settled(lake, sources, logged, selection)
    batches = list(staging.earlier_batches(lake, selection, sources))
    staged = {offer.input.source for batch in batches for offer in batch.offers}
    unread = [source for source in sources if source.name not in settled and source.name not in staged]
    tasks = [staging.Reading(lake, batch, selection, options) for batch in staging.batches_of(unread)]
    sizes = [len(task.sources) for task in tasks]
    batches += [batch for _, batch in cluster.map("read", staging.read_batch, tasks, sizes, "files")]

    by_quarter, found = defaultdict(list), []
    for offer in {offer.input[:2]: offer for batch in batches for offer in batch.offers}.values():
        if offer.input.source in settled:
            continue
        if offer.row or offer.vectors:
            by_quarter[offer.input.quarter].append(offer)
        else:
            found.append(offer.input)
    for quarter in sorted(by_quarter):
        found += raw.commit(lake, quarter, by_quarter.pop(quarter), request.shard_size, cluster, summary)
    if news := [
        one for source, group in inputs.by_source(sorted(found)).items() if group != logged.get(source) for one in group
    ]:
        inputs.append(lake, news)
    staging.discard(lake, batches)
    lake.consolidate()
    lake.sweep(before=started)

    earlier = [one for source in settled for one in logged[source]]
    summary.unchanged += sum(one.outcome == Outcome.STAR and staging.is_selected(one, selection) for one in earlier)
    return lake, summary, _account(found + earlier, {source.name for source in asked}, selection, summary)


def _as_list(paths: Paths | None) -> list[str]:
    return [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths or [])]


def _find(request: Request, cluster: Cluster) -> tuple[list[Source], list[Source], Options]:
    """The files of the sources, those of `cbv`, and the options to read them with."""
    paths, quarters, targets = _as_list(request.sources), request.selection.quarters, request.selection.targets
    options = mast.anonymous(request.options) if mast.KEYWORD in paths else request.options
    sources = discover([path for path in paths if path != mast.KEYWORD], options)
    cbv_files = discover(_as_list(request.cbv), options)
    if mast.KEYWORD not in paths:
        return sources, cbv_files, options
    if not quarters:
        raise UsageError("the source 'mast' needs --quarters")
    root = mast.light_curves_root(options)
    if targets is not None:
        sources += mast.light_curves(root, quarters, targets)
    else:
        tasks = [(prefix, quarters) for prefix in mast.prefixes(root)]
        for _, listed in cluster.map("list", mast.list_prefix, tasks, [1] * len(tasks), "folders"):
            sources += listed
    return sources, cbv_files or mast.cbv_files(quarters) * request.fetch_cbvs, options


def _settled(lake: Lake, sources: list[Source], logged: dict[str, list[Input]], selection: Selection) -> set[str]:
    """The sources that need no reading: unchanged, and with what they gave still in the lake."""

    @cache
    def held(quarter: int) -> tuple[set[tuple[str, str]], set[int], bool]:
        cubes = lake.group(quarter, RAW)
        listed = catalog.load(cubes) if cubes.attributes().get("complete") else None
        rows = listed.rows if listed else []
        return {(row.source, row.member) for row in rows}, {row.target for row in rows}, CBV in lake.groups(quarter)

    def is_in_lake(one: Input) -> bool:
        files, targets, has_cbvs = held(one.quarter)
        return {Outcome.STAR: one[:2] in files, Outcome.DUPLICATE: one.target in targets}.get(
            Outcome(one.outcome), has_cbvs
        )

    return {
        source.name
        for source in sources
        if (found := logged.get(source.name))
        and staging.is_settled(found, source.stamp, selection)
        and all(is_in_lake(one) for one in found if one.outcome in _USABLE)
    }


def _account(found: list[Input], asked: set[str], selection: Selection, summary: Summary) -> set[int]:
    """Count what was not ingested, and insist that something of the sources `asked` for was."""
    usable = [one for one in found if one.outcome in _USABLE and staging.is_selected(one, selection)]
    seen = {(one.quarter, one.target) for one in found if one.outcome != Outcome.NOT_OBSERVED}
    seen |= {mast.identify(one.source) for one in found if one.outcome == Outcome.REJECTED}
    summary.not_observed = len(
        {(one.quarter, one.target) for one in found if one.outcome == Outcome.NOT_OBSERVED} - seen
    )
    summary.unselected = sum(
        bool(one.target) and one.outcome != Outcome.NOT_OBSERVED and not staging.is_selected(one, selection)
        for one in found
    )
    summary.skipped = Counter(one.detail for one in found if one.outcome == Outcome.SKIPPED)
    summary.rejected = {one.file: one.detail for one in found if one.outcome == Outcome.REJECTED}
    summary.duplicates |= {one.file: one.detail for one in found if one.outcome == Outcome.DUPLICATE}
    if not any(one.source in asked for one in usable):
        others = {
            "not selected": summary.unselected,
            "not observed": summary.not_observed,
            "rejected": len(summary.rejected),
        }
        what = counted({**summary.skipped, **others})
        raise Arc2LakeError(
            "\n".join(
                [f"found no usable Kepler long-cadence light curve, only: {what}", *named("Rejected", summary.rejected)]
            )
        )
    return {one.quarter for one in usable if one.target} or {one.quarter for one in usable}
