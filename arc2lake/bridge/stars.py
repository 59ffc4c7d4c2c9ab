"""Stars and channels, read from the lake in the form that the method takes."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from arc2lake import schema
from arc2lake.lake import shards
from arc2lake.lake.documents import LEDGER
from arc2lake.lake.groups import Group
from arc2lake.lake.ledger import records, row_table
from arc2lake.lake.ledger.row_table import Row
from arc2lake.missions import Span
from arc2lake.science.cotrend.ensemble import Prior
from arc2lake.science.cotrend.resampling import Overlay
from arc2lake.science.star import Channel, Piece, Star

CHANNELS = f"{LEDGER}/channels"
SAMPLE_CADENCES = 4_000_000  # of all the stars that are read at once: at most 130 MB


def star_of(span: Span, header: Any, arrays: Mapping[Any, Any], months: Iterable[Row] = ()) -> Star:
    """From anything with the header's values as attributes, and arrays under the lake's names."""
    return Star(
        target=int(header.target),
        first_cadence=span.first,
        cadence_days=span.cadence_days,
        time=np.asarray(arrays["time"]),
        flux=np.asarray(arrays["sap_flux"]),
        flux_err=np.asarray(arrays["sap_flux_err"]),
        pdc_flux=np.asarray(arrays["pdcsap_flux"]),
        quality=np.asarray(arrays["quality"]),
        crowdsap=float(header.crowdsap),
        flfrcsap=float(header.flfrcsap),
        magnitude=float(header.mag),
        ra=float(header.ra),
        dec=float(header.dec),
        extras={name: np.asarray(arrays[name]) for name in schema.EXTRAS if name in arrays},
        doubts=header.stamp.doubts if isinstance(header, Row) and header.stamp else 0,
        pieces=tuple(
            Piece(month.extent.first - span.first, month.crowdsap, month.flfrcsap) for month in months if month.extent
        ),
    )


def overlay_by_table(span: Span, other: Span) -> Overlay:
    """How a span's cadences lie over another's, if tables give the times of both."""
    step = span.cadence_days / other.cadence_days
    return Overlay(span.lag_behind(other) + step * span.first - other.first, step, span.extent.size)


def _as_stars(span: Span, rows: Iterable[Row], cubes: Mapping[str, np.ndarray]) -> list[Star]:
    return [
        star_of(span, row, {name: cube[at] for name, cube in cubes.items()}, row.months) for at, row in enumerate(rows)
    ]


def read_shard(raw: shards.Shard, rows: Sequence[Row], columns: Collection[str]) -> list[Star]:
    return _as_stars(raw.group.span, rows, row_table.read_curves(raw, rows, columns))


@dataclass(frozen=True)
class Sample:
    """Stars that are read a few at a time, each time that they are wanted."""

    raw: Group
    rows: Mapping[int, Row]  # by position in the raw cubes
    shard_size: int
    needed: Collection[str]  # other cubes may be left blank

    def __iter__(self) -> Iterator[Star]:
        positions = list(self.rows)
        count = max(1, SAMPLE_CADENCES // self.raw.span.extent.size)
        raw = self.raw.checked() if positions else self.raw
        for start in range(0, len(positions), count):
            yield from self._read(raw, {at: self.rows[at] for at in positions[start : start + count]})

    def _read(self, raw: Group, rows: dict[int, Row]) -> list[Star]:
        """A row's checksum is of all its core curves. The group's manifest can stand in for it."""
        variables = schema.cubes(schema.raw_with([]))
        positions = np.array(list(rows))
        if raw.manifest and raw.manifest.is_exact:
            shape = len(rows), raw.span.extent.size
            cubes = {name: np.broadcast_to(np.array(one.fill, one.dtype), shape) for name, one in variables.items()}
            core = {name: one for name, one in variables.items() if name in self.needed}
            cubes |= shards.read_rows(raw, core, self.shard_size, positions)
        else:
            cubes = shards.read_rows(raw, variables, self.shard_size, positions)
            row_table.check_rows(raw, rows.items(), cubes, self.shard_size)
        return _as_stars(raw.span, rows.values(), cubes | self._extras(raw, rows))

    def _extras(self, raw: Group, rows: dict[int, Row]) -> dict[str, np.ndarray]:
        """A shard has such a cube only if it was read for one of its stars."""
        cubes = {}
        for name in (name for name in row_table.extras_among(rows.values()) if name in self.needed):
            has_it = np.array([name in row.curves for row in rows.values()])
            variable = schema.RAW[name]
            read = shards.read_rows(raw, {name: variable}, self.shard_size, np.array(list(rows))[has_it])
            cubes[name] = np.full((len(rows), raw.span.extent.size), variable.fill, variable.dtype)
            cubes[name][has_it] = read[name]
        return cubes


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
    prior = Prior(**{field: arrays[field] for field in Prior._fields}) if "covariance" in arrays else None
    spikes = arrays["spikes"].astype(float) if "spikes" in arrays else None
    return Channel(arrays["vectors"].astype(float), arrays["shared_steps"], prior, spikes), arrays["made_from"].tolist()


def read_channels(run: Group, fingerprints: Mapping[int, str]) -> dict[int, Channel | None]:
    found = run.lake.each(lambda pair: read_channel(run, channel_key(*pair))[0], fingerprints.items())
    return dict(zip(fingerprints, found, strict=True))
