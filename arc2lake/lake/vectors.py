"""A quarter's basis vectors, ingested or derived."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from arc2lake import mission
from arc2lake.lake import codec, schema, shards
from arc2lake.lake.store import Group

PENDING = "pending.npz"


class Vectors(NamedTuple):
    """One channel's vectors (M, N), with NaN on the cadences that they do not reach."""

    values: np.ndarray
    data_release: int
    origin: str
    n_stars: int = 0

    @property
    def digest(self) -> str:
        return shards.fingerprint(codec.checksum(self.values.astype("float32").tobytes()), self.values.shape)


def publish(group: Group, channels: Mapping[int, Vectors], origin: str) -> None:
    """Replace the group's vectors. A whole copy waits in the ledger meanwhile, so that a kill loses none."""
    numbers, cadences = sorted(channels), mission.QUARTERS[group.quarter].cadences
    chosen = [channels[number] for number in numbers]
    stack = np.full((len(chosen), max(len(one.values) for one in chosen), len(cadences)), np.nan, "float32")
    for slot, one in zip(stack, chosen, strict=True):
        slot[: len(one.values)] = one.values
    values = {
        "channel": numbers,
        "vectors": stack,
        "data_release": [one.data_release for one in chosen],
        "n_stars": [one.n_stars for one in chosen],
    }
    origins = [one.origin for one in chosen]
    group.lake.write(group.ledger(PENDING), codec.pack({**values, "origins": origins}))
    described = [
        [number, one.digest, one.data_release, one.origin] for number, one in zip(numbers, chosen, strict=True)
    ]
    group.lake.write(group.ledger("channels.json"), codec.to_json(described))
    axes = {"vector": np.arange(1, stack.shape[1] + 1), "cadence": np.array(cadences)}
    group.publish(schema.CBV, values | axes, {"complete": True, "origin": origin, "inputs": sorted(set(origins))})
    (group.lake.root / group.ledger(PENDING)).remove()


def is_interrupted(group: Group) -> bool:
    return PENDING in (group.lake.root / group.ledger("")).names()


class Described(NamedTuple):
    position: int
    digest: str
    data_release: int
    origin: str


def describe(group: Group) -> dict[int, Described]:
    """What the group holds for each channel, without reading the vectors."""
    rows = group.lake.read_json(group.ledger("channels.json")) or []
    return {row[0]: Described(position, *row[1:]) for position, row in enumerate(rows)}


def trimmed(values: np.ndarray) -> np.ndarray:
    """Without the rows of NaN that pad a channel to the group's number of vectors."""
    return values[: 1 + int(np.flatnonzero(np.isfinite(values).any(axis=1)).max(initial=-1))]


def read(group: Group, described: Described) -> np.ndarray:
    values = trimmed(group.read("vectors", described.position))
    if Vectors(values, 0, "").digest != described.digest:
        raise shards.damaged(group, f"{group}/vectors", "it is not what was ingested")
    return values


def load(group: Group) -> dict[int, Vectors]:
    if stored := shards.read_record(group, PENDING):
        columns = zip(
            stored["channel"].tolist(),
            stored["vectors"],
            stored["data_release"].tolist(),
            stored["origins"].tolist(),
            strict=True,
        )
        return {number: Vectors(trimmed(values), release, origin) for number, values, release, origin in columns}
    return {number: Vectors(read(group, one), one.data_release, one.origin) for number, one in describe(group).items()}
