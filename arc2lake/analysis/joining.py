"""Stars of a lake, each joined across its spans by one fit as it is read."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from arc2lake import schema
from arc2lake.analysis import batches, stitching
from arc2lake.analysis.stitching import Parts
from arc2lake.bridge import joined as results
from arc2lake.bridge import stars
from arc2lake.codes import NOT_JOINED
from arc2lake.errors import listing
from arc2lake.lake import harm
from arc2lake.lake.index import curves
from arc2lake.lake.index.curves import Chunk, Source, StarInSource
from arc2lake.lake.index.entries import CUBES
from arc2lake.lake.ledger import runs
from arc2lake.missions import Extent, Span
from arc2lake.science.correction import Method
from arc2lake.science.joining.binning import Corrected
from arc2lake.science.joining.fit import join
from arc2lake.science.star import Channel


class JoinedStar(NamedTuple):
    dataset: xr.Dataset
    cautions: list[str]  # what a user who reads it should be warned of


class _Header(NamedTuple):
    target: int
    mag: float
    ra: float
    dec: float
    crowdsap: float
    flfrcsap: float


class _Given(NamedTuple):
    """What a run was given in one span, for the stars that are being read."""

    span: Span
    method: Method
    headers: Mapping[int, _Header]  # by row
    channels: Mapping[int, Channel | None]
    may_lack_positions: bool  # because an earlier release ingested some of its stars

    @classmethod
    def of(cls, source: Source, entries: Sequence[np.void]) -> "_Given":
        rows = [int(entry["row"]) for entry in entries]
        shares = (source.of_stars(name, rows).tolist() for name in ("crowdsap", "flfrcsap"))
        known = (entry[["target", "mag", "ra", "dec"]].tolist() for entry in entries)
        headers = {row: _Header(*own, *more) for row, own, *more in zip(rows, known, *shares, strict=True)}
        run = source.group_of("flux", checked=True)
        record = runs.load_existing(run)
        numbers = {int(entry["channel"]) for entry in entries}.intersection(record.channels)
        channels = stars.read_channels(run, {number: record.channels[number] for number in numbers})
        first = source.layout.first_cadence
        span = run.span.over(run.span.known_extent or Extent(first, first + source.layout.cadences - 1, np.nan))
        unread = set(schema.extras_of(span.product)).difference(source.layout.cubes)
        unread.update(source.group_of("time", checked=True).attributes().get("partly_read", ()))
        return cls(span, Method(record.settings.for_stars(headers.values())), headers, channels, bool(unread))

    def corrected(self, part: StarInSource, rows: Mapping[Chunk, np.ndarray]) -> Corrected:
        arrays = curves.curves_of(part, rows)
        star = stars.star_of(self.span, self.headers[int(part.entry["row"])], arrays)
        channel = self.channels.get(int(part.entry["channel"]))
        return Corrected.of(self.method, star, channel, arrays, harm.reasons_of(self.span.product, part.entry))


def read(wanted: Sequence[Parts], normalize: bool) -> Iterator[JoinedStar]:
    """Each star in turn. What the stars of a span share is read once."""
    entries = defaultdict(list)
    for source, entry in (part for parts in wanted for part in parts):
        entries[source].append(entry)
    if not entries:
        return
    lake = next(iter(entries)).run.lake
    given = dict(zip(entries, lake.each(lambda pair: _Given.of(*pair), entries.items()), strict=True))
    for parts, rows in zip(wanted, batches.rows_of(wanted, [CUBES] * len(wanted)), strict=True):
        yield _joined(parts, [given[part.source] for part in parts], rows, normalize)


def _joined(parts: Parts, given: list[_Given], rows: Mapping[Chunk, np.ndarray], normalize: bool) -> JoinedStar:
    spans = [one.span for one in given]
    product = spans[0].product
    corrected = [one.corrected(part, rows) for one, part in zip(given, parts, strict=True)]
    joined = join(corrected, product.instrument, product.drifts)
    dataset = stitching.from_rows(parts, rows, normalize).assign(results.variables(joined, product, normalize))

    number = int(parts[0].entry["target"])
    name = product.catalog.star_name(number)
    cautions = [f"{name} is suspect: {doubt}" for doubt in harm.of_join(joined.doubts)]
    cautions += stitching.suspicions(parts, joined.doubts)
    if left_out := [spans[at] for at in joined.left_out]:
        cautions.append(f"{name} is NaN in {listing(left_out, 18)}: {NOT_JOINED}")
    pairs = zip(given, corrected, strict=True)
    if unplaced := [one.span for one, span in pairs if one.may_lack_positions and not span.has_positions]:
        cautions.append(
            f"{name} was ingested without its positions in {listing(unplaced, 18)}. Ingest its files again to add "
            "them, and the join will tell more of its slow changes from the drift"
        )
    return JoinedStar(dataset, cautions)
