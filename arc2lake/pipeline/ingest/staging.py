"""The first half of an ingest: read each source once, and stage its arrays in the lake.

Only a file's content says which star and span it is, or whether it is sound, so no row can be
planned before the reading. Staging the arrays spares a second download, or a second pass through a tarball.
"""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
from numcodecs import Blosc

from arc2lake import schema
from arc2lake.archive.contents import CbvFile, LightCurve, Skipped, record_type
from arc2lake.archive.pixels import PixelFile
from arc2lake.archive.reading import Absent, Content, Rejected, read_sources
from arc2lake.archive.sources import Source
from arc2lake.codes import Aperture
from arc2lake.errors import Arc2LakeError, BadFile
from arc2lake.lake import codec, vectors
from arc2lake.lake.codec import fingerprint
from arc2lake.lake.documents import LEDGER
from arc2lake.lake.ledger import inputs, row_table
from arc2lake.lake.ledger.inputs import Input, Outcome
from arc2lake.lake.ledger.row_table import Row, StagedBytes
from arc2lake.lake.packed import Packed
from arc2lake.lake.store import Lake
from arc2lake.missions import PRODUCTS, Product, Span, identify, span_at
from arc2lake.settings import Selection
from arc2lake.star_numbers import StarNumbers
from arc2lake.storage import Options

FOLDER = f"{LEDGER}/staging"
FILES_PER_TASK = 256
BYTES_PER_TASK = 2**28
FILTERS_ALWAYS_IN_KEY = 6
OBJECT_BYTES = 24 * 2**20
_BLOSC = Blosc("lz4", 1, Blosc.SHUFFLE)


class StagedFile(NamedTuple):
    """What became of one file. A light curve has a `row`, which says where its arrays are staged."""

    input: Input
    row: Row | None = None
    lacks_flags: bool = False


class StagingRecord(NamedTuple):
    """The record of one reading task. It is written after the objects that it names, and removed after them."""

    key: str
    selection: str
    objects: list[str]
    files: Sequence[StagedFile]
    has_objects: bool = True


@dataclass(frozen=True)
class StagingTask:
    lake: Lake
    sources: Sequence[Source]
    selection: Selection
    options: Options = field(repr=False)
    aperture: Aperture = Aperture.BEST


def selection_key(selection: Selection) -> str:
    """Stored trials are named by it, so a filter that is not among the first counts only if it is given."""
    filters = {name: getattr(selection, name) for name in selection.filter_names()}
    given = [
        values if values is None or isinstance(values, StarNumbers) else sorted(values)
        for name, values in filters.items()
        if values is not None or name not in ("campaigns", "authors")
    ]
    given.append(list(selection.named_catalogs.items()))
    return fingerprint(given if any(given[FILTERS_ALWAYS_IN_KEY:]) else given[:FILTERS_ALWAYS_IN_KEY])


def split_sources(sources: list[Source]) -> list[list[Source]]:
    """Tarballs come first, one to a task, since they take longest."""
    parts: list[list[Source]] = []
    size = 0
    for source in (source for source in sources if not source.is_named_as_tarball):
        if not parts or len(parts[-1]) == FILES_PER_TASK or size >= BYTES_PER_TASK:
            parts.append([])
            size = 0
        parts[-1].append(source)
        size += source.size
    return [[source] for source in sources if source.is_named_as_tarball] + parts


class _Packer:
    """Gathers arrays into objects of bounded size."""

    def __init__(self, lake: Lake, name: str) -> None:
        self._lake = lake
        self._name = name
        self._pieces: list[bytes] = []
        self._size = 0
        self.written: list[str] = []

    @property
    def _key(self) -> str:
        return f"{FOLDER}/{self._name}-{len(self.written)}.arrays"

    def add(self, piece: bytes) -> StagedBytes:
        if self._size > OBJECT_BYTES:
            self.flush()
        self._pieces.append(piece)
        self._size += len(piece)
        return StagedBytes(self._key, self._size - len(piece), self._size)

    def flush(self) -> None:
        if self._pieces:
            self._lake.write(self._key, b"".join(self._pieces))
            self.written.append(self._key)
            self._pieces = []
            self._size = 0


def stage(task: StagingTask) -> StagingRecord:
    selection = selection_key(task.selection)
    curves = [schema.extras_of(product) for product in PRODUCTS]  # so that what another version staged is not replaced
    name = fingerprint(selection, curves, task.aperture, [(source.url, source.stamp) for source in task.sources])
    packer = _Packer(task.lake, name)
    files: list[StagedFile] = []
    for source, member, content in read_sources(task.sources, task.options):
        if isinstance(content, Rejected) and content.spoils_members:
            inside = f"{inputs.file_name(source.name, member)}::"
            files = [staged for staged in files if not staged.input.file.startswith(inside)]
        files.append(_staged(Input(source.name, member, source.stamp, ""), content, task, packer))
    packer.flush()
    record = StagingRecord(f"{FOLDER}/{name}.json", selection, packer.written, Packed(files))
    stored_files = [(one.input.to_json(), one.row, one.lacks_flags) for one in files]
    task.lake.write(record.key, codec.to_json([record.key, selection, record.objects, stored_files, Row._fields]))
    return record


def _staged(file: Input, content: Content, task: StagingTask, packer: _Packer) -> StagedFile:
    selection = task.selection
    match content:
        case Skipped(kind):
            return StagedFile(file._replace(outcome=Outcome.SKIPPED, detail=kind))
        case Rejected(cause):
            return StagedFile(file._replace(outcome=Outcome.REJECTED, detail=cause))
        case Absent():
            span, target = identify(file.source)
            return StagedFile(file._replace(outcome=Outcome.NOT_OBSERVED, span=span, target=target))
        case CbvFile(span=span, data_release=release, channels=channels, zero=zero):
            if not selection.has_observation(span):
                return StagedFile(file._replace(outcome=Outcome.UNSELECTED, span=span))
            kept = vectors.keep_file(task.lake, span, release, channels, zero)
            return StagedFile(file._replace(outcome=Outcome.CBV, span=span, detail=kept))
        case PixelFile():
            try:
                return _measured(file, content, task, packer)
            except BadFile as error:
                return StagedFile(file._replace(outcome=Outcome.REJECTED, detail=str(error)))
        case LightCurve(span=span, target=target, channel=channel):
            file = file._replace(outcome=Outcome.STAR, span=span_at(span.node), channel=channel, target=target)
            if not selection.has_star(span, channel, target):
                return StagedFile(file._replace(outcome=Outcome.UNSELECTED))
            place = packer.add(_BLOSC.encode(np.frombuffer(content.arrays, "u8")))  # eights suit the times
            row = row_of(content, file.source, file.member, place)
            return StagedFile(file._replace(detail=row.logged_detail(span)), row, content.lacks_flags)


def _measured(file: Input, pixels: PixelFile, task: StagingTask, packer: _Packer) -> StagedFile:
    from arc2lake.bridge import photometry  # which imports numba

    placed = photometry.Placed.of(pixels)
    placed = placed._replace(target=task.selection.name_for(placed.target))
    if not task.selection.has_star(placed.span, placed.channel, placed.target):
        unselected = file._replace(span=placed.span, channel=placed.channel, target=placed.target)
        return StagedFile(unselected._replace(outcome=Outcome.UNSELECTED))
    curve, found = photometry.light_curve(placed, task.aperture)
    staged = _staged(file, curve, task, packer)
    return staged._replace(
        row=staged.row and staged.row._replace(stamp=photometry.stamp_of(pixels, task.aperture, found))
    )


def row_of(curve: LightCurve, source: str, member: str, staged: StagedBytes | None = None) -> Row:
    return Row(
        **{name: getattr(curve, name) for name in row_table.HEADER_FIELDS},
        checksum=row_table.core_checksum(curve.arrays),
        extras=row_table.extra_checksums(curve.arrays, schema.extras_of(curve.span.product)),
        source=source,
        member=member,
        staged=staged,
        extent=curve.extent,
    )


def stored_records(lake: Lake) -> Iterator[StagingRecord]:
    """Those that can be read. The sources of any other are simply read again."""
    present = {f"{FOLDER}/{name}" for name in (lake.root / FOLDER).names()}
    for data in lake.each(lake.read, sorted(key for key in present if key.endswith(".json"))):
        try:
            key, selection, objects, files, *named = json.loads(data or b"")
        except ValueError:
            continue
        fields = named[0] if named else None
        staged = [
            StagedFile(Input.from_json(one), row and Row.from_json(row, fields), more == [True])
            for one, row, *more in files
        ]
        yield StagingRecord(key, selection, objects, staged, present.issuperset(objects))


def earlier_records(
    lake: Lake, selection: Selection, aperture: Aperture, stamps: Mapping[str, str], done: set[str]
) -> Iterator[StagingRecord]:
    """The records that an interrupted run of the same sources left, each with the files that can still be used.

    `stamps` are by source. Those that are `done` are not needed, and the ones that a record gives are added to them.
    """
    wanted = selection_key(selection)
    for record in stored_records(lake):
        by_source = inputs.by_source(staged.input for staged in record.files)
        if record.selection == wanted and by_source.keys() <= stamps.keys():
            current = {name for name, found in by_source.items() if is_settled(found, stamps[name], selection)}
            current -= {staged.input.source for staged in record.files if _is_outdated(staged, aperture)}
            usable = current - done if record.has_objects else set()
            done |= usable
            yield record._replace(files=Packed(staged for staged in record.files if staged.input.source in usable))


def _is_outdated(staged: StagedFile, aperture: Aperture) -> bool:
    return bool(staged.row and staged.input.span and not is_as_read_now(staged.row, staged.input.span, aperture))


def is_as_read_now(row: Row, span: Span, aperture: Aperture) -> bool:
    """An earlier version may have read fewer columns, and an earlier command may have asked for another aperture."""
    has_aperture = not row.stamp or row.stamp.aperture == aperture
    return has_aperture and _extras_of(span.product).issubset(dict(row.extras))


@cache
def _extras_of(product: Product) -> set[str]:
    return set(schema.extras_of(product))


def is_settled(found: list[Input], stamp: str, selection: Selection) -> bool:
    """Whether reading a source again could only give what it gave before."""
    for one in found:
        if one.stamp != stamp or (not one.member and one.outcome in (Outcome.REJECTED, Outcome.NOT_OBSERVED)):
            return False
        if selection.targets is not None and selection.name_for(one.target) != one.target:
            return False
        if one.outcome == Outcome.UNSELECTED and is_selected(one, selection):
            return False
    return True


def is_selected(one: Input, selection: Selection) -> bool:
    if one.span is None:
        return False
    return selection.has_star(one.span, one.channel, one.target) if one.target else selection.has_observation(one.span)


def discard(lake: Lake, records: list[StagingRecord]) -> None:
    """Records go last, so that the next command can find whatever a kill has left."""
    lake.remove({key for record in records for key in record.objects})
    lake.remove({record.key for record in records})


def fetch(lake: Lake, places: Iterable[StagedBytes]) -> dict[StagedBytes, memoryview]:
    """The staged bytes, with one request for each run of neighbours."""
    runs: list[list[StagedBytes]] = []
    for place in sorted(places):
        if not runs or place.key != runs[-1][-1].key or place.start - runs[-1][-1].stop > 2**18:
            runs.append([])
        runs[-1].append(place)

    def read(run: list[StagedBytes]) -> bytes:
        if (data := lake.read(run[0].key, run[0].start, run[-1].stop)) is None:
            raise Arc2LakeError(
                f"{lake.root / run[0].key} is gone, perhaps to another writer. Ingest the same sources again."
            )
        return data

    return {
        place: memoryview(data)[place.start - run[0].start : place.stop - run[0].start]
        for run, data in zip(runs, lake.each(read, runs), strict=True)
        for place in run
    }


def arrays_of(row: Row, span: Span, staged: memoryview) -> np.ndarray:
    try:
        content = _BLOSC.decode(staged) if row.staged and len(staged) == row.staged.stop - row.staged.start else b""
    except RuntimeError:
        content = b""
    extras = tuple(name for name, _ in row.extras)
    layout = record_type((row.extent or span.extent).size, extras)
    if len(content) == layout.itemsize:
        curves = np.frombuffer(content, layout).reshape(())
        if row_table.core_checksum(curves) == row.checksum and row_table.extra_checksums(curves, extras) == row.extras:
            return curves
    raise Arc2LakeError(
        f"the lake's staged copy of {inputs.file_name(row.source, row.member)} is damaged. "
        f"Delete the lake's {FOLDER} folder, and ingest the same sources again."
    )
