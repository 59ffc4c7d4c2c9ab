"""Stars and channels, read from the lake in the form that the method takes."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from arc2lake.lake import schema, shards
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import catalog, records
from arc2lake.lake.ledger.catalog import Row
from arc2lake.lake.store import LEDGER
from arc2lake.missions import Mission, Span
from arc2lake.science.cotrend.ensemble import Prior
from arc2lake.science.star import Channel, Star, Telescope

CHANNELS = f"{LEDGER}/channels"
SAMPLE_CADENCES = 12_000_000  # of all the stars that are read at once: 300 MB


def telescope_of(mission: Mission) -> Telescope:
    return Telescope._make(getattr(mission, name) for name in Telescope._fields)


def star_of(span: Span, header: Any, arrays: Mapping[Any, Any]) -> Star:
    """From anything with the header's values as attributes, and arrays under the lake's names."""
    curves = (np.asarray(arrays[name]) for name in schema.cubes(schema.RAW))
    crowding, traits = (header.crowdsap, header.flfrcsap), (header.mag, header.ra, header.dec)
    clock = span.first, span.cadence_days, span.mission.upsets
    return Star._make(
        [
            int(header.target),
            *clock,
            *curves,
            *map(float, crowding),
            tuple(map(float, traits)),
            telescope_of(span.mission),
        ]
    )


def _as_stars(span: Span, rows: Iterable[Row], cubes: Mapping[str, np.ndarray]) -> list[Star]:
    return [star_of(span, row, {name: cube[at] for name, cube in cubes.items()}) for at, row in enumerate(rows)]


def read_shard(raw: shards.Shard, rows: Sequence[Row]) -> list[Star]:
    cubes = raw.read(schema.RAW)
    catalog.check_rows(raw.group, enumerate(rows, raw.rows.start), cubes, raw.size)
    return _as_stars(raw.group.span, rows, cubes)


@dataclass(frozen=True)
class Sample:
    """Stars that are read a few at a time, each time that they are wanted."""

    raw: Group
    rows: Mapping[int, Row]  # by position in the raw cubes
    shard_size: int
    needed: Collection[str] = tuple(schema.cubes(schema.RAW))  # other cubes may be left blank

    def __iter__(self) -> Iterator[Star]:
        positions, count = list(self.rows), max(1, SAMPLE_CADENCES // self.raw.span.reach.size)
        raw = self.raw.checked() if positions else self.raw
        for start in range(0, len(positions), count):
            yield from self._read(raw, {at: self.rows[at] for at in positions[start : start + count]})

    def _read(self, raw: Group, rows: dict[int, Row]) -> list[Star]:
        """A row's checksum is of all its cubes. The manifest can stand in for it, unless the first release wrote it."""
        variables, positions = schema.cubes(schema.RAW), np.array(list(rows))
        if raw.manifest and "sealed" in raw.attributes():
            shape = len(rows), raw.span.reach.size
            cubes = {name: np.broadcast_to(np.array(one.fill, one.dtype), shape) for name, one in variables.items()}
            cubes |= shards.read_rows(raw, {name: variables[name] for name in self.needed}, self.shard_size, positions)
        else:
            cubes = shards.read_rows(raw, variables, self.shard_size, positions)
            catalog.check_rows(raw, rows.items(), cubes, self.shard_size)
        return _as_stars(raw.span, rows.values(), cubes)


def channel_key(number: int, fingerprint: str) -> str:
    return f"{CHANNELS}/{number:02d}-{fingerprint}.npz"


def write_channel(run: Group, key: str, channel: Channel | None, made_from: Sequence[int]) -> None:
    """Keep what a channel's stars were fitted with, and the targets that derived vectors were made from."""
    arrays: dict[str, object] = {"made_from": np.array(made_from, int)}
    if channel is not None:
        arrays |= {"vectors": channel.vectors.astype("float32"), "shared_steps": channel.shared_steps}
        arrays |= channel.prior._asdict() if channel.prior else {}
        arrays |= {} if channel.spikes is None else {"spikes": channel.spikes.astype("float32")}
    run.write(key, records.encode_arrays(key, arrays))


def read_channel(run: Group, key: str) -> tuple[Channel | None, list[int]]:
    arrays = records.read_arrays(run, key)
    if "vectors" not in arrays:
        return None, []
    prior = _prior_in(arrays) if "covariance" in arrays else None
    spikes = arrays["spikes"].astype(float) if "spikes" in arrays else None
    return Channel(arrays["vectors"].astype(float), arrays["shared_steps"], prior, spikes), arrays["made_from"].tolist()


def _prior_in(arrays: Mapping[str, np.ndarray]) -> Prior:
    if "centre" in arrays:  # methods 1 and 2 measured the width in right ascension, not in degrees on the sky
        scale = arrays["width"] * [1, np.cos(np.radians(arrays["centre"][2])), 1]
        return Prior(arrays["centre"], scale, arrays["coefficients"], arrays["covariance"])
    return Prior._make(arrays[field] for field in Prior._fields)


def read_channels(run: Group, fingerprints: Mapping[int, str]) -> dict[int, Channel | None]:
    found = run.lake.each(lambda pair: read_channel(run, channel_key(*pair))[0], fingerprints.items())
    return dict(zip(fingerprints, found, strict=True))
