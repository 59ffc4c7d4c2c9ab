"""Basis vectors. Each set that was ever ingested is kept under its digest, for the runs that were given it.

A quarter's `cbv` group shows the sets that a new run takes if it is given none.
"""

import io
import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from arc2lake.lake import codec, schema, shards
from arc2lake.lake.arrays import read_array
from arc2lake.lake.groups import CBV, Group
from arc2lake.lake.ledger import records
from arc2lake.lake.store import LEDGER, Lake
from arc2lake.missions import Span

KEPT = f"{LEDGER}/vectors"
DESCRIPTION = f"{LEDGER}/channels.json"
FIRST_DESCRIPTION = f"{LEDGER}/first.json"  # as the first release left it, for its runs, which recorded no vectors
_OLD_PENDING = f"{LEDGER}/pending.npz"  # where the first release kept a copy while it wrote the group


class VectorSet(NamedTuple):
    """Says which vectors one channel has."""

    digest: str
    data_release: int
    origin: str


def trimmed(values: np.ndarray) -> np.ndarray:
    """Without the rows of NaN that pad a channel to the group's number of vectors."""
    return values[: 1 + int(np.flatnonzero(np.isfinite(values).any(axis=1)).max(initial=-1))]


def digest_of(values: np.ndarray) -> str:
    """`values` are (M, N), with NaN on the cadences that they do not reach."""
    return shards.fingerprint(codec.checksum(values.astype("float32").tobytes()), values.shape)


def kept_key(digest: str) -> str:
    return f"{KEPT}/{digest}.npy"


def _encoded(values: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(values, "<f4"))
    return buffer.getvalue()


def keep(lake: Lake, values: np.ndarray) -> str:
    """Returns their digest. This needs no lease, as a name never gets other content."""
    lake.write(kept_key(digest := digest_of(values)), _encoded(values))
    return digest


def rank(values: np.ndarray, data_release: int) -> tuple[bool, int]:
    """Of two sets for one channel, that which spans the quarter is better, and then that of the later release."""
    return bool(np.isfinite(values[0]).mean() > 0.9), data_release


def keep_file(lake: Lake, data_release: int, channels: Mapping[int, np.ndarray]) -> str:
    """Keep a CBV file's vectors, and return what the log of inputs should say of them."""
    digests = lake.each(lambda values: keep(lake, trimmed(values)), channels.values())
    ranks = (rank(values, data_release) for values in channels.values())
    return json.dumps(list(zip(channels, digests, ranks, strict=True)))


def in_file(logged: str, origin: str) -> dict[int, tuple[tuple[bool, int], VectorSet]]:
    """The sets that `keep_file` kept, each with its rank."""
    rows = json.loads(logged or "[]")
    return {number: ((spans, release), VectorSet(digest, release, origin)) for number, digest, (spans, release) in rows}


def read_kept(lake: Lake, span: Span, digest: str) -> np.ndarray | None:
    """None if they are missing or damaged."""
    data, cadences = lake.read(kept_key(digest)) or b"", len(span.cadences)
    count = len(data) // (4 * cadences)  # the header is shorter than a vector
    values = np.frombuffer(data[len(data) - 4 * cadences * count :], "<f4").reshape(count, cadences)
    return values if digest_of(values) == digest and _encoded(values) == data else None


def read(beside: Group, channel: int, digest: str) -> np.ndarray:
    """The kept copy or, failing that, the one in the quarter's group: the first release kept no other."""
    if (values := read_kept(beside.lake, beside.span, digest)) is not None:
        return values
    group = beside.sibling(CBV)
    if (data := group.read(_OLD_PENDING)) is not None:
        pending = records.decode_arrays(group, _OLD_PENDING, data)
        shown = [trimmed(one) for one in pending["vectors"][pending["channel"] == channel]]
    else:
        held = [(number, one.digest) for number, one in describe(group).items()]
        rows = [row for row, pair in enumerate(held) if pair == (channel, digest)]
        shown = [trimmed(read_array(group.checked(), "vectors", row)) for row in rows]
    if shown and digest_of(shown[0]) == digest:
        return shown[0]
    raise beside.lake.damaged(kept_key(digest), "it is missing or fails its checksum")


def describe(group: Group, key: str = DESCRIPTION) -> dict[int, VectorSet]:
    """What the group shows for each channel, without reading the vectors."""
    return read_description(group.checked(), key)


def read_description(group: Group, key: str = DESCRIPTION) -> dict[int, VectorSet]:
    rows = group.read_json(key)
    if rows is None and key == DESCRIPTION and group.document():
        raise group.missing(DESCRIPTION)
    return {row[0]: VectorSet(*row[1:]) for row in rows or []}


def publish(
    group: Group,
    sets: Mapping[int, VectorSet],
    values: Mapping[int, np.ndarray],
    n_stars: Mapping[int, int] | None = None,
) -> None:
    """Replace the group's vectors. Derived ones come with the number of stars that made them."""
    numbers, cadences = sorted(sets), group.span.cadences
    stack = np.full((len(numbers), max(map(len, values.values())), len(cadences)), np.nan, "float32")
    for slot, number in zip(stack, numbers, strict=True):
        slot[: len(values[number])] = values[number]
    arrays = {"channel": numbers, "vector": 1 + np.arange(stack.shape[1]), "cadence": cadences, "vectors": stack}
    arrays["data_release"] = [sets[number].data_release for number in numbers]
    arrays["n_stars"] = [n_stars[number] if n_stars else 0 for number in numbers]
    group.refuse_if_foreign()
    if "sealed" not in group.attributes() and not group.read(FIRST_DESCRIPTION) and (old := group.read(DESCRIPTION)):
        group.write(FIRST_DESCRIPTION, old)
    group.withdraw()
    group.write(DESCRIPTION, codec.to_json([[number, *sets[number]] for number in numbers]))
    group.remove([_OLD_PENDING])
    origins = sorted({one.origin for one in sets.values()})
    group.publish(
        schema.CBV, arrays, {"complete": True, "origin": "derived" if n_stars else "ingested", "inputs": origins}
    )
