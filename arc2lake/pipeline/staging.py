"""The first half of an ingest: read each source once, and park its arrays in the lake.

Only a file's content says which star and quarter it is, or whether it is sound, so no row can be
planned before the reading. Parking the arrays spares a second download, or a second pass through a tarball.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numcodecs import Blosc

from arc2lake.archive import mast
from arc2lake.archive.products import CbvFile, LightCurve, Skipped, record_type
from arc2lake.archive.reading import Absent, Product, Rejected, read_sources
from arc2lake.archive.sources import Source
from arc2lake.errors import Arc2LakeError
from arc2lake.lake import codec, inputs, vectors
from arc2lake.lake.catalog import Parcel, Row
from arc2lake.lake.inputs import Input, Outcome
from arc2lake.lake.shards import fingerprint
from arc2lake.lake.store import LEDGER, Lake
from arc2lake.settings import Selection
from arc2lake.storage import Options

FOLDER = f"{LEDGER}/staging"
BATCH_FILES = 256
PARCEL_BYTES = 24 * 2**20
_BLOSC = Blosc("lz4", 1, Blosc.SHUFFLE)


class Offer(NamedTuple):
    """What one file held. A light curve has a `row`."""

    input: Input
    row: Row | None = None


class Batch(NamedTuple):
    """The record of one reading task. It is written last, so its parcels are whole."""

    key: str
    selection: str
    parcels: list[str]
    offers: list[Offer]


@dataclass(frozen=True)
class Reading:
    lake: Lake
    sources: Sequence[Source]
    selection: Selection
    options: Options = field(repr=False)


def selection_key(selection: Selection) -> str:
    return fingerprint([None if values is None else sorted(values) for values in vars(selection).values()])


def batches_of(sources: list[Source]) -> list[list[Source]]:
    """Tarballs come first, one to a task, since they take longest."""
    files = [source for source in sources if not source.is_named_as_tarball]
    tarballs = [[source] for source in sources if source.is_named_as_tarball]
    return tarballs + [files[start : start + BATCH_FILES] for start in range(0, len(files), BATCH_FILES)]


class _Packer:
    """Gathers arrays into parcels of bounded size."""

    def __init__(self, lake: Lake, name: str) -> None:
        self._lake, self._name = lake, name
        self._pieces: list[bytes] = []
        self._size = 0
        self.written: list[str] = []

    @property
    def _key(self) -> str:
        return f"{FOLDER}/{self._name}-{len(self.written)}.parcel"

    def add(self, piece: bytes) -> Parcel:
        if self._size > PARCEL_BYTES:
            self.flush()
        self._pieces.append(piece)
        self._size += len(piece)
        return Parcel(self._key, self._size - len(piece), self._size)

    def flush(self) -> None:
        if self._pieces:
            self._lake.write(self._key, b"".join(self._pieces))
            self.written.append(self._key)
            self._pieces, self._size = [], 0


def read_batch(task: Reading) -> Batch:
    selection = selection_key(task.selection)
    name = fingerprint(selection, [source[:2] for source in task.sources])
    packer = _Packer(task.lake, name)
    offers: list[Offer] = []
    for source, member, product in read_sources(task.sources, task.options):
        if isinstance(product, Rejected) and product.spoils_members:
            inside = f"{inputs.file_name(source.name, member)}::"
            offers = [offer for offer in offers if not offer.input.file.startswith(inside)]
        offers.append(_offer(Input(source.name, member, source.stamp, ""), product, task, packer))
    packer.flush()
    batch = Batch(f"{FOLDER}/{name}.json", selection, packer.written, offers)
    task.lake.write(batch.key, codec.to_json(batch))
    return batch


def _offer(file: Input, product: Product, task: Reading, packer: _Packer) -> Offer:
    selection = task.selection
    match product:
        case Skipped(kind):
            return Offer(file._replace(outcome=Outcome.SKIPPED, detail=kind))
        case Rejected(cause):
            return Offer(file._replace(outcome=Outcome.REJECTED, detail=cause))
        case Absent():
            quarter, target = mast.identify(file.source)
            return Offer(file._replace(outcome=Outcome.NOT_OBSERVED, quarter=quarter, target=target))
        case CbvFile(quarter, release, channels):
            if not selection.has_quarter(quarter):
                return Offer(file._replace(outcome=Outcome.UNSELECTED, quarter=quarter))
            kept = vectors.keep_file(task.lake, release, channels)
            return Offer(file._replace(outcome=Outcome.CBV, quarter=quarter, detail=kept))
        case LightCurve(quarter, target, channel):
            file = file._replace(outcome=Outcome.STAR, quarter=quarter, channel=channel, target=target)
            if not selection.has_star(quarter, channel, target):
                return Offer(file._replace(outcome=Outcome.UNSELECTED))
            parcel = packer.add(_BLOSC.encode(np.frombuffer(product.arrays, "u8")))  # eights suit the times
            return Offer(file, row_of(product, file.source, file.member, parcel))


def row_of(curve: LightCurve, source: str, member: str, parcel: Parcel | None = None) -> Row:
    header = {name: getattr(curve, name) for name in Row._fields if name in LightCurve._fields}
    return Row(**header, checksum=codec.checksum(curve.arrays.tobytes()), source=source, member=member, parcel=parcel)


def stored_batches(lake: Lake) -> Iterator[Batch]:
    """Those that are whole. The sources of any other are simply read again."""
    present = {f"{FOLDER}/{name}" for name in (lake.root / FOLDER).names()}
    for data in lake.each(lake.read, sorted(key for key in present if key.endswith(".json"))):
        try:
            key, selection, parcels, offers = json.loads(data or b"")
        except ValueError:
            continue
        if present.issuperset(parcels):
            yield Batch(
                key, selection, parcels, [Offer(Input(*one), row and Row.from_json(row)) for one, row, *_ in offers]
            )


def earlier_batches(lake: Lake, selection: Selection, sources: Iterable[Source]) -> Iterator[Batch]:
    """The batches that an interrupted run of the same sources left."""
    stamps, wanted = {source.name: source.stamp for source in sources}, selection_key(selection)
    for batch in stored_batches(lake):
        by_source = inputs.by_source(offer.input for offer in batch.offers)
        if batch.selection == wanted and by_source.keys() <= stamps.keys():
            current = {name for name, found in by_source.items() if is_settled(found, stamps[name], selection)}
            yield batch._replace(offers=[offer for offer in batch.offers if offer.input.source in current])


def is_settled(found: list[Input], stamp: str, selection: Selection) -> bool:
    """Whether reading a source again could only give what it gave before."""
    for one in found:
        if one.stamp != stamp or (not one.member and one.outcome in (Outcome.REJECTED, Outcome.NOT_OBSERVED)):
            return False
        if one.outcome == Outcome.CBV and not one.detail:  # the first release did not say which vectors it held
            return False
        if one.outcome == Outcome.UNSELECTED and is_selected(one, selection):
            return False
    return True


def is_selected(one: Input, selection: Selection) -> bool:
    return (
        selection.has_star(one.quarter, one.channel, one.target) if one.target else selection.has_quarter(one.quarter)
    )


def discard(lake: Lake, batches: list[Batch]) -> None:
    """Records go before their parcels, so that none points at nothing."""
    for keys in ({batch.key for batch in batches}, {key for batch in batches for key in batch.parcels}):
        lake.remove(keys)


def fetch(lake: Lake, parcels: Iterable[Parcel]) -> dict[Parcel, bytes]:
    """The parked bytes, with one request for each run of neighbours."""
    runs: list[list[Parcel]] = []
    for parcel in sorted(parcels):
        if not runs or parcel.key != runs[-1][-1].key or parcel.start - runs[-1][-1].stop > 2**18:
            runs.append([])
        runs[-1].append(parcel)

    def read(run: list[Parcel]) -> bytes:
        if (data := lake.read(run[0].key, run[0].start, run[-1].stop)) is None:
            raise Arc2LakeError(
                f"{lake.root / run[0].key} is gone, perhaps to another writer. Ingest the same sources again."
            )
        return data

    return {
        parcel: data[parcel.start - run[0].start : parcel.stop - run[0].start]
        for run, data in zip(runs, lake.each(read, runs), strict=True)
        for parcel in run
    }


def arrays_of(row: Row, quarter: int, parked: bytes) -> np.ndarray:
    try:
        content = _BLOSC.decode(parked) if row.parcel and len(parked) == row.parcel.stop - row.parcel.start else b""
    except RuntimeError:
        content = b""
    if not content or codec.checksum(content) != row.checksum:
        raise Arc2LakeError(
            f"the lake's parked copy of {inputs.file_name(row.source, row.member)} is damaged. "
            f"Delete the lake's {FOLDER} folder, and ingest the same sources again."
        )
    return np.frombuffer(content, record_type(quarter))
