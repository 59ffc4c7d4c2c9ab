"""Have the workers read those of an ingest's sources that are new or changed, and that the selection needs."""

import math
from functools import cache
from typing import NamedTuple

from arc2lake.archive import mast
from arc2lake.archive.sources import Source, distinct
from arc2lake.codes import Aperture
from arc2lake.lake import contents, vectors
from arc2lake.lake.groups import RAW, Group
from arc2lake.lake.ledger import inputs, row_table
from arc2lake.lake.ledger.inputs import Input, Outcome
from arc2lake.lake.ledger.row_table import Row
from arc2lake.lake.store import Lake
from arc2lake.missions import Span
from arc2lake.missions.catalog import number_at
from arc2lake.pipeline.cluster import Cluster
from arc2lake.pipeline.ingest import needs, raw, staging
from arc2lake.settings import Selection
from arc2lake.storage import Options

USABLE = (Outcome.STAR, Outcome.DUPLICATE, Outcome.CBV)


class Read(NamedTuple):
    name_of: dict[str, str]  # by URL
    logged: dict[str, list[Input]]  # what earlier ingests found in each source
    settled: set[str]  # the sources that did not need reading
    records: list[staging.StagingRecord]  # of the others

    def inputs(self) -> list[Input]:
        staged = [one.input for record in self.records for one in record.files]
        return staged + [one for source in self.settled for one in self.logged[source]]

    def joined(self, other: "Read") -> "Read":
        return Read(
            self.name_of | other.name_of,
            self.logged | other.logged,
            self.settled | other.settled,
            self.records + other.records,
        )


def read_needed(
    lake: Lake,
    sources: list[Source],
    in_archive: list[Span],
    selection: Selection,
    aperture: Aperture,
    options: Options,
    cluster: Cluster,
) -> tuple[Read, list[Source]]:
    """Read the sources, and the archive's CBV files for the spans `in_archive`. Those files are returned too."""
    if selection.targets is None:  # the vectors are found first, so that a failure to find them costs no download
        fetched = mast.cbv_files({span: selection.channels_of(span.product) for span in in_archive}, options)
        return _read(lake, sources + fetched, selection, aperture, options, cluster), fetched
    waiting = [source for source in sources if needs.vectors_named_by(source)]
    read = _read(lake, sorted(set(sources).difference(waiting)), selection, aperture, options, cluster)
    detectors = needs.Detectors(read.inputs(), selection)
    fetched = mast.cbv_files(detectors.in_each(in_archive), options)
    if vector_files := fetched + detectors.vectors_among(waiting):
        read = read.joined(_read(lake, vector_files, selection, aperture, options, cluster))
    return read, fetched


def _read(
    lake: Lake, given: list[Source], selection: Selection, aperture: Aperture, options: Options, cluster: Cluster
) -> Read:
    sources = distinct(given)
    name_of = {source.url: source.name for source in sources}
    logged = inputs.latest(lake, set(name_of.values()))
    settled = _settled(lake, sources, logged, selection, aperture)
    records = list(staging.earlier_records(lake, selection, aperture, sources))
    done = settled | {staged.input.source for record in records for staged in record.files}
    unread = [source for source in sources if source.name not in done]
    tasks = [staging.StagingTask(lake, some, selection, options, aperture) for some in staging.split_sources(unread)]
    if tasks:
        contents.raise_layout(lake)
    for folder in (staging.FOLDER, vectors.KEPT):
        (lake.root / folder).make_folder()  # if a worker made it, NFS could hide it from us for a minute
    staged = cluster.map("read", staging.stage, tasks, "files", lambda task: len(task.sources))
    return Read(name_of, logged, settled, records + [record for _, record in staged])


def _settled(
    lake: Lake, sources: list[Source], logged: dict[str, list[Input]], selection: Selection, aperture: Aperture
) -> set[str]:
    """The sources that need no reading: unchanged, and with all that they give still in the lake."""
    kept = {f"{vectors.KEPT}/{name}" for name in (lake.root / vectors.KEPT).names()}

    @cache
    def held(span: Span) -> tuple[dict[tuple[str, str], bool], dict[int, int]]:
        """Whether each file's row is what reading the file would now give; and each star's issue."""
        cubes = Group(lake, span, RAW)
        listed = row_table.load(cubes) if cubes.attributes().get("complete") else None
        lost = raw.lost_shards(cubes)
        rows = [row for at, row in enumerate(listed.rows) if at // listed.shard_size not in lost] if listed else []
        files = {
            (row.source, row.member): staging.is_as_read_now(row, span, aperture) for row in row_table.files_of(rows)
        }
        for row in (row for row in rows if row.stamp and _has_new_name(row, span, selection)):
            files.pop((row.source, row.member), None)
        return files, {row.target: span.product.archive.version_of(row.member or row.source) for row in rows}

    def is_in_lake(one: Input) -> bool:
        if one.outcome == Outcome.CBV:
            return all(vectors.kept_key(each.digest) in kept for _, each in vectors.in_file(one.detail, "").values())
        assert one.span
        files, versions = held(one.span)
        if one.outcome != Outcome.STAR:
            return versions.get(one.target, 0) >= one.span.product.archive.version_of(one.file)
        file = one.source, one.member
        return file in files and (files[file] or not staging.is_selected(one, selection))

    return {
        source.name
        for source in sources
        if (found := logged.get(source.name))
        and staging.is_settled(found, source.stamp, selection)
        and all(is_in_lake(one) for one in found if one.outcome in USABLE)
    }


def _has_new_name(row: Row, span: Span, selection: Selection) -> bool:
    """Whether the targets give a cutout another number than it has, as when a mistake in their list is mended."""
    if not span.catalog.names_positions or not math.isfinite(row.ra + row.dec):
        return False
    unnamed = number_at(row.ra, row.dec)
    return selection.name_for(unnamed) not in (unnamed, row.target)
