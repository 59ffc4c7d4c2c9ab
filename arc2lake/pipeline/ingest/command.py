"""`arc2lake ingest`: from files to raw cubes."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

from arc2lake.archive import mast
from arc2lake.archive.contents import NO_SAP
from arc2lake.archive.sources import Source, discover
from arc2lake.arguments import aperture_of, instance, truth, whole
from arc2lake.codes import Aperture
from arc2lake.errors import Arc2LakeError, StorageError, UsageError, listing
from arc2lake.lake import contents
from arc2lake.lake.documents import METADATA
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.index import upkeep
from arc2lake.lake.ledger import inputs, row_table
from arc2lake.lake.ledger.inputs import Input, Outcome
from arc2lake.lake.store import Lake
from arc2lake.lake.vectors import Sets
from arc2lake.missions import CUTOUT_CATALOG, PIXELS_AUTHOR, WHY_UNREAD, Span, identify
from arc2lake.pipeline import outdated, unmatched
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.ingest import cbvs, listings, needs, raw, reading, staging
from arc2lake.settings import Selection
from arc2lake.storage import Location, Options, PathLike, as_text
from arc2lake.summary import Summary, counted, named, printable

if TYPE_CHECKING:
    from distributed import Client

Paths = PathLike | Iterable[PathLike]
_HOW_TO_NAME = (
    "A cutout names no star, so it is among the targets only if they come with positions and one is within 15 "
    "arcseconds of its middle. Give --targets a table with the columns tic, ra and dec."
)
_HOW_TO_SAVE = (
    "A FLUX column is not ingested, since it may already be corrected. If the curve came from to_lightcurve(), give "
    "its pixel file instead. To keep the SAP flux of a mission's curve in lightkurve, save it with write(path); "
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
    aperture: Aperture = Aperture.BEST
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
    channels: set[tuple[Span, int]]  # of the selected stars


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
    pixels: bool = False,
    aperture: str = "best",
) -> Summary:
    """Read light curves and CBV files into a lake, without correcting them.

    Calling it again adds only what is new or has changed.

    Args:
        sources: The light curves, target pixel files or TESScut cutouts to read. Give a file, folder, glob, tarball,
            zip, list of files, download script or URL, or a list of these. The word "mast" stands for the public
            archive, and needs `select` to name quarters, sectors or campaigns.
        lake: The path or URL of the lake, which is created if it does not exist.
        cbv: Files of co-trending basis vectors (CBVs), or folders of them. CBV files among the sources are used too.
        select: Which stars to read. By default it is all of those in the sources.
        client: A Dask client whose cluster does the work. By default the current client is used. If there is none, a
            local cluster is started when the work is large enough to need one.
        workers: The largest number of worker processes for a local cluster. By default there is one for each core.
        progress: Whether to show progress bars on stderr.
        storage_options: Options that fsspec needs to reach a remote lake, such as `{"profile": "mine"}` for S3.
        source_options: Options that fsspec needs to reach remote sources, such as `{"anon": True}` for a public bucket.
        shard_size: The number of stars that are stored together, and that one task works on, in a new quarter, sector
            or campaign. The default is 256, and fewer at short cadence lengths.
        relist: Whether to list the public archive again, in place of using the listing that the lake has kept.
        pixels: Whether to use only pixel files, so that "mast" fetches them in place of light curves.
        aperture: Which pixels of a pixel file are summed. "best" chooses those that leave the least noise, and
            "mission" takes those of the mission's SAP flux. Files that the lake holds with the other are read again.

    Returns:
        A `Summary` of what was done. Print it to read it, or test its attribute `ok`.

    Example:
        >>> truth = arc2lake.simulate("quarter9", stars=12)
        >>> arc2lake.ingest("quarter9", "raw.zarr").added
        12
    """
    request = Request(
        sources, cbv, selection_of(select, pixels), source_options or {}, shard_size, relist, aperture_of(aperture)
    )
    with Cluster(client, workers, progress) as cluster:
        return ingest_on(cluster, request, lake, storage_options).summary


def selection_of(select: Selection | None, pixels: bool) -> Selection:
    selection = instance(select, Selection, "select")
    if not truth(pixels, "pixels"):
        return selection
    if set(selection.authors or ()) - {PIXELS_AUTHOR}:
        raise UsageError(f"pixels cannot go with other authors. To have both, name {PIXELS_AUTHOR!r} among the authors")
    return replace(selection, authors=[PIXELS_AUTHOR])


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
    is_new = not Lake(Location.of(path, storage_options)).read(METADATA)
    lake = Lake.open(path, storage_options, create=True)
    try:
        return _ingest_into(lake, cluster, request, asked, cbv_files, in_archive)
    except Arc2LakeError as error:
        if is_new and not isinstance(error, StorageError):
            lake.remove_if_empty()
        raise


def _ingest_into(
    lake: Lake, cluster: Cluster, request: Request, asked: list[Source], cbv_files: list[Source], in_archive: list[Span]
) -> Ingested:
    selection = request.selection
    options = request.options
    summary = Summary(str(lake.root))
    left_over = lake.half_written()
    if in_archive:
        asked += listings.light_curves(lake, selection, options, cluster, summary, relist=request.relist)
        if not asked:
            cause = f"found no files in the archive for {listing(in_archive, 18)}"
            raise Arc2LakeError("\n".join([cause, *unmatched.note_only_pixels(in_archive)]))
    asked, passed_over = needs.split_by_name(asked, selection)
    fetched_for = in_archive if request.fetch_cbvs and not cbv_files else []
    read, fetched = reading.read_needed(
        lake, cbv_files + asked, fetched_for, selection, request.aperture, options, cluster
    )
    Lake.open(lake.root.url, lake.root.options, create=True)  # a job that began beside this one may have given it up
    cbv_files += fetched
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
    notes = outdated.announce(lake, {one.span for one in found + earlier if one.span})
    summary.notes += [] if request.is_for_one_run else notes  # its correction says what is still out of date
    contents.finish(lake)
    lake.remove(left_over)

    summary.unchanged += sum(one.outcome == Outcome.STAR and staging.is_selected(one, selection) for one in earlier)
    names = {name_of[source.url] for source in asked if source.url in name_of}
    spans = _count_left_out(found + earlier + passed_over, names, selection, summary)
    named_spans = {
        one.file: one.span for one in found + earlier if one.source in named_as_cbvs and one.span and not one.target
    }
    stars = (one for one in found + earlier if one.outcome == Outcome.STAR and staging.is_selected(one, selection))
    return Ingested(lake, summary, spans, given, named_spans, {(one.span, one.channel) for one in stars if one.span})


def finish_interrupted(cubes: Group, cluster: Cluster, summary: Summary) -> None:
    """Under its lease, finish an ingest that was stopped after it had read its sources. They need no longer exist."""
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


def _note_unselected(found: list[Input]) -> list[str]:
    stars = {f"{one.span.catalog.star_name(one.target)} in {one.span}" for one in found if one.span and one.target}
    return [f"The sources have {listing(sorted(stars), 4)}."]


def _count_left_out(found: list[Input], asked: set[str], selection: Selection, summary: Summary) -> set[Span]:
    """Count what was not ingested, and insist that something of the sources `asked` for was."""
    usable = [one for one in found if one.outcome in reading.USABLE and staging.is_selected(one, selection)]
    seen = {(one.span, one.target) for one in found if one.outcome != Outcome.NOT_OBSERVED}
    seen |= {identify(one.source) for one in found if one.outcome == Outcome.REJECTED}
    sought = {(one.span, one.target) for one in found if one.outcome == Outcome.NOT_OBSERVED and one.span}
    absent = sought.difference(seen)
    summary.not_observed = len(absent)
    summary.unselected = sum(
        bool(one.target) and one.outcome != Outcome.NOT_OBSERVED and not staging.is_selected(one, selection)
        for one in found
    )
    unfound = unmatched.note_absent_targets(
        selection, {(one.span.catalog, one.target) for one in found if one.span}, "no source"
    )
    summary.skipped = Counter(one.detail for one in found if one.outcome == Outcome.SKIPPED)
    summary.rejected = {one.file: one.detail for one in found if one.outcome == Outcome.REJECTED}
    summary.duplicates |= {one.file: one.detail for one in found if one.outcome == Outcome.DUPLICATE}
    advice = ([_HOW_TO_SAVE] if summary.skipped[NO_SAP] else []) + unmatched.note_not_observed(absent)
    unselected = (one.target for one in found if one.outcome == Outcome.UNSELECTED)
    if selection.targets and any(map(CUTOUT_CATALOG.is_unnamed, unselected)):
        advice.append(_HOW_TO_NAME)
    advice += [f"{why}." for kind, why in WHY_UNREAD.items() if summary.skipped[kind]]
    summary.notes += unfound + advice
    if not any(one.source in asked for one in usable):
        others = {"not selected": summary.unselected, "not observed": summary.not_observed}
        what = counted({**summary.skipped, **others, "rejected": len(summary.rejected)})
        lines = [
            f"found no light curve to use, only: {what}",
            *named("Rejected", summary.rejected),
            *(unfound + _note_unselected(found) if summary.unselected else ()),
            *advice,
        ]
        raise Arc2LakeError("\n".join(lines))
    return {one.span for one in usable if one.span and one.target} or {one.span for one in usable if one.span}
