"""Have the workers read those of an ingest's sources that are new or changed, and that the selection needs."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import chain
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
    renamed: dict[str, str]  # the name of each source, by URL, if that is not the URL itself
    logged: dict[str, list[Input]]  # what earlier ingests found in each source that was read again
    settled: list[Input]  # and in those that did not need reading
    records: list[staging.StagingRecord]  # no two have the same source

    def files(self) -> Iterator[staging.StagedFile]:
        return (one for record in self.records for one in record.files)

    def inputs(self) -> Iterator[Input]:
        return chain((one.input for one in self.files()), self.settled)

    def names_of(self, sources: Iterable[Source]) -> set[str]:
        return {self.renamed.get(source.url, source.url) for source in sources}

    def joined(self, other: "Read") -> "Read":
        return Read(
            self.renamed | other.renamed,
            self.logged | other.logged,
            self.settled + other.settled,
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
    first = set(sources).difference(waiting)
    read = _read(lake, first, selection, aperture, options, cluster)
    detectors = needs.Detectors(read.inputs(), selection)
    fetched = mast.cbv_files(detectors.in_each(in_archive), options)
    taken = {source.url for source in first}
    if vector_files := [source for source in fetched + detectors.vectors_among(waiting) if source.url not in taken]:
        read = read.joined(_read(lake, vector_files, selection, aperture, options, cluster))
    return read, fetched


def _read(
    lake: Lake, given: Iterable[Source], selection: Selection, aperture: Aperture, options: Options, cluster: Cluster
) -> Read:
    sources = distinct(given)
    stamps = {source.name: source.stamp for source in sources}
    logged = inputs.latest(lake, stamps)
    settled = _settled(lake, stamps, logged, selection, aperture)
    unchanged = [one for name in settled for one in logged.pop(name)]
    done = set(settled)
    records = list(staging.earlier_records(lake, selection, aperture, stamps, done))
    unread = [source for source in sources if source.name not in done]
    tasks = [staging.StagingTask(lake, some, selection, options, aperture) for some in staging.split_sources(unread)]
    if tasks:
        contents.raise_layout(lake)
    for folder in (staging.FOLDER, vectors.KEPT):
        (lake.root / folder).make_folder()  # if a worker made it, NFS could hide it from us for a minute
    staged = cluster.map("read", staging.stage, tasks, "files", lambda task: len(task.sources))
    records += [record for _, record in sorted(staged, key=lambda pair: pair[0].sources[0])]
    return Read(
        {source.url: source.name for source in sources if source.name != source.url}, logged, unchanged, records
    )


def _settled(
    lake: Lake, stamps: dict[str, str], logged: dict[str, list[Input]], selection: Selection, aperture: Aperture
) -> list[str]:
    """The sources that need no reading: unchanged, and with all that they give still in the lake."""
    kept = {f"{vectors.KEPT}/{name}" for name in (lake.root / vectors.KEPT).names()}
    names = defaultdict(list)
    for one in chain.from_iterable(logged.values()):
        names[one.span and one.span.node].append(one.file)

    @cache
    def files_in(span: Span) -> dict[str, bool | None]:
        """Whether each logged file's row is what reading the file would now give. None if it has no row."""
        files = dict.fromkeys(names[span.node])  # whose text is then not in memory twice
        rows = (row for row in _sound_rows(lake, span) if not (row.stamp and _has_new_name(row, span, selection)))
        for file in row_table.files_of(rows):
            files[inputs.file_name(file.source, file.member)] = staging.is_as_read_now(file, span, aperture)
        return files

    @cache
    def issues_in(span: Span) -> dict[int, int]:
        return {
            row.target: span.product.archive.version_of(row.member or row.source) for row in _sound_rows(lake, span)
        }

    def is_in_lake(one: Input) -> bool:
        if one.outcome not in USABLE:
            return True
        if one.outcome == Outcome.CBV:
            return all(vectors.kept_key(each.digest) in kept for _, each in vectors.in_file(one.detail, "").values())
        assert one.span
        if one.outcome != Outcome.STAR:
            return issues_in(one.span).get(one.target, 0) >= one.span.product.archive.version_of(one.file)
        is_current = files_in(one.span)[one.file]
        return is_current is not None and (is_current or not staging.is_selected(one, selection))

    return [
        name
        for name, found in logged.items()
        if staging.is_settled(found, stamps[name], selection) and all(map(is_in_lake, found))
    ]


def _sound_rows(lake: Lake, span: Span) -> Iterator[Row]:
    cubes = Group(lake, span, RAW)
    if cubes.attributes().get("complete") and (found := row_table.stream(cubes.checked())):
        listed, rows = found
        lost = raw.lost_shards(cubes)
        yield from (row for at, row in enumerate(rows) if at // listed.shard_size not in lost)


def _has_new_name(row: Row, span: Span, selection: Selection) -> bool:
    """Whether the targets give a cutout another number than it has, as when a mistake in their list is mended."""
    if not span.catalog.names_positions or not math.isfinite(row.ra + row.dec):
        return False
    unnamed = number_at(row.ra, row.dec)
    return selection.name_for(unnamed) not in (unnamed, row.target)
