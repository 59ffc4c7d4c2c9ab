"""Basis vectors. Each set that was ever ingested is kept under its digest, for the runs that were given it.

A span's `cbv` group shows the sets that a new run takes if it is given none.
"""

import io
import json
import math
import re
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from arc2lake import schema
from arc2lake.lake import codec, legacy, shards
from arc2lake.lake.arrays import read_array
from arc2lake.lake.codec import fingerprint
from arc2lake.lake.documents import DIGESTS, LEDGER
from arc2lake.lake.groups import CBV, Group, run_behind
from arc2lake.lake.store import Lake
from arc2lake.missions import Extent, Span, span_at

KEPT = f"{LEDGER}/vectors"
DESCRIPTION = f"{LEDGER}/channels.json"
FULL_COVER = 0.9  # vectors that cover a smaller share were cut short
Rank = tuple[int, ...]


class VectorSet(NamedTuple):
    """Says which vectors one channel has."""

    digest: str  # which ends in their first and last cadence, unless a table gives the span's
    data_release: int
    origin: str
    zero: float | None = None  # the spacecraft's time at their cadence number 0, unless a table gives it
    lender: str = ""  # the node of their own span, in a run that has borrowed them from another
    lag: float = 0.0  # where that run's cadence number 0 falls among theirs
    arrival: str = ""  # a digest of how `ingest` changed the channel, if it did. Every run is then to take them up

    def span_for(self, user: Span) -> Span:
        """Their own span, given that of the group that names them."""
        return span_at(self.lender) or user

    def extent(self, span: Span) -> Extent:
        _, *bounds = self.digest.split("-")
        return Extent(int(bounds[0]), int(bounds[1]), math.nan) if bounds else span.extent


Sets = dict[int, VectorSet]  # by channel


class ChannelVectors(NamedTuple):
    """One channel's vectors (M, N), NaN where they do not reach. Spike vectors follow the first `most_vectors`."""

    values: np.ndarray
    bounds: tuple[int, ...]  # as in a set's digest

    @classmethod
    def of(cls, values: np.ndarray, span: Span) -> "ChannelVectors":
        """From rows over the span's cadences, without the NaN that pads them."""
        known = np.isfinite(values)
        values = values[: 1 + int(np.flatnonzero(known.any(axis=1)).max(initial=-1))]
        if not span.recorded_extent:
            return cls(values, ())
        first, last = np.flatnonzero(known.any(axis=0))[[0, -1]].tolist()
        return cls(values[:, first : last + 1], (span.first + first, span.first + last))

    @property
    def digest(self) -> str:
        content = fingerprint(codec.checksum(self.values.astype("float32").tobytes()), self.values.shape)
        return "-".join([content, *map(str, self.bounds)])

    def over(self, span: Span) -> tuple[np.ndarray, np.ndarray]:
        """The basis vectors and the spike vectors, joined to the span on cadence number."""
        values = self.values
        if self.bounds:
            own = Extent(self.bounds[0], self.bounds[1], math.nan)
            both = own.joined(span.extent)
            values = shards.widened(values, own, both, np.nan)[:, both.window(span.extent)]
        return values[: span.telescope.most_vectors], values[span.telescope.most_vectors :]

    def rank(self, data_release: int) -> Rank:
        """Whether they cover a span that a table gives; their release; and otherwise how many cadences they cover."""
        covered = np.isfinite(self.values[0])
        if not self.bounds:
            return int(covered.mean() > FULL_COVER), data_release
        return 1, data_release, int(covered.sum())


def among(rank: Rank, rivals: Iterable[Rank]) -> Rank:
    """A rank to sort by: first the vectors that cover the span; then the later release; then the longer.

    Sectors and campaigns have no set length, so the longest of the `rivals` stands for the span.
    """
    if len(rank) < 3:
        return rank
    longest = max(one[2] for one in (rank, *rivals) if one)
    return int(rank[2] > FULL_COVER * longest), *rank[1:]


def kept_key(digest: str) -> str:
    return f"{KEPT}/{digest}.npy"


def _encoded(values: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(values, "<f4"))
    return buffer.getvalue()


def keep(lake: Lake, stack: ChannelVectors) -> str:
    """Returns its digest. This needs no lease, as a name never gets other content."""
    lake.write(kept_key(digest := stack.digest), _encoded(stack.values))
    return digest


def keep_file(lake: Lake, span: Span, data_release: int, channels: Mapping[int, np.ndarray], zero: float | None) -> str:
    """Keep a CBV file's vectors, and return what the log of inputs should say of them."""
    stacks = [ChannelVectors.of(values, span) for values in channels.values()]
    digests = lake.each(lambda stack: keep(lake, stack), stacks)
    ranks = (stack.rank(data_release) for stack in stacks)
    return json.dumps([[*row, zero] for row in zip(channels, digests, ranks, strict=True)])


def in_file(logged: str, origin: str) -> dict[int, tuple[Rank, VectorSet]]:
    """The sets that `keep_file` kept, each with its rank."""
    rows = json.loads(logged or "[]")
    return {number: (tuple(rank), VectorSet(digest, rank[1], origin, *zero)) for number, digest, rank, *zero in rows}


def read_kept(lake: Lake, digest: str) -> ChannelVectors | None:
    """None if it is missing or damaged."""
    data = lake.read(kept_key(digest)) or b""
    shape = re.search(rb"\((\d+), (\d+)\)", data[:128])  # NumPy's reader would believe a damaged header
    if not shape or not 0 < (size := 4 * int(shape[1]) * int(shape[2])) < len(data):
        return None
    values = np.frombuffer(data[-size:], "<f4").reshape(int(shape[1]), -1)
    stack = ChannelVectors(values, tuple(map(int, digest.split("-")[1:])))
    return stack if stack.digest == digest and _encoded(values) == data else None


def read_shown(group: Group, row: int) -> ChannelVectors:
    """One channel, from the arrays of a checked group."""
    cadence = read_array(group, "cadence")
    values = read_array(group, "vectors", row)
    if "spike_vectors" in group.variables():
        values = np.concatenate([values, read_array(group, "spike_vectors", row)])
    return ChannelVectors.of(values, group.span.over(Extent(int(cadence[0]), int(cadence[-1]), math.nan)))


def read(beside: Group, channel: int, digest: str) -> ChannelVectors:
    """The kept copy or, failing that, the one in the span's group."""
    if kept := read_kept(beside.lake, digest):
        return kept
    group = beside.sibling(CBV).checked()
    held = [(number, one.digest) for number, one in read_description(group).items()]
    shown = [read_shown(group, row) for row, pair in enumerate(held) if pair == (channel, digest)]
    if shown and shown[0].digest == digest:
        return shown[0]
    raise beside.lake.damaged(kept_key(digest), "it is missing or fails its checksum")


def describe(group: Group) -> Sets:
    """What the group shows for each channel, without reading the vectors."""
    return read_description(group.checked())


def read_description(group: Group) -> Sets:
    rows = group.read_json(DESCRIPTION)
    if rows is None and group.document():
        raise group.missing(DESCRIPTION)
    try:
        return {row[0]: VectorSet(*row[1:]) for row in rows or []}
    except (TypeError, LookupError):
        raise group.damaged(DESCRIPTION, "it does not describe vectors") from None


def publish(
    group: Group,
    sets: Mapping[int, VectorSet],
    stacks: Mapping[int, ChannelVectors],
    n_stars: Mapping[int, int] | None = None,
) -> None:
    """Replace the group's vectors. Derived ones come with the number of stars that made them."""
    numbers = sorted(sets)
    most = group.span.telescope.most_vectors
    span = group.span.over(reduce(Extent.joined, (one.extent(group.span) for one in sets.values())))
    rows = np.full((len(numbers), max(len(one.values) for one in stacks.values()), span.extent.size), np.nan, "float32")
    for slot, number in zip(rows, numbers, strict=True):
        slot[: len(stacks[number].values), span.extent.window(sets[number].extent(span))] = stacks[number].values
    counts = 1 + np.arange(rows.shape[1])
    table = schema.CBV
    arrays = {"channel": numbers, "vector": counts[:most], "cadence": span.cadences, "vectors": rows[:, :most]}
    if counts.size > most:
        arrays |= {"spike": counts[:-most], "spike_vectors": rows[:, most:]}
        table = table | schema.SPIKES
    arrays["data_release"] = [sets[number].data_release for number in numbers]
    arrays["n_stars"] = [n_stars[number] if n_stars else 0 for number in numbers]
    group.refuse_if_foreign()
    legacy.keep_first_vectors(group, DESCRIPTION)
    group.mark_incomplete()
    group.write(DESCRIPTION, codec.to_json([[number, *sets[number]] for number in numbers]))
    dropped = schema.SPIKES.keys() - table.keys()
    group.remove([f"{name}/{key}" for name in dropped for key in (group.location / name).files()])
    attributes: dict[str, object] = {"complete": True, "inputs": sorted({one.origin for one in sets.values()})}
    if n_stars:
        run = group.sibling(run_behind(group.name))
        attributes |= {"origin": "derived", "run_fingerprint": run.attributes()["fingerprint"]}
    else:  # vectors that were given to one run change nothing for the others
        arrivals = {str(number): one.arrival for number, one in sets.items() if one.arrival}
        attributes |= {"origin": "ingested", DIGESTS: group.attributes().get(DIGESTS, {}) | arrivals}
    group.publish(table, arrays, attributes)
