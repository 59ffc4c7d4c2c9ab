"""Stars and channels, read from the lake in the form that the method takes."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from arc2lake.lake import codec, schema, shards
from arc2lake.lake.catalog import Row
from arc2lake.lake.store import Group
from arc2lake.science.ensemble import Prior
from arc2lake.science.star import Channel, Star
from arc2lake.storage import concurrently

CHANNELS = "channels"


def as_stars(quarter: int, rows: Sequence[Row], cubes: Mapping[str, np.ndarray]) -> Iterator[Star]:
    """`cubes` has one row for each of `rows`."""
    for index, row in enumerate(rows):
        yield Star.of(quarter, row, {name: cube[index] for name, cube in cubes.items()})


def read_stars(raw: Group, rows: Mapping[int, Row], shard_size: int) -> list[Star]:
    """The stars at some positions of the raw cubes."""
    cubes = shards.read_rows(raw, schema.RAW, shard_size, np.array(list(rows)))
    for index, row in enumerate(rows.values()):  # a sound shard may still be from another ingest
        if codec.checksum(b"".join(cube[index].tobytes() for cube in cubes.values())) != row.checksum:
            raise shards.damaged(raw, str(raw), f"KIC {row.target} is not as it was ingested")
    return list(as_stars(raw.quarter, list(rows.values()), cubes))


def channel_name(number: int, fingerprint: str) -> str:
    return f"{number:02d}-{fingerprint}.npz"


def write_channel(run: Group, name: str, channel: Channel | None, made_from: Sequence[int]) -> None:
    """Keep what a channel's stars were fitted with, and the targets that derived vectors were made from."""
    arrays: dict[str, object] = {"made_from": np.array(made_from, int)}
    if channel is not None:
        arrays |= {"vectors": channel.vectors.astype("float32"), "shared_steps": channel.shared_steps}
        arrays |= channel.prior._asdict() if channel.prior else {}
    run.lake.write(run.ledger(f"{CHANNELS}/{name}"), codec.pack(arrays))


def read_channel(run: Group, name: str) -> tuple[Channel | None, list[int]]:
    arrays = shards.read_record(run, f"{CHANNELS}/{name}")
    if arrays is None:
        raise shards.damaged(run, run.ledger(f"{CHANNELS}/{name}"), "it is missing")
    if "vectors" not in arrays:
        return None, []
    prior = Prior(*(arrays[field] for field in Prior._fields)) if "covariance" in arrays else None
    return Channel(arrays["vectors"].astype(float), arrays["shared_steps"], prior), arrays["made_from"].tolist()


def read_channels(run: Group, fingerprints: Mapping[int, str]) -> dict[int, Channel | None]:
    names = [channel_name(*pair) for pair in fingerprints.items()]
    found = concurrently(lambda name: read_channel(run, name)[0], names, remote=not run.location.is_local)
    return dict(zip(fingerprints, found, strict=True))
