"""`arc2lake ingest`: from files to raw cubes."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from arc2lake import schema
from arc2lake.archive import mast
from arc2lake.archive.contents import NO_SAP
from arc2lake.archive.sources import Source, discover, distinct
from arc2lake.arguments import instance, whole
from arc2lake.errors import Arc2LakeError, listing
from arc2lake.lake import contents, vectors
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.index import upkeep
from arc2lake.lake.ledger import inputs, row_table
from arc2lake.lake.ledger.inputs import Input, Outcome
from arc2lake.lake.ledger.lease import writing
from arc2lake.lake.store import Lake
from arc2lake.lake.vectors import Sets
from arc2lake.missions import PRODUCTS, Span, identify
from arc2lake.pipeline import unmatched
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.ingest import cbvs, listings, needs, raw, staging
from arc2lake.settings import Selection
from arc2lake.storage import Location, Options, PathLike, as_text
from arc2lake.summary import Summary, counted, named, printable

if TYPE_CHECKING:
    from distributed import Client

Paths = PathLike | Iterable[PathLike]
_USABLE = (Outcome.STAR, Outcome.DUPLICATE, Outcome.CBV)
_HOW_TO_SAVE = (
    "A FLUX column is not ingested, since it may already be corrected. In lightkurve, save a curve with write(path); "
    'or, from version 2.6, read it with flux_column="sap_flux" and use to_fits(path, flux_column_name="SAP_FLUX").'
)


@dataclass(frozen=True)
class Request:
    """What to ingest."""

    sources: Paths
    cbv: Paths | None
    selection: Selection
    options: Options = field(repr=False)
    shard_size: int | None
    relist: bool = False
    fetch_cbvs: bool = True
    is_for_one_run: bool = False  # its vectors then leave other runs as they are

    def __post_init__(self) -> None:
        if self.shard_size is not None:
            object.__setattr__(self, "shard_size", whole(self.shard_size, "the shard size", range(1, 4097)))


class Ingested(NamedTuple):
    lake: Lake
    summary: Summary
    spans: set[Span]  # that the sources are about
    vectors: dict[Span, Sets]  # that were given, by span
    named: dict[str, Span]  # the files that were named as CBVs


def ingest(
    sources: Paths,
    lake: PathLike,
    *,
    cbv: Paths | None = None,
    select: Selection | None = None,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
    storage_options: Options | None = None,
    source_options: Options | None = None,
    shard_size: int | None = None,
    relist: bool = False,
) -> Summary:
    """Read light curves and CBV files into a lake, which is created if need be. Calling it again adds what is new.

    Args:
        sources: Files, folders, globs, tarballs, zips, lists, scripts or URLs; or "mast" for the public archive.
        lake: The lake's path or URL.
        cbv: CBV files, or folders of them.
        select: Which stars to take.
        client: A Dask client. By default Dask's current one, or else a local cluster.
        workers: The most workers for a local cluster.
        progress: Show progress bars on stderr.
        storage_options: fsspec options for the lake.
        source_options: fsspec options for the sources.
        shard_size: Stars in a shard of a new quarter, sector or campaign. By default 256; fewer at short cadences.
        relist: List the public archive again, in place of using the listing that the lake has kept.
    """
    request = Request(sources, cbv, instance(select, Selection, "select"), source_options or {}, shard_size, relist)
    with Cluster(client, workers, progress) as cluster:
        return ingest_on(cluster, request, lake, storage_options).summary


def ingest_on(cluster: Cluster, request: Request, path: PathLike, storage_options: Options | None) -> Ingested:
    selection = request.selection
    paths = _as_list(request.sources)
    options = request.options
    asked = discover([one for one in paths if one != mast.KEYWORD], options)
    cbv_files = discover(_as_list(request.cbv), options)
    in_archive = mast.spans_of(selection) if mast.KEYWORD in paths else []
    if not asked and not in_archive:
        raise Arc2LakeError(f"found no files in {listing(map(Location.of, paths))}")
    cluster.check_reachable([as_text(path), *(source.url for source in cbv_files + asked)])
    lake = Lake.open(path, storage_options, create=True)
    summary = Summary(str(lake.root))
    left_over = lake.half_written()
    if in_archive:
        asked += listings.light_curves(lake, selection, options, cluster, summary, relist=request.relist)
        if not asked:
            raise Arc2LakeError(f"found no files in the archive for {listing(in_archive, 18)}")
    asked, passed_over = needs.split_by_name(asked, selection)
    needs_cbvs = in_archive if request.fetch_cbvs and not cbv_files else []
    if selection.targets is None:  # before the light curves, so that a failure to find them costs no download
        cbv_files += mast.cbv_files({span: selection.channels_of(span.product) for span in needs_cbvs}, options)
        read = _read(lake, cbv_files + asked, request, cluster)
    else:
        waiting = [source for source in cbv_files + asked if needs.vectors_named_by(source)]
        read = _read(lake, sorted({*cbv_files, *asked}.difference(waiting)), request, cluster)
        detectors = needs.Detectors(read.inputs(), selection)
        cbv_files += (fetched := mast.cbv_files(detectors.in_each(needs_cbvs), options))
        if later := fetched + detectors.vectors_among(waiting):
            read = read.joined(_read(lake, later, request, cluster))
    name_of, logged, settled, records = read
    earlier = [one for source in settled for one in logged[source]]
    files = {
        staged.input.file: staged for record in records for staged in record.files if staged.input.source not in settled
    }
    found = [staged.input for staged in files.values() if not staged.row]
    if unflagged := sorted(file for file, staged in files.items() if staged.lacks_flags):
        summary.notes.append(
            "Warning: light curves with no quality flags, whose bad cadences stay in the fits: "
            f"{len(unflagged):,} ({listing(map(printable, unflagged), 4)})."
        )
    offered = [one for one in found + earlier if one.outcome == Outcome.CBV and staging.is_selected(one, selection)]
    named_as_cbvs = {name_of[source.url] for source in cbv_files if source.url in name_of}
    given = cbvs.take(lake, offered, named_as_cbvs, settled, summary, is_for_one_run=request.is_for_one_run)

    by_span = defaultdict(list)
    for staged in files.values():
        if staged.row and staged.input.span:
            by_span[staged.input.span].append(staged)
    for span in sorted(by_span):
        found += raw.commit(Group(lake, span, RAW), by_span.pop(span), request.shard_size, cluster, summary)
    if news := [
        one for source, group in inputs.by_source(sorted(found)).items() if group != logged.get(source) for one in group
    ]:
        inputs.append(lake, news)
    staging.discard(lake, records)
    contents.finish(lake)
    lake.remove(left_over)

    summary.unchanged += sum(one.outcome == Outcome.STAR and staging.is_selected(one, selection) for one in earlier)
    names = {name_of[source.url] for source in asked if source.url in name_of}
    spans = _count_left_out(found + earlier + passed_over, names, selection, summary)
    named_spans = {
        one.file: one.span for one in found + earlier if one.source in named_as_cbvs and one.span and not one.target
    }
    return Ingested(lake, summary, spans, given, named_spans)


class _Read(NamedTuple):
    name_of: dict[str, str]  # by URL
    logged: dict[str, list[Input]]  # what earlier ingests found in each source
    settled: set[str]  # the sources that did not need reading
    records: list[staging.StagingRecord]  # of the others

    def inputs(self) -> list[Input]:
        staged = [one.input for record in self.records for one in record.files]
        return staged + [one for source in self.settled for one in self.logged[source]]

    def joined(self, other: "_Read") -> "_Read":
        return _Read(
            self.name_of | other.name_of,
            self.logged | other.logged,
            self.settled | other.settled,
            self.records + other.records,
        )


def _read(lake: Lake, given: list[Source], request: Request, cluster: Cluster) -> _Read:
    sources = distinct(given)
    name_of = {source.url: source.name for source in sources}
    logged = inputs.latest(lake, set(name_of.values()))
    settled = _settled(lake, sources, logged, request.selection)
    records = list(staging.earlier_records(lake, request.selection, sources))
    done = settled | {staged.input.source for record in records for staged in record.files}
    unread = [source for source in sources if source.name not in done]
    tasks = [
        staging.StagingTask(lake, some, request.selection, request.options) for some in staging.split_sources(unread)
    ]
    if tasks:
        contents.raise_layout(lake)
    for folder in (staging.FOLDER, vectors.KEPT):
        (lake.root / folder).make_folder()  # if a worker made it, NFS could hide it from us for a minute
    staged = cluster.map("read", staging.stage, tasks, "files", lambda task: len(task.sources))
    return _Read(name_of, logged, settled, records + [record for _, record in staged])


def finish_interrupted(cubes: Group, cluster: Cluster, summary: Summary) -> None:
    """Finish an ingest that was stopped after it had read its sources, which need no longer exist."""
    with writing(cubes) as cubes:
        if cubes.attributes().get("complete") or not (planned := row_table.load(cubes)):
            return
        raw.write(cubes, planned, planned, cluster, summary)
        upkeep.update(cubes)
    summary.notes.append(f"The interrupted ingest of {cubes} was finished first.")
    lake = Lake(cubes.lake.root)
    keys = {file.key for file in row_table.files_of(planned.rows)}
    records = list(staging.stored_records(lake))
    taken = [staged for record in records for staged in record.files if staged.row and staged.row.key in keys]
    inputs.append(lake, [staged.input._replace(stamp="unknown") for staged in taken])  # its tarball may hold more
    staging.discard(
        lake, [record for record in records if all(not one.row or one.row.key in keys for one in record.files)]
    )


def _as_list(paths: Paths | None) -> list[str]:
    if paths is None:
        return []
    is_one = isinstance(paths, str | bytes | os.PathLike) or not isinstance(paths, Iterable) or hasattr(paths, "close")
    return [as_text(path) for path in ([paths] if is_one else paths)]  # type: ignore[union-attr]


def _settled(lake: Lake, sources: list[Source], logged: dict[str, list[Input]], selection: Selection) -> set[str]:
    """The sources that need no reading: unchanged, and with all that they give still in the lake."""
    kept = {f"{vectors.KEPT}/{name}" for name in (lake.root / vectors.KEPT).names()}

    @cache
    def held(span: Span) -> tuple[dict[tuple[str, str], bool], set[int]]:
        """Whether each file's row has all the curves that are now read from such files; and the targets."""
        cubes = Group(lake, span, RAW)
        listed = row_table.load(cubes) if cubes.attributes().get("complete") else None
        lost = raw.lost_shards(cubes)
        rows = [row for at, row in enumerate(listed.rows) if at // listed.shard_size not in lost] if listed else []
        extras = set(schema.extras_of(span.product))
        files = {(row.source, row.member): extras.issubset(row.curves) for row in row_table.files_of(rows)}
        return files, {row.target for row in rows}

    def is_in_lake(one: Input) -> bool:
        if one.outcome == Outcome.CBV:
            return all(vectors.kept_key(each.digest) in kept for _, each in vectors.in_file(one.detail, "").values())
        files, targets = held(one.span) if one.span else ({}, set())
        if one.outcome != Outcome.STAR:
            return one.target in targets
        file = one.source, one.member
        return file in files and (files[file] or not staging.is_selected(one, selection))

    return {
        source.name
        for source in sources
        if (found := logged.get(source.name))
        and staging.is_settled(found, source.stamp, selection)
        and all(is_in_lake(one) for one in found if one.outcome in _USABLE)
    }


def _count_left_out(found: list[Input], asked: set[str], selection: Selection, summary: Summary) -> set[Span]:
    """Count what was not ingested, and insist that something of the sources `asked` for was."""
    usable = [one for one in found if one.outcome in _USABLE and staging.is_selected(one, selection)]
    seen = {(one.span, one.target) for one in found if one.outcome != Outcome.NOT_OBSERVED}
    seen |= {identify(one.source) for one in found if one.outcome == Outcome.REJECTED}
    summary.not_observed = len({(one.span, one.target) for one in found if one.outcome == Outcome.NOT_OBSERVED} - seen)
    summary.unselected = sum(
        bool(one.target) and one.outcome != Outcome.NOT_OBSERVED and not staging.is_selected(one, selection)
        for one in found
    )
    summary.notes += unmatched.note_absent_targets(
        selection, {(one.span.catalog, one.target) for one in found if one.span}, "no source"
    )
    summary.skipped = Counter(one.detail for one in found if one.outcome == Outcome.SKIPPED)
    summary.rejected = {one.file: one.detail for one in found if one.outcome == Outcome.REJECTED}
    summary.duplicates |= {one.file: one.detail for one in found if one.outcome == Outcome.DUPLICATE}
    advice = [_HOW_TO_SAVE] if summary.skipped[NO_SAP] else []
    summary.notes += advice
    if not any(one.source in asked for one in usable):
        others = {"not selected": summary.unselected, "not observed": summary.not_observed}
        what = counted({**summary.skipped, **others, "rejected": len(summary.rejected)})
        missions = dict.fromkeys(product.mission for product in PRODUCTS)
        lines = [
            f"found no usable light curve of {' or '.join(missions)}, only: {what}",
            *named("Rejected", summary.rejected),
            *advice,
        ]
        raise Arc2LakeError("\n".join(lines))
    return {one.span for one in usable if one.span and one.target} or {one.span for one in usable if one.span}
