"""The log of what became of every file that the lake was offered."""

import sys
import warnings
import zlib
from collections import Counter, defaultdict
from collections.abc import Collection, Container, Iterable, Iterator
from contextlib import suppress
from enum import StrEnum
from typing import Any, NamedTuple

from arc2lake.errors import Arc2LakeError
from arc2lake.lake import legacy
from arc2lake.lake.ledger import manifest, records
from arc2lake.lake.store import INPUTS, Lake
from arc2lake.missions import Span, identify, span_at

FOLDER = INPUTS
_SIEVE_BITS = 128


class Outcome(StrEnum):
    STAR = "star"
    CBV = "cbv"
    DUPLICATE = "duplicate"
    UNSELECTED = "unselected"
    NOT_OBSERVED = "not observed"
    SKIPPED = "skipped"
    REJECTED = "rejected"


class Input(NamedTuple):
    source: str
    member: str  # of a tarball
    stamp: str  # the source's size and version when it was read
    outcome: str
    detail: str = ""  # the kind skipped, the cause of rejection, a CBV file's vectors, or a month's first cadence
    span: Span | None = None
    channel: int = 0
    target: int = 0

    @classmethod
    def from_json(cls, fields: list[Any]) -> "Input":
        source, member, stamp, outcome, detail, node, channel, target = fields
        span = span_at(legacy.logged_node(node))
        return legacy.logged(cls(source, member, stamp, sys.intern(outcome), detail, span, channel, target))

    def to_json(self) -> list[Any]:
        *of_file, span, channel, target = self
        return [*of_file, span.node if span else "", channel, target]

    @property
    def file(self) -> str:
        return file_name(self.source, self.member)


def file_name(source: str, member: str) -> str:
    return f"{source}::{member}" if member else source


def by_source(inputs: Iterable[Input]) -> dict[str, list[Input]]:
    grouped = defaultdict(list)
    for one in inputs:
        grouped[one.source].append(one)
    return dict(grouped)


def lists(lake: Lake) -> list[str]:
    names = lake.names(FOLDER)
    if not lake.can_list and lake.own_listing is None:
        with suppress(Arc2LakeError, OSError):
            names = (lake.root / FOLDER).names()  # some web hosts do give listings
        if not names:
            warnings.warn(f"the log of inputs of {lake.root} cannot be listed, so none is shown", stacklevel=4)
    return [name for name in names if name[:6].isdecimal()]


def _sieve(source: str) -> int:
    """Two bits that a source's name decides: by its span if the name shows that, or else by the name and its folder.

    A list's name holds the bits of all its sources, so that an ingest need not read the lists of other spans.
    """
    span, _ = identify(source)
    words = (span.node, span.label) if span else (source, source.rpartition("/")[0])
    low, high = (zlib.crc32(word.encode(errors="replace")) % _SIEVE_BITS for word in words)
    return 1 << low | 1 << (_SIEVE_BITS + high)


def _that_may_name(names: list[str], sources: Iterable[str]) -> list[str]:
    """Those of the lists that may name one of the sources."""
    unmatched = {name: legacy.log_name(name)[1] for name in names}
    tried = set()
    for source in sources:
        if not unmatched:
            break
        if (sieve := _sieve(source)) not in tried:
            tried.add(sieve)
            unmatched = {name: bits for name, bits in unmatched.items() if sieve & bits != sieve}
    return [name for name in names if name not in unmatched]


def append(lake: Lake, inputs: Iterable[Input]) -> None:
    """Each run adds a list of its own, if it has anything to add, so that runs side by side lose nothing."""
    bits = 0

    def sifted() -> Iterator[list[Any]]:
        nonlocal bits
        for one in inputs:
            bits |= _sieve(one.source)
            yield one.to_json()

    data = records.encode_list(sifted())
    if bits:
        number = 1 + max((int(name[:6]) for name in lists(lake)), default=-1)
        lake.write(f"{FOLDER}/{number:06d}-{manifest.digest(data)}.{bits:x}.jsonl.gz", data)


def read_list(lake: Lake, name: str) -> Iterator[Input]:
    key = f"{FOLDER}/{name}"
    data = lake.read_checked(key, legacy.log_name(name)[0])
    if not records.is_whole_list(data):
        raise lake.damaged(key)
    return map(Input.from_json, records.decode_list(data))


def latest(
    lake: Lake, sources: Collection[str] | None = None, outcomes: Container[str] | None = None
) -> dict[str, list[Input]]:
    """What the last reading of each source found."""
    known: dict[str, list[Input]] = {}
    given = {source: source for source in sources or ()}  # so that a million names are not in memory twice
    for name in lists(lake) if sources is None else _that_may_name(lists(lake), sources):
        listed = read_list(lake, name)
        if sources is not None:
            listed = (Input(given[one.source], *one[1:]) for one in listed if one.source in given)
        for source, found in by_source(listed).items():
            known.pop(source, None)
            if wanted := found if outcomes is None else [one for one in found if one.outcome in outcomes]:
                known[source] = wanted
    return known


def set_aside(lake: Lake) -> dict[str, dict[str, Any]]:
    """The files left out: why each was rejected or passed over as a duplicate, and counts of the kinds skipped."""
    left_out = latest(lake, None, (Outcome.REJECTED, Outcome.DUPLICATE, Outcome.SKIPPED))
    found = [one for group in left_out.values() for one in group]
    return {
        "rejected": {one.file: one.detail for one in found if one.outcome == Outcome.REJECTED},
        "duplicates": {one.file: one.detail for one in found if one.outcome == Outcome.DUPLICATE},
        "skipped": dict(Counter(one.detail for one in found if one.outcome == Outcome.SKIPPED)),
    }
