"""`arc2lake ingest`: from files to raw cubes."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, groupby
from operator import attrgetter
from typing import TYPE_CHECKING, NamedTuple

from arc2lake.archive import mast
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
from arc2lake.lake.ledger.row_table import Row
from arc2lake.lake.packed import Packed
from arc2lake.lake.store import Lake
from arc2lake.lake.vectors import Sets
from arc2lake.missions import PIXELS_AUTHOR, Span
from arc2lake.pipeline import outdated, unmatched
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.ingest import cbvs, listings, needs, raw, reading, staging
from arc2lake.pipeline.ingest.tally import Tally
from arc2lake.settings import Selection
from arc2lake.storage import Location, Options, PathLike, as_text
from arc2lake.summary import Summary, printable

if TYPE_CHECKING:
    from distributed import Client

Paths = PathLike | Iterable[PathLike]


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
    cluster.check_reachable(chain([as_text(path)], (source.url for source in cbv_files + asked)))
    is_new = not Lake(Location.of(path, storage_options)).read(METADATA)
    lake = Lake.open(path, storage_options, create=True)
    try:
        summary = Summary(str(lake.root))
        left_over = lake.half_written()
        offer = _read(lake, cluster, request, asked, cbv_files, in_archive, summary)
        del asked  # a million take 300 MB
        return _take(lake, cluster, request, offer, left_over, summary)
    except Arc2LakeError as error:
        if is_new and not isinstance(error, StorageError):
            lake.remove_if_empty()
        raise


class _Offer(NamedTuple):
    """The sources, once they have been read."""

    read: reading.Read
    passed_over: list[Input]
    named_as_cbvs: set[str]
    only_as_cbvs: set[str]  # those that are not among the sources too


def _read(
    lake: Lake,
    cluster: Cluster,
    request: Request,
    asked: list[Source],
    cbv_files: list[Source],
    in_archive: list[Span],
    summary: Summary,
) -> _Offer:
    selection = request.selection
    if in_archive:
        asked = asked + listings.light_curves(lake, selection, request.options, cluster, summary, relist=request.relist)
        if not asked:
            cause = f"found no files in the archive for {listing(in_archive, 18)}"
            raise Arc2LakeError("\n".join([cause, *unmatched.note_only_pixels(in_archive)]))
    asked, passed_over = needs.split_by_name(asked, selection)
    fetched_for = in_archive if request.fetch_cbvs and not cbv_files else []
    read, fetched = reading.read_needed(
        lake, cbv_files + asked, fetched_for, selection, request.aperture, request.options, cluster
    )
    named = read.names_of(cbv_files + fetched)
    return _Offer(read, passed_over, named, named - read.names_of(asked))


def _take(
    lake: Lake, cluster: Cluster, request: Request, offer: _Offer, left_over: list[str], summary: Summary
) -> Ingested:
    Lake.open(lake.root.url, lake.root.options, create=True)  # a job that began beside this one may have given it up
    selection = request.selection
    read = offer.read
    by_span, cbv_files = _sorted_out(read, summary)
    fresh = {one.source for one in cbv_files}
    cbv_files += [one for one in read.settled if one.outcome == Outcome.CBV]
    offered = [one for one in cbv_files if staging.is_selected(one, selection)]
    given = cbvs.take(lake, offered, offer.named_as_cbvs, fresh, summary, is_for_one_run=request.is_for_one_run)
    left_out: dict[str, tuple[Outcome, str]] = {}
    for span in sorted(by_span):
        left_out |= raw.commit(Group(lake, span, RAW), by_span.pop(span), request.shard_size, cluster, summary)

    tally = Tally(selection, offer.only_as_cbvs)
    inputs.append(lake, _news(tally.counting(_outcomes(read, left_out)), read.logged))
    summary.unchanged += sum(map(tally.count, read.settled))
    staging.discard(lake, read.records)
    notes = outdated.announce(lake, {one.span for one in tally.inputs if one.span})
    summary.notes += [] if request.is_for_one_run else notes  # its correction says what is still out of date
    contents.finish(lake)
    lake.remove(left_over)

    spans = tally.report(offer.passed_over, summary)
    named = {
        one.file: one.span for one in tally.inputs if one.source in offer.named_as_cbvs and one.span and not one.target
    }
    return Ingested(lake, summary, spans, given, named, tally.channels)


def _sorted_out(read: reading.Read, summary: Summary) -> tuple[dict[Span, Packed[Row]], list[Input]]:
    """The light curves that were just read, by span, and the CBV files."""
    by_span: dict[Span, Packed[Row]] = defaultdict(Packed)
    cbv_files = []
    unflagged = []
    for one, row, lacks_flags in read.files():
        if row and one.span:
            by_span[one.span].append(row)
        elif one.outcome == Outcome.CBV:
            cbv_files.append(one)
        if lacks_flags:
            unflagged.append(one.file)
    if unflagged:
        summary.notes.append(
            "Warning: light curves with no quality flags, whose bad cadences stay in the fits: "
            f"{len(unflagged):,} ({listing(map(printable, sorted(unflagged)), 4)})."
        )
    return by_span, cbv_files


def _outcomes(read: reading.Read, left_out: dict[str, tuple[Outcome, str]]) -> Iterator[Input]:
    """What became of each file that was just read."""
    for one, _, _ in read.files():
        verdict = left_out.get(one.file)
        yield one._replace(outcome=verdict[0], detail=verdict[1]) if verdict else one


def _news(found: Iterable[Input], logged: dict[str, list[Input]]) -> Iterator[Input]:
    """What was found in each source, unless the log already says just that."""
    for source, group in groupby(found, attrgetter("source")):
        if (own := sorted(group)) != logged.get(source):
            yield from own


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
