"""Stars and channels, read from the lake in the form that the method takes."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from arc2lake.lake import catalog, records, schema, shards
from arc2lake.lake.catalog import Row
from arc2lake.lake.groups import Group
from arc2lake.lake.store import LEDGER
from arc2lake.science.ensemble import Prior
from arc2lake.science.star import Channel, Star

CHANNELS = f"{LEDGER}/channels"


def _as_stars(quarter: int, rows: Iterable[Row], cubes: Mapping[str, np.ndarray]) -> list[Star]:
    return [Star.of(quarter, row, {name: cube[at] for name, cube in cubes.items()}) for at, row in enumerate(rows)]


def read_shard(raw: shards.Shard, rows: Sequence[Row]) -> list[Star]:
    cubes = raw.read(schema.RAW)
    catalog.check_rows(raw.group, enumerate(rows, raw.rows.start), cubes, raw.size)
    return _as_stars(raw.group.quarter, rows, cubes)


def read_stars(raw: Group, rows: Mapping[int, Row], shard_size: int) -> list[Star]:
    """The stars at some positions of the raw cubes."""
    cubes = shards.read_rows(raw, schema.RAW, shard_size, np.array(list(rows)))
    catalog.check_rows(raw, rows.items(), cubes, shard_size)
    return _as_stars(raw.quarter, rows.values(), cubes)


def channel_key(number: int, fingerprint: str) -> str:
    return f"{CHANNELS}/{number:02d}-{fingerprint}.npz"


def write_channel(run: Group, key: str, channel: Channel | None, made_from: Sequence[int]) -> None:
    """Keep what a channel's stars were fitted with, and the targets that derived vectors were made from."""
    arrays: dict[str, object] = {"made_from": np.array(made_from, int)}
    if channel is not None:
        arrays |= {"vectors": channel.vectors.astype("float32"), "shared_steps": channel.shared_steps}
        arrays |= channel.prior._asdict() if channel.prior else {}
    run.write(key, records.encode_arrays(key, arrays))


def read_channel(run: Group, key: str) -> tuple[Channel | None, list[int]]:
    arrays = records.read_arrays(run, key)
    if "vectors" not in arrays:
        return None, []
    prior = Prior(*(arrays[field] for field in Prior._fields)) if "covariance" in arrays else None
    return Channel(arrays["vectors"].astype(float), arrays["shared_steps"], prior), arrays["made_from"].tolist()


def read_channels(run: Group, fingerprints: Mapping[int, str]) -> dict[int, Channel | None]:
    found = run.lake.each(lambda pair: read_channel(run, channel_key(*pair))[0], fingerprints.items())
    return dict(zip(fingerprints, found, strict=True))
